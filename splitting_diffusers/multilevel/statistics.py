"""From finished groups to each level's mean and its variance, for a mean or for a quantile.

The variance comes from the scatter between the level's groups. That cannot show a jump which no path has made yet:
a difference of two indicators is zero on nearly every path. So each level is credited with one unseen jump up and one
down, as in Bonett and Price's (2012) interval for paired proportions. For n paths that adds 2·J² / n².

J is the size of the jumps that carry a variance, J² = Σ d⁴ / Σ d². It is 1 for an indicator, and shrinks with the
differences of a smooth function. A difference that has not shown its scatter takes at least the J of the next coarser
one, or else that of the function itself. Small differences may hide a rare large one too, as at an absorbing wall. So
one that has shown its scatter still takes half of that J, which is how an error of first order falls. Differences
as small as rounding show nothing.

Arrays have a row for each condition, and a column for each coordinate.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import torch

from ..basics.devices import plain_cpu
from ..samples.intervals import Dependence, ErrorBar
from .levels import Level
from .stopping import Scatter
from .tuning import TUNING

Bounds = Callable[[float], tuple[np.ndarray, np.ndarray]]


class Moments(NamedTuple):
    """Those of weighted values. The skewness and the kurtosis are standardised, so that no fourth power overflows."""

    mean: np.ndarray
    deviation: np.ndarray
    skewness: np.ndarray
    kurtosis: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray) -> "Moments":
        """From values (n, k) and weights (n,)."""
        # Measured from the first one, equal values give exact zeros.
        offsets = values - values[0]
        shift = weights @ offsets
        offsets -= shift
        offsets[weights == 0] = 0
        unit = np.abs(offsets).max(0).clip(min=1e-300)
        offsets /= unit
        squares = offsets * offsets
        return cls._of_powers(values[0] + shift, unit, *(weights @ (squares * each) for each in (1, offsets, squares)))

    @classmethod
    def _of_powers(
        cls, mean: np.ndarray, unit: np.ndarray, second: np.ndarray, third: np.ndarray, fourth: np.ndarray
    ) -> "Moments":
        """From the central moments of the values in that `unit`."""
        safe = np.where(second > 0, second, 1.0)
        return cls(mean, unit * np.sqrt(second), third / safe**1.5, fourth / safe**2)

    def pooled(self, weights: np.ndarray) -> "Moments":
        """The mixture of the parts (..., n, k), whose `weights` (..., n) sum to one."""

        def average(terms: np.ndarray) -> np.ndarray:
            return np.einsum("...n,...nk->...k", weights, terms)

        first = self.mean[..., :1, :]
        shift = average(self.mean - first)
        offsets = (self.mean - first - shift[..., None, :]) * (weights > 0)[..., None]
        unit = np.maximum(np.abs(offsets), self.deviation).max(-2, keepdims=True).clip(min=1e-300)
        a, s = offsets / unit, self.deviation / unit
        a2, s2 = a * a, s * s
        third_within = self.skewness * s2 * s
        second = average(a2 + s2)
        third = average(a * (a2 + 3 * s2) + third_within)
        fourth = average(a2 * (a2 + 6 * s2) + 4 * a * third_within + self.kurtosis * s2 * s2)
        return self._of_powers(first[..., 0, :] + shift, unit[..., 0, :], second, third, fourth)


class Table(NamedTuple):
    """The groups of one batch: their `masses` (conditions, groups), and `moments` (4, conditions, groups, k).

    A condition with fewer groups than the others is filled up with masses of zero.
    """

    masses: np.ndarray
    moments: np.ndarray

    @classmethod
    def of(cls, groups: Sequence[Sequence[tuple[float, Moments]]]) -> "Table":
        masses = np.zeros((len(groups), max(map(len, groups))))
        moments = np.zeros((4, *masses.shape, len(groups[0][0][1].mean)))
        for row, own in enumerate(groups):
            masses[row, : len(own)] = [mass for mass, _ in own]
            moments[:, row, : len(own)] = np.array([each for _, each in own]).swapaxes(0, 1)
        return cls(masses, moments)


class BatchResult(NamedTuple):
    """`groups` holds, for each of the batch's conditions, the mass of each group and what the statistic keeps of it.

    Attributes:
        number: The batch's place in the run.
        nfe: What it cost, or zero if another level of the same batch is charged.
        paths: The cost, in whole paths for each condition.
    """

    number: int
    nfe: int
    paths: float
    groups: dict[int, list[tuple[float, Any]]]


class LevelStatistics(NamedTuple):
    """
    Attributes:
        error: That of the mean, as the groups show it.
        residuals: (conditions, groups, k): each group's term in the error of the mean.
        batches: (groups,): the number of each group's batch.
        unseen: The variance that is credited for unseen jumps.
    """

    paths: float
    moments: Moments
    error: ErrorBar
    residuals: np.ndarray
    batches: np.ndarray
    unseen: np.ndarray

    @classmethod
    @plain_cpu()
    def of(cls, batches: Sequence[tuple[BatchResult, Table]]) -> "LevelStatistics":
        """From independent batches. Their weights depend on their sizes alone."""
        masses = []
        for batch, table in batches:
            shares = table.masses / table.masses.sum(1, keepdims=True)
            masses.append(shares * _worth(batch.paths, table.masses.shape[1]))
        weights = np.concatenate(masses, 1)
        weights /= weights.sum(1, keepdims=True)
        groups = Moments(*np.concatenate([table.moments for _, table in batches], 2))
        moments = groups.pooled(weights)
        unit = np.where(moments.deviation > 0, moments.deviation, 1.0)
        influence = (groups.mean - moments.mean[:, None]) * (weights > 0)[..., None] / unit[:, None]
        labels = torch.arange(weights.shape[1]).expand(weights.shape)
        error = ErrorBar.of(Dependence(torch.from_numpy(weights), labels, labels, False), torch.from_numpy(influence))
        error = ErrorBar(error.stderr * torch.from_numpy(unit), error.degrees, error.slope * torch.from_numpy(unit))
        residuals = weights[..., None] * influence * unit[:, None]
        numbers = np.repeat([batch.number for batch, _ in batches], [each.shape[1] for each in masses])
        return cls(sum(batch.paths for batch, _ in batches), moments, error, residuals, numbers, np.zeros_like(unit))

    def covariance(self, other: "LevelStatistics") -> np.ndarray:
        """That of the two means, through the groups that measured both."""
        shared = []
        for own, rest in (self, other), (other, self):
            length = np.linalg.norm(own.residuals, axis=1)
            scale = own.error.stderr.numpy() / np.where(length > 0, length, 1.0)
            shared.append(own.residuals[:, np.isin(own.batches, rest.batches)] * scale[:, None])
        return (shared[0] * shared[1]).sum(1)

    @property
    def mean(self) -> np.ndarray:
        return self.moments.mean

    @property
    def variance(self) -> np.ndarray:
        return self.error.stderr.numpy() ** 2 + self.unseen

    @property
    def jump(self) -> np.ndarray:
        return self.moments.deviation * np.sqrt(self.moments.kurtosis)

    def scatter(self, is_bounded: np.ndarray | bool = False) -> Scatter:
        _, deviation, skewness, kurtosis = self.moments
        carriers = np.where(deviation > 0, self.paths / kurtosis.clip(min=1), 0.0)
        # Pearson's inequality, kurtosis ≥ skewness² + 1, is an equality for two values and for no more.
        has_two_values = (deviation > 0) & (kurtosis - skewness**2 - 1 < 1e-9 * kurtosis)
        return Scatter(self.paths, carriers, has_two_values, np.broadcast_to(is_bounded, carriers.shape))


def _worth(paths: float, groups: int) -> float:
    """A batch's weight among those of its level."""
    return float(paths * max(1.0, paths / groups) ** TUNING.coupling_exponent)


