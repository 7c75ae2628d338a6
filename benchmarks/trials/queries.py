"""The statistics that are asked of a function, with their exact values."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from splitting_diffusers import Ensembles, Estimate

from .functions import Function, tail_level
from .laws import Law


@dataclass(frozen=True)
class Query:
    """A statistic of a function. `laws` and `truths` have an entry for each of the function's coordinates."""

    statistic: str
    argument: float | None
    function: Function
    ask: Callable[[Ensembles], Estimate]
    laws: Sequence[Law]
    truths: Sequence[float]

    @property
    def title(self) -> str:
        argument = "" if self.argument is None else f"({self.argument:.6g})"
        return f"{self.statistic}{argument} of {self.function.title}"

    def scale(self, column: int) -> float:
        law = self.laws[column]
        return {"variance": law.variance, "probability": 1.0, "cdf": 1.0}.get(self.statistic, law.deviation)

    def kurtosis(self, column: int) -> float:
        """That of the function or of the event's indicator. A quantile and a shortfall depend on both."""
        if self.statistic in ("probability", "cdf"):
            return _indicator_kurtosis(self.truths[column])
        if self.argument is None:
            return self.laws[column].kurtosis
        return max(self.laws[column].kurtosis, _indicator_kurtosis(self.argument))


def _indicator_kurtosis(probability: float) -> float:
    variance = probability * (1 - probability)
    return 1 / variance - 3 if variance > 0 else math.inf


def draw_queries(function: Function, law: Law, rng: np.random.Generator) -> Iterator[Query]:
    """Every statistic that makes sense for the function, at random levels."""
    fn = function.call
    laws = law.columns(fn)
    edge = laws[0].threshold(tail_level(rng, 1e-3))
    point = laws[0].threshold(tail_level(rng, 0.02))
    # `cdf` rounds a threshold as the values were rounded, so the truth is that of one which needs no rounding.
    if fn(torch.zeros(1, dtype=torch.float64)).dtype == torch.float32:
        point = float(np.float32(point))
    level = tail_level(rng, 0.01)
    tail = tail_level(rng, 0.02)
    statistics = [
        ("mean", None, lambda runs: runs.mean(fn), lambda law: law.mean),
        ("variance", None, lambda runs: runs.variance(fn), lambda law: law.variance),
        (
            "probability",
            edge,
            lambda runs: runs.probability(lambda x: fn(x).double() > edge),
            partial(Law.exceedance, x=edge),
        ),
        ("cdf", point, lambda runs: runs.cdf(point, fn), partial(Law.cdf, x=point)),
        ("quantile", level, lambda runs: runs.quantile(level, fn), partial(Law.quantile, level=level)),
        ("shortfall", tail, lambda runs: runs.expected_shortfall(tail, fn), partial(Law.shortfall, level=tail)),
    ]
    count = {"vector": 2, "indicator": 3}.get(function.kind, len(statistics))
    for statistic, argument, ask, truth in statistics[:count]:
        yield Query(statistic, argument, function, ask, laws, [truth(each) for each in laws])
