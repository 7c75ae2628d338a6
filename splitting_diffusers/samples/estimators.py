"""The statistics. Each is a value and its influence on each sample, from which `intervals` makes the error bar.

Each maps a `Dependence` and values x (c, n, k) to a `Summary` of shape (c, k), or (c, thresholds or levels, k).
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..basics.arrays import as_stored
from .intervals import Bounds, Dependence, Mean, Proportion, centred, heavy_tails

Join = Callable[[Sequence[Tensor]], Tensor]

# A 95% interval needs a tail that is expected to hold this many independent samples.
_LEAST_TAIL = -math.log(0.025)


class Summary(NamedTuple):
    """`deviation` is the standard error that one independent sample would have. `bounds` works only when asked."""

    value: Tensor
    stderr: Tensor
    deviation: Tensor
    bounds: Bounds


def combined(parts: Sequence[Summary], join: Join) -> Summary:
    values, stderrs, deviations, bounds = zip(*parts, strict=True)
    return Summary(join(values), join(stderrs), join(deviations), partial(_combined_bounds, bounds, join))


def _combined_bounds(parts: Sequence[Bounds], join: Join, level: float) -> tuple[Tensor, Tensor]:
    lows, highs = zip(*(bounds(level) for bounds in parts), strict=True)
    return join(lows), join(highs)


def mean(dependence: Dependence, x: Tensor) -> Summary:
    """μ = Σ w·x, with the influence x − μ."""
    found = Mean(dependence, x.double())
    return Summary(found.value, found.stderr, found.deviation, found.bounds)


def probability(dependence: Dependence, x: Tensor) -> Summary:
    """The mean of booleans. Their range is known, so even an event that never happened gets a bound."""
    found = Proportion(dependence, x != 0)
    single = found.share * found.rest
    stderr = torch.where(single > 0, (found.dispersion * single).sqrt(), found.dispersion)
    return Summary(found.share, stderr, single.sqrt(), found.bounds)


def cdf(thresholds: Sequence[float], dependence: Dependence, x: Tensor) -> Summary:
    """The probability of x ≤ threshold. A threshold is first rounded as the samples were, as torch does."""
    rounded = as_stored(torch.tensor(thresholds, dtype=torch.float64), x.dtype)
    x = x.double()
    return combined([probability(dependence, x <= threshold) for threshold in rounded], partial(torch.stack, dim=1))


def variance(dependence: Dependence, x: Tensor) -> Summary:
    """σ² = Σ w·(x − μ)² + Var(μ), with the influence (x − μ)² − σ².

    Centring on the estimated mean μ takes Var(μ) away, so it is added back. That term has a variance of 2·Var(μ)² of
    its own, which is all the error there is for two equally likely values.
    """
    x = x.double()
    _, unit, deviations = centred(dependence, x)
    squares = Mean(dependence, deviations.square())
    value = squares.value + _variance_of_mean(dependence, deviations, squares.value)
    if not (unit * (unit * value)).isfinite().all():
        raise OverflowError("The variance is too large for float64. Scale the values down with `fn`.")
    stderr = squares.stderr.hypot(math.sqrt(2) * dependence.variance(deviations))
    is_open = (value == 0) | torch.logical_or(*heavy_tails(dependence, *dependence.roots.extremes(deviations), 2))
    bounds = partial(_variance_bounds, Mean(dependence, deviations), squares, value, stderr, is_open, unit)
    return Summary(unit * (unit * value), unit * (unit * stderr), unit * (unit * squares.deviation), bounds)


def _variance_of_mean(dependence: Dependence, deviations: Tensor, second: Tensor) -> Tensor:
    """An estimate, where `Dependence.variance` may give a bound. Two replicates are enough for an unbiased one.

    A single replicate of n samples cannot show it. It is σ² / (n·g), where the coupling's gain g lies between 1 and
    the n that stratification gains on a probability. With log g uniform over that range, 1/g has the mean
    (1 − 1/n) / log n. For n = 8 the bias of σ² then lies between −8% and +6%, whatever g is.
    """
    measured = dependence.replicates.variance(dependence.weights[..., None] * deviations)
    count = 1 / dependence.weights.square().sum(1, keepdim=True)
    lost = ((1 - 1 / count) / count.log() / count).nan_to_num(0.0, 0.0, 0.0).clamp(max=0.5)
    return torch.where(dependence.replicates.count > 1.5, measured, second * lost / (1 - lost))


def _variance_bounds(
    first: Mean, squares: Mean, value: Tensor, stderr: Tensor, is_open: Tensor, unit: Tensor, level: float
) -> tuple[Tensor, Tensor]:
    """The `ErrorBar`'s interval for log σ², by the delta method, which keeps it positive.

    Two values a and b have the variance (b − a)²·p·(1 − p), which gets its range over the interval for p.
    """
    down, up = (side / value for side in squares.error._replace(stderr=stderr).reach(level))
    low = value * (-down).nan_to_num().exp()
    high = (value * up.exp()).masked_fill(is_open, math.inf)
    if first.proportion is not None:
        fewest, most = first.proportion.bounds(level)
        nearest_half = torch.full_like(fewest, 0.5).clamp(fewest, most)
        gap_squared = squares.value / (first.proportion.share * first.proportion.rest)
        lowest = gap_squared * (fewest * (1 - fewest)).minimum(most * (1 - most))
        highest = gap_squared * nearest_half * (1 - nearest_half)
        low = torch.where(first.has_two_values, lowest.minimum(value), low)
        high = torch.where(first.has_two_values, highest.maximum(value), high)
    return unit * (unit * low), unit * (unit * high)


class _Tails:
    """The upper tails of `sign`·x. A tail's weight is summed from its far end, which keeps a small one exact."""

    def __init__(self, dependence: Dependence, x: Tensor, sign: int) -> None:
        self.dependence, self._sign = dependence, sign
        self.x = sign * x.double()
        self._descending, order = self.x.mT.sort(dim=2, descending=True)
        self._weight_so_far = dependence.weights[:, None].expand_as(order).gather(2, order).cumsum(2).contiguous()

    def rank(self, tail: Tensor | float) -> Tensor:
        """How many samples lie wholly within the weight `tail`, (c, k)."""
        tail = torch.as_tensor(tail, dtype=torch.float64).expand(self._descending.shape[:2])
        # A level that is met exactly gives the lower of two values, whichever way the sums were rounded.
        wanted = tail * (1 + 1e-11) + 1e-16 if self._sign > 0 else tail * (1 - 1e-11)
        ranks = torch.searchsorted(self._weight_so_far, wanted[..., None].contiguous())[..., 0]
        return ranks.clamp(max=self.x.shape[1] - 1)

    def at(self, ranks: Tensor) -> Tensor:
        """The sample that has `ranks` others above it: infinite before the first and after the last."""
        count = self.x.shape[1]
        inner = self._descending.gather(2, ranks.clamp(0, count - 1)[..., None])[..., 0]
        return inner.masked_fill(ranks < 0, math.inf).masked_fill(ranks >= count, -math.inf)

    def is_out_of_reach(self, tail: float) -> Tensor:
        """Whether so few samples lie in the tail that independent roots might all have missed it."""
        is_sparse = (self.x >= self.at(self.rank(tail))[:, None]).sum(1) <= _LEAST_TAIL + 1
        return is_sparse & (-math.log1p(-tail) * self.dependence.roots.count < _LEAST_TAIL)


