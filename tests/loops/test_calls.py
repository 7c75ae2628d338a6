"""Every kind of call works through a loop, and is charged for all its rows."""

from functools import partial

import pytest
import torch
from diffusers import DDPMScheduler
from scipy import stats
from torch import nn

from benchmarks import loops as benchmark
from examples import edm_loop, heat_wave
from splitting_diffusers import Loop, Tail, WeightedSamples, estimate, fit, sample, stream
from splitting_diffusers.process.protocol import Needs

from ..chains import seed
from . import samplers
from .laws import GROUPS, largest_z, untouched
from .samplers import Denoiser, ancestral, counted, heun, rollout
from .test_laws import Noise, scheduled

SHIFTS = torch.tensor([[-1.0], [0.0], [2.0]])


class Gaussian(nn.Module):
    """The exact denoiser of N(shift, scale²). Every sampler is linear in it, and so has a normal law."""

    def __init__(self, scale=1.0):
        super().__init__()
        self.scale = scale

    def forward(self, x, sigma, shift=0.0):
        return shift + (x - shift) * self.scale**2 / (self.scale**2 + sigma**2)


def conditional(net, shifts=SHIFTS, **options):
    return Loop(lambda count, shift: ancestral(net, count, shift=shift, **options), net, {"shift": shifts})


def total(x):
    return x.flatten(1).sum(1)


def test_each_condition_keeps_its_law():
    net = Denoiser()
    with counted(net) as rows:
        results = sample(conditional(net), 24_000, num_groups=GROUPS, generator=seed(0))
    assert sum(rows) == sum(each.nfe for each in results) <= 24_000
    for samples, shift in zip(results, SHIFTS, strict=True):
        assert largest_z(samples, untouched(partial(ancestral, net, shift=shift), 10_000)) < 4.5


def test_a_loop_that_reads_only_the_first_condition_of_its_batch_is_refused():
    net = Denoiser()
    loop = Loop(lambda count, shift: ancestral(net, count, shift=shift[0]), net, {"shift": SHIFTS[[0, 1, 0]]})
    with pytest.raises(ValueError, match="others in its batch"):
        sample(loop, 1000)


def test_a_condition_that_the_loop_leaves_for_its_network_to_read_reaches_the_right_samples():
    shared = {}

    class Reading(Denoiser):
        def forward(self, x, sigma):
            return super().forward(x, sigma, shared["shift"])

    def function(count, shift):
        shared["shift"] = shift
        return ancestral(net, count, steps=4)

    net = Reading()
    with pytest.warns(UserWarning, match="all its calls share"):
        results = sample(Loop(function, net, {"shift": 10 * SHIFTS}, max_batch_size=8), 200, generator=seed(0))
    assert torch.allclose(results.mean().value.float().mean(1), 10 * SHIFTS[:, 0], atol=1.0)


def test_a_stream_and_a_stored_run_give_the_samples_and_the_cost_of_a_plain_call(tmp_path):
    net = Denoiser()
    loop, options = Loop(partial(ancestral, net), net), {"num_groups": 4, "coupling": "antithetic"}
    expected = sample(loop, 800, generator=seed(0), output_dir=tmp_path, **options)
    streamed = WeightedSamples.merge(stream(loop, 800, generator=seed(0), **options))
    next(tmp_path.glob("group-*2.safetensors")).unlink()
    with counted(net) as rows:
        resumed = sample(loop, 800, generator=seed(0), output_dir=tmp_path, **options)
    assert sum(rows) < 250
    for samples in (streamed, resumed, WeightedSamples.load(tmp_path)):
        assert samples.nfe == expected.nfe
        assert torch.allclose(samples.values, expected.values, atol=1e-5)


def test_a_stored_run_is_not_resumed_by_another_function_network_or_condition(tmp_path):
    sample(conditional(Gaussian()), 200, output_dir=tmp_path)
    for name, loop in {
        "function": conditional(Gaussian(), draw=lambda x: 1.05 * torch.randn_like(x)),
        "outputs of the network": conditional(Gaussian(1.05)),
        "conditions": conditional(Gaussian(), SHIFTS * torch.tensor([[1], [1], [1.001]]) + torch.eye(3)[:, 1:2]),
    }.items():
        with pytest.raises(ValueError, match=f"other settings.*{name}"):
            sample(loop, 200, output_dir=tmp_path)


@pytest.mark.parametrize("objective", ["ks", "mmd"])
def test_a_fitted_allocation_splits_late_and_serves_a_number_of_samples(objective):
    net = Denoiser()
    loop = Loop(partial(ancestral, net), net)
    with counted(net) as rows:
        allocation = fit(loop, 1600, objective=objective, num_queries=16, generator=seed(0))
    assert sum(rows) == allocation.settings["pilot_nfe"] <= 1600
    assert allocation.profile[1] < 2 < allocation.profile[-1]
    with counted(net) as rows:
        samples = sample(loop, batch_size=64, allocation=allocation, generator=seed(0))
    assert (len(samples), samples.nfe) == (64, sum(rows))
    assert samples.nfe < 64 * sum(loop.costs)
    assert loop.shape == (samplers.SIZE,)


