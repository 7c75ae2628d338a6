"""Pipelines that users write: each is split exactly, or refused with the reason, and is left as it was."""

import copy
import random
import threading

import numpy as np
import pytest
import torch
from diffusers import DDPMScheduler, DiffusionPipeline, ImagePipelineOutput, ModelMixin
from diffusers.utils.torch_utils import randn_tensor

from splitting_diffusers import Allocation, SplittingPipeline
from splitting_diffusers.diffusion.replay import process as replay_process
from splitting_diffusers.diffusion.replay.paused_call import Resumption

from ..chains import seed
from ..lineages import assert_leaves_are_stock_samples, forked_leaves
from ..tiny import batch_sizes, built, quiet

pytestmark = pytest.mark.filterwarnings("ignore:.*logs its denoiser")
TREES = {"budget": 240, "allocation": Allocation.uniform(2, 2), "output_type": "pt"}


class Network(ModelMixin):
    def __init__(self):
        super().__init__()
        self.layer, self.gain = torch.nn.Conv2d(1, 1, 3, padding=1), 1.0

    def forward(self, sample, timestep):
        return self.gain * self.layer(sample).tanh() + sample * timestep / 1000


class Loop(DiffusionPipeline):
    """Subclasses change one thing each. `memory` is a local variable of the call."""

    def __init__(self, unet, scheduler):
        super().__init__()
        self.register_modules(unet=unet, scheduler=scheduler)

    @torch.no_grad()
    def __call__(self, batch_size=1, generator=None, num_inference_steps=6, output_type="pt", callback=None):
        x, memory = randn_tensor((batch_size, 1, 2, 2), generator), {"generator": generator}
        self.scheduler.set_timesteps(num_inference_steps)
        self.begin(x, memory)
        for memory["index"], t in enumerate(self.scheduler.timesteps):
            x = self.scheduler.step(self.predict(x, t, memory), t, x, generator=generator).prev_sample
            x = self.correct(x, memory)
            if callback is not None:
                callback(memory["index"], t, x)
        x = self.end(x, memory)
        return ImagePipelineOutput(x if output_type == "pt" else x.movedim(1, -1).numpy())

    def begin(self, x, memory):
        pass

    def predict(self, x, t, memory):
        return self.unet(x, t)

    def correct(self, x, memory):
        return x

    def end(self, x, memory):
        return x


class Momentum(Loop):
    def predict(self, x, t, memory):
        memory["mean"] = self.unet(x, t) + 0.5 * memory.get("mean", 0)
        return memory["mean"] / 2


class MomentumOnSelf(Momentum):
    def begin(self, x, memory):
        self.kept = {}

    def predict(self, x, t, memory):
        return super().predict(x, t, self.kept)


class MomentumOnTheClass(Momentum):
    kept = {}  # noqa: RUF012

    def begin(self, x, memory):
        self.kept.clear()

    def predict(self, x, t, memory):
        return super().predict(x, t, self.kept)


class HidesNaN(Loop):
    def predict(self, x, t, memory):
        last, memory["last"] = memory.get("last", x).nan_to_num(), x
        return self.unet(x, t) + 0.1 * last


class AveragesItsPath(Loop):
    def correct(self, x, memory):
        memory["sum"] = memory.get("sum", 0) + x
        return x

    def end(self, x, memory):
        return memory["sum"]


class KeepsItsStart(Loop):
    def begin(self, x, memory):
        memory["start"] = x.clone()

    def correct(self, x, memory):
        return x.add_(memory["start"], alpha=0.1 * memory["index"])


class AddsNoise(Loop):
    def correct(self, x, memory):
        return x + 0.1 * torch.randn_like(x)

    def end(self, x, memory):
        return x + 0.1 * torch.randn(len(x), 1, 1, 1)


class NormalisesTheBatch(Loop):
    def predict(self, x, t, memory):
        return self.unet(x, t) / x.abs().max()


class SharesADraw(Loop):
    def correct(self, x, memory):
        return x + 0.1 * torch.randn(2, 2)


class Rewires(Loop):
    def predict(self, x, t, memory):
        self.unet.gain = 3.0 if memory["index"] == 2 else 1.0 if memory["index"] == 4 else self.unet.gain
        return self.unet(x, t)


