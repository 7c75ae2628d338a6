"""What every family draws: a process for the package, and the exact law of one number that is observed at its end."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np
import torch
from torch import Tensor

from splitting_diffusers import Process

from .laws import Law

Item = TypeVar("Item")


class Sampler(Protocol):
    """A plain sampler for the rivals, in float64. One step of one path costs 1 NFE. Every z is (n, dimension)."""

    steps: int
    dimension: int
    random: bool

    def start(self, z: Tensor) -> Tensor: ...

    def step(self, index: int, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """The next state, and a preview of the finished sample."""

    def observe(self, x: Tensor) -> Tensor: ...


def normal_draws(sampler: Sampler, paths: int, generator: torch.Generator) -> Tensor:
    """All the noise of some paths, (1 + steps, paths, dimension). The first row is for the start."""
    return torch.randn(1 + sampler.steps, paths, sampler.dimension, generator=generator).double()


def finish(sampler: Sampler, noise: Tensor) -> Tensor:
    """The observed numbers of the paths that have this noise."""
    x = sampler.start(noise[0])
    for index in range(sampler.steps):
        x, _ = sampler.step(index, x, noise[index + 1])
    return sampler.observe(x)


@dataclass(frozen=True)
class Reference:
    """One condition of a model, apart from the package.

    Attributes:
        sampler: The plain sampler for a number of steps.
        law: That of the observed number at the user's steps.
        limit: The same in continuous time. None for a diffusion model, whose target is its own steps.
        fewest_steps: The coarsest grid on which the sampler is stable.
    """

    sampler: Callable[[int], Sampler]
    law: Callable[[], Law]
    limit: Callable[[], Law] | None = None
    fewest_steps: int = 4

    def target(self) -> Law:
        """The law that `estimate` aims at."""
        return (self.limit or self.law)()


@dataclass(frozen=True)
class Model:
    """A process, the number that is observed in its samples, and a reference for each condition."""

    title: str
    process: Process
    steps: int
    dimension: int
    observe: Callable[[Tensor], Tensor]
    references: Sequence[Reference]


@dataclass(frozen=True)
class Sizes:
    """The ranges that a part of the trials can afford."""

    fewest_steps: int
    most_steps: int
    most_dimensions: int
    most_conditions: int

    def steps(self, rng: np.random.Generator) -> int:
        """A multiple of four, so that a multilevel rival can halve it."""
        return 4 * round(log_uniform(rng, self.fewest_steps, self.most_steps) / 4)

    def dimension(self, rng: np.random.Generator, at_most: float = math.inf) -> int:
        return round(log_uniform(rng, 0.6, min(at_most, self.most_dimensions)))


Family = Callable[[np.random.Generator, Sizes], Model]


def log_uniform(rng: np.random.Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def choose(rng: np.random.Generator, items: Sequence[Item]) -> Item:
    return items[rng.integers(len(items))]


def unit_vector(rng: np.random.Generator, dimension: int) -> np.ndarray:
    vector = rng.standard_normal(dimension)
    return vector / np.linalg.norm(vector)