def quantile(levels: Sequence[float], dependence: Dependence, x: Tensor) -> Summary:
    """The least q at which the CDF reaches the level. Its influence is that of the CDF at q, over the density."""
    return _at_each(_quantile, levels, dependence, x)


def expected_shortfall(levels: Sequence[float], dependence: Dependence, x: Tensor) -> Summary:
    """q + E max(x − q, 0) / α for a tail of weight α beyond the quantile q (Rockafellar and Uryasev, 2000).

    The quantile minimises this expression, so its own error has no influence to first order.
    """
    return _at_each(_shortfall, levels, dependence, x)


def _at_each(
    statistic: Callable[[_Tails, float], Summary], levels: Sequence[float], dependence: Dependence, x: Tensor
) -> Summary:
    """A lower tail is the upper tail of −x."""
    signs = [1 if level >= 0.5 else -1 for level in levels]
    tails = {sign: _Tails(dependence, x, sign) for sign in set(signs)}
    parts = []
    for level, sign in zip(levels, signs, strict=True):
        part = statistic(tails[sign], min(level, 1 - level))
        if sign < 0:
            part = part._replace(value=0 - part.value, bounds=partial(_mirrored, part.bounds))
        parts.append(part)
    return combined(parts, partial(torch.stack, dim=1))