def main_level(levels: Mapping[Level, LevelStatistics]) -> Level:
    """The single sampler with the most paths, of those that are not blind to the function."""
    return max(sighted(levels), key=lambda level: levels[level].paths)


def sighted(levels: Mapping[Level, LevelStatistics]) -> list[Level]:
    """The single samplers in which anything has varied, or else all. Coarse steps may never reach a payoff."""
    singles: list[Level] = [level for level in levels if len(level) == 1]
    return [level for level in singles if levels[level].moments.deviation.any()] or singles


def independent_coordinates(main: LevelStatistics, unit: np.ndarray) -> float:
    """How many those of one condition amount to: (Σ λ)² / Σ λ² over the eigenvalues λ of their covariance.

    That is one over the mean squared cosine between the residuals of two groups.
    """
    residuals = main.residuals * unit[:, None]
    lengths = np.linalg.norm(residuals, axis=2, keepdims=True)
    directions = residuals / np.where(lengths > 0, lengths, 1.0)
    is_pair = (lengths * lengths.swapaxes(1, 2) > 0) & ~np.eye(residuals.shape[1], dtype=bool)
    if not is_pair.any():
        return 1.0
    squared_cosine = np.square(directions @ directions.swapaxes(1, 2))[is_pair].mean()
    return float(np.clip(1 / max(squared_cosine, 1e-9), 1, min(TUNING.independent_coordinates, residuals.shape[2])))


