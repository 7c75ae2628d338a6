"""What a run has measured, and what that shows: its value, its errors, and whether they can be believed."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .combination import Combination
from .levels import Hierarchy, Level, Sampler
from .statistics import (
    BatchResult,
    LevelStatistics,
    Solution,
    Statistic,
    independent_coordinates,
    main_level,
    with_unseen_jumps,
)
from .stopping import Goal, Scatter
from .tuning import TUNING

# After n paths without a hit, the interval of a probability reaches a little less than this over n.
_RULE_OF_THREE = 4


@dataclass
class Measurements:
    """Everything that a run knows so far.

    Attributes:
        conditions: Those that have not met the tolerance.
        is_boolean: Whether the function returns booleans.
        is_deterministic: Whether all the samples of each sampler were the very same.
        doubted: The conditions whose last batch the strategy had doubts about.
        is_focused: Whether the paths aim at a rare event, so that their number says nothing of its weight.
    """

    hierarchy: Hierarchy
    statistic: Statistic
    conditions: tuple[int, ...]
    is_focused: bool = False
    is_boolean: bool = False
    is_deterministic: bool = False
    doubted: frozenset[int] = frozenset()
    spent: int = 0
    results: dict[Level, list[BatchResult]] = field(default_factory=dict)
    _reduced: dict[Level, tuple[object, LevelStatistics]] = field(default_factory=dict)

    @property
    def least_paths(self) -> int:
        return TUNING.focused_paths if self.is_focused else TUNING.least_paths

    def usable(self) -> dict[Level, list[BatchResult]]:
        return {level: own for level, own in sorted(self.results.items()) if self.hierarchy.has(level)}

    def chain(self) -> list[Level]:
        """The measured differences between successive counts, from the coarsest up to the first that is missing."""
        pairs: list[Level] = []
        for coarse, fine in pairwise(self.hierarchy.usable()):
            if (fine, coarse) not in self.results:
                break
            pairs.append((fine, coarse))
        return pairs

    def cost(self, level: Level) -> int:
        """Of one path for each condition."""
        return self.hierarchy.cost(level) * len(self.conditions)

    def statistics(self) -> dict[Level, LevelStatistics]:
        return {level: self._statistics_of(level, own) for level, own in self.usable().items()}

    def _statistics_of(self, level: Level, results: list[BatchResult]) -> LevelStatistics:
        """Those of a mean change only with the level's batches and the conditions."""
        key = len(results), self.conditions
        if not self.statistic.is_linear or self._reduced.get(level, [None])[0] != key:
            tables = [(each, self.statistic.table(each, self.conditions)) for each in results]
            self._reduced[level] = key, LevelStatistics.of(tables)
        return self._reduced[level][1]


class Assessment(NamedTuple):
    """
    Attributes:
        has_unknown_bias: Whether the bias could not be measured, or does not fall. `solution` then leaves it out.
    """

    combination: Combination
    solution: Solution
    scatter: Scatter
    is_stalled: bool
    has_unknown_bias: bool


def assess(measured: Measurements, goal: Goal) -> Assessment:
    """With only a budget, the weights serve the sum of the squared errors. With a tolerance they serve the worst."""
    results, statistic = measured.usable(), measured.statistic
    singles = [own for level, own in results.items() if len(level) == 1]
    statistic.begin(max(singles, key=lambda own: sum(each.paths for each in own)), measured.conditions)
    levels = measured.statistics()
    deviation = levels[main_level(levels)].moments.deviation
    unit = np.ones_like(deviation)
    if goal.tolerance is not None:
        unit = 1 / np.where(deviation > 0, deviation, deviation.max() or 1.0)
    passes = max(statistic.passes, 2 if goal.tolerance is not None and deviation.size > 1 else 1)
    for number in range(passes):
        if number and statistic.passes > 1:
            levels = measured.statistics()
        found = _assess_once(measured, goal, levels, unit)
        mean = found.solution
        weighed = [
            (w, results[level]) for level, w in zip(found.combination.levels, found.combination.weights, strict=True)
        ]
        found = found._replace(solution=statistic.solve(mean, weighed, measured.conditions))
        if goal.tolerance is not None and number + 1 < passes:
            excess = goal.excess(found.solution.value, found.solution.half_width(), hopeful=True).clip(max=1e30)
            if excess.any():
                # Errors count in units of the tolerance, and the more so the larger they are.
                unit = (excess / excess.max()).clip(min=1e-3) ** 2 / np.where(excess > 0, mean.half_width(), np.inf)
    return found


