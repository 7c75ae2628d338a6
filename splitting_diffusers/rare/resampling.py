"""Resampling a weighted ensemble (Huber and Kim, 1996): splits and merges that keep the total weight.

The steps from one resampling time to the next are a *stage*. `plan_stages` chooses the times and the particles of each
stage, and `Resampler` acts at those times.

The particles are laid along the line from 0 to 1, the most promising first, each as long as its weight. The line is cut
into *strata*, which are very short near 0. Each stratum takes the particle at a uniform point within it, and gives
it the stratum's length as its new weight. So every particle keeps its weight on average, whatever the order and
the cuts are, and the weights always sum to one.

A place u on the line has the *normal score* z = Φ⁻¹(1 − u).
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

from ..particles.engine import Fork
from ..process.checked import CheckedProcess
from .importance import ImportanceFunction
from .tail import Tail, level_to_pass, share_of_tail

_PILOT_TIMES = 24
# A stage's particles, over those that the budget would buy for whole paths.
_FEWEST, _MOST = 0.3, 6.0
# Below this correlation a preview tells too little to act on.
_LEAST_CORRELATION = 0.1
# The usual checks for each unit of the clock, within this range.
_CHECKS_PER_TIME, _CHECKS = 1.3, (16, 32)
_PLAIN_SHARE = 0.3
# The share of the particles through which a line is laid, to find the normal score of a level.
_LEADING = 0.75
MOST_NORMAL_SCORE = 8.0
_GRID = np.linspace(MOST_NORMAL_SCORE + 3, -4, 751)
_LOG_NORMAL = -(_GRID**2) / 2
# The shares of the strata that go to the whole law, and to the normal scores between it and the tail. They keep every
# statistic usable, and catch the paths that reach the tail later than the importance function expects.
_BULK, _BETWEEN = 0.08, 0.15
_WIDENINGS = ((0.5, 1.1), (0.5, 1.6))


class Stages(NamedTuple):
    """Stage i begins at the step `starts[i]`, with `sizes[i]` particles in each group. The first begins at step 0."""

    starts: np.ndarray
    sizes: np.ndarray

    def cost(self, remaining: np.ndarray) -> int:
        return int(self.sizes @ _costs(self.starts, remaining))


def possible_times(checked: CheckedProcess) -> np.ndarray:
    """Not step 0: it pays for the start, so no particle may be dropped before it."""
    return checked.splittable[checked.splittable > 0]


def pilot_times(checked: CheckedProcess, checks: int | None) -> np.ndarray:
    """Evenly spread steps, and more near the end, where a process that forgets its past is decided."""
    steps, checks = possible_times(checked), checks or _CHECKS[0]
    even = np.linspace(0, len(steps) - 1, min(_PILOT_TIMES, 2 * checks)).round()
    late = len(steps) - 2.0 ** np.arange(np.log2(len(steps)))
    return steps[np.unique(np.concatenate([even, late[-checks:]]).astype(int))]


def plan_stages(
    checked: CheckedProcess, importance: ImportanceFunction, target: float, checks: int | None, budget: int, most: int
) -> Stages:
    """Stages that cost a group at most `budget`, with at most `most` particles, for a tail at about z = `target`.

    The log of a particle's chance to reach the tail gains variance along the clock τ = z²ρ² + z·(1 − √(1 − ρ²)), for
    the normal score z and the importance function's correlation ρ. Resampling times are even on that clock. A stage
    that advances it by Δτ adds a relative variance of (exp(Δτ) − 1) / n, so n is in proportion to the root of that over
    the stage's cost.
    """
    steps = possible_times(checked)
    z = min(max(target, 2.0), 5.0)
    steps = steps[importance.correlation(steps) >= _LEAST_CORRELATION]
    starts, times = np.zeros(1, int), np.zeros(1)
    end = z**2 + z
    if len(steps):
        squares = importance.correlation(steps) ** 2
        clock = z**2 * squares + z * (1 - np.sqrt(1 - squares))
        # A few pilot paths know little of the far tail, so the steps themselves keep a share of the clock.
        plain = _PLAIN_SHARE * end * (1 - checked.remaining[steps] / checked.remaining[steps[0]])
        usual = int(np.clip(_CHECKS_PER_TIME * end, *_CHECKS))
        chosen = _evenly(clock + plain, end * (1 + _PLAIN_SHARE), checks or usual)
        starts, times = np.append(starts, steps[chosen]), np.append(times, clock[chosen])
    costs = _costs(starts, checked.remaining)
    wishes = np.sqrt(np.expm1(np.diff(times, append=end).clip(1e-3, 4)) / costs.clip(min=costs[costs > 0].min()))
    return Stages(starts, _sizes(wishes, costs, budget, most))


def _evenly(clock: np.ndarray, end: float, count: int) -> list[int]:
    """At most `count` places on the rising `clock`, each as near as can be to an equal share of the time left."""
    chosen: list[int] = []
    first, now = 0, 0.0
    while len(chosen) < count and first < len(clock):
        wanted = now + (end - now) / (count - len(chosen) + 1)
        place = first + int(np.abs(clock[first:] - wanted).argmin())
        chosen.append(place)
        now = clock[place]
        first = int(np.searchsorted(clock, now + end / (8 * count)))
    return chosen


def _sizes(wishes: np.ndarray, costs: np.ndarray, budget: int, most: int) -> np.ndarray:
    """Even numbers, so that each particle has a partner for its noise."""
    paths = budget / costs.sum()
    fewest = min(max(_FEWEST * paths, 8), paths)
    low, high = 0.0, _MOST * paths / wishes.min()
    for _ in range(50):
        middle = (low + high) / 2
        sizes = (middle * wishes).clip(fewest, max(paths, min(_MOST * paths, most)))
        low, high = (middle, high) if sizes @ costs <= budget else (low, middle)
    sizes = 2 * ((low * wishes).clip(fewest, max(paths, min(_MOST * paths, most))) // 2).astype(int)
    for stage in np.argsort(-wishes):
        if sizes @ costs + 2 * costs[stage] <= budget:
            sizes[stage] += 2
    return sizes


def _costs(starts: np.ndarray, remaining: np.ndarray) -> np.ndarray:
    return -np.diff(remaining[starts], append=0)


# Maps a state and its number of particles to the regressors, (particles, regressors).
Regressors = Callable[[Any, int], np.ndarray]


class Resampler:
    """The `Branching` that splits and merges each group's particles at the start of every stage.

    Each group has one of the `streams`.

    Attributes:
        weights: (groups, particles). Each row sums to one.
        roots: (groups, particles): which of its group's first particles each descends from.
    """

    def __init__(
        self,
        tail: Tail,
        importance: ImportanceFunction,
        stages: Stages,
        regressors: Regressors,
        streams: Sequence[np.random.Generator],
    ) -> None:
        self._tail = tail
        self._importance = importance
        self._regressors = regressors
        self._streams = streams
        self._sizes = dict(zip(stages.starts[1:].tolist(), stages.sizes[1:].tolist(), strict=True))
        self.weights = np.full((len(streams), stages.sizes[0]), 1 / stages.sizes[0])
        self.roots = np.tile(np.arange(stages.sizes[0]), (len(streams), 1))

    def __call__(self, step: int, state: Any) -> Fork | None:
        if (size := self._sizes.get(step)) is None:
            return None
        groups, count = self.weights.shape
        forecasts = self._importance.forecast(step, self._regressors(state, groups * count)).reshape(groups, count)
        correlation = float(self._importance.correlation(step))
        parents, weights = np.empty((groups, size), np.int64), np.empty((groups, size))
        for group, stream in enumerate(self._streams):
            order = np.argsort(-forecasts[group], kind="stable")
            ordered = self.weights[group, order]
            target = self._target(forecasts[group, order], ordered, correlation)
            chosen, weights[group] = resample(ordered, cuts(size, correlation, target), stream.random())
            parents[group] = order[chosen]
        self.weights, self.roots = weights, np.take_along_axis(self.roots, parents, 1)
        return Fork((parents + count * np.arange(groups)[:, None]).ravel(), np.full(groups, size))

    def _target(self, forecasts: np.ndarray, weights: np.ndarray, correlation: float) -> float:
        """The normal score of the tail. For a level it is found on the way, from a line through the leading particles.

        A forecast equals the level at the normal score z / ρ, if the level itself has the normal score z.
        """
        if (level := level_to_pass(self._tail)) is None:
            return expected_normal_score(self._tail, self._importance)
        leading = np.flatnonzero(np.isfinite(forecasts))[: max(4, int(_LEADING * len(forecasts)))]
        if len(leading) < 2 or forecasts[leading[0]] == forecasts[leading[-1]]:
            return expected_normal_score(self._tail, self._importance)
        excess = forecasts[leading] - level
        z = normal_scores(weights)[leading]
        excess /= np.ptp(excess)
        at_level = z.mean() - excess.mean() * z.std() / excess.std()
        return float(np.clip(correlation * at_level, 0, MOST_NORMAL_SCORE))


def expected_normal_score(tail: Tail, importance: ImportanceFunction) -> float:
    """The normal score of the tail: exact for a quantile, and for a level as if the scores were normal."""
    level, (mean, deviation) = level_to_pass(tail), importance.spread
    if level is None:
        return float(-ndtri(share_of_tail(tail)))
    return float(np.clip((level - mean) / deviation, 0, MOST_NORMAL_SCORE)) if deviation > 0 else 0.0


def cuts(count: int, correlation: float, target: float) -> np.ndarray:
    """The `count` + 1 ends of strata that hold equal shares of the paths that will pass the normal score `target`.

    If the normal scores now and at the end have the correlation ρ, those paths have a density in proportion to
    φ(z)·Φ((ρz − target) / √(1 − ρ²)).
    """
    spread = max(np.sqrt(1 - correlation**2), 0.02)
    margins = (correlation * _GRID - target) / spread
    aimed = sum(share * _cumulative(_LOG_NORMAL + log_ndtr(margins / widening)) for share, widening in _WIDENINGS)
    centre = np.interp(0.5, aimed, _GRID)
    between = _cumulative(-((_GRID - _GRID.clip(min(centre, 0), centre)) ** 2) / 2)
    shares = (1 - _BULK - _BETWEEN) * aimed + _BETWEEN * between + _BULK * ndtr(-_GRID)
    inner = ndtr(-np.interp(np.arange(1, count) / count, shares, _GRID))
    return np.concatenate([[0.0], inner, [1.0]])


def resample(weights: np.ndarray, ends: np.ndarray, offset: float) -> tuple[np.ndarray, np.ndarray]:
    """Each stratum's particle and its new weight. One uniform `offset` serves all strata, which moves the fewest."""
    lengths = np.diff(ends)
    chosen = np.searchsorted(np.cumsum(weights), ends[:-1] + offset * lengths, side="right")
    return chosen.clip(max=len(weights) - 1), lengths


def normal_scores(weights: np.ndarray) -> np.ndarray:
    """The normal score of the middle of each particle, for weights in their order on the line."""
    return -ndtri((np.cumsum(weights) - weights / 2).clip(max=1 - 1e-12))


def _cumulative(log_density: np.ndarray) -> np.ndarray:
    density = np.exp(log_density - log_density.max())
    return (np.cumsum(density) - density / 2) / density.sum()