def with_unseen_jumps(
    levels: Mapping[Level, LevelStatistics], least_jump: np.ndarray, independent: float
) -> dict[Level, LevelStatistics]:
    """`least_jump` is a J that the function is known to have. A path shows as much as it has `independent` values."""
    of_function = np.maximum(levels[main_level(levels)].jump, least_jump)
    inherited = of_function
    credited = {}
    for level, own in sorted(levels.items(), key=lambda item: (len(item[0]), item[0][-1].second_order, item[0])):
        is_shown = own.scatter().carriers * independent >= TUNING.carriers
        is_shown &= own.jump > TUNING.negligible * of_function
        is_shift = (own.moments.deviation == 0) & (own.mean != 0) & (own.paths >= 2 * TUNING.carriers)
        jump = np.maximum(own.jump, of_function)
        if len(level) == 2:
            jump = np.maximum(own.jump, np.where(is_shown | is_shift, inherited / 2, inherited))
            inherited = np.minimum(jump, of_function)
        credited[level] = own._replace(unseen=2 * (jump / own.paths) ** 2)
    return credited


class Solution(NamedTuple):
    """A statistic's value and errors, in the units of the user's function."""

    value: np.ndarray
    stderr: np.ndarray
    bias: np.ndarray
    deviation: np.ndarray
    bounds: Bounds

    def half_width(self) -> np.ndarray:
        low, high = self.bounds(0.95)
        return np.maximum(self.value - low, high - self.value)


class Statistic(Protocol):
    """What is estimated, as the mean of some function that levels can add up.

    Attributes:
        passes: How often `solve` must be repeated for that function to settle.
        is_linear: Whether the difference of two samplers' values may stand for the two.
    """

    passes: int
    is_linear: bool

    def keep(self, values: np.ndarray, weights: np.ndarray) -> Any:
        """What stays in memory of a group's `values` (paths, the level's samplers, k)."""

    def begin(self, results: Sequence[BatchResult], conditions: Sequence[int]) -> None:
        """Make a first guess at the function, from the batches of one sampler."""

    def table(self, result: BatchResult, conditions: Sequence[int]) -> Table:
        """The moments of the function in each group."""

    def solve(
        self, mean: Solution, weighed: Sequence[tuple[float, Sequence[BatchResult]]], conditions: Sequence[int]
    ) -> Solution:
        """The statistic, from the function's `mean` and from each level's weight and batches."""


class Mean:
    """The mean of the user's function. Only each group's moments are kept."""

    passes = 1
    is_linear = True

    def keep(self, values: np.ndarray, weights: np.ndarray) -> Moments:
        return Moments.of(values[:, 0] - values[:, 1:].sum(1), weights)

    def begin(self, results: Sequence[BatchResult], conditions: Sequence[int]) -> None:
        """The function is the user's own."""

    def table(self, result: BatchResult, conditions: Sequence[int]) -> Table:
        return Table.of([result.groups[condition] for condition in conditions])

    def solve(
        self, mean: Solution, weighed: Sequence[tuple[float, Sequence[BatchResult]]], conditions: Sequence[int]
    ) -> Solution:
        return mean


class _Values(NamedTuple):
    """A group's values (paths, the level's samplers, k), and their weights."""

    values: np.ndarray
    weights: np.ndarray


