"""Squared errors of a mean, summed over its coordinates and measured without knowing the truth.

With Σ the covariance of one sample, p = (tr Σ)²/tr Σ² is the number of directions in which samples really vary. A
squared error then has about the spread of a χ² with p degrees of freedom (Satterthwaite). Intervals hold 90%.
"""

import math
from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from ..samples.weighted import WeightedSamples

_KEPT_SAMPLES = 16


class Bounded(NamedTuple):
    value: float
    low: float
    high: float


class Moments:
    """The mean and the summed variance of equally weighted samples that arrive in parts."""

    def __init__(self) -> None:
        self.count, self._sum, self._squares = 0, torch.zeros((), dtype=torch.float64), 0.0

    def add(self, values: Tensor) -> None:
        flat = values.reshape(len(values), -1).double()
        self.count += len(flat)
        self._sum, self._squares = self._sum + flat.sum(0), self._squares + float(flat.square().sum())

    @property
    def mean(self) -> Tensor:
        return self._sum / self.count

    @property
    def variance(self) -> float:
        return max(0.0, self._squares - self.count * float(self.mean.square().sum())) / (self.count - 1)


class RunErrors:
    """Several independent runs of an unbiased method. Its squared error is the variance between them."""

    def __init__(self) -> None:
        self._means = Moments()
        self._variances: list[float] = []
        self._kept: list[Tensor] = []

    def add(self, samples: WeightedSamples) -> None:
        values = samples.values.reshape(len(samples), -1).double()
        mean = samples.weights @ values
        self._means.add(mean[None])
        self._variances.append(float(samples.weights @ (values - mean).square().sum(1)))
        self._kept.append(values[:: -(-len(values) // _KEPT_SAMPLES)].float())

    def against_independent(self, paths: int) -> Bounded:
        """Our squared error over that of `paths` independent samples."""
        freedom, ours = (self._means.count - 1) * self._directions(), self._means.variance
        ratio = ours * paths / (sum(self._variances) / len(self._variances) + ours)
        return Bounded(ratio, *(float(ratio * freedom / stats.chi2.ppf(level, freedom)) for level in (0.95, 0.05)))

    def against_biased(self, rival: Moments, paths: int) -> Bounded:
        """Our squared error over that of `paths` independent samples of another law, of which `rival` has some.

        Theirs is bias² + variance/paths. The distance between their mean and ours, less its noise, gives bias².
        """
        directions, ours, floor = self._directions(), self._means.variance, rival.variance / paths
        noise = rival.variance / rival.count + ours / self._means.count
        squared_bias = max(0.0, float((rival.mean - self._means.mean).square().sum()) - noise)
        theirs = max(squared_bias + floor, math.ulp(ours))
        relative = (2 * noise**2 + 4 * squared_bias * noise) / theirs**2 + 2 / (self._means.count - 1)
        factor = math.exp(min(stats.norm.ppf(0.95) * math.sqrt(relative / directions), 20))
        return Bounded(ours / theirs, ours / theirs / factor, ours / theirs * factor)

    def best_possible(self, rival: Moments, paths: int) -> float:
        """What `against_biased` would give if the other law had no bias."""
        return self._means.variance * paths / rival.variance if rival.variance else math.inf

    def _directions(self) -> float:
        kept = torch.cat(self._kept)
        if (kept == kept[0]).all():
            raise ValueError("All the samples are the same, so there is no error to reduce.")
        spectrum = torch.linalg.svdvals(kept - kept.mean(0)).double().square()
        return float(spectrum.sum() ** 2 / spectrum.square().sum())
