"""Error bars: the one routine for the variance of a statistic, and the intervals that follow from it.

To first order, the error of a statistic is a weighted mean Σᵢ wᵢ·uᵢ, where uᵢ is the *influence* of sample i. Three
labels say how the terms depend on each other:

- the *weight* wᵢ;
- the *root*: the start from which the sample grew. Samples of one root share a part of their path;
- the *replicate*. Replicates are independent. The roots within one may have coupled noise.

Tensors here are float64 and have the shape (c, n, k): c conditions, each with n samples of k coordinates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy import special
from torch import Tensor

# Maps a confidence level to (low, high).
Bounds = Callable[[float], tuple[Tensor, Tensor]]


@dataclass(frozen=True)
class IntervalSettings:
    """
    Attributes:
        replicates: The fewest independent units that measure a variance.
        significance: The level of the two side judgements: how large a variance two or three replicates allow, and
            whether a tail is too heavy to bound a mean.
        spacings: How many gaps between the outermost roots judge a tail. It is odd, as their median counts.
    """

    replicates: int = 4
    significance: float = 0.05
    spacings: int = 5


SETTINGS = IntervalSettings()


class Partition:
    """Samples divided into units by `labels` (c, n), which count from zero.

    Attributes:
        count: (c, 1): Kish's effective number of units, 1 / Σ W², for the units' weights W.
    """

    def __init__(self, labels: Tensor, weights: Tensor) -> None:
        self._width = int(labels.max()) + 1
        self._rows = (labels + self._width * torch.arange(len(labels))[:, None]).flatten()
        size, left = divmod(labels.shape[1], self._width)
        self._are_equal_runs = not left and torch.equal(self._rows, torch.arange(len(self._rows)) // size)
        self._has_singletons = self._are_equal_runs and size == 1
        self._shares = self.sums(weights[..., None])
        self.count = 1 / self._shares.square().sum(1)

    def sums(self, terms: Tensor) -> Tensor:
        """(c, n, k) to (c, units, k)."""
        if self._has_singletons:
            return terms
        if (by_unit := self._in_equal_runs(terms)) is not None:
            return by_unit.sum(2)
        totals = terms.new_zeros(len(terms) * self._width, terms.shape[2])
        return totals.index_add_(0, self._rows, terms.flatten(0, 1)).view(len(terms), self._width, -1)

    def extremes(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The same for the least and the largest of x. A unit without samples has ∞ and −∞."""
        if self._has_singletons:
            return x, x
        if (by_unit := self._in_equal_runs(x)) is not None:
            return by_unit.amin(2), by_unit.amax(2)
        flat = x.flatten(0, 1)

        def reduced(start: float, how: str) -> Tensor:
            units = x.new_full((len(x) * self._width, x.shape[2]), start)
            return units.scatter_reduce_(0, self._rows[:, None].expand_as(flat), flat, how).view(
                len(x), self._width, -1
            )

        return reduced(math.inf, "amin"), reduced(-math.inf, "amax")

    def _in_equal_runs(self, x: Tensor) -> Tensor | None:
        """x as (c, units, size, k), if the units are of one size and lie one after another, as those of a run do."""
        return x.unflatten(1, (self._width, -1)) if self._are_equal_runs else None

    def variance(self, terms: Tensor) -> Tensor:
        """Σ T² / (1 − W) over the units' totals T of centred `terms`: Bell and McCaffrey's (2002) cluster variance.

        For G equal units it is the sample variance of their means, over G.
        """
        corrections = 1 / (1 - self._shares).clamp(min=1e-9)
        return (corrections.mT @ self.sums(terms).square())[:, 0]


