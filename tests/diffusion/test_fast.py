"""The tuned path. Its clock is simulated, and so is a CPU's bfloat16."""

import copy
from functools import partial

import pytest
import torch

from splitting_diffusers import Allocation
from splitting_diffusers.diffusion import tuning
from splitting_diffusers.diffusion.tuning import ExecutionMode, call_with_weights

from ..chains import seed
from ..tiny import SHALLOW, batch_sizes, tiny_pipe

RUN = {
    "budget": 1500,
    "num_inference_steps": 6,
    "allocation": Allocation.uniform(1.5, 2),
    "coupling": "independent",
    "output_type": "pt",
    "max_batch_size": 16,
}


@pytest.fixture
def clock(monkeypatch):
    """Add to its entry to let time pass."""
    now = [0.0]
    monkeypatch.setattr(tuning, "half_precision", lambda device: torch.bfloat16)
    monkeypatch.setattr(tuning.Tuner, "_now", lambda self: now[0])
    return now


def timed_pipe(clock, half_seconds):
    """A pipeline, and whether each call of its UNet ran in 16 bits. Such a call takes `half_seconds`, others 1."""
    pipe, halves = tiny_pipe(), []

    def tick(module, args):
        halves.append(torch.is_autocast_enabled("cpu"))
        clock[0] += half_seconds if halves[-1] else 1.0

    pipe.unet.register_forward_pre_hook(tick)
    return pipe, halves


@pytest.mark.parametrize(("half_seconds", "kept", "wasted"), [(0.5, True, 4), (0.99, False, 8), (3.0, False, 4)])
def test_half_precision_is_kept_only_where_it_is_quicker(clock, half_seconds, kept, wasted):
    pipe, halves = timed_pipe(clock, half_seconds)
    out = pipe(generator=seed(0), fast=True, **RUN)
    assert set(halves[-50:]) == {kept}
    assert wasted <= halves.count(not kept) <= wasted + 4
    assert out.images.dtype == torch.float32


def test_the_model_is_left_alone_and_its_new_weights_are_used(clock):
    pipe, _ = timed_pipe(clock, 0.5)
    before = copy.deepcopy(pipe.unet.state_dict())
    pipe(fast=True, **RUN)
    torch.testing.assert_close(pipe.unet.state_dict(), before, rtol=0, atol=0, check_stride=True)
    pipe.unet.conv_out.weight.data.zero_()
    tuned, plain = (pipe(generator=seed(0), fast=fast, **RUN).images for fast in (True, False))
    assert torch.allclose(tuned, plain, atol=0.01)


def test_weights_cast_in_advance_give_what_autocast_gives(pipe):
    mode, call = ExecutionMode(True, torch.bfloat16), partial(call_with_weights, pipe.unet)
    inputs, weights = (torch.randn(2, 3, 4, 4, generator=seed(0)), torch.tensor(7)), mode.cast_weights(pipe.unet)
    assert weights["conv_in.weight"].dtype == torch.bfloat16
    assert torch.equal(mode.run(call, weights, *inputs), mode.run(call, {}, *inputs))
    assert not torch.equal(mode.run(call, weights, *inputs), ExecutionMode().run(call, {}, *inputs))


def test_the_callers_own_autocast_stays_on(clock):
    pipe, halves = timed_pipe(clock, 0.5)
    with torch.autocast("cpu", torch.bfloat16):
        pipe(fast=True, **RUN | {"budget": 300})
    assert all(halves)


def test_compiling_costs_no_nfe_and_splits_cause_no_recompiles(clock, monkeypatch):
    graphs, real_run = [], ExecutionMode.run

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    def run(mode, call, weights, sample, *others):
        rows.append(len(sample))
        clock[0] += 1.0 - 0.4 * mode.compiled - 0.4 * bool(mode.autocast)
        return real_run(mode, call, weights, sample, *others)

    pipe, rows = tiny_pipe(**SHALLOW), []
    expected = pipe(generator=seed(0), **RUN)
    monkeypatch.setattr(torch, "compile", partial(torch.compile, backend=backend))
    monkeypatch.setattr(ExecutionMode, "run", run)
    out = pipe(generator=seed(0), fast="compile", **RUN)
    assert sum(rows) == out.nfe == expected.nfe
    assert (out.images - expected.images).abs().mean() < 0.02
    compiled = len(graphs)
    pipe(fast="compile", **RUN | {"budget": 777})
    assert len(set(rows)) > 1 and len(graphs) == compiled
    assert compiled == 1


def test_a_failed_compile_warns_and_the_run_goes_on(pipe, monkeypatch):
    def broken(*inputs):
        raise torch._dynamo.exc.TorchDynamoException("no compiler")

    monkeypatch.setattr(torch, "compile", lambda function, **options: broken)
    rows = batch_sizes(pipe.unet)
    with pytest.warns(UserWarning, match="runs uncompiled: no compiler"):
        out = pipe(fast="compile", **RUN)
    assert sum(rows) == out.nfe