class Quantile:
    """The quantile q at which the CDF reaches `level`, with Woodruff's (1952) interval.

    The CDF at q is a mean, that of the indicator of x ≤ q, where a tie counts half. Its levels get their weights as for
    any mean. The same weights give the whole CDF, which gives a better q. The interval runs between the values at which
    the CDF is `level` less and plus its own error. Every path's value is kept.
    """

    passes = 3
    is_linear = False

    def __init__(self, level: float) -> None:
        self._level = level
        self._thresholds = np.zeros(())

    def keep(self, values: np.ndarray, weights: np.ndarray) -> _Values:
        return _Values(values, weights)

    def begin(self, results: Sequence[BatchResult], conditions: Sequence[int]) -> None:
        self._thresholds = _inverted([_cdf([(1.0, results)], c) for c in conditions], self._level)

    def table(self, result: BatchResult, conditions: Sequence[int]) -> Table:
        def moments(group: _Values, threshold: np.ndarray) -> Moments:
            below = (1 + np.sign(threshold - group.values)) / 2
            return Moments.of(below[:, 0] - below[:, 1:].sum(1), group.weights)

        rows = zip(conditions, self._thresholds, strict=True)
        return Table.of([[(mass, moments(group, q)) for mass, group in result.groups[c]] for c, q in rows])

    def solve(
        self, mean: Solution, weighed: Sequence[tuple[float, Sequence[BatchResult]]], conditions: Sequence[int]
    ) -> Solution:
        cdfs = [_cdf(weighed, condition) for condition in conditions]
        self._thresholds = value = _inverted(cdfs, self._level)
        bounds = partial(_quantile_bounds, cdfs, self._level, mean)
        low, high = bounds(0.95)
        with np.errstate(all="ignore"):
            slope = np.nan_to_num((high - low) / 2 / mean.half_width(), posinf=np.inf)
            stderr, bias, deviation = (np.where(each > 0, slope * each, 0.0) for each in mean[1:4])
        return Solution(value, stderr, bias, deviation, bounds)


class _Cdf(NamedTuple):
    """Ascending `values` (n, k), and the highest that the CDF has been up to each."""

    values: np.ndarray
    heights: np.ndarray


def _cdf(weighed: Sequence[tuple[float, Sequence[BatchResult]]], condition: int) -> _Cdf:
    """A difference adds its first sampler's values and takes away its second's, so the sum may fall in places."""
    values, jumps = [], []
    for weight, results in weighed:
        sizes = [_worth(result.paths, len(result.groups[condition])) for result in results]
        for result, size in zip(results, sizes, strict=True):
            total = sum(mass for mass, _ in result.groups[condition])
            for mass, group in result.groups[condition]:
                for member, sign in zip(group.values.swapaxes(0, 1), (1, -1), strict=False):
                    values.append(member)
                    jumps.append(sign * weight * size / sum(sizes) * mass / total * group.weights)
    stacked = np.concatenate(values)
    order = stacked.argsort(0)
    ordered = np.take_along_axis(stacked, order, 0)
    heights = np.concatenate(jumps)[order].cumsum(0)
    # Among equal values only the last sum counts.
    heights[:-1][ordered[:-1] == ordered[1:]] = -np.inf
    return _Cdf(ordered, np.maximum.accumulate(heights))


def _inverted(cdfs: Sequence[_Cdf], levels: np.ndarray | float) -> np.ndarray:
    """The least values at which the CDFs reach `levels`. They are infinite for levels outside (0, 1)."""
    levels = np.broadcast_to(levels, (len(cdfs), cdfs[0].values.shape[1]))
    rows = []
    for cdf, level in zip(cdfs, levels, strict=True):
        ranks = (cdf.heights < level).sum(0, keepdims=True).clip(max=len(cdf.values) - 1)
        rows.append(np.take_along_axis(cdf.values, ranks, 0)[0])
    return np.where(levels <= 0, -np.inf, np.where(levels >= 1, np.inf, rows))


def _quantile_bounds(
    cdfs: Sequence[_Cdf], level: float, mean: Solution, confidence: float
) -> tuple[np.ndarray, np.ndarray]:
    low, high = mean.bounds(confidence)
    return _inverted(cdfs, level - (high - mean.value)), _inverted(cdfs, level + (mean.value - low))