class Dependence:
    """The three labels of the samples, each (c, n), and the variance that follows from them.

    Args:
        weights: Positive, and summing to one.
        roots_stand_in: Whether the roots may give a bound where the replicates are too few.

    Attributes:
        is_bound: (c, 1): where they do.
        degrees: (c, 1): the degrees of freedom of `variance`.
    """

    def __init__(self, weights: Tensor, replicates: Tensor, roots: Tensor, roots_stand_in: bool) -> None:
        self.weights = weights
        self.replicates = Partition(replicates, weights)
        self.roots = self.replicates if torch.equal(replicates, roots) else Partition(roots, weights)
        is_measured = are_enough(self.replicates.count)
        self.is_bound = ~is_measured & roots_stand_in
        self.has_error_bar = is_measured | (self.is_bound & (self.roots.count > 1.5))
        self.degrees = torch.where(self.is_bound, self.roots.count, self.replicates.count) - 1

    def mean(self, x: Tensor) -> Tensor:
        return (self.weights[:, None] @ x)[:, 0]

    def variance(self, influence: Tensor) -> Tensor:
        """The variance of Σ w·u for the centred `influence` u, (c, k): the scatter between the replicates.

        One replicate shows no scatter. The variance that independent roots would have then stands in. It is an upper
        bound as long as the coupling does no harm. Two or three replicates, with ν degrees of freedom, give a second
        bound, the upper confidence limit s²·ν / χ²(ν). The lower of the two counts.
        """
        terms = self.weights[..., None] * influence
        measured = self.replicates.variance(terms)
        degrees = self.replicates.count - 1
        if self.roots is not self.replicates and (degrees > 1e-9).any():
            measured = measured.maximum(self._granularity(influence))
        if not self.is_bound.any():
            return measured
        lowest = torch.from_numpy(special.chdtri(degrees.clamp(min=0.1).numpy(), 1 - SETTINGS.significance))
        limit = torch.where(degrees > 0.1, measured * degrees / lowest, math.inf)
        return torch.where(self.is_bound, self.roots.variance(terms).minimum(limit), measured)

    def _granularity(self, influence: Tensor) -> Tensor:
        """Σ (w·gap)² over the gaps between neighbouring values: the least variance that replicates can vouch for.

        Coupled replicates are stratified, so they can count exactly alike although each is unsure of the one sample
        at a gap. If G of them all round the same way, with 95% confidence they miss about three samples' weight in
        all, which is what Student's interval allows for this variance. w is the typical weight on the lighter side.
        A gap with fewer than G samples beyond it does not count, as the replicates already differ there.
        """
        ordered, order = influence.sort(1)
        weights = self.weights[..., None].expand_as(order).gather(1, order)

        def typical(ascending: Tensor) -> Tensor:
            return (ascending.square().cumsum(1) / ascending.cumsum(1))[:, :-1]

        lighter = typical(weights).minimum(typical(weights.flip(1)).flip(1))
        below = torch.arange(1, ordered.shape[1])[:, None]
        may_count_alike = below.minimum(below.flip(0)) > self.replicates.count[:, None] - 0.5
        return (may_count_alike * lighter * ordered.diff(dim=1)).square().sum(1)


def are_enough(count: Tensor) -> Tensor:
    """Whether an effective number of replicates gives an error bar. Four of slightly unequal weight do."""
    return count > SETTINGS.replicates - 1 + 1e-9


def critical_value(degrees: Tensor, level: float) -> Tensor:
    """Student's, for a two-sided interval."""
    # Most coordinates have the same degrees, and the function is slow.
    each = degrees.numpy()
    usual = each.max(initial=0.0)
    values = np.full(each.shape, special.stdtrit(usual, (1 - level) / 2))
    values[each != usual] = special.stdtrit(each[each != usual], (1 - level) / 2)
    return -torch.from_numpy(values)


class ErrorBar(NamedTuple):
    """The error of a sum of independent terms. The fields broadcast against each other.

    Attributes:
        degrees: The degrees of freedom of `stderr`.
        slope: δ = κ₃ / κ₂, the third cumulant of the sum over its variance.
    """

    stderr: Tensor
    degrees: Tensor
    slope: Tensor

    @classmethod
    def of(cls, dependence: Dependence, influence: Tensor) -> "ErrorBar":
        """The skewness is that of the units whose scatter gives the variance.

        A variance that a few roots carry has few degrees of freedom, however many replicates there are. For R roots
        with the totals T, Satterthwaite's rule gives 2 / (Σ T⁴ / (Σ T²)² − 1/R) (Pan and Wall, 2002). That is R for
        normal totals, and about 2 if one root stands out.
        """
        terms = dependence.weights[..., None] * influence
        by_root = dependence.roots.sums(terms)
        slope = torch.where(dependence.is_bound, _slope(by_root), _slope(dependence.replicates.sums(terms)))
        squares = (by_root / by_root.abs().amax(1, keepdim=True)).square()
        unevenness = squares.square().sum(1) / squares.sum(1).square() - 1 / dependence.roots.count
        degrees = dependence.degrees.minimum(2 / unevenness.nan_to_num().clamp(min=0))
        return cls(dependence.variance(influence).sqrt(), degrees, slope)

    def reach(self, level: float) -> tuple[Tensor, Tensor]:
        """How far the interval extends below and above the value: Student's t·s, and further on the skewed side.

        A run that missed a long tail has both a low value and a low variance. If the law is tilted until its mean
        has moved by h, its variance is s² + h·δ to first order. The score interval holds every h that would be
        plausible under its own variance, so it ends where h² = t²s² + z²·h·δ. For a count of rare events this is
        Wilson's (1927) interval. The other side is not shortened, as a few samples show their skewness poorly.
        """
        student = critical_value(self.degrees, level) * self.stderr
        shift = special.ndtri((1 - level) / 2) ** 2 * self.slope / 2
        down, up = (-shift).clamp(min=0), shift.clamp(min=0)
        return down + student.hypot(down), up + student.hypot(up)


