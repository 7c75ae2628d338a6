"""Whole calls on the second device, and under torch's global settings."""

import diffusers
import numpy as np
import pytest
import torch

from splitting_diffusers import (
    SDE,
    Allocation,
    Denoising,
    SplittingPipeline,
    WeightedSamples,
    fit,
    metrics,
    plots,
    sample,
)
from splitting_diffusers.particles.couplings import COUPLINGS
from splitting_diffusers.run.workers import Workers
from splitting_diffusers.splitting import regression

from ..chains import seed
from ..tiny import quiet, stable_diffusion, tiny_pipe
from .emulator import GPU, counting

TREE = Allocation.uniform(2, 1)


def walk(device, steps=4, size=2):
    return SDE(lambda t, x: -x, lambda t, x: 1.0, torch.ones(size), t1=1.0, num_steps=steps, device=device)


@pytest.mark.parametrize("coupling", COUPLINGS)
def test_an_sde_gives_the_cpus_samples(coupling, mps):
    options = {"allocation": TREE, "coupling": coupling, "num_groups": 3}
    expected, result = (sample(walk(device), 250, generator=seed(0), **options) for device in ("cpu", GPU))
    assert result.values.is_cpu
    assert torch.allclose(result.values, expected.values, atol=1e-5)


@pytest.mark.parametrize("objective", ["ks", "mmd"])
def test_both_pilots_find_the_cpus_allocation(objective, setting):
    options = {"objective": objective, "num_queries": 4, "splits": 2}
    expected, process = fit(walk("cpu"), 400, generator=seed(0), **options), walk(GPU)
    with setting():
        result = fit(process, 400, generator=seed(0), **options)
    assert result.variance == pytest.approx(expected.variance, abs=1e-5)


def test_the_pilots_regression_ignores_global_settings(setting):
    records = torch.randn(40, 3, 2, generator=seed(0)).cumsum(1)
    expected = regression.regression_table(records, 4, np.random.default_rng(0))
    with setting():
        assert (regression.regression_table(records, 4, np.random.default_rng(0)) == expected).all()


def test_a_default_call_of_the_pipeline(setting):
    pipe, call = tiny_pipe(), {"budget": 48, "num_inference_steps": 3, "output_type": "pt"}
    expected = pipe(generator=seed(0), **call)
    pipe.to(GPU)
    with setting():
        out = pipe(generator=seed(0), **call)
    assert (out.nfe, out.images.device.type) == (expected.nfe, "cpu")
    assert float(out.samples.mean().value.mean()) == pytest.approx(float(expected.samples.mean().value.mean()), abs=0.1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16])
def test_an_unsplit_call_is_the_stock_pipelines_and_stays_on_the_device(dtype):
    pipe = tiny_pipe().to(GPU, dtype)
    stock = quiet(diffusers.DDPMPipeline(pipe.unet, pipe.scheduler))
    ours, theirs = (each(2, seed(0), 2, "pt").images for each in (pipe, stock))
    assert ours.device == torch.device(GPU)
    assert torch.equal(ours.cpu(), theirs.cpu())
    split = pipe(8, seed(0), 2, "pt", allocation=TREE).images
    assert (split.device.type, split.dtype, len(split.unique(dim=0))) == ("cpu", dtype, 8)


@pytest.mark.parametrize("name", ["DDPMWuerstchen", "LTXEulerAncestralRF", "DPMSolverSDE", "CMStochasticIterative"])
def test_the_pipeline_tells_its_scheduler_the_device(name, mps):
    pipe = tiny_pipe()
    pipe.scheduler = getattr(diffusers, f"{name}Scheduler")()
    expected = pipe(4, seed(0), 2, "pt", allocation=TREE, coupling="antithetic").images
    assert torch.allclose(
        pipe.to(GPU)(4, seed(0), 2, "pt", allocation=TREE, coupling="antithetic").images, expected, atol=1e-4
    )


def test_text_to_image_in_half_precision(tmp_path, mps):
    pipe = quiet(SplittingPipeline.from_pipe(stable_diffusion(tmp_path, flag_all=False))).to(GPU, torch.float16)
    out = pipe(prompt=["a", "b"], budget=32, num_inference_steps=2, allocation=TREE, generator=seed(0))
    assert len(out.images) == len(out.weights) >= 8


