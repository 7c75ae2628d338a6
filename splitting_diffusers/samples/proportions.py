"""Probabilities, with Clopper and Pearson's interval at an effective number of samples (Korn and Graubard, 1998).

An estimate p has variance φ·p·(1 − p), where the dispersion φ is 1/n for n independent samples. It is measured
from the groups. Few hits cannot measure it, so it then falls back to the weight of a whole root.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy import special
from torch import Tensor

from ..particles.plan import MIN_GROUPS
from .dependence import Dependence
from .summary import Summary, stacked


class Proportion:
    """The weighted share of `happened` (c, n, k). `share` and `rest` = 1 − `share` are each exact near zero."""

    def __init__(self, dependence: Dependence, happened: Tensor) -> None:
        self._dependence = dependence
        share, rest = dependence.mean(happened.double()), dependence.mean((~happened).double())
        self.share, self.rest = torch.where(share < 0.5, share, 1 - rest), torch.where(share < 0.5, 1 - share, rest)
        variance = dependence.error(torch.where(happened, self.rest[:, None], -self.share[:, None]), 1.0).variance
        self._measured = (variance / (self.share * self.rest)).nan_to_num(0.0, 0.0)
        self._doubt = 0.5 ** _evidence(dependence, happened).minimum(_evidence(dependence, ~happened)).double()

    @property
    def dispersion(self) -> Tensor:
        return self._with_doubt(self._measured)

    def summary(self) -> Summary:
        single = self.share * self.rest
        stderr = torch.where(single > 0, (self.dispersion * single).sqrt(), self.dispersion)
        return Summary(self.share, stderr, single.sqrt(), self.bounds)

    def bounds(self, level: float) -> tuple[Tensor, Tensor]:
        hits, misses = self._counts(level)
        low = np.where(hits > 0, special.betaincinv(hits, misses + 1, (1 - level) / 2), 0.0)
        high = np.where(misses > 0, special.betainccinv(hits + 1, misses, (1 - level) / 2), 1.0)
        return torch.from_numpy(low).minimum(self.share), torch.from_numpy(high).maximum(self.share)

    def surely_below(self, probability: float, level: float) -> Tensor:
        """Whether the interval's upper end is below `probability`."""
        hits, misses = self._counts(level)
        return torch.from_numpy((misses > 0) & (special.betaincc(hits + 1, misses, probability) < (1 - level) / 2))

    def _counts(self, level: float) -> tuple[np.ndarray, np.ndarray]:
        stretch = (self._dependence.reach(level) / -special.ndtri((1 - level) / 2)).square()
        dispersion = self._with_doubt(self._measured * stretch).maximum(1e-12 * self.share * self.rest)
        return (self.share / dispersion).numpy(), (self.rest / dispersion).numpy()

    def _with_doubt(self, dispersion: Tensor) -> Tensor:
        return dispersion + self._doubt * (self._dependence.unseen - dispersion).clamp(min=0)


def _evidence(dependence: Dependence, marked: Tensor) -> Tensor:
    """The number of marked samples, unless they are all the offspring of a very few roots."""
    roots = dependence.roots_with(marked)
    return torch.where(roots < MIN_GROUPS, roots, marked.sum(1))


def probability(dependence: Dependence, x: Tensor) -> Summary:
    return Proportion(dependence, x != 0).summary()


def cdf(thresholds: Sequence[float], dependence: Dependence, x: Tensor) -> Summary:
    x = x.double()
    return stacked([Proportion(dependence, x <= threshold).summary() for threshold in thresholds])