def _slope(totals: Tensor) -> Tensor:
    squares = totals.square()
    return ((squares * totals).sum(1) / squares.sum(1)).nan_to_num()


class Proportion:
    """The weighted share of `happened` (c, n, k), with Korn and Graubard's (1998) interval.

    That is Clopper and Pearson's, at the number of independent samples that the run is worth. The share p has the
    variance φ·p·(1 − p), where the *dispersion* φ is 1/n for n independent samples. The replicates measure φ if enough
    roots lie on both sides. Otherwise each root counts as one sample, which is the worst case for independent roots.

    Attributes:
        share, rest: p and 1 − p, each exact near zero.
    """

    def __init__(self, dependence: Dependence, happened: Tensor) -> None:
        share = dependence.mean(happened.double())
        rest = dependence.mean((~happened).double())
        self.share = torch.where(share < 0.5, share, 1 - rest)
        self.rest = torch.where(share < 0.5, 1 - share, rest)
        influence = torch.where(happened, self.rest[:, None], -self.share[:, None])
        self._measured = (dependence.variance(influence) / (self.share * self.rest)).nan_to_num(0.0, 0.0)
        inside, outside = ((dependence.roots.sums(side.float()) > 0).sum(1) for side in (happened, ~happened))
        self._least = (inside.minimum(outside) < SETTINGS.replicates) / dependence.roots.count
        self._degrees = dependence.degrees

    @property
    def dispersion(self) -> Tensor:
        return self._measured.maximum(self._least)

    def bounds(self, level: float) -> tuple[Tensor, Tensor]:
        hits, misses = self._counts(level)
        low = torch.from_numpy(special.betaincinv(hits.numpy(), misses.numpy() + 1, (1 - level) / 2))
        high = torch.from_numpy(special.betainccinv(hits.numpy() + 1, misses.numpy(), (1 - level) / 2))
        return low.where(hits > 0, 0.0).minimum(self.share), high.where(misses > 0, 1.0).maximum(self.share)

    def surely_below(self, probability: float, level: float) -> Tensor:
        """Whether the interval's upper end is below `probability`."""
        hits, misses = self._counts(level)
        chance = torch.from_numpy(special.betaincc(hits.numpy() + 1, misses.numpy(), probability))
        return (misses > 0) & (chance < (1 - level) / 2)

    def _counts(self, level: float) -> tuple[Tensor, Tensor]:
        """The effective hits and misses. A dispersion with few degrees of freedom is raised by (t / z)²."""
        inflation = (critical_value(self._degrees, level) / special.ndtri((1 - level) / 2)).square()
        dispersion = (self._measured * inflation).maximum(self._least).maximum(1e-12 * self.share * self.rest)
        return self.share / dispersion, self.rest / dispersion


def heavy_tails(dependence: Dependence, lows: Tensor, highs: Tensor, moment: int = 1) -> tuple[Tensor, Tensor]:
    """Whether samples reach down, and up, as a law without this `moment` would, from their roots' extremes."""
    # Halves, so that the difference of two large numbers cannot overflow.
    lows, highs = lows / 2, highs / 2
    heights = highs.amax(1, keepdim=True) - lows, highs - lows.amin(1, keepdim=True)
    below, above = (_is_heavy(dependence, each.clamp_(min=0), moment) for each in heights)
    return below, above


