"""A loop keeps its law, and every row of its network is charged."""

import math
from functools import partial
from itertools import pairwise

import pytest
import torch
from diffusers import DDPMScheduler, EulerAncestralDiscreteScheduler
from torch import nn

from splitting_diffusers import Allocation, Loop, sample
from splitting_diffusers.loops import replay
from splitting_diffusers.process.protocol import Needs

from ..chains import seed
from . import samplers
from .laws import GROUPS, has_split, largest_z, run, untouched
from .samplers import Denoiser, ancestral, heun, multistep

SPLITS = {"allocation": Allocation.uniform(2, 2), "num_groups": GROUPS}
LARGEST_Z = 4.5


@pytest.mark.parametrize(
    "sampler",
    [
        heun,
        multistep,
        samplers.self_conditioned,
        samplers.guided,
        samplers.guided_patches,
        samplers.many_kinds_of_draws,
        samplers.rollout,
    ],
)
def test_a_split_loop_keeps_its_law(sampler):
    samples, warned = run(sampler, 20_000, **SPLITS)
    assert has_split(samples)
    assert not warned
    assert len(samples.values.unique(dim=0)) == len(samples)
    assert largest_z(samples, untouched(partial(sampler, Denoiser()), 20_000)) < LARGEST_Z


@pytest.mark.parametrize(
    ("sampler", "reason"),
    [
        (partial(heun, churn=0.0), ""),
        (partial(multistep, make_noise=samplers.brownian_tree), "generators of its own"),
        (samplers.posterior, "gradients"),
    ],
)
def test_a_loop_that_cannot_split_keeps_its_law_and_says_why(sampler, reason):
    samples, warned = run(sampler, 8_000, **SPLITS)
    assert not has_split(samples)
    assert reason in warned
    assert reason in samples.explanation
    assert bool(reason) == bool(warned)
    assert largest_z(samples, untouched(partial(sampler, Denoiser()), 20_000)) < LARGEST_Z


def test_a_loop_that_calls_forward_on_a_doubled_state_keeps_its_law():
    class Counting(Denoiser):
        rows = 0

        def forward(self, x, *rest):
            self.rows += len(x)
            return super().forward(x, *rest)

    net, sampler = Counting(), samplers.guided_with_doubled_state
    samples = sample(Loop(partial(sampler, net), net), 20_000, generator=seed(0), **SPLITS)
    assert has_split(samples)
    assert samples.nfe == net.rows
    assert largest_z(samples, untouched(partial(sampler, net), 20_000)) < LARGEST_Z


def test_a_replay_of_the_wrong_past_fails_the_same_check_or_is_stopped(monkeypatch):
    right = replay.entries_of

    def wrong(log, particles):
        return (each._replace(outputs=each.outputs and [each.outputs[0].flip(0)]) for each in right(log, particles))

    monkeypatch.setattr("splitting_diffusers.loops.stepping.entries_of", wrong)
    with pytest.raises(ValueError, match="replayed for a split"):
        run(samplers.self_conditioned, 20_000, **SPLITS)
    monkeypatch.setattr(replay, "difference", lambda old, new: 0.0)
    samples, _ = run(samplers.self_conditioned, 20_000, **SPLITS)
    assert largest_z(samples, untouched(partial(samplers.self_conditioned, Denoiser()), 20_000)) > LARGEST_Z


class Gaussian(nn.Module):
    def forward(self, x, sigma):
        return x / (1 + sigma**2)


def test_a_default_run_has_the_closed_form_and_beats_independent_paths():
    variance = 25.0
    for now, then in pairwise(samplers.sigmas(8)):
        kept = (then / now) ** 2
        variance = variance * (kept + (1 - kept) / (1 + now**2)) ** 2 + then**2 * (1 - kept)
    samples, _ = run(ancestral, 16_000, Gaussian(), num_groups=GROUPS)
    square = samples.mean(lambda x: x.square().mean(1))
    assert abs(float(square) - variance) < 4 * float(square.stderr)
    assert float(square.stderr) < 0.7 * variance * math.sqrt(2 / samplers.SIZE / 2000)


