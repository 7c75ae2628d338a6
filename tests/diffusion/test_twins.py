"""Random twins keep the marginals. `python -m tests.diffusion.test_twins` writes their tables in the docs."""

import inspect
import math

import diffusers
import numpy as np
import pytest
import torch

from splitting_diffusers import SplittingPipeline, demo_model_path
from splitting_diffusers.diffusion.schedulers import variants
from splitting_diffusers.diffusion.schedulers.variants import random_twin

from .. import schedulers
from ..chains import seed
from ..schedulers import DEVIATION, MEAN, GaussianDenoiser
from ..tiny import quiet

FLOW = "FlowMatchEulerDiscreteScheduler"
STABLE = {"beta_schedule": "scaled_linear", "beta_start": 0.00085, "beta_end": 0.012}
SAMPLERS = {
    "DDIM": ("DDIMScheduler", STABLE),
    "Euler": ("EulerDiscreteScheduler", STABLE),
    "Heun": ("HeunDiscreteScheduler", STABLE),
    "DPM-Solver++": ("DPMSolverMultistepScheduler", STABLE),
    "UniPC": ("UniPCMultistepScheduler", STABLE),
    "PNDM": ("PNDMScheduler", STABLE | {"skip_prk_steps": True}),
    "LMS": ("LMSDiscreteScheduler", STABLE),
    "DEIS": ("DEISMultistepScheduler", STABLE),
    "Flow": (FLOW, {}),
    "Flow, shift 3": (FLOW, {"shift": 3.0}),
    "UniPC on a flow": (
        "UniPCMultistepScheduler",
        {"use_flow_sigmas": True, "prediction_type": "flow_prediction", "flow_shift": 3.0},
    ),
}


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


@pytest.mark.parametrize("strength", [True, 1.0])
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


def test_stochastic_sampling_fails_that_check_but_is_the_users_own_sampler():
    scheduler = plain(FLOW, stochastic_sampling=True)
    assert not has_the_law(sampled(scheduler, 250)[1])
    assert random_twin(scheduler, True) is random_twin(scheduler, 0.3) is scheduler
    assert type(random_twin(plain(FLOW), True)) == type(scheduler)  # noqa: E721


def test_a_flow_scheduler_on_sigmas_up_to_80():
    """Cosmos2 steps samples x₀ + σ·ε with it."""
    twin, generator = random_twin(plain(FLOW), 1.0), seed(0)
    twin.set_timesteps(200)
    twin.sigmas = torch.cat([torch.logspace(math.log10(80), -2.5, 200), torch.zeros(1)])
    x = start = 80 * torch.randn(4000, 1, generator=generator)
    for sigma, t in zip(twin.sigmas, twin.timesteps, strict=False):
        x = twin.step(sigma * (x - MEAN) / (DEVIATION**2 + sigma**2), t, x, generator=generator)[0]
    assert has_the_law(x)
    assert float(torch.corrcoef(torch.cat([start, x], 1).T)[0, 1]) < 0.1


def mixture_samples(scheduler, steps, number, count):
    """Sorted, with the exact denoiser of a random mixture of one to four normal laws, from evenly spread starts."""
    rng, generator = np.random.default_rng(number), seed(number)
    size = rng.integers(1, 5)
    drawn = rng.dirichlet([2] * size), rng.uniform(-1.5, 1.5, size), 0.05 * 16 ** rng.random(size)
    weight, mean, deviation = (torch.tensor(each).float()[:, None] for each in drawn)
    scheduler.set_timesteps(steps)
    options = {"generator": generator} if "generator" in inspect.signature(scheduler.step).parameters else {}
    is_flow = "Flow" in type(scheduler).__name__ or scheduler.config.get("use_flow_sigmas")
    x = torch.special.ndtri((torch.arange(count) + 0.5) / count)[None] * getattr(scheduler, "init_noise_sigma", 1)
    for t in scheduler.timesteps:
        kept = None if is_flow else np.interp(float(t), range(1000), scheduler.alphas_cumprod.numpy())
        signal, noise = (1 - float(t) / 1000, float(t) / 1000) if is_flow else (kept**0.5, (1 - kept) ** 0.5)
        scaled = scheduler.scale_model_input(x, t) if hasattr(scheduler, "scale_model_input") else x
        variance = (signal * deviation) ** 2 + noise**2
        residual = (scaled - signal * mean) / variance
        shares = (weight.log() - variance.log() / 2 - residual**2 * variance / 2).softmax(0)
        output = noise * residual - (mean + signal * deviation**2 * residual if is_flow else 0)
        x = scheduler.step((shares * output).sum(0, keepdim=True), t, x, **options)[0]
    return x[0].sort().values


