"""Weighing the levels' means into one value, with its sampling error and its bias.

Let μ₀, μ₁, … be the means of the user's sampler at counts n₀ < n₁ < …, and dₗ = μₗ − μₗ₋₁. Every level measures a
linear function of these unknowns, so the means y of the levels follow a linear model, y = A·θ + noise, and the
value is a weighted sum w·y.

**Up to the user's own steps** nothing is assumed where those have run. The weights are then those of generalised least
squares, the best linear unbiased estimator of Schaden and Ullmann (2020). With a single base they are all 1, which is
Giles' (2008) telescoping sum. A difference at the user's steps gives its first sampler's mean as well. The weights
take those two for independent, and the error bar counts their covariance.

**What has not run** is extrapolated, by the model of `extrapolation`. Its posterior mean is linear in y too, and adds
to the weights. Noise alone moves no weight there: a difference that it drowns gets less than 1.

The coordinates share their weights. They are pooled into one sum of squares, each in a `unit` that says how much it
matters, and count as many independent observations as their correlations allow.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from itertools import pairwise

import numpy as np
import torch

from ..samples.intervals import ErrorBar
from .extrapolation import (
    NUGGET,
    Models,
    Observations,
    Posterior,
    Size,
    falling_differences,
    inverse,
    mixture,
    with_solver,
)
from .levels import Level, Sampler
from .statistics import LevelStatistics, Solution, main_level
from .tuning import TUNING


class Combination:
    """The weights of `levels`, for the mean of the last of `samplers`, or for the limit beyond it.

    The unknowns are the differences between successive `samplers`, the offsets of any second-order solvers, and the
    error of the main level's mean. Other single samplers enter through their distance from that mean.

    Args:
        samplers: The user's, coarsest first, also those that have not run.
        anchor: The sampler up to which nothing is assumed, if any.
        most_lawful: How many of the measured differences, counted from the finest, may tell how the bias falls.
        unit: What each coordinate is multiplied by before they are pooled.
        independent: How many independent observations the coordinates amount to.

    Attributes:
        observed_levels: All but the main one. Each gives one observation.
        parts: The posteriors whose targets add up to the value: without assumptions, and extrapolated.
        weights: One for each of `levels`.
        bias: The pooled root mean square of what the weights leave out.
    """

    def __init__(
        self,
        levels: Mapping[Level, LevelStatistics],
        samplers: Sequence[Sampler],
        anchor: Sampler | None,
        has_limit: bool,
        most_lawful: int,
        unit: np.ndarray,
        independent: float,
    ) -> None:
        self.independent = independent
        self.levels = levels
        self.samplers = samplers
        self.main = main_level(levels)
        self._unit = unit
        self._most_lawful = most_lawful
        self._steps = np.array([sampler.steps for sampler in samplers] + [np.inf] * has_limit, float)
        self._solvers = sorted({sampler for level in levels for sampler in level if sampler.second_order})
        self.observed_levels = [level for level in levels if level != self.main]
        self._noise = self._pooled_variances()
        self._rows = np.array([self.row(level) for level in self.observed_levels]).reshape(-1, self._size)
        # Maps the levels' means to the observations.
        self._contrasts = np.array(
            [[(a == b) - (len(a) == 1 and b == self.main) for b in levels] for a in self.observed_levels]
        )
        self._contrasts = self._contrasts.reshape(-1, len(levels))
        self.parts: list[Posterior] = []
        self.bias = 0.0
        self.weights = np.array([float(level == self.main) for level in levels])
        to_anchor = np.zeros(self._size) if anchor is None else self.row((anchor,))
        if anchor is not None:
            self._add(self._least_squares(to_anchor))
        self.extrapolated = self._mixture(self._to_target - to_anchor) if len(self._steps) > 1 else None
        if self.extrapolated is not None and self.extrapolated.target.any():
            weights = self._add(self.extrapolated) + (anchor is None) * np.array([a == self.main for a in levels])
            sampling = weights**2 @ [self._noise[level] for level in levels]
            self.bias = np.sqrt(max(self.extrapolated.variance - sampling, 0.0))

    def pooled(self, squares: np.ndarray) -> float:
        return float((squares * self._unit**2).sum())

    def noise(self, level: Level) -> float:
        """The pooled variance of a level's mean."""
        return self._noise[level]

    def unseen(self, level: Level) -> float:
        """Its part for unseen jumps. Independent coordinates need one such credit between them, not one each."""
        return self.pooled(self.levels[level].unseen) / self.independent

    def row(self, level: Level) -> np.ndarray:
        """A level's true mean as a function of the unknowns. For one sampler it is less the main level's mean."""
        if len(level) == 2:
            return self._from_target(level[0]) - self._from_target(level[1])
        return self._from_target(level[0]) + self._to_target

    def squared_bias(self, sampler: Sampler) -> float:
        """The pooled expected square of the distance from `sampler` to the target."""
        if self.extrapolated is None:
            return 0.0
        row = self._from_target(sampler)
        means = np.tensordot(row @ self.extrapolated.gain, self._observed, 1)
        return self.pooled(means**2) + max(float(row @ self.extrapolated.covariance @ row), 0.0)

    def solution(self, is_skewed: bool = False) -> Solution:
        """The mean, with Welch's (1947) degrees of freedom for the sum of its errors.

        Args:
            is_skewed: Whether the interval follows the skewness of the main level's groups.
        """
        main = self.levels[self.main]
        value = main.mean + np.tensordot(self._weights_of_others(), self._observed, 1)
        squares = np.array([w**2 * each.variance for w, each in zip(self.weights, self.levels.values(), strict=True)])
        bias = self.bias * np.sqrt(self._bias_shares()) if self.bias else np.zeros_like(value)
        sampling = (squares.sum(0) + self._shared_terms()).clip(min=0)
        total = sampling + bias**2
        safe = np.where(total > 0, total, 1.0)
        degrees = np.array([each.error.degrees.numpy() for each in self.levels.values()])
        degrees = 1 / ((squares / safe) ** 2 / degrees).sum(0).clip(min=1e-9)
        slope = main.error.slope.numpy() * is_skewed
        bounds = partial(_bounds, value, np.sqrt(total), degrees, slope)
        return Solution(value, np.sqrt(sampling), bias, main.moments.deviation, bounds)

    def _shared_terms(self) -> np.ndarray | float:
        """2·w·w'·covariance for each difference whose paths are among those of its first sampler's mean."""
        weights = dict(zip(self.levels, self.weights, strict=True))
        shared = [(level, level[:1]) for level in self.levels if len(level) == 2 and level[:1] in self.levels]
        return sum(2 * weights[a] * weights[b] * self.levels[a].covariance(self.levels[b]) for a, b in shared)

    @property
    def _size(self) -> int:
        return len(self._steps) + len(self._solvers)

    def _from_target(self, sampler: Sampler) -> np.ndarray:
        row = np.zeros(self._size)
        differences = len(self._steps) - 1
        if sampler.second_order:
            row[differences + self._solvers.index(sampler)] = 1
        else:
            row[self.samplers.index(sampler) : differences] = -1
        return row

    @property
    def _to_target(self) -> np.ndarray:
        """The target less the main level's measured mean."""
        row = -self._from_target(self.main[0])
        row[-1] = -1
        return row

    @cached_property
    def _observed(self) -> np.ndarray:
        main = self.levels[self.main].mean
        means = [self.levels[level].mean - (main if len(level) == 1 else 0) for level in self.observed_levels]
        return np.array(means).reshape(-1, *main.shape)

    def _weights_of_others(self) -> np.ndarray:
        return self.weights[[level != self.main for level in self.levels]]

    def _add(self, part: Posterior) -> np.ndarray:
        weights = part.target @ part.gain @ self._contrasts
        self.parts.append(part)
        self.weights = self.weights + weights
        return weights

    def _pooled_variances(self) -> dict[Level, float]:
        """A smaller batch couples no better than the main one, so a variance that is low by luck draws no weight."""
        noise = {
            level: self.pooled(each.error.stderr.numpy() ** 2) + self.unseen(level)
            for level, each in self.levels.items()
        }
        per_path = noise[self.main] * self.levels[self.main].paths
        sizes = [self.pooled(each.mean**2) for level, each in self.levels.items() if len(level) == 2]
        tiny = NUGGET**2 * (noise[self.main] or min(filter(None, sizes), default=1.0))
        return {
            level: max(variance, (len(level) == 1) * per_path / self.levels[level].paths, tiny)
            for level, variance in noise.items()
        }

    def _least_squares(self, target: np.ndarray) -> Posterior:
        weighed = self._rows.T / [self._noise[level] for level in self.observed_levels]
        precision = weighed @ self._rows
        precision[-1, -1] += 1 / self._noise[self.main]
        # What no level measures plays no part in the target.
        precision += np.diag(np.diag(precision) == 0) / self._noise[self.main]
        covariance = inverse(precision)
        return Posterior(covariance @ weighed, covariance, target, np.zeros(len(self._rows)))

    def _mixture(self, target: np.ndarray) -> Posterior:
        levels = self.observed_levels
        observed = (self._observed * self._unit).reshape(len(levels), -1)
        # An unseen jump would have added to the scatter as well as to the noise.
        scatter = observed @ observed.T + np.diag([self.unseen(level) for level in levels])
        seen = Observations(self._rows, np.array([self._noise[level] for level in levels]), scatter, self.independent)
        others = sum(part.variance for part in self.parts) + NUGGET * self._noise[self.main]
        return mixture(self._models(), seen, target, others)

    def _models(self) -> Models:
        pairs = ((fine, coarse) for coarse, fine in pairwise(self.samplers))
        sizes = [self._size_of(pair) for pair in pairs if pair in self.levels]
        lawless = [max(size.of_path for size in sizes) ** 2] * len(self._solvers)
        models = falling_differences(self._steps, sizes, self._most_lawful, [*lawless, self._noise[self.main]])
        links = [level for level in self.levels if len(level) == 2 and level[1].second_order]
        if not links:
            return models
        link = max(links, key=lambda level: self.levels[level].paths)
        nearest = min(self.samplers, key=lambda sampler: abs(sampler.steps - link[1].steps))
        place = len(self._steps) - 1 + self._solvers.index(link[1])
        return with_solver(models, place, self._from_target(nearest), self._size_of(link).of_mean)

    def _size_of(self, level: Level) -> Size:
        own = self.levels[level]
        square = self.pooled(own.mean**2) + self._noise[level]
        of_path = square + self.pooled(own.moments.deviation**2) + self.unseen(level) * own.paths
        return Size(np.sqrt(of_path), np.sqrt(square))

    def _bias_shares(self) -> np.ndarray:
        """Each coordinate's squared bias over the pooled one, as its finest differences stand to the pooled ones."""
        pairs = sorted(level for level in self.levels if len(level) == 2)[-TUNING.differences :]
        squares = [self.levels[level].mean ** 2 + self.levels[level].variance for level in pairs]
        return np.mean([square / (self.pooled(square) or 1.0) for square in squares], 0)


def _bounds(
    value: np.ndarray, error: np.ndarray, degrees: np.ndarray, slope: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    down, up = ErrorBar(*map(torch.from_numpy, (error, degrees, slope))).reach(level)
    return value - down.numpy(), value + up.numpy()
