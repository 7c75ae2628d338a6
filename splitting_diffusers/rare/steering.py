"""The `Branching` that steers a wave's particles towards a tail."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..particles.branching import Fork
from . import strata
from .guide import Guide
from .legs import Legs
from .tail import Tail, height_to_pass, share_of_tail

# Maps a state and its number of particles to the guide's clues, (particles, clues).
Clues = Callable[[Any, int], np.ndarray]
# The share of the particles through which a line is laid, to find the depth of a level.
_LEADING = 0.75


class Steering:
    """Splits and merges each group's particles at the start of every leg. Each group has one of the `streams`.

    Attributes:
        weights: (groups, particles). Each row sums to one.
        roots: (groups, particles): which of its group's first particles each descends from.
    """

    def __init__(
        self, tail: Tail, guide: Guide, legs: Legs, clues: Clues, streams: Sequence[np.random.Generator]
    ) -> None:
        self._tail, self._guide, self._clues, self._streams = tail, guide, clues, streams
        self._sizes = dict(zip(legs.starts[1:].tolist(), legs.sizes[1:].tolist(), strict=True))
        self.weights = np.full((len(streams), legs.sizes[0]), 1 / legs.sizes[0])
        self.roots = np.tile(np.arange(legs.sizes[0]), (len(streams), 1))

    def __call__(self, step: int, state: Any) -> Fork | None:
        if (size := self._sizes.get(step)) is None:
            return None
        groups, count = self.weights.shape
        forecasts = self._guide.forecast(step, self._clues(state, groups * count)).reshape(groups, count)
        correlation = float(self._guide.correlation(step))
        parents, weights = np.empty((groups, size), np.int64), np.empty((groups, size))
        for group, stream in enumerate(self._streams):
            order = np.argsort(-forecasts[group], kind="stable")
            ordered = self.weights[group, order]
            target = self._target(forecasts[group, order], ordered, correlation)
            chosen, weights[group] = strata.resample(ordered, strata.cuts(size, correlation, target), stream.random())
            parents[group] = order[chosen]
        self.weights, self.roots = weights, np.take_along_axis(self.roots, parents, 1)
        return Fork((parents + count * np.arange(groups)[:, None]).ravel(), np.full(groups, size))

    def _target(self, forecasts: np.ndarray, weights: np.ndarray, correlation: float) -> float:
        """The depth of the tail. For a level it is found on the way, from a line through the leading particles.

        A forecast equals the level at the depth z / ρ, if the level itself has the depth z.
        """
        if (level := height_to_pass(self._tail)) is None:
            return expected_depth(self._tail, self._guide)
        leading = np.flatnonzero(np.isfinite(forecasts))[: max(4, int(_LEADING * len(forecasts)))]
        if len(leading) < 2 or forecasts[leading[0]] == forecasts[leading[-1]]:
            return expected_depth(self._tail, self._guide)
        heights, depths = forecasts[leading] - level, strata.depths(weights)[leading]
        heights /= np.ptp(heights)
        depth = depths.mean() - heights.mean() * depths.std() / heights.std()
        return float(np.clip(correlation * depth, 0, strata.MOST_DEPTH))


def expected_depth(tail: Tail, guide: Guide) -> float:
    """The depth of the tail: exact for a quantile, and for a level as if the heights were normal."""
    level, (mean, deviation) = height_to_pass(tail), guide.spread
    if level is None:
        return float(-ndtri(share_of_tail(tail)))
    return float(np.clip((level - mean) / deviation, 0, strata.MOST_DEPTH)) if deviation > 0 else 0.0
