"""Quantiles and shortfalls.

A quantile's interval holds every value at which the CDF's own interval holds the level (Woodruff, 1952). Where no
sample lies far enough out to close it, it is open-ended.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from .dependence import Dependence
from .estimate import Bounds
from .moments import jump, reaches, scaled
from .proportions import Proportion
from .summary import Summary, stacked

# A 95% interval needs a tail that is expected to hold −log(0.025) independent samples.
_LEAST_TAIL = 3.69


class Tails:
    """The upper tails of `sign` · x (c, n, k). A tail's weight is summed from its far end, to keep small ones exact."""

    def __init__(self, dependence: Dependence, x: Tensor, sign: int) -> None:
        self.x = sign * x.double()
        self.descending, order = self.x.mT.sort(dim=2, descending=True)
        self._weight_so_far = dependence.weights[:, None].expand_as(order).gather(2, order).cumsum(2).contiguous()
        self._sign = sign

    def rank(self, tail: Tensor | float) -> Tensor:
        """How many samples lie wholly within the weight `tail`, (c, k)."""
        tail = torch.as_tensor(tail, dtype=torch.float64).expand(self.descending.shape[:2])
        # A level that is met exactly gives the lower of two values, whichever way the sums were rounded.
        wanted = tail * (1 + self._sign * 1e-11) + (self._sign > 0) * 1e-16
        ranks = torch.searchsorted(self._weight_so_far, wanted[..., None].contiguous())[..., 0]
        return ranks.clamp(max=self.x.shape[1] - 1)

    def at(self, ranks: Tensor) -> Tensor:
        """The sample that has `ranks` others above it: infinite before the first and after the last."""
        count = self.x.shape[1]
        inner = self.descending.gather(2, ranks.clamp(0, count - 1)[..., None])[..., 0]
        return inner.masked_fill(ranks < 0, math.inf).masked_fill(ranks >= count, -math.inf)


def quantile(levels: Sequence[float], dependence: Dependence, x: Tensor) -> Summary:
    return _at_each(_quantile, levels, dependence, x)


def expected_shortfall(levels: Sequence[float], dependence: Dependence, x: Tensor) -> Summary:
    return _at_each(_shortfall, levels, dependence, x)


def _at_each(
    statistic: Callable[[Dependence, Tails, float, Bounds], Summary],
    levels: Sequence[float],
    dependence: Dependence,
    x: Tensor,
) -> Summary:
    """A lower tail is the upper tail of −x."""
    kept, signs = x.clone(), [1 if level >= 0.5 else -1 for level in levels]
    tails = {sign: Tails(dependence, x, sign) for sign in set(signs)}
    parts = []
    for level, sign in zip(levels, signs, strict=True):
        tail = min(level, 1 - level)
        edges = partial(_quantile_bounds, dependence, kept, sign, tail)
        part = statistic(dependence, tails[sign], tail, edges)
        parts.append(part if sign > 0 else part._replace(value=0 - part.value, bounds=partial(_mirrored, part.bounds)))
    return stacked(parts)


def _quantile(dependence: Dependence, tails: Tails, tail: float, edges: Bounds) -> Summary:
    """The standard error is that of the tail's weight, divided by the density."""
    rank = tails.rank(tail)
    of_weight, slope = _sensitivity(dependence, tails, tail, rank)
    stderr = (slope * of_weight).masked_fill(_out_of_reach(dependence, rank, tail), math.inf)
    return Summary(tails.at(rank), stderr, slope * math.sqrt(tail * (1 - tail)), edges)


def _sensitivity(dependence: Dependence, tails: Tails, tail: float, rank: Tensor) -> tuple[Tensor, Tensor]:
    """The standard error of the tail's weight, and one over the density, read off neighbouring quantiles."""
    value = tails.at(rank)
    beyond = tails.x > value[:, None]
    beyond = torch.where(beyond.any(1, keepdim=True), beyond, tails.x == value[:, None])
    of_weight = (Proportion(dependence, beyond).dispersion * tail * (1 - tail)).sqrt()
    half = (tail * rank.clamp(min=1).double() ** (-1 / 3)).maximum(2 * of_weight).clamp(max=tail)
    outer, inner = tails.at(tails.rank(tail - half)), tails.at(tails.rank(tail + half))
    return of_weight, torch.where(outer == inner, 0.0, (outer / 2 - inner / 2) / half)