@pytest.mark.parametrize(
    ("name", "splits"),
    [
        *((name, True) for name in ("DDPMSampler", "ItoSampler", "PCSampler")),
        *((name, False) for name in ("DDIMSampler", "HeunSampler", "zABSampler", "DPS")),
    ],
)
def test_the_samplers_of_azula_keep_their_law(name, splits):
    azula = pytest.importorskip("azula", reason="`make test` installs it")
    covariance = azula.linalg.covariance.DiagonalCovariance(torch.tensor([0.1, 0.4, 1.0]))
    net = azula.denoise.GaussianDenoiser(torch.linspace(-1, 1, 3), covariance, azula.noise.VPSchedule())
    options = {"steps": 6, "silent": True}
    if name == "DPS":
        sampler = pytest.importorskip("azula.guidance.dps").DPSSampler(
            net, torch.ones(1), lambda x: x[..., :1], zeta=0.3, **options
        )
        with pytest.raises(ValueError, match="depends on the others in its batch"):
            run(lambda net, count: sampler(sampler.init((count, 3))), 600, net)
        return
    sampler = getattr(azula.sample, name)(net, **options)
    samples, warned = run(lambda net, count: sampler(sampler.init((count, 3))), 10_000, net, **SPLITS)
    assert (has_split(samples), warned) == (splits, "")
    assert largest_z(samples, untouched(lambda count: sampler(sampler.init((count, 3))), 20_000)) < LARGEST_Z


class Noise(nn.Module):
    """The exact noise prediction for N(0, 1/4), with diffusers' usual betas."""

    products = DDPMScheduler().alphas_cumprod

    def forward(self, x, t):
        product = self.products[int(t)]
        return (1 - product).sqrt() * x / (product / 4 + 1 - product)


def scheduled(scheduler, net, count, steps=8):
    scheduler.set_timesteps(steps)
    x = scheduler.init_noise_sigma * torch.randn(count, 1, 2, 2)
    for t in scheduler.timesteps:
        x = scheduler.step(net(scheduler.scale_model_input(x, t), t), t, x).prev_sample
    return x


@pytest.mark.parametrize("max_batch_size", [None, 200])
def test_calls_that_share_a_scheduler_never_take_turns(max_batch_size):
    sampler = partial(scheduled, EulerAncestralDiscreteScheduler(timestep_spacing="trailing"))
    samples, warned = run(sampler, 12_000, Noise(), max_batch_size, **SPLITS)
    assert has_split(samples) == (max_batch_size is None)
    assert ("such as a scheduler" in warned) == (max_batch_size is not None)
    assert largest_z(samples, untouched(partial(sampler, Noise()), 20_000)) < LARGEST_Z


def test_dry_runs_find_the_noise_levels_of_a_scheduler():
    net, scheduler = Noise(), DDPMScheduler(timestep_spacing="trailing", clip_sample=False)
    process, _ = Loop(partial(scheduled, scheduler, net, steps=40), net).prepare(Needs(ranks=False))
    exact = (1 / net.products[scheduler.timesteps] - 1).sqrt()
    found = torch.tensor(process.noise_levels[1:])
    late = (exact > 0.25) & (exact < 2)
    assert late.sum() > 10
    assert (found / exact)[late].log().abs().max() < 0.4


def test_draws_that_are_multiplied_by_zero_take_no_split():
    net = Denoiser()
    process, _ = Loop(partial(heun, net, churn_above=0.5), net).prepare(Needs(ranks=False))
    churned = [2 * step for step, sigma in enumerate(samplers.sigmas(6)) if step and sigma > 0.5]
    assert [step for step, is_random in enumerate(process.random_steps) if is_random] == churned == [2, 4]
