"""Weighted statistics and their standard errors.

Each statistic is, to first order, the weighted mean of an influence value. Groups are independent, so the spread
of their sums of influence gives the variance.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .estimate import Estimate

_VALUES_AT_ONCE = 2**22

# A statistic maps float64 columns (n, k) to its value (k,) and its influence (n, k).
Statistic = Callable[[Tensor], tuple[Tensor, Tensor]]


class Statistics:
    """`weights` (n,) sum to one, and `groups` (n,) numbers the independent groups from zero."""

    def __init__(self, weights: Tensor, groups: Tensor) -> None:
        self._weights, self._groups = weights, groups
        self._shares = torch.bincount(groups, weights)
        # The number of equal groups that would pin a variance down as well as these do.
        self._count = 1 / float(self._shares.square().sum())

    def estimate(self, values: Tensor, statistics: Sequence[Statistic], leading: Sequence[int] = ()) -> Estimate:
        """Each statistic for each coordinate of `values`, in the shape (*leading, *values.shape[1:])."""
        blocks = values.reshape(len(values), -1).split(max(1, _VALUES_AT_ONCE // len(values)), dim=1)
        parts = []
        for statistic in statistics:
            for block in blocks:
                value, influence = statistic(block.double())
                influence = influence - self._weights @ influence
                parts.append((value, self._variance_of_mean(influence), self._weights @ influence.square()))
        value, variance, single = (
            torch.cat(column).reshape((*leading, *values.shape[1:])) for column in zip(*parts, strict=True)
        )
        return Estimate(value, variance, single, self._count)

    def mean(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return self._weights @ x, x

    def variance(self, x: Tensor) -> tuple[Tensor, Tensor]:
        centred = x - self._weights @ x
        # Centring on the estimated mean removes that mean's variance, which is added back.
        return self._weights @ centred.square() + self._variance_of_mean(centred), centred.square()

    def cdf(self, threshold: float, x: Tensor) -> tuple[Tensor, Tensor]:
        return self.mean((x <= threshold).double())

    def quantile(self, level: float, x: Tensor) -> tuple[Tensor, Tensor]:
        """The influence is the indicator's, divided by the density, which is read off neighbouring quantiles."""
        half = min(level, 1 - level) * min(1.0, (len(x) * min(level, 1 - level)) ** (-1 / 3))
        low, value, high = self._quantiles(x, [level - half, level, level + half])
        below = (x < value).double() + (x == value) / 2
        return value, below * (high - low) / (2 * half)

    def expected_shortfall(self, level: float, x: Tensor) -> tuple[Tensor, Tensor]:
        (edge,) = self._quantiles(x, [level])
        excess = (x - edge).clamp(min=0) / (1 - level) if level >= 0.5 else (x - edge).clamp(max=0) / level
        return edge + self._weights @ excess, excess

    def _quantiles(self, x: Tensor, levels: list[float]) -> Tensor:
        """For each level and column, the least value at which the weighted CDF reaches the level."""
        ordered, order = x.T.sort(dim=1)
        wanted = torch.tensor(levels, dtype=torch.float64).repeat(len(ordered), 1) - 1e-12
        ranks = torch.searchsorted(self._weights[order].cumsum(1).contiguous(), wanted)
        return ordered.gather(1, ranks.clamp(max=len(x) - 1)).T

    def _variance_of_mean(self, centred: Tensor) -> Tensor:
        sums = centred.new_zeros(len(self._shares), centred.shape[1])
        sums.index_add_(0, self._groups, self._weights[:, None] * centred)
        # A group pulls the mean towards itself. With G equal groups this is the usual factor G / (G − 1).
        return (1 / (1 - self._shares).clamp(min=1e-9)) @ sums.square()