def _is_heavy(dependence: Dependence, largest: Tensor, moment: int) -> Tensor:
    """The result is (c, k).

    Take each root's largest height above the lowest sample, in order, e₁ ≥ e₂ ≥ …. In a Pareto tail of index α the
    spacings i·log(eᵢ / eᵢ₊₁) are independent and exponential, with the mean 1/α (Hill, 1975). Moments exist only below
    α. The test asks whether the median spacing is significantly larger than for α = `moment`. The median ignores the
    one wide gap below a rare mode. Only the upper half of the roots counts as a tail.
    """
    majority = (SETTINGS.spacings + 1) // 2
    critical = -math.log(special.betaincinv(majority, majority, SETTINGS.significance)) / moment
    # Few coordinates fall off even as steeply as the last spacings alone would need, so only those are sorted.
    least_fall = math.exp(critical * sum(1 / i for i in range(SETTINGS.spacings, SETTINGS.spacings - majority, -1)))
    found = (largest > largest.amax(1, keepdim=True) / least_fall).sum(1) <= SETTINGS.spacings
    if not found.any():
        return found
    conditions, coordinates = found.nonzero(as_tuple=True)
    top = largest[conditions, :, coordinates].topk(min(SETTINGS.spacings + 1, largest.shape[1])).values
    ranks = torch.arange(1, top.shape[1])
    spacings = ranks * (top[:, :-1] / top[:, 1:]).log()
    in_tail = (top[:, 1:] > 0) & (2 * ranks <= dependence.roots.count[conditions] + 1e-6)
    found[conditions, coordinates] = (in_tail & (spacings > critical)).sum(1) >= majority
    return found


class Mean:
    """The weighted mean of x (c, n, k), with its error. Every statistic is built from this or a `Proportion`.

    The interval changes in step with the unit and the offset of x, so it assumes nothing of their size:

    - Two values make a `Proportion`.
    - Otherwise it is the `ErrorBar`'s, and does not pass an extreme value on which several roots lie.
    - It is open-ended on a side with a heavy tail, and on both sides if all samples are equal. Such samples do not
      show how far off the others lie.

    Attributes:
        value, stderr: (c, k).
        deviation: The standard deviation of one sample.
    """

    def __init__(self, dependence: Dependence, x: Tensor) -> None:
        lows, highs = dependence.roots.extremes(x)
        self._least, self._most = least, most = lows.amin(1), highs.amax(1)
        self.value, unit, influence = _centred(dependence, x, least, most)
        error = ErrorBar.of(dependence, influence)
        self.error = ErrorBar(unit * error.stderr, error.degrees, unit * error.slope)
        self.stderr = self.error.stderr
        self.deviation = unit * dependence.mean(influence.square_()).sqrt()
        is_constant = least == most
        self._open_below, self._open_above = (is_constant | each for each in heavy_tails(dependence, lows, highs))
        self._floor = least.where(_is_repeated(lows, least), -math.inf)
        self._ceiling = most.where(_is_repeated(highs, most), math.inf)
        # The roots' extremes are few, and rule most coordinates out.
        self.has_two_values = ~is_constant & _lie_at_either(lows, least, most)
        if self.has_two_values.any():
            self.has_two_values &= _lie_at_either(x, least, most)
        self.proportion = Proportion(dependence, x == most[:, None]) if self.has_two_values.any() else None

    def bounds(self, level: float) -> tuple[Tensor, Tensor]:
        down, up = self.error.reach(level)
        low = (self.value - down).maximum(self._floor).masked_fill(self._open_below, -math.inf)
        high = (self.value + up).minimum(self._ceiling).masked_fill(self._open_above, math.inf)
        if self.proportion is None:
            return low, high
        fewest, most = (self._least * (1 - share) + self._most * share for share in self.proportion.bounds(level))
        low = torch.where(self.has_two_values, fewest.minimum(self.value), low)
        return low, torch.where(self.has_two_values, most.maximum(self.value), high)


def _is_repeated(extremes: Tensor, value: Tensor) -> Tensor:
    return (extremes == value[:, None]).sum(1) > 1


def _lie_at_either(x: Tensor, least: Tensor, most: Tensor) -> Tensor:
    """Whether no x lies strictly between the two."""
    return (x - least[:, None]).minimum(most[:, None] - x).amax(1) <= 0


def centred(dependence: Dependence, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """x as mean + unit·u. The unit is a power of two that makes u of order one, so that no power of u overflows."""
    return _centred(dependence, x, x.amin(1), x.amax(1))


def _centred(dependence: Dependence, x: Tensor, least: Tensor, most: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    unit = torch.exp2((most / 2 - least / 2).log2().floor().nan_to_num(neginf=0.0))
    # The point of the range nearest to zero takes off a large offset, and adds no rounding where there is none.
    offset = torch.zeros_like(least).clamp(least, most)
    scaled = (x - offset[:, None]).div_(unit[:, None])
    shift = dependence.mean(scaled)
    return (offset + unit * shift).clamp(least, most), unit, scaled.sub_(shift[:, None])