class GuidesByGradient(Loop):
    def predict(self, x, t, memory):
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            output = self.unet(x, t)
            return output.detach() + 0.1 * torch.autograd.grad(output.square().sum(), x)[0]


class NeedsGradients(Loop):
    __call__ = Loop.__call__.__wrapped__

    def begin(self, x, memory):
        self.unet = self.unet.to(x.device)

    def predict(self, x, t, memory):
        output = self.unet(x := x.detach().requires_grad_(), t)
        return output.detach() + 0.1 * torch.autograd.grad(output.square().sum(), x)[0]


class StepsACopy(Loop):
    def begin(self, x, memory):
        assert type(self.scheduler) == DDPMScheduler  # noqa: E721
        memory["other"] = copy.copy(self.scheduler)
        vars(self.scheduler).update(copy.deepcopy(vars(self.scheduler)))

    def correct(self, x, memory):
        return memory["other"].step(0.1 * x, self.scheduler.timesteps[-2], x).prev_sample


class UsesAutocast(Loop):
    def predict(self, x, t, memory):
        with torch.autocast("cpu", torch.bfloat16):
            return self.unet(x, t).float()


class OneAtATime(Loop):
    def begin(self, x, memory):
        if len(x) > 1:
            raise ValueError("Only one video is supported.")


def one_at_a_time(pipeline_class):
    return type(f"Single{pipeline_class.__name__}", (OneAtATime, pipeline_class), {})


class MixingNetwork(Network):
    def forward(self, sample, timestep):
        return super().forward(sample - sample.mean() / 2, timestep)


class UntimedNetwork(Network):
    def forward(self, sample, level):
        return super().forward(sample, level)


class CachingNetwork(Network):
    def forward(self, sample, timestep):
        if timestep > 900 or timestep < 500:
            self.last = super().forward(sample, timestep)
        return self.last


def made(pipeline_class=Loop, network_class=Network):
    return quiet(pipeline_class(built(network_class), DDPMScheduler(timestep_spacing="trailing", clip_sample=False)))


@pytest.fixture(autouse=True)
def no_thread_survives():
    made().progress_bar(total=1).close()  # A thread of tqdm starts with its first bar.
    before = set(threading.enumerate())
    yield
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize(
    ("pipeline_class", "network_class", "logged", "batched"),
    [
        (Loop, Network, False, True),
        (Loop, UntimedNetwork, False, True),
        (Loop, MixingNetwork, False, False),
        (Momentum, Network, True, True),
        (MomentumOnSelf, Network, True, True),
        (MomentumOnTheClass, Network, True, True),
        (HidesNaN, Network, True, True),
        (AveragesItsPath, Network, True, True),
        (KeepsItsStart, Network, False, True),
        (AddsNoise, Network, False, True),
        (NormalisesTheBatch, Network, False, True),
        (SharesADraw, Network, False, True),
        (Rewires, Network, False, True),
        (GuidesByGradient, Network, False, True),
        (NeedsGradients, Network, False, True),
        (StepsACopy, Network, False, True),
        (UsesAutocast, Network, False, True),
        (OneAtATime, Network, False, True),
        (OneAtATime, MixingNetwork, False, False),
        (one_at_a_time(Momentum), Network, True, True),
        (one_at_a_time(AddsNoise), UntimedNetwork, False, True),
        (one_at_a_time(UsesAutocast), Network, False, True),
        (one_at_a_time(Rewires), Network, False, False),
        (one_at_a_time(GuidesByGradient), Network, False, False),
    ],
)
def test_own_loops_are_split_exactly(pipeline_class, network_class, logged, batched):
    stock = made(pipeline_class, network_class)
    pipe, rows = SplittingPipeline.from_pipe(stock), batch_sizes(stock.unet)
    first = pipe(max_batch_size=3, generator=seed(0), **TREES)
    assert sum(rows) == first.nfe + first.check_nfe > first.nfe > 200
    rows.clear()
    again = pipe(max_batch_size=3, generator=seed(0), **TREES)
    assert (sum(rows), again.check_nfe, max(rows)) == (again.nfe, 0, 3 if batched else 1)
    assert torch.equal(first.images, again.images)
    assert stock.unet.gain == 1

    process, leaves, histories = forked_leaves(pipe, {"max_batch_size": 2})
    assert_leaves_are_stock_samples(stock, [{}], leaves, histories)
    assert (process.replay.mode.resumption is Resumption.LOG) == logged


