"""Deciding what runs next. Nothing here runs or draws, so the same results always give the same batches.

1. **The pilot** is a smallest batch of each difference, and of the finest sampler. It reaches the user's own steps if
   it can afford them. A denoiser's steps follow a smooth schedule and are dear, so there it may stop short of them.
2. **A bias that does not fall** is followed to finer steps, and nothing is extrapolated meanwhile.
3. **Every other round** is a step towards the best `design` for the whole of what is still needed.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .assessment import Assessment, Measurements, must_reach_own
from .combination import Combination
from .design import Design
from .levels import Batch, Hierarchy, Level, Sampler
from .statistics import sighted
from .stopping import Goal
from .tuning import TUNING


def least_budget(hierarchy: Hierarchy, goal: Goal, conditions: int) -> int:
    plain = TUNING.least_paths * hierarchy.cost((hierarchy.own,))
    tops = [] if goal.exact else _possible_tops(hierarchy)[:1]
    pilots = (_pilot_cost(hierarchy, top) / TUNING.largest_pilot_share for top in tops)
    return int(np.ceil(min([plain, *pilots]) * conditions))


def pilot(measured: Measurements, goal: Goal, projected: float) -> list[Batch]:
    """The pilot's batches that are still missing, for a run that is expected to cost `projected`."""
    hierarchy, results = measured.hierarchy, measured.usable()
    top = _pilot_top(measured, goal, projected)
    alone: dict[Level, int] = {(hierarchy.own,): _first_paths(measured, goal)}
    paths = alone if top is None else _pilot_paths(hierarchy, top)
    has_single = any(len(level) == 1 for level in results)
    has_solver = any(level[-1].second_order for level in results)
    missing = {
        level: count
        for level, count in paths.items()
        if not (level in results or (has_single and len(level) == 1) or (has_solver and level[-1].second_order))
    }
    if sum(count * measured.cost(level) for level, count in missing.items()) > goal.left(measured.spent):
        missing = {} if has_single else alone
    batches = [batch_of(measured, goal, level, count * measured.cost(level)) for level, count in missing.items()]
    return batches if sum(batch.nfe for batch in batches) <= goal.left(measured.spent) else []


def _first_paths(measured: Measurements, goal: Goal) -> int:
    """Those of the user's sampler, if it runs alone. What would not fill a second batch joins the first."""
    affordable = goal.left(measured.spent) / measured.cost((measured.hierarchy.own,))
    if goal.tolerance is None or affordable < 2 * measured.least_paths:
        return max(int(affordable), TUNING.least_paths)
    return measured.least_paths


def _possible_tops(hierarchy: Hierarchy) -> list[Sampler]:
    """The finest samplers that a pilot may have: those with differences enough below them, or the target itself."""
    tops = []
    for below, sampler in enumerate(hierarchy.usable()):
        if below >= TUNING.differences or (below and sampler == hierarchy.target):
            tops.append(sampler)
            if sampler >= hierarchy.own:
                break
    return tops


def _pilot_top(measured: Measurements, goal: Goal, projected: float) -> Sampler | None:
    """None if the budget affords only the user's own sampler."""
    hierarchy = measured.hierarchy
    costs = {top: _pilot_cost(hierarchy, top) * len(measured.conditions) for top in _possible_tops(hierarchy)}
    affordable = [top for top, cost in costs.items() if cost <= TUNING.largest_pilot_share * goal.left(0)]
    if not affordable:
        return None
    if must_reach_own(hierarchy, goal) and affordable[-1] >= hierarchy.own:
        return affordable[-1]
    if goal.exact:
        return None
    steps = 0 if goal.tolerance is None else TUNING.pilot_steps
    # Reaching the target itself leaves nothing to extrapolate, which is worth twice as much.
    shares = {top: TUNING.pilot_share * (2 if top == hierarchy.target else 1) for top in affordable}
    cheap = [top for top in affordable if costs[top] <= shares[top] * projected or top.steps <= steps]
    return (cheap or affordable[:1])[-1]


def _pilot_paths(hierarchy: Hierarchy, top: Sampler) -> dict[Level, int]:
    """The coarse differences cost little, so they get enough paths to show their scatter."""
    paths: dict[Level, int] = {(top,): TUNING.least_paths} if top < hierarchy.own else {}
    samplers = hierarchy.usable(top.steps)
    for below_top, (fine, coarse) in enumerate(pairwise(samplers[::-1])):
        paths[fine, coarse] = TUNING.least_paths * 2 ** min(max(below_top - 1, 0), 2)
    solver = Sampler(round(top.steps / TUNING.second_order_ratio), second_order=True)
    if hierarchy.target is not None and solver.steps > TUNING.second_order_ratio and hierarchy.can_run(solver):
        paths[top, solver] = TUNING.least_paths
    return paths