def test_fast_modes_run_on_the_device():
    pipe, call = tiny_pipe().to(GPU), {"batch_size": 2, "num_inference_steps": 8, "output_type": "pt"}
    plain, fast = (pipe(generator=seed(0), fast=fast, max_batch_size=2, **call).images for fast in (False, True))
    assert torch.allclose(fast.cpu(), plain.cpu(), atol=0.1)


@pytest.mark.parametrize("kind", ["sde", "pipeline"])
def test_more_steps_and_splits_take_no_more_syncs(kind):
    def syncs(steps):
        options = {"allocation": Allocation.uniform(2, steps // 2), "coupling": "balanced", "num_groups": 3}
        process, pipe = walk(GPU, steps, 5), tiny_pipe().to(GPU)
        with counting() as tally:
            sample(process, batch_size=40, **options) if kind == "sde" else pipe(40, None, steps, "pt", **options)
        return tally.syncs

    assert syncs(4) == syncs(2)


def bytes_sent(kind, size, coupling):
    """By a whole call, once the process has been checked and the couplings have their tables."""
    process = walk(GPU, 3, size)
    if kind == "denoising":
        scheduler = diffusers.DDPMScheduler(timestep_spacing="trailing")
        process = Denoising(lambda x, t: 0.1 * x, scheduler, size, 3, max_batch_size=32, device=GPU)
    for _ in range(2):
        with counting() as tally:
            sample(process, batch_size=24, allocation=TREE, coupling=coupling, num_groups=2, generator=seed(0))
    return tally.uploaded


@pytest.mark.parametrize(
    ("kind", "coupling"), [("sde", "independent"), ("sde", "antithetic"), ("sde", "sorted"), ("denoising", "balanced")]
)
def test_the_host_sends_no_more_for_a_larger_state(kind, coupling):
    assert 0 < bytes_sent(kind, 10, coupling) == bytes_sent(kind, 1000, coupling) < 1000


def test_noise_that_the_host_draws_fails_the_same_check(monkeypatch):
    def on_the_host(keys, width, seeds, padding):
        return torch.randn(*keys.shape[:2], width).to(GPU)

    monkeypatch.setitem(COUPLINGS, "independent", on_the_host)
    assert bytes_sent("sde", 1000, "independent") > 10 * bytes_sent("sde", 10, "independent")


def test_statistics_metrics_and_plots_take_tensors_on_the_device(setting):
    values, weights = torch.randn(40, 1, generator=seed(0)).bfloat16(), torch.rand(40, generator=seed(1)).half()

    def results(device):
        x, levels = values.to(device), torch.tensor([0.25, 0.5], device=device)
        samples = WeightedSamples(x, weights.to(device), groups=torch.arange(40, device=device) // 2)
        estimates = [samples.mean(), samples.variance(), samples.probability(lambda y: y > x[0])]
        estimates += [samples.cdf(levels), samples.quantile(levels), samples.expected_shortfall(levels)]
        numbers = [number for each in estimates for end in each.interval() for number in end.flatten().tolist()]
        drawn = plots.cdf(samples).axes[0].lines[0].get_xydata().sum()
        assert torch.isin(samples.resample(generator=seed(0)).float(), values.float()).all()
        return [*numbers, drawn, float(metrics.KS(x + 1)(samples)), float(metrics.MMD(x + 1)(samples))]

    expected = results("cpu")
    with setting():
        assert results(GPU) == pytest.approx(expected, rel=1e-4, abs=1e-6, nan_ok=True)


def test_torchrun_gives_ranks_on_a_device_that_accelerate_does_not_share(monkeypatch):
    from accelerate import PartialState
    from torch.testing._internal.distributed.fake_pg import FakeStore

    def join_without_peers(backend):
        start("fake", rank=1, world_size=2, store=FakeStore())

    start = torch.distributed.init_process_group
    monkeypatch.setattr(torch.distributed, "init_process_group", join_without_peers)
    for name, value in {"RANK": "1", "LOCAL_RANK": "1", "WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1"}.items():
        monkeypatch.setenv(name, value)
    try:
        assert Workers.join(distributed=False) == Workers()
        assert Workers.join(True) == Workers.join(True) == Workers(1, 2, leads_machine=False)
    finally:
        PartialState._reset_state()
        if torch.distributed.is_initialized():
            torch.distributed.destroy_process_group()