def test_calls_in_lockstep_halve_their_batch_when_memory_runs_out_and_end_after_an_error():
    stock, room = made(OneAtATime), [3]
    pipe, call = SplittingPipeline.from_pipe(stock), TREES | {"budget": 96, "coupling": "independent"}
    expected = pipe(generator=seed(0), **call).images

    def small_device(module, args):
        if len(args[0]) > room[0]:
            raise torch.OutOfMemoryError if room[0] else ZeroDivisionError

    stock.unet.register_forward_pre_hook(small_device)
    with pytest.warns(UserWarning, match="Out of memory"):
        assert torch.allclose(pipe(generator=seed(0), **call).images, expected, rtol=1e-4, atol=1e-4)
    room[0] = 0
    with pytest.raises(ZeroDivisionError):
        pipe(**call)


class Measured(Loop):
    def __call__(self, measured, **kwargs):
        self.measured = measured
        return super().__call__(**kwargs | {"batch_size": len(measured) if measured.ndim == 4 else 1})

    def correct(self, x, memory):
        return x + 0.1 * self.measured.mean(-2, keepdim=True).mean(-3 if self.measured.ndim > 2 else -2, keepdim=True)


@pytest.mark.parametrize(("shape", "conditions"), [((3, 2, 2), 1), ((12, 2), 1), ((3, 1, 2, 2), 3), ((9, 1, 2, 2), 9)])
def test_the_pipeline_decides_whether_an_argument_lists_conditions(shape, conditions):
    pipe = SplittingPipeline.from_pipe(made(Measured))
    assert pipe.dry_run(torch.randn(shape, generator=seed(0))) == (6, (1, 2, 2), "images", conditions)


def test_the_logged_mode_says_that_its_memory_grows():
    with pytest.warns(UserWarning, match="Momentum keeps a state.*memory grows"):
        SplittingPipeline.from_pipe(made(Momentum))(**TREES)


def with_correction(function):
    return made(type("Own", (Loop,), {"correct": lambda self, x, memory: function(self, x, memory)}))


class StopsWhenSmall(Loop):
    def predict(self, x, t, memory):
        return self.unet(x, t) if x.flatten()[0] > 0 or not memory["index"] else x


class DifferentiatesAcrossTheStep(Loop):
    def __call__(self, generator=None):
        x = randn_tensor((1, 1, 2, 2), generator)
        self.scheduler.set_timesteps(6)
        for t in self.scheduler.timesteps:
            with torch.enable_grad():
                result = self.scheduler.step(self.unet(x.requires_grad_(), t), t, x)
                x = (result.prev_sample - torch.autograd.grad(result.pred_original_sample.sum(), x)[0] / 99).detach()
        return ImagePipelineOutput(x)


class NeverSteps(Loop):
    def __call__(self, generator=None):
        return ImagePipelineOutput(self.unet(randn_tensor((1, 1, 2, 2), generator), 5))


def with_dropout():
    stock = made()
    stock.unet.layer = torch.nn.Sequential(stock.unet.layer, torch.nn.Dropout(0.5))
    return stock


def with_a_cache_in_its_output():
    stock = made(type("Own", (Loop,), {"predict": lambda self, x, t, memory: self.unet(x, t)[0]}))
    stock.unet.register_forward_hook(lambda module, args, output: (output, np.zeros(1)))
    return stock


OWN_STREAM = np.random.default_rng(0)


