"""Random twins keep the marginals. `python -m tests.diffusion.test_twins` writes their table in the docs."""

import inspect

import diffusers
import pytest
import torch

from splitting_diffusers.diffusion.schedulers import variants
from splitting_diffusers.diffusion.schedulers.variants import random_twin

from .. import schedulers
from ..chains import seed
from ..schedulers import DEVIATION, MEAN, GaussianDenoiser

FLOW = "FlowMatchEulerDiscreteScheduler"


def plain(name, **config):
    scheduler_class = getattr(diffusers, name)
    unclipped = {"clip_sample": False} if "clip_sample" in inspect.signature(scheduler_class).parameters else {}
    return scheduler_class(**unclipped | config)


def sampled(scheduler, steps, model=None, count=4000, **options):
    """With the exact denoiser of N(MEAN, DEVIATION²)."""
    generator, model = seed(0), GaussianDenoiser(model or type(scheduler).__name__)
    scheduler.set_timesteps(steps)
    if "generator" in inspect.signature(scheduler.step).parameters:
        options["generator"] = generator
    x = torch.randn(count, 1, generator=generator) * getattr(scheduler, "init_noise_sigma", 1)
    start = x
    for t in scheduler.timesteps:
        scaled = scheduler.scale_model_input(x, t) if hasattr(scheduler, "scale_model_input") else x
        x = scheduler.step(model(scaled, t).sample, t, x, **options)[0]
    return start, x


def has_the_law(x):
    return abs(float(x.mean()) - MEAN) < 0.02 and abs(float(x.std()) / DEVIATION - 1) < 0.07


@pytest.mark.parametrize("strength", [0.5, True])
@pytest.mark.parametrize("name", schedulers.WITH_TWIN)
def test_every_twin_is_random_and_keeps_the_law(name, strength):
    # These two spend few of their steps at low noise.
    steps = 1000 if name.startswith(("MiniMax", "CogVideoX")) else 250
    start, x = sampled(random_twin(plain(name), strength), steps)
    assert has_the_law(x)
    assert float(torch.corrcoef(torch.cat([start, x], 1).T)[0, 1]) < 0.9


@pytest.mark.parametrize("name", ["UniPCMultistepScheduler", "DPMSolverMultistepScheduler"])
def test_solvers_of_flow_models(name):
    scheduler = plain(name, use_flow_sigmas=True, prediction_type="flow_prediction", flow_shift=3.0)
    assert has_the_law(sampled(random_twin(scheduler, True), 100, FLOW)[1])


def test_stochastic_sampling_fails_that_check_and_its_twin_passes():
    scheduler = plain(FLOW, stochastic_sampling=True)
    assert not has_the_law(sampled(scheduler, 250)[1])
    assert has_the_law(sampled(random_twin(scheduler, True), 250)[1])
    assert scheduler.config.stochastic_sampling
    assert type(random_twin(scheduler, True)) == type(scheduler)  # noqa: E721


@pytest.mark.parametrize("name", ["PNDMScheduler", "LMSDiscreteScheduler"])
def test_extrapolating_from_replaced_noise_would_blow_up_few_steps(name, monkeypatch):
    assert sampled(random_twin(plain(name), True), 8)[1].std() < DEVIATION
    monkeypatch.setattr(variants, "_forget_noise", lambda *_: None)
    assert sampled(random_twin(plain(name), True), 8)[1].std() > 1.3 * DEVIATION


@pytest.mark.parametrize(
    ("name", "strength", "known", "options"),
    [
        ("DDIMScheduler", 0.4, plain("DDIMScheduler"), {"eta": 0.4}),
        ("EulerDiscreteScheduler", 1, plain("EulerAncestralDiscreteScheduler"), {}),
        ("DPMSolverMultistepScheduler", 1, plain("DPMSolverMultistepScheduler", algorithm_type="sde-dpmsolver++"), {}),
    ],
)
def test_twins_equal_the_random_schedulers_that_diffusers_has(name, strength, known, options):
    ours, theirs = sampled(random_twin(plain(name), strength), 10)[1], sampled(known, 10, **options)[1]
    assert torch.allclose(ours, theirs, atol=2e-3)


def test_what_needs_no_twin_or_has_none():
    for scheduler, strength in ((diffusers.DDPMScheduler(), True), (diffusers.DDIMScheduler(), False)):
        assert random_twin(scheduler, strength) is scheduler
    with pytest.raises(ValueError, match="no random twin of IPNDMScheduler"):
        random_twin(diffusers.IPNDMScheduler(), True)
    for strength in (1.5, -1, "yes"):
        with pytest.raises((ValueError, TypeError), match="`stochastic` must be"):
            random_twin(diffusers.DDIMScheduler(), strength)


def spread_table():
    counts, lines = (4, 10, 28, 50, 250), []
    for name in ("DDIMScheduler", "DPMSolverMultistepScheduler", FLOW):
        for label, strength in (("False", 0), ("0.5", 0.5), ("True", 1)):
            spreads = [sampled(random_twin(plain(name), strength), n, count=10**5)[1].std() / DEVIATION for n in counts]
            lines.append([name.removesuffix("Scheduler"), label, *(f"{spread:.2f}" for spread in spreads)])
    head = ["Scheduler", "`stochastic`", *(f"{count} steps" for count in counts)]
    return "\n".join(f"| {' | '.join(line)} |" for line in [head, ["---"] * len(head), *lines])


if __name__ == "__main__":
    from benchmarks.report import replace_section

    replace_section(schedulers.DOCS, "twins", spread_table())
