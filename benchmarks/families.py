"""Seeded random SDEs and Gaussian-mixture denoisers of 1 to 3,000 dimensions, which no default has seen."""

import math
from collections.abc import Iterator

import diffusers
import numpy as np
import torch
from torch import Tensor

from splitting_diffusers import SDE, Denoising, Process

MAX_DIMENSION = 3000
SCHEDULERS = {
    "DDPM": (diffusers.DDPMScheduler, {"clip_sample": False}),
    "SDE-DPM++": (diffusers.DPMSolverMultistepScheduler, {"algorithm_type": "sde-dpmsolver++"}),
    "cosine DDPM": (diffusers.DDPMScheduler, {"clip_sample": False, "beta_schedule": "squaredcos_cap_v2"}),
}


def family(draw: int, count: int = 30) -> Iterator[tuple[str, Process]]:
    """Half of each kind, with dimensions that cover the range evenly on a log scale and include its ends."""
    for number in range(count):
        rng, place, places = np.random.default_rng([draw, number]), number // 2, (count + 1) // 2
        jitter = rng.uniform(-0.5, 0.5) * (0 < place < places - 1)
        dimension = round(MAX_DIMENSION ** ((place + jitter) / max(1, places - 1)))
        yield (random_mixture if number % 2 else random_sde)(dimension, rng)


def _log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def random_sde(dimension: int, rng: np.random.Generator) -> tuple[str, Process]:
    """Decay or growth, rotation between neighbours, wells, and noise that may depend on the state or fade."""

    def tensor(values: np.ndarray) -> Tensor:
        return torch.from_numpy(values).float()

    decay = tensor(rng.uniform(-0.5, 4) * rng.uniform(0.5, 1.5, dimension))
    turn, wells = (rng.uniform(0, top) * (rng.random() < 0.6) for top in (2.5, 4))
    level, fading = _log_uniform(rng, 0.05, 1.5), rng.choice([0, 0, 3.0, -2.0])
    state_dependent, start = rng.uniform(0, 0.8) * (rng.random() < 0.5), rng.choice([0, 0.2, 1.0])
    offset, steps = tensor(rng.normal(0, 0.5, dimension)), round(_log_uniform(rng, 8, 40))

    def drift(t: Tensor, x: Tensor) -> Tensor:
        return wells * (2 * x).sin() + turn * (x.roll(1, 1) - x.roll(-1, 1)).tanh() - decay * x

    def diffusion(t: Tensor, x: Tensor) -> Tensor:
        return level * math.exp(-fading * (float(t) - 0.5)) * (1 + state_dependent * x.tanh())

    process = SDE(drift, diffusion, lambda z: offset + float(start) * z, (dimension,), 1.0, steps)
    return f"SDE, {dimension}-D, {steps} steps", process


class MixtureDenoiser:
    """The exact v-prediction for Σ_k w_k N(μ_k, diag(s²))."""

    def __init__(self, weights: Tensor, means: Tensor, variances: Tensor, alphas_cumprod: Tensor) -> None:
        self.weights, self.means, self.variances, self.products = weights, means, variances, alphas_cumprod

    def __call__(self, x: Tensor, t: Tensor) -> Tensor:
        product = self.products[int(t)]
        signal, noise = product.sqrt(), (1 - product).sqrt()
        precision, centres = 1 / (product * self.variances + 1 - product), signal * self.means
        logits = self.weights.log() + x @ (centres * precision).T - (centres.square() * precision).sum(1) / 2
        mean = logits.softmax(1) @ self.means
        clean = mean + signal * self.variances * precision * (x - signal * mean)
        return (signal * x - clean) / noise


def random_mixture(dimension: int, rng: np.random.Generator) -> tuple[str, Process]:
    """One to twelve components, from overlapping to far apart, on the scale of data that diffusion models see."""
    components, steps = round(_log_uniform(rng, 1, 12)), round(_log_uniform(rng, 8, 40))
    name = str(rng.choice(list(SCHEDULERS)))
    scheduler = SCHEDULERS[name][0](prediction_type="v_prediction", timestep_spacing="trailing", **SCHEDULERS[name][1])
    means = _log_uniform(rng, 0.1, 1.5) * rng.standard_normal((components, dimension))
    variances = (_log_uniform(rng, 0.1, 1.0) * rng.uniform(0.5, 1.5, dimension)) ** 2
    parts = (torch.from_numpy(part).float() for part in (rng.dirichlet(np.full(components, 3.0)), means, variances))
    process = Denoising(MixtureDenoiser(*parts, scheduler.alphas_cumprod), scheduler, (dimension,), steps)
    return f"Mixture of {components}, {dimension}-D, {steps} steps of {name}", process