def _assess_once(
    measured: Measurements, goal: Goal, levels: dict[Level, LevelStatistics], unit: np.ndarray
) -> Assessment:
    hierarchy, chain = measured.hierarchy, measured.chain()
    main = levels[main_level(levels)]
    is_constant = main.moments.deviation == 0
    # Booleans that never changed wait for a hit until their bound is within the tolerance.
    is_settled = goal.tolerance is None or goal.relative or main.paths * goal.tolerance > _RULE_OF_THREE
    is_boolean = (
        is_constant
        & measured.is_boolean
        & (is_settled or goal.left(measured.spent) < measured.spent * TUNING.last_round)
    )
    is_certain = measured.is_deterministic and (
        goal.tolerance is None or main.paths >= TUNING.patience_with_equal_samples
    )
    scatter = main.scatter(is_boolean | (is_certain & is_constant))
    independent = independent_coordinates(main, unit)
    if measured.is_focused:
        # Weighted paths cannot be counted, so the strategy says whether a few of them carry the estimate.
        is_doubted = np.isin(measured.conditions, list(measured.doubted))[:, None]
        carriers = np.where(is_constant, 0.0, np.where(is_doubted, TUNING.carriers / 2, np.inf))
        scatter = Scatter(main.paths, carriers, *np.zeros((2, *carriers.shape), bool))
    else:
        levels = with_unseen_jumps(levels, 1.0 * is_boolean, independent)
    finest = chain[-1][0] if chain else main_level(levels)[0]
    is_stalled = finest != hierarchy.target and _has_stalled([levels[pair] for pair in chain], main, unit)
    has_unknown_bias = finest != hierarchy.target and (is_stalled or len(chain) < TUNING.differences)
    if has_unknown_bias or not chain:
        samplers = hierarchy.usable(finest.steps) if chain else [finest]
        anchor: Sampler | None = finest
    else:
        samplers = hierarchy.usable(finest.steps * 2**TUNING.horizon if hierarchy.target is None else np.inf)
        anchor = hierarchy.own if must_reach_own(hierarchy, goal) and finest >= hierarchy.own else None
    known = {
        level: own
        for level, own in levels.items()
        if all(each in samplers or (each.second_order and chain) for each in level)
    }
    has_limit = hierarchy.target is None and not has_unknown_bias
    combination = Combination(
        known,
        samplers,
        anchor,
        has_limit,
        TUNING.differences if finest < hierarchy.own else len(chain),
        unit,
        min(independent * len(measured.conditions), TUNING.independent_coordinates),
    )
    return Assessment(combination, combination.solution(measured.is_focused), scatter, is_stalled, has_unknown_bias)


def must_reach_own(hierarchy: Hierarchy, goal: Goal) -> bool:
    """Whether the sum up to the user's own steps is to assume nothing.

    Without a noise schedule, any single step may hold what coarser ones miss. And an interval that rests on a prior
    covers less often where the bias is about as large as the tolerance, so towards one, few steps run in any case.
    """
    are_few = goal.tolerance is not None and hierarchy.own.steps <= TUNING.pilot_steps
    return goal.exact or hierarchy.checked.noise_levels is None or are_few


def _has_stalled(chain: Sequence[LevelStatistics], main: LevelStatistics, unit: np.ndarray) -> bool:
    """A difference far below the sampling error, or as small as rounding, is no sign of anything."""
    if len(chain) < TUNING.differences:
        return False
    squares = np.array([((each.mean * unit) ** 2).sum() for each in chain[-3:]])
    noise = np.array([((each.error.stderr.numpy() * unit) ** 2).sum() for each in chain[-3:]])
    unseen = np.array([(each.unseen * unit**2).sum() for each in chain[-3:]])
    negligible = ((main.variance / 100 + (1e-6 * main.mean) ** 2 * (main.variance == 0)) * unit**2).sum()
    is_clear = squares[-1] > 9 * noise[-1] + negligible
    before = np.sqrt(squares + noise + unseen)[:2].max()
    return bool(is_clear and np.sqrt(squares[-1]) - 2 * np.sqrt(noise[-1]) > TUNING.stalled * before)


def drop_blown_up(measured: Measurements) -> None:
    """Too few steps can make a sampler unstable without making it overflow. Only a scatter that has shown can tell."""
    chain = measured.chain()
    singles = [level for level in measured.usable() if len(level) == 1]
    if not chain or not singles or measured.statistic.passes > 1:
        return
    levels = measured.statistics()
    reference = max((level for level in singles if levels[level].scatter().is_shown.all()), default=None)
    if reference is None:
        return
    sizes = [np.hypot(levels[pair].mean, levels[pair].moments.deviation) for pair in chain]
    usual = np.maximum(levels[reference].moments.deviation, sizes[-1])
    for (_, coarse), size in zip(chain[::-1], sizes[::-1], strict=True):
        is_far = size[usual > 0] > TUNING.blown_up * usual[usual > 0]
        if coarse < measured.hierarchy.own and 2 * is_far.sum() > is_far.size:
            measured.hierarchy.drop(coarse, "its values lie far from those of the next finer one.")
        usual = np.maximum(usual, size)