def _shortfall(dependence: Dependence, tails: Tails, tail: float, edges: Bounds) -> Summary:
    """q + E[max(X − q, 0)] / tail, where q is the quantile, whose own error cancels to first order."""
    rank = tails.rank(tail)
    edge = tails.at(rank)
    _, unit, z, _, most = scaled(dependence, tails.x)
    excess = ((tails.x / 2 - edge[:, None] / 2) / unit[:, None]).clamp(min=0) * 2
    mean = dependence.mean(excess)
    error = dependence.error(excess - mean[:, None], jump(excess))
    value = (edge + unit * (mean / tail)).minimum(most)
    stderr, deviation = (unit * (variance.sqrt() / tail) for variance in (error.variance, error.single_variance))
    # With few samples beyond the edge, one more root might have landed a standard deviation beyond it.
    doubt = 0.75 ** dependence.roots_with(excess > 0).double()
    unseen = doubt * dependence.unseen * unit * dependence.mean(z.square()).sqrt() / tail
    # To second order the quantile's error lowers the value, which shows where a coupling cancels the first order.
    of_weight, slope = _sensitivity(dependence, tails, tail, rank)
    bias = slope * of_weight * (of_weight / (2 * tail))
    bounds = partial(_shortfall_bounds, dependence, value, stderr, error.skewness, unseen + bias, rank, edges)
    shown = stderr.hypot(unseen).masked_fill(_out_of_reach(dependence, rank, tail), math.inf)
    return Summary(value, shown, deviation, bounds)


def _out_of_reach(dependence: Dependence, rank: Tensor, tail: float) -> Tensor:
    return (rank < _LEAST_TAIL) & ((1 - tail) ** (1 / dependence.unseen) > math.exp(-_LEAST_TAIL))


def _quantile_bounds(dependence: Dependence, x: Tensor, sign: int, tail: float, level: float) -> tuple[Tensor, Tensor]:
    tails = Tails(dependence, x, sign)
    rank = tails.rank(tail)

    def nearest_sure(far: int) -> Tensor:
        """Bisect between the estimate and the rank `far` for the nearest sample that surely lies on that side."""
        sure, unsure = torch.full_like(rank, far), rank + (1 if far < 0 else -1)
        while (open_ := (sure - unsure).abs() > 1).any():
            middle = (sure + unsure) // 2
            edge = tails.at(middle)[:, None]
            beyond, limit = (tails.x > edge, tail) if far < 0 else (tails.x < edge, 1 - tail)
            found = Proportion(dependence, beyond).surely_below(limit, level)
            sure, unsure = torch.where(open_ & found, middle, sure), torch.where(open_ & ~found, middle, unsure)
        return tails.at(sure)

    return nearest_sure(x.shape[1]), nearest_sure(-1)


def _shortfall_bounds(
    dependence: Dependence,
    value: Tensor,
    stderr: Tensor,
    skewness: Tensor,
    shortage: Tensor,
    rank: Tensor,
    edges: Bounds,
    level: float,
) -> tuple[Tensor, Tensor]:
    """A shortfall is at least its quantile, so the quantile's interval bounds it too."""
    (down, up), (least, most) = reaches(dependence, skewness, level), edges(level)
    low = torch.where(rank < _LEAST_TAIL, least, (value - down * stderr).maximum(least))
    return low, (value + up * stderr - math.log((1 - level) / 2) * shortage).maximum(most)


def _mirrored(bounds: Bounds, level: float) -> tuple[Tensor, Tensor]:
    low, high = bounds(level)
    return 0 - high, 0 - low
