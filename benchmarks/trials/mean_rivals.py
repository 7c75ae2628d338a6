"""Textbook methods for a mean to a tolerance: independent paths, and Giles' multilevel method.

Both get a function whose values are (n, k) and in units of the tolerance, so they aim at a 95% interval of ±1.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .models import Sampler, finish, normal_draws

Z_95 = 1.96
_FIRST_PATHS = 100
# The share of the squared error that is left to the bias.
_FOR_BIAS = 0.25


@dataclass(frozen=True)
class Result:
    """The interval is value ± half."""

    value: np.ndarray
    half: np.ndarray
    nfe: int


class Level:
    """Samples of fn at the steps of `fine`, less fn on the same noise at those of `coarse`, which are half as many."""

    def __init__(
        self, fn: Callable[[Tensor], Tensor], fine: Sampler, coarse: Sampler | None, generator: torch.Generator
    ) -> None:
        self.fn = fn
        self.fine = fine
        self.coarse = coarse
        self.generator = generator
        self.cost = fine.steps + (coarse.steps if coarse else 0)
        self.values = self._draw(_FIRST_PATHS)

    @property
    def nfe(self) -> int:
        return self.cost * len(self.values)

    def grow_to(self, paths: float) -> None:
        while len(self.values) < paths:
            batch = min(math.ceil(paths) - len(self.values), 1 + 2**18 // self.fine.steps)
            self.values = np.concatenate([self.values, self._draw(batch)])

    def show_variance(self, budget: int) -> None:
        """Double the paths until ten of them carry the variance, (Σd²)² / Σd⁴ ≥ 10, for the deviations d."""
        while 2 * self.nfe <= budget:
            shifted = self.values - self.values[0]
            squares = (shifted - shifted.mean(0)) ** 2
            if np.all(squares.sum(0) ** 2 > 10 * (squares**2).sum(0)):
                return
            self.grow_to(2 * len(self.values))

    def _draw(self, paths: int) -> np.ndarray:
        noise = normal_draws(self.fine, paths, self.generator)
        values = self.fn(finish(self.fine, noise))
        if self.coarse:
            joined = (noise[1::2] + noise[2::2]) / math.sqrt(2)
            values = values - self.fn(finish(self.coarse, torch.cat([noise[:1], joined])))
        return values.numpy()


def independent_paths(
    fn: Callable[[Tensor], Tensor], sampler: Sampler, budget: int, generator: torch.Generator
) -> Result:
    """Whole paths until 1.96·s/√n ≤ 1: the sequential rule of Chow and Robbins (1965), in batches."""
    level = Level(fn, sampler, None, generator)
    level.show_variance(budget)
    while len(level.values) < (wanted := min(Z_95**2 * level.values.var(0).max(), budget // level.cost)):
        level.grow_to(wanted)
    return Result(level.values.mean(0), Z_95 * level.values.std(0) / math.sqrt(len(level.values)), level.nfe)


def giles(
    fn: Callable[[Tensor], Tensor],
    sampler: Callable[[int], Sampler],
    counts: Sequence[int],
    last_is_target: bool,
    budget: int,
    generator: torch.Generator,
) -> Result:
    """Algorithm 1 of Giles, "Multilevel Monte Carlo methods" (2015), on step `counts` that double.

    Level l gets paths in proportion to √(V_l / C_l), for a root mean squared error of 1 / 1.96. Levels are added while
    the extrapolated bias is over half of that. The first level doubles until ten paths carry its variance. It stops
    once the budget is spent, which the first paths of a new level may overdraw.
    """

    def new_level(index: int) -> Level:
        return Level(fn, sampler(counts[index]), sampler(counts[index - 1]) if index else None, generator)

    levels = [new_level(index) for index in range(min(3, len(counts)))]
    levels[0].show_variance(budget // 2)
    while True:
        variances = np.array([level.values.var(0).max() for level in levels])
        costs = np.array([level.cost for level in levels])
        paths = np.array([len(level.values) for level in levels])
        # As in Giles' code, a level that seems to have no variance is not believed.
        for index in range(2, len(levels)):
            variances[index] = max(variances[index], variances[index - 1] / 8)
        wanted = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() * Z_95**2 / (1 - _FOR_BIAS)
        complete = len(levels) == len(counts)
        bias = 0.0 if complete and last_is_target else _remaining_bias(levels)
        missing = np.nan_to_num(wanted - paths, posinf=0).clip(min=0)
        remaining = budget - paths @ costs
        if remaining <= 0:
            break
        if np.any(missing > 0.01 * paths):
            affordable = min(1.0, remaining / (missing @ costs))
            for level, count in zip(levels, paths + affordable * missing, strict=True):
                level.grow_to(count)
        elif complete or not Z_95 * np.max(bias) > math.sqrt(_FOR_BIAS):
            break
        else:
            levels.append(new_level(len(levels)))
    variance = sum(level.values.var(0) / len(level.values) for level in levels)
    value = sum(level.values.mean(0) for level in levels)
    return Result(value, Z_95 * np.sqrt(variance + bias**2), sum(level.nfe for level in levels))


def _remaining_bias(levels: Sequence[Level]) -> np.ndarray:
    """The sum of the corrections still to come, if they fall as 2^(−αl) for the fitted α, which is at least 1/2."""
    means = np.abs([level.values.mean(0) for level in levels[1:]])
    slopes = np.polyfit(range(len(means)), np.log2(np.nan_to_num(means).clip(1e-12, 1e12)), 1)[0]
    factors = 2 ** np.maximum(0.5, -slopes)
    return np.maximum(means[-1], means[-2] / factors) / (factors - 1)
