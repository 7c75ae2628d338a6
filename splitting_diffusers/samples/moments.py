"""Means and variances.

Each is, to first order, a weighted mean of one term for each sample. Its interval is Student's, moved towards the
side to which the terms are skewed: a run that missed the long tail has both a low value and a low standard error.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
from scipy.special import ndtri
from torch import Tensor

from .dependence import Dependence
from .estimate import Bounds
from .proportions import Proportion
from .summary import Summary

# A skewness of the estimate below this moves a 95% interval's coverage by less than 0.1%.
_HARMLESS_SKEWNESS = 0.03
# A sample understates the skewness most in the very runs whose interval would miss.
_SKEWNESS_FACTOR = 2.5
_ROWS_FOR_TIES = 256
_FEW = 8


class Scaled(NamedTuple):
    """x = `centre` + `unit` · `z`, where z (c, n, k) has mean zero and is of order one, so no power overflows."""

    centre: Tensor
    unit: Tensor
    z: Tensor
    least: Tensor
    most: Tensor


def scaled(dependence: Dependence, x: Tensor) -> Scaled:
    x = x.double()
    least, most = x.amin(1), x.amax(1)
    unit = torch.exp2((most / 2 - least / 2).log2().floor().nan_to_num(neginf=0.0))
    # The point of the range nearest to zero takes off a large offset, and adds no rounding where there is none.
    offset = torch.zeros_like(least).clamp(least, most)
    z = (x - offset[:, None]) / unit[:, None]
    shift = dependence.mean(z)
    return Scaled((offset + unit * shift).clamp(least, most), unit, z - shift[:, None], least, most)


def jump(x: Tensor) -> Tensor:
    """The widest gap between a column's values if most of them repeat, else 0. Some rows far apart tell enough."""
    if x.shape[1] == 1:
        return torch.zeros_like(x[:, 0])
    gaps = x[:, :: max(1, x.shape[1] // _ROWS_FOR_TIES)].sort(1).values.diff(dim=1)
    return gaps.amax(1) * (2 * (gaps == 0).sum(1) > gaps.shape[1])


def reaches(dependence: Dependence, skewness: Tensor, level: float) -> tuple[Tensor, Tensor]:
    """How many standard errors an interval extends down and up: t + γ·(2z² + 1)/6 on the skewed side (Hall, 1992)."""
    reach, slope = dependence.reach(level), _SKEWNESS_FACTOR * (2 * ndtri((1 - level) / 2) ** 2 + 1) / 6
    shift = slope * (skewness.abs() - _HARMLESS_SKEWNESS).clamp(min=0)
    # The other side gives up less than the theory allows, in case the skewness is an accident.
    longer, shorter = reach + shift, reach - (1 - dependence.scarcity) * (0.6 * shift).minimum(reach / 5)
    return torch.where(skewness > 0, shorter, longer), torch.where(skewness > 0, longer, shorter)


def mean(dependence: Dependence, x: Tensor) -> Summary:
    if x.dtype == torch.bool:
        return Proportion(dependence, x).summary()
    centre, unit, z, least, most = scaled(dependence, x)
    error = dependence.error(z, jump(z))
    stderr = unit * error.variance.sqrt()
    # Samples that all keep to one side of 0, or to [0, 1], are taken to show the quantity's range.
    many = x.shape[1] >= _FEW
    floor = torch.where(many & (least >= 0), 0.0, -math.inf)
    ceiling = torch.where(many & (most <= 0), 0.0, torch.where(many & (least >= 0) & (most <= 1), 1.0, math.inf))
    bounds: Bounds = partial(_mean_bounds, dependence, centre, stderr, error.skewness, floor, ceiling)
    binary = ((x == 0) | (x == 1)).all(1) if ((least == 0) | (least == 1)).any() else None
    if binary is not None and binary.any():
        bounds = partial(_either, binary, Proportion(dependence, x != 0), bounds)
    return Summary(centre, stderr, unit * error.single_variance.sqrt(), bounds)


def variance(dependence: Dependence, x: Tensor) -> Summary:
    _, unit, z, _, _ = scaled(dependence, x)
    squares = z.square()
    second = dependence.mean(squares)
    error = dependence.error(squares - second[:, None], jump(squares))
    # Centring on the estimated mean removes that mean's variance, which is added back.
    of_mean = dependence.variance(z)
    value = second + of_mean
    # The second-order term is all the error there is for two equally likely values.
    stderr = (error.variance + 2 * of_mean.square()).sqrt()
    value, stderr, deviation = (unit * (unit * part) for part in (value, stderr, error.single_variance.sqrt()))
    if not value.isfinite().all():
        raise OverflowError("The variance is too large for float64. Scale the values down with `fn`.")
    # Few samples hide how skewed their squares are. Those of a normal law have skewness √8.
    skewness = error.skewness.maximum((8 * dependence.unseen).sqrt())
    bounds: Bounds = partial(_variance_bounds, dependence, value, stderr, skewness)
    binary = ((x == 0) | (x == 1)).all(1)
    if binary.any():
        bounds = partial(_binary_variance_bounds, binary, value, Proportion(dependence, x != 0), bounds)
    return Summary(value, stderr, deviation, bounds)


def _mean_bounds(
    dependence: Dependence, value: Tensor, stderr: Tensor, skew: Tensor, floor: Tensor, ceiling: Tensor, level: float
) -> tuple[Tensor, Tensor]:
    down, up = reaches(dependence, skew, level)
    return (value - down * stderr).maximum(floor), (value + up * stderr).minimum(ceiling)


def _either(binary: Tensor, share: Proportion, other: Bounds, level: float) -> tuple[Tensor, Tensor]:
    (low, high), (other_low, other_high) = share.bounds(level), other(level)
    return torch.where(binary, low, other_low), torch.where(binary, high, other_high)


def _variance_bounds(
    dependence: Dependence, value: Tensor, stderr: Tensor, skewness: Tensor, level: float
) -> tuple[Tensor, Tensor]:
    """On the log scale, where the error of a variance is nearly symmetric and the interval stays positive."""
    down, up = reaches(dependence, skewness, level)
    relative = (stderr / value).nan_to_num()
    return value * torch.exp(-down * relative), value * torch.exp(up * relative)


def _binary_variance_bounds(
    binary: Tensor, value: Tensor, share: Proportion, other: Bounds, level: float
) -> tuple[Tensor, Tensor]:
    """The range of p·(1 − p) over the interval for p."""
    (low, high), (other_low, other_high) = share.bounds(level), other(level)
    nearest = torch.full_like(low, 0.5).clamp(low, high)
    least, most = (low * (1 - low)).minimum(high * (1 - high)), nearest * (1 - nearest)
    return torch.where(binary, least.minimum(value), other_low), torch.where(binary, most.maximum(value), other_high)
