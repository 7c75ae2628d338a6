"""An SDE in its natural units, its plain Euler-Maruyama sampler, and the same SDE in random units for the package."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from torch import Tensor

from splitting_diffusers import SDE

from .laws import Law
from .models import Model, Reference, log_uniform

Coefficient = Callable[[float, Tensor], Tensor]


@dataclass(frozen=True)
class Euler:
    """x → x + drift(t, x)·h + diffusion(t, x)·√h·z, from N(initial, initial_deviation²·I).

    The diffusion is diagonal, (n, d), or a matrix for each path, (n, d, d).
    """

    drift: Coefficient
    diffusion: Coefficient
    initial: Tensor
    duration: float
    steps: int
    observe: Callable[[Tensor], Tensor]
    initial_deviation: float = 0.0
    random: bool = True

    @property
    def dimension(self) -> int:
        return len(self.initial)

    def start(self, z: Tensor) -> Tensor:
        return self.initial.to(z) + self.initial_deviation * z

    def step(self, index: int, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        length = self.duration / self.steps
        diffusion = self.diffusion(index * length, x)
        noise = diffusion * z if diffusion.ndim == 2 else (diffusion * z[:, None]).sum(2)
        moved = x + length * self.drift(index * length, x) + math.sqrt(length) * noise
        return moved, moved

    def moments(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation of a step from each point, in one dimension with no dependence on time."""
        x = torch.from_numpy(points)[:, None]
        length = self.duration / self.steps
        means = x + length * self.drift(0.0, x)
        deviations = math.sqrt(length) * self.diffusion(0.0, x).abs()
        return means[:, 0].numpy(), deviations[:, 0].numpy()


def sde_model(
    title: str,
    euler: Euler,
    law: Callable[[], Law],
    limit: Callable[[], Law],
    rng: np.random.Generator,
    fewest_steps: int = 4,
) -> Model:
    """The package gets the state factor·X + offset. Only float64 gets an offset, so rounding leaves the law alone."""
    dtype = torch.float32 if rng.random() < 0.7 else torch.float64
    factor = log_uniform(rng, 1e-6, 1e6) if rng.random() < 0.5 else 1.0
    offset = factor * log_uniform(rng, 1, 1e5) if dtype == torch.float64 else 0.0

    def natural(state: Tensor) -> Tensor:
        return (state - offset) / factor

    def start(z: Tensor) -> Tensor:
        return factor * euler.start(z) + offset

    process = SDE(
        lambda t, state: factor * euler.drift(float(t), natural(state)),
        lambda t, state: factor * euler.diffusion(float(t), natural(state)),
        start if euler.initial_deviation else start(torch.zeros(euler.dimension, dtype=dtype)),
        shape=(euler.dimension,),
        t1=euler.duration,
        num_steps=euler.steps,
        dtype=dtype,
    )
    reference = Reference(lambda steps: replace(euler, steps=steps), cache(law), cache(limit), fewest_steps)
    title = f"{title}, {euler.dimension}-D, {euler.steps} steps, state {factor:.2g}·X + {offset:.2g} in {dtype}"
    return Model(
        title, process, euler.steps, euler.dimension, lambda state: euler.observe(natural(state.double())), [reference]
    )