@pytest.mark.parametrize(
    ("sampler", "net", "steps"),
    [
        (heun, Denoiser(), 12),
        (partial(scheduled, DDPMScheduler(timestep_spacing="trailing", clip_sample=False)), Noise(), 16),
    ],
    ids=["in turns", "with a shared scheduler"],
)
def test_an_estimate_varies_the_steps_and_finds_the_untouched_mean(sampler, net, steps):
    asked = set()

    def function(count, steps):
        asked.add(steps)
        return sampler(net, count, steps)

    def square(x):
        return x.flatten(1).square().mean(1)

    with counted(net) as rows:
        answer = estimate(Loop(function, net, steps=steps), square, budget=10_000, exact=True, generator=seed(0))
    assert sum(rows) == answer.nfe <= 10_000
    assert asked > {steps, steps // 2}
    reference = square(untouched(partial(function, steps=steps), 100_000))
    assert abs(float(answer) - reference.mean()) < 4 * (float(answer.stderr) ** 2 + reference.var() / 100_000) ** 0.5


def hinting(net, count):
    def denoise(x, sigma):
        Loop.hint(clean := net(x, sigma))
        return clean

    return ancestral(denoise, count)


@pytest.mark.parametrize(
    ("sampler", "paths"),
    [
        (partial(rollout, stages=2, steps=4), 4000),
        (hinting, 2000),
        (partial(heun, steps=3, churn=0.0), 3000),
        (lambda net, count: samplers.ancestral(lambda x, t: net(x.requires_grad_(), t).detach(), count, 3), 3000),
    ],
    ids=["rollout", "hint", "deterministic", "no log"],
)
@pytest.mark.filterwarnings("ignore:The loop takes gradients")
def test_a_focused_run_finds_a_normal_tail_far_better_than_independent_paths(sampler, paths):
    net, probability = Gaussian(), 2e-4
    with counted(net) as rows:
        reference = total(untouched(partial(sampler, net), 200_000))
    level, budget = float(reference.mean() + reference.std() * stats.norm.isf(probability)), paths * len(rows)
    with counted(net) as rows:
        samples = sample(Loop(partial(sampler, net), net), budget, focus=Tail(total, above=level), generator=seed(0))
    assert sum(rows) == samples.nfe <= budget
    found = samples.probability(lambda x: total(x) > level)
    low, high = found.interval(0.99)
    assert low < probability < high
    assert float(found.stderr) ** 2 < probability / paths / 10  # A tenth of the variance of independent paths.


def test_previews_of_a_rollout_are_in_its_units_and_exact_for_the_stages_that_are_over():
    net, generator = Gaussian(), seed(0)
    process, _ = Loop(partial(rollout, net), net).prepare(Needs(previews=True))

    def noise(like, shape):
        return torch.randn(len(like), *shape, generator=generator)

    state = process.start(200, noise)
    for step in range(len(process.costs)):
        if step == 11:
            preview = process.preview(state)
        state = process.advance(state, step, noise)
    samples = process.finish(state)
    unexplained = (samples - preview).square().mean((0, 1)) / samples.var(0).mean(0)
    assert unexplained[0] < 1e-8 < unexplained[1] < 0.1 < unexplained[2] < 1.1


def test_a_hint_does_nothing_outside_a_run_and_saves_the_pilot_inside_one():
    net = Denoiser()
    assert torch.equal(untouched(partial(hinting, net), 3), untouched(partial(ancestral, net), 3))
    spent = [Loop(partial(sampler, net), net).prepare(Needs(previews=True))[1] for sampler in (hinting, ancestral)]
    assert spent[0] == 9 < spent[1]


@pytest.mark.filterwarnings("ignore:The tail")
def test_the_examples(tmp_path, monkeypatch):
    monkeypatch.setattr(heat_wave, "LEVEL", 28.0)  # Two steps give less spread.
    digits = edm_loop.main(paths=6, steps=4)
    assert digits.nfe <= 42
    assert digits.values.shape[1:] == (1, 16, 16)
    exceedance = heat_wave.main(paths=200, steps=2, folder=tmp_path)
    assert (exceedance.value.diff() <= 0).all()
    assert (tmp_path / "heat_wave.png").stat().st_size > 1000


def test_the_benchmark_finds_a_worth_of_one_for_independent_draws():
    generator = seed(0)
    runs = [[WeightedSamples(torch.randn(benchmark.PATHS, 20, generator=generator))] for _ in range(400)]
    errors = benchmark.errors(runs, torch.randn(1, 4000, 20, generator=generator))
    assert [benchmark.worth(each).value for each in errors.values()] == pytest.approx([1, 1, 1], rel=0.1)
