"""Which samples depend on which, and what follows for the error of a weighted mean.

Everything here has a leading dimension of c conditions, each with n samples of k coordinates.
"""

from typing import NamedTuple

import torch
from scipy import stats
from torch import Tensor

from ..particles.plan import MIN_GROUPS

# Couplings work on pairs, and the two samples of a pair can be alike: ξ and −ξ have the same square.
_PAIRING = 1.5
# Divided by the number of groups: skewness enough for an error that is all due to their outermost samples.
_MOST_SKEWNESS = 3.0
_SCARCE = 128
_FOR_FEW_GROUPS = 1.4


class Partition:
    """Samples divided into units by `labels` (c, n), which count from zero."""

    def __init__(self, labels: Tensor, weights: Tensor) -> None:
        self._width = int(labels.max()) + 1
        self._rows = (labels + self._width * torch.arange(len(labels))[:, None]).flatten()
        self._singletons = torch.equal(self._rows, torch.arange(len(self._rows)))
        shares = self.sums(weights[..., None])
        # How many equal units would pin a variance down as well as these do, (c, 1).
        self.count = 1 / shares.square().sum(1)
        # A unit pulls the mean towards itself. With G equal units this is the usual factor G / (G − 1).
        self._corrections = 1 / (1 - shares).clamp(min=1e-9)

    def sums(self, terms: Tensor) -> Tensor:
        """(c, n, k) to (c, units, k)."""
        if self._singletons:
            return terms
        totals = terms.new_zeros(len(terms) * self._width, terms.shape[2])
        return totals.index_add_(0, self._rows, terms.flatten(0, 1)).view(len(terms), self._width, -1)

    def variance(self, terms: Tensor) -> Tensor:
        """The variance of the total of centred `terms`, if the units are independent."""
        return (self._corrections.mT @ self.sums(terms).square())[:, 0]


class Error(NamedTuple):
    """The error of a weighted mean. Each is (c, k)."""

    variance: Tensor
    single_variance: Tensor
    skewness: Tensor


class Dependence:
    """Positive `weights` that sum to one, the independent `groups`, and the `roots` within those, each (c, n).

    With `coupled`, the groups are themselves only roots, whose noise was coupled.
    """

    def __init__(self, weights: Tensor, groups: Tensor, roots: Tensor, coupled: bool) -> None:
        self.weights = weights
        self._groups = Partition(groups, weights)
        self._roots = self._groups if torch.equal(groups, roots) else Partition(roots, weights)
        self._pairs = Partition(groups // 2, weights) if coupled else None
        self.groups = self._groups.count
        self.has_error_bar = self.groups > (1.5 if coupled else MIN_GROUPS - 1 + 1e-9)
        # 1 for a small run, and towards 0 for a large one.
        self.scarcity = min(1.0, _SCARCE / weights.shape[1])
        # By how much an interval must allow the variance to exceed its estimate.
        self.allowance = _PAIRING if coupled else 1.0
        # The weight of one root: what a single path that the run did not happen to take would have changed.
        self.unseen = (_PAIRING if coupled or self._roots is not self._groups else 1.0) / self._roots.count

    def mean(self, x: Tensor) -> Tensor:
        return (self.weights[:, None] @ x)[:, 0]

    def variance(self, centred: Tensor) -> Tensor:
        """The variance of the mean of `centred`, from the spread between groups."""
        return self._groups.variance(self.weights[..., None] * centred)

    def roots_with(self, marked: Tensor) -> Tensor:
        """How many roots have a `marked` sample, (c, k)."""
        return (self._roots.sums(marked.float()) > 0).sum(1)

    def error(self, centred: Tensor, jump: Tensor | float) -> Error:
        """The error of the mean of `centred`, whose values lie `jump` apart, or 0 if they are continuous."""
        terms, single = self.weights[..., None] * centred, self.mean(centred.square())
        variance = self._groups.variance(terms)
        by_root = self._roots.sums(terms)
        uncoupled = by_root.square().sum(1)
        skewness = (by_root.pow(3).sum(1) / uncoupled**1.5).nan_to_num(0.0, 0.0, 0.0)
        if self._pairs is not None:
            variance = variance.maximum(self._pairs.variance(terms) * (self._pairs.count > 1.2))
            # A few roots can agree by chance, so they are not believed to beat independent leaves.
            variance = variance.maximum(terms.square().sum(1))
        elif self._roots is not self._groups:
            # Stratified groups can count exactly alike, yet each is unsure of the one sample at a boundary.
            sample = (uncoupled / single).nan_to_num().maximum((terms.square().sum(1) / single).nan_to_num())
            variance = variance.maximum(self.groups * (sample * jump / 2).square())
            # Coupling cancels the error of the bulk, and what it leaves comes from the tails.
            gain = (uncoupled / variance).nan_to_num(1.0).clamp(min=1).sqrt()
            by_chance = (2 * (6 / self._roots.count).sqrt()).clamp(max=0.3) / self._roots.count.sqrt()
            left = (gain * (skewness.abs() - by_chance)).minimum(_MOST_SKEWNESS * (1 + 2 * self.scarcity) / self.groups)
            skewness = skewness.sign() * left.maximum(skewness.abs())
        return Error(variance, single, skewness)

    def reach(self, level: float) -> Tensor:
        """How many standard errors a symmetric interval extends each way, (c, 1)."""
        degrees, places = (self.groups - 1).unique(return_inverse=True)
        # The errors of coupled groups are less normal than those of roots, which matters in a small run.
        allowance = (
            self.allowance + (self._roots is not self._groups) * _FOR_FEW_GROUPS * self.scarcity**0.5 / self.groups
        )
        return torch.from_numpy(stats.t.isf((1 - level) / 2, degrees.numpy()))[places] * allowance**0.5
