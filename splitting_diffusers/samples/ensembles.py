"""The samples of many conditions."""

from typing import Any

from ..basics.features import Features
from .estimate import Estimate, stacked
from .weighted import WeightedSamples


class Ensembles(list[WeightedSamples]):
    """A list with one `WeightedSamples` for each condition.

    Its statistics are those of `WeightedSamples`, with the conditions as the leading dimension.
    """

    @property
    def nfe(self) -> int:
        return sum(part.nfe for part in self)

    def mean(self, fn: Features | None = None) -> Estimate:
        return stacked([part.mean(fn) for part in self])

    def variance(self, fn: Features | None = None) -> Estimate:
        return stacked([part.variance(fn) for part in self])

    def probability(self, event: Features | None = None) -> Estimate:
        return stacked([part.probability(event) for part in self])

    def cdf(self, x: Any, fn: Features | None = None) -> Estimate:
        return stacked([part.cdf(x, fn) for part in self])

    def quantile(self, level: Any, fn: Features | None = None) -> Estimate:
        return stacked([part.quantile(level, fn) for part in self])

    def expected_shortfall(self, level: Any, fn: Features | None = None) -> Estimate:
        return stacked([part.expected_shortfall(level, fn) for part in self])

    def map(self, fn: Features) -> "Ensembles":
        return Ensembles(part.map(fn) for part in self)