@pytest.mark.parametrize(
    ("make", "reason"),
    [
        (lambda: with_correction(lambda _, x, memory: x + torch.rand_like(x)), "other means"),
        (lambda: with_correction(lambda _, x, memory: x + torch.rand(1, generator=memory["generator"])), "other means"),
        (lambda: with_correction(lambda _, x, memory: x + np.random.rand()), "other means"),
        (lambda: with_correction(lambda _, x, memory: x + random.random()), "other means"),
        (lambda: with_correction(lambda _, x, memory: x + OWN_STREAM.normal()), "cannot be resumed"),
        (with_dropout, "`eval` mode"),
        (with_a_cache_in_its_output, "returns a ndarray"),
        (lambda: made(Loop, CachingNetwork), "denoiser does not give the same output"),
        (lambda: made(StopsWhenSmall), "must not depend on the values"),
        (lambda: made(DifferentiatesAcrossTheStep), "gradient of the denoiser"),
        (lambda: made(NeverSteps), "never uses the `step`"),
    ],
)
def test_what_cannot_be_split_is_refused_with_the_reason(make, reason):
    pipe = SplittingPipeline.from_pipe(make())
    with torch.random.fork_rng():
        with pytest.raises(ValueError, match=f"cannot be split, because .*{reason}"):
            pipe(**TREES)
        assert len(pipe().images) == 1


@pytest.mark.parametrize("error", [KeyboardInterrupt, ZeroDivisionError])
@pytest.mark.parametrize("after", [0, 3, 20, 40])
@pytest.mark.parametrize("pipeline_class", [Loop, Rewires])
def test_an_error_in_the_network_ends_every_lane(pipeline_class, after, error):
    stock = made(pipeline_class)
    pipe, rows = SplittingPipeline.from_pipe(stock), batch_sizes(stock.unet)

    def fail(*_):
        if len(rows) > after:
            raise error

    with stock.unet.register_forward_hook(fail), pytest.raises(error):
        pipe(max_batch_size=2, **TREES)
    assert stock.unet.gain == 1
    assert stock.scheduler.num_inference_steps is None
    out = pipe(max_batch_size=2, **TREES)
    assert out.nfe > 200


def test_a_stream_that_is_left_half_way():
    stream = SplittingPipeline.from_pipe(made()).stream(2000, allocation=TREES["allocation"], max_batch_size=2)
    assert len(next(stream)) > 1


def test_few_paused_calls_and_little_memory_give_the_same_samples(monkeypatch):
    pipe = SplittingPipeline.from_pipe(made(KeepsItsStart))
    call = {"max_batch_size": 8, "coupling": "antithetic", **TREES}
    expected = pipe(generator=seed(0), **call).images
    monkeypatch.setattr(replay_process, "_MOST_WAITING", 1)
    assert torch.allclose(pipe(generator=seed(0), **call).images, expected, rtol=1e-4, atol=1e-4)

    def small_device(module, args):
        if len(args[0]) > 2 and args[1] < 600:
            raise torch.OutOfMemoryError

    pipe.unet.register_forward_pre_hook(small_device)
    with pytest.warns(UserWarning, match="Out of memory"):
        assert torch.allclose(pipe(generator=seed(0), **call).images, expected, rtol=1e-4, atol=1e-4)


def test_networks_run_on_the_callers_thread_and_callbacks_see_only_real_steps():
    pipe, threads, seen = SplittingPipeline.from_pipe(made()), set(), []
    pipe.unet.register_forward_hook(lambda *_: threads.add((threading.get_ident(), torch.is_inference_mode_enabled())))
    with torch.inference_mode():
        pipe(callback=lambda index, t, x: seen.append(bool(x.isfinite().all())), **TREES)
    assert threads == {(threading.get_ident(), True)}
    assert seen
    assert all(seen)


def test_trees_have_the_stock_law_and_nan_names_its_step():
    stock = made(AddsNoise)
    pipe, truth = SplittingPipeline.from_pipe(stock), stock(20_000, seed(0)).images
    out = pipe(budget=20_000, generator=seed(1), output_type="pt", num_groups=16)
    spread = out.samples.variance()
    assert ((spread.value - truth.var(0)).abs() < 4 * spread.stderr + 0.03 * truth.var(0)).all()
    stock.unet.register_forward_hook(lambda module, args, output: output * (torch.nan if args[1] < 400 else 1))
    with pytest.raises(FloatingPointError, match="NaN or infinity in step 4 of 6"):
        pipe(**TREES)