def cdf_shifts(name, steps, number, strengths, count):
    """How far each twin's CDF lies from the scheduler's own, at most."""
    kind, config = SAMPLERS[name]
    own = mixture_samples(plain(kind, **config), steps, number, count)
    twins = (mixture_samples(random_twin(plain(kind, **config), each), steps, number, count) for each in strengths)
    return [float((torch.searchsorted(own, twin) - torch.arange(count)).abs().max()) / count for twin in twins]


@pytest.mark.parametrize("name", SAMPLERS)
def test_true_moves_the_cdf_by_at_most_two_hundredths_and_full_strength_by_more(name):
    close, full = np.max([cdf_shifts(name, 28, number, (True, 1.0), 20_000) for number in (0, 2)], 0)
    assert close <= 0.02
    assert full > (0.02 if name in ("DDIM", "PNDM", "LMS", "DEIS", "Flow, shift 3") else close)


@pytest.mark.parametrize("name", ["PNDMScheduler", "LMSDiscreteScheduler"])
def test_extrapolating_from_replaced_noise_would_blow_up_few_steps(name, monkeypatch):
    assert all(sampled(random_twin(plain(name), each), 8)[1].std() < DEVIATION for each in (True, 1.0))
    monkeypatch.setattr(variants, "_forget_noise", lambda *_: None)
    assert sampled(random_twin(plain(name), 1.0), 8)[1].std() > 1.3 * DEVIATION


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
        for label, strength in (("False", 0), ("True", True), ("1.0", 1.0)):
            spreads = [sampled(random_twin(plain(name), strength), n, count=10**5)[1].std() / DEVIATION for n in counts]
            lines.append([name.removesuffix("Scheduler"), label, *(f"{spread:.2f}" for spread in spreads)])
    head = ["Scheduler", "`stochastic`", *(f"{count} steps" for count in counts)]
    return "\n".join(f"| {' | '.join(line)} |" for line in [head, ["---"] * len(head), *lines])


def shift_table():
    """The mixtures are others than those on which the twin was chosen."""
    lines = [["Scheduler", "True, 28 steps", "True, 50 steps", "1.0, 28 steps", "1.0, 50 steps"], ["---"] * 5]
    for name in SAMPLERS:
        shifts = [[cdf_shifts(name, steps, n, (True, 1.0), 50_000) for n in range(100, 110)] for steps in (28, 50)]
        lines.append([name, *(f"{shift:.3f}" for shift in np.max(shifts, 1).T.ravel())])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def gain_table(runs=24, paths=32, steps=28):
    pipe = quiet(SplittingPipeline.from_pretrained(demo_model_path(), allocation=False))
    pipe.scheduler = diffusers.DDIMScheduler.from_config(pipe.scheduler.config)
    call = {"budget": paths * steps, "num_inference_steps": steps, "output_type": "pt"}
    lines = [["`stochastic`", "Each pixel's mean", "Each pixel's CDF"], ["---"] * 3]
    for stochastic in (False, True, 1.0):
        results = [pipe(stochastic=stochastic, generator=seed(100 + run), **call).samples for run in range(runs)]
        lines.append([str(stochastic)])
        for fn in (lambda x: x, lambda x: (x[..., None] < torch.tensor([0.25, 0.5, 0.75])).float()):
            means = torch.stack([each.mean(fn).value for each in results]).flatten(1)
            squares = torch.stack([each.map(fn).mean(torch.square).value for each in results]).flatten(1)
            errors = (means - means.mean(0)).square().sum(1) * runs / (runs - 1)
            worth = (squares.mean(0) - means.mean(0) ** 2).sum() / paths / errors.mean()
            lines[-1].append(f"{worth:.1f} ± {1.71 * worth * errors.std() / errors.mean() / runs**0.5:.1f}")
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


if __name__ == "__main__":
    from benchmarks.tables import replace_section

    replace_section("twins", spread_table())
    replace_section("shifts", shift_table())
    replace_section("gains", gain_table())
