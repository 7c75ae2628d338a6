"""Families of exact denoisers of Gaussian mixtures.

The modes lie on a line in a random direction u, and have the same variance in every direction. So u·x is a chain of
one dimension, whatever the dimension of x, and it is the number that is observed.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

from splitting_diffusers import Denoising

from .models import Model, Reference, Sizes, choose, log_uniform, unit_vector
from .schedulers import DETERMINISTIC, RANDOM, DeterministicSampler, RandomSampler, Schedule

# Many conditions repeat this many laws, so that a run holds several replicates of each.
_DISTINCT_CONDITIONS = 3


@dataclass(frozen=True)
class Mixture:
    """Σₖ wₖ·N(centresₖ·u, variance·I). Classifier-free guidance takes equal weights for the unconditional model."""

    centres: Tensor
    variance: float
    guidance: float
    alphas_cumprod: np.ndarray

    def denoise(self, x: Tensor, t: Tensor, log_weights: Tensor, direction: Tensor) -> tuple[Tensor, Tensor]:
        """For x = α·x₀ + σ·ε: the velocity (α·x − x̂₀) / σ, and x̂₀ = E(x₀ | x)."""
        product = float(np.interp(float(t), np.arange(len(self.alphas_cumprod)), self.alphas_cumprod))
        alpha = math.sqrt(product)
        total = product * self.variance + 1 - product
        centres = self.centres.to(x)
        direction = direction.to(x)
        # Modes come first, because a softmax over a short last axis is slow.
        log_likelihoods = -(x @ direction - alpha * centres[:, None]).square() / (2 * total)
        centre = centres @ (log_likelihoods + log_weights.to(x).T).softmax(0)
        if self.guidance != 1:
            unconditional = centres @ log_likelihoods.softmax(0)
            centre = unconditional + self.guidance * (centre - unconditional)
        clean = (alpha * self.variance * x + (1 - product) * centre[:, None] * direction) / total
        return (alpha * x - clean) / math.sqrt(1 - product), clean


def _reference(mixture: Mixture, log_weights: Tensor, schedule: Schedule, steps: int) -> Reference:
    denoiser = partial(mixture.denoise, log_weights=log_weights[None], direction=torch.ones(1))
    sampler = cache(partial(RandomSampler if schedule.random else DeterministicSampler, denoiser, schedule))
    return Reference(sampler, cache(lambda: sampler(steps).law()))


def mixture_model(
    rng: np.random.Generator,
    sizes: Sizes,
    schedules: Sequence[Schedule],
    rare_mode: bool = False,
    guided: bool = False,
    conditional: bool = False,
) -> Model:
    schedule = choose(rng, schedules)
    scheduler = schedule.scheduler()
    steps = sizes.steps(rng)
    dimension = sizes.dimension(rng, 30 if conditional else math.inf)
    direction = torch.from_numpy(unit_vector(rng, dimension))
    deviation = log_uniform(rng, 0.2, 0.7)
    centres = np.sort(rng.uniform(-1.5, 1.5, rng.integers(2, 6)))
    weights = rng.dirichlet(np.full(len(centres), 2.0), _DISTINCT_CONDITIONS if conditional else 1)
    if rare_mode:
        centres[-1] = centres[-2] + deviation * rng.uniform(4, 8)
        weights[:, -1] = log_uniform(rng, 1e-3, 5e-2) * weights[:, :-1].sum(1)
    guidance = rng.uniform(1.5, 5) if guided else 1.0
    mixture = Mixture(torch.from_numpy(centres), deviation**2, guidance, scheduler.alphas_cumprod.double().numpy())
    table = torch.from_numpy(np.log(weights))
    references = [_reference(mixture, row, schedule, steps) for row in table]

    def network(x: Tensor, t: Tensor, log_weights: Tensor = table) -> Tensor:
        return mixture.denoise(x, t, log_weights, direction)[0]

    repeats = int(rng.integers(1, sizes.most_conditions // _DISTINCT_CONDITIONS + 1)) if conditional else 1
    conditions = {"log_weights": table.float().repeat(repeats, 1)} if conditional else None
    process = Denoising(network, scheduler, (dimension,), steps, conditions, **schedule.options)
    title = f"{len(centres)} modes, {dimension}-D, {steps} steps of {schedule.name}, guidance {guidance:.2g}"
    return Model(title, process, steps, dimension, lambda x: x.double() @ direction, repeats * references)


random_mixture = partial(mixture_model, schedules=RANDOM)
deterministic_mixture = partial(mixture_model, schedules=DETERMINISTIC)
rare_mode = partial(mixture_model, schedules=RANDOM + DETERMINISTIC, rare_mode=True)
guidance = partial(mixture_model, schedules=RANDOM + DETERMINISTIC, guided=True)
conditions = partial(mixture_model, schedules=RANDOM + DETERMINISTIC, conditional=True)