def _pilot_cost(hierarchy: Hierarchy, top: Sampler) -> int:
    return sum(count * hierarchy.cost(level) for level, count in _pilot_paths(hierarchy, top).items())


def batch_of(measured: Measurements, goal: Goal, level: Level, nfe: float) -> Batch:
    paths = int(nfe + 1e-6) // measured.cost(level)
    groups = TUNING.groups_for_budget if goal.tolerance is None else TUNING.groups_for_tolerance
    has_all = len(measured.conditions) == measured.hierarchy.checked.num_conditions
    conditions = None if has_all else measured.conditions
    batch = Batch(level, int(nfe + 1e-6), groups, conditions, with_mean=measured.hierarchy.gives_mean(level))
    if paths < TUNING.coupled_paths[len(level) - 1]:
        return batch._replace(nfe=paths * measured.cost(level), groups=min(paths, 2 * groups), coupled=False)
    return batch


def pursuit(measured: Measurements, goal: Goal) -> list[Batch]:
    """The next finer difference, to see whether the bias falls there."""
    hierarchy, finest = measured.hierarchy, measured.chain()[-1][0]
    limit = max(TUNING.pursuit * hierarchy.own.steps, TUNING.pursuit_steps)
    for finer in hierarchy.usable(limit):
        if finer > finest:
            nfe = TUNING.least_paths * measured.cost((finer, finest))
            return [batch_of(measured, goal, (finer, finest), nfe)] if 2 * nfe <= goal.left(measured.spent) else []
    return []


class Round(NamedTuple):
    """No batches end the run. `needed` is what the tolerance is expected to cost from here on."""

    batches: list[Batch]
    needed: float


def next_round(measured: Measurements, goal: Goal, now: Assessment) -> Round:
    left = goal.left(measured.spent)
    if left < TUNING.left_over * goal.left(0):
        return Round([], 0.0)
    design = Design(measured, now.combination)
    plan = _plan(design, goal, now, left)
    needed = float(plan.sum())
    if more := pilot(measured, goal, measured.spent + needed):
        return Round(more, needed)
    spending = design.step(plan, goal.round_size(needed, measured.spent), left) if needed else plan
    if goal.waits_for(now.scatter).any():
        for index, total in _to_show_scatter(now, design, spending).items():
            missing = total - design.paths[index] * design.costs[index] - spending[index]
            spending[index] += np.clip(missing, 0, left - spending.sum())
    planned = zip(design.levels, spending, design.least, strict=True)
    return Round([batch_of(measured, goal, level, nfe) for level, nfe, least in planned if nfe + 1e-6 >= least], needed)


def _plan(design: Design, goal: Goal, now: Assessment, left: float) -> np.ndarray:
    if goal.tolerance is None:
        return design.plan(left)
    excess = goal.excess(now.solution.value, now.solution.half_width(), hopeful=True).max()
    if excess <= 1:
        return np.zeros(len(design.levels))
    shrinkage = excess**2 if np.isfinite(excess) else TUNING.open_shrinkage
    return design.plan(left, shrinkage / TUNING.aim)


def _to_show_scatter(now: Assessment, design: Design, spending: np.ndarray) -> dict[int, float]:
    """The NFE that some of the design's levels are to have had in all."""
    base = _level_to_show(now.combination, design, spending)
    totals = {base: max(2 * now.scatter.paths, TUNING.paths_for_scatter) * design.costs[base]}
    if not now.solution.deviation.any() and now.scatter.paths > TUNING.least_paths:
        # Nothing has varied, and the coarse steps may be why. So the finest that ran alone get half as much.
        totals.setdefault(design.levels.index(max(sighted(now.combination.levels))), totals[base] / 2)
    return totals


def _level_to_show(combination: Combination, design: Design, spending: np.ndarray) -> int:
    """The sampler that is to show the scatter: the base of the design, or else a cheap one that is like the finest."""
    blind = combination.levels.keys() - sighted(combination.levels)
    singles = [index for index, level in enumerate(design.levels) if level in design.singles and level not in blind]
    planned = (design.paths + spending / design.costs)[singles]
    if planned.max() > TUNING.least_paths:
        return singles[int(planned.argmax())]
    (sampler,) = combination.main
    spread = combination.pooled(combination.levels[combination.main].moments.deviation ** 2)
    for fine, coarse in sorted((level for level in combination.levels if len(level) == 2), reverse=True):
        own = combination.levels[fine, coarse]
        is_alike = combination.pooled(own.mean**2 + own.moments.deviation**2) <= spread
        is_open = (coarse,) not in blind and not coarse.second_order
        if (
            fine == sampler
            and is_open
            and is_alike
            and TUNING.coarsest_to_show * coarse.steps > combination.main[0].steps
        ):
            sampler = coarse
    return design.levels.index((sampler,))
