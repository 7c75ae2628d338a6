"""What is kept of a batch of one level. Each array has an entry for each coordinate of each condition."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np


class Reading(NamedTuple):
    """
    Attributes:
        variance: That of `mean`, measured with `freedom` degrees of freedom.
        spread: The variance of a single path.
        zeros, ones: The shares of the paths whose value is exactly 0, and exactly 1.
        least, most: The extremes of any path.
        paths: The cost, in whole paths for each condition.
    """

    mean: np.ndarray
    variance: np.ndarray
    spread: np.ndarray
    zeros: np.ndarray
    ones: np.ndarray
    least: np.ndarray
    most: np.ndarray
    freedom: float
    paths: float


class Tally(NamedTuple):
    """Independent groups of one condition, taken together. `sums` weighs their means, variances, zeros and ones."""

    mass: float
    sums: np.ndarray
    least: np.ndarray
    most: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, mass: float) -> "Tally":
        mean = weights @ values
        moments = [mean, weights @ (values - mean) ** 2, weights @ (values == 0), weights @ (values == 1)]
        return cls(mass, mass * np.stack(moments), values.min(0), values.max(0))

    def plus(self, other: "Tally | None") -> "Tally":
        if other is None:
            return self
        least, most = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        return Tally(self.mass + other.mass, self.sums + other.sums, least, most)


def of_tallies(tallies: Iterable[tuple[int, Tally]], paths: float) -> Reading:
    """From independent tallies, each with its condition."""
    by_condition = defaultdict(list)
    for condition, tally in tallies:
        by_condition[condition].append(tally)
    rows, freedoms = [], []
    for _, own in sorted(by_condition.items()):
        masses = np.array([tally.mass for tally in own])
        weights, moments = masses / masses.sum(), np.stack([tally.sums / tally.mass for tally in own], 1)
        mean, within, zeros, ones = weights @ moments
        squares = (moments[0] - mean) ** 2
        least, most = np.min([tally.least for tally in own], 0), np.max([tally.most for tally in own], 0)
        variance = (weights**2 / (1 - weights)) @ squares
        rows.append([mean, variance, within + weights @ squares + variance, zeros, ones, least, most])
        freedoms.append(1 / (weights @ weights) - 1)
    mean, variance, spread, zeros, ones, least, most = np.concatenate(rows, 1)
    return Reading(mean, variance, spread, zeros, ones, least, most, min(freedoms), paths)


def of_paths(values: np.ndarray) -> Reading:
    """From independent paths, (paths, coordinates)."""
    count, spread = len(values), values.var(0, ddof=1)
    shares = (values == 0).mean(0), (values == 1).mean(0)
    return Reading(values.mean(0), spread / count, spread, *shares, values.min(0), values.max(0), count - 1, count)


def merged(readings: Sequence[Reading]) -> Reading:
    """Independent batches of one level. A larger one gains more from its couplings, and weighs more than its share."""
    if len(readings) == 1:
        return readings[0]
    paths = np.array([each.paths for each in readings])
    weights = paths**1.3 / (paths**1.3).sum()
    mean, variance, spread, zeros, ones, least, most = np.stack([each[:7] for each in readings], 1)
    freedom = 1 / (weights**2 / [each.freedom for each in readings]).sum()
    averages = weights @ mean, weights**2 @ variance, weights @ spread, weights @ zeros, weights @ ones
    return Reading(*averages, least.min(0), most.max(0), freedom, paths.sum())