def _mirrored(bounds: Bounds, level: float) -> tuple[Tensor, Tensor]:
    low, high = bounds(level)
    return 0 - high, 0 - low


def _quantile(tails: _Tails, tail: float) -> Summary:
    """One over the density is the slope between two neighbouring quantiles (Siddiqui, 1960).

    They lie two standard errors of the CDF away, or further where Hall and Sheather's (1988) rate m^(−1/3) says so,
    for m samples in the tail.
    """
    rank = tails.rank(tail)
    value = tails.at(rank)
    beyond = tails.x > value[:, None]
    beyond = torch.where(beyond.any(1, keepdim=True), beyond, tails.x == value[:, None])
    of_weight = (Proportion(tails.dependence, beyond).dispersion * tail * (1 - tail)).sqrt()
    bandwidth = (tail * rank.clamp(min=1).double() ** (-1 / 3)).maximum(2 * of_weight).clamp(max=tail)
    outer = tails.at(tails.rank(tail - bandwidth))
    inner = tails.at(tails.rank(tail + bandwidth))
    slope = torch.where(outer == inner, 0.0, (outer / 2 - inner / 2) / bandwidth)
    stderr = (slope * of_weight).masked_fill(tails.is_out_of_reach(tail), math.inf)
    return Summary(value, stderr, slope * math.sqrt(tail * (1 - tail)), partial(_quantile_bounds, tails, tail))


def _quantile_bounds(tails: _Tails, tail: float, level: float) -> tuple[Tensor, Tensor]:
    """Every value at which the CDF's own interval holds the level (Woodruff, 1952).

    It is open-ended where no sample lies far enough out to close it.
    """
    rank = tails.rank(tail)

    def nearest_sure(far: int) -> Tensor:
        """Bisect between the estimate and the rank `far`, for the nearest sample that surely lies on that side."""
        sure = torch.full_like(rank, far)
        unsure = rank + (1 if far < 0 else -1)
        while (is_open := (sure - unsure).abs() > 1).any():
            middle = (sure + unsure) // 2
            edge = tails.at(middle)[:, None]
            beyond, limit = (tails.x > edge, tail) if far < 0 else (tails.x < edge, 1 - tail)
            found = Proportion(tails.dependence, beyond).surely_below(limit, level)
            sure = torch.where(is_open & found, middle, sure)
            unsure = torch.where(is_open & ~found, middle, unsure)
        return tails.at(sure)

    return nearest_sure(tails.x.shape[1]), nearest_sure(-1)


def _shortfall(tails: _Tails, tail: float) -> Summary:
    edge = tails.at(tails.rank(tail))
    excess = _half_excess(tails, edge)
    value = (edge + 2 * (excess.value / tail)).minimum(tails.x.amax(1))
    stderr = (2 * excess.stderr / tail).masked_fill(tails.is_out_of_reach(tail), math.inf)
    return Summary(value, stderr, 2 * excess.deviation / tail, partial(_shortfall_bounds, tails, tail, value))


def _half_excess(tails: _Tails, edge: Tensor) -> Mean:
    """Half of it, so that the difference of two large numbers cannot overflow."""
    return Mean(tails.dependence, (tails.x / 2 - edge[:, None] / 2).clamp(min=0))


def _shortfall_bounds(tails: _Tails, tail: float, value: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """The interval of the mean excess would be right at the true quantile, which is not known.

    So it is taken at the estimate and at the inner end of the quantile's interval, and the result holds both. It also
    reaches the outer end, as a shortfall is at least its quantile.
    """
    inner, outer = _quantile_bounds(tails, tail, level)
    estimate = tails.at(tails.rank(tail))
    low = value.masked_fill(inner.isinf(), -math.inf)
    high = value.maximum(outer)
    for edge in (estimate, inner.where(inner.isfinite(), estimate)):
        least, most = _half_excess(tails, edge).bounds(level)
        low = low.minimum(edge + 2 * (least.clamp(min=0) / tail))
        high = high.maximum(edge + 2 * (most / tail))
    return low, high
