"""Deciding the next batches. Nothing here runs or draws, so the same measurements always give the same batches.

A run opens with a pilot: a few paths of all the coarse samplers on shared noise, and a check of the user's own steps.
Each later round spends what the design says, until the budget is used or the tolerance is met.
"""

from typing import NamedTuple

import numpy as np

from .goal import Goal
from .levels import LEAST_PATHS, Batch, Hierarchy, Level, Measurements, Sampler
from .weights import Assessment, Design, assess

# A run towards a tolerance rests on this many paths at least.
_FIRST_PATHS = 64
# It then aims a little below the tolerance, and a round multiplies what it has spent by a factor in this range.
_MARGIN, _GROWTH = 0.95, (1.1, 5.0)
_SHORT = 0.8
# The shares of their planned spending that means and differences get when they first run on a budget, before the
# last round. Differences teach the most. Means mostly wait for that round, in which their groups are large.
_EARLY_SHARES = {1: 0.08, 2: 0.4}
_EARLY_PATHS = 200
# While the end is not in sight, this share of a round probes this many differences, if the bias has this share in
# the error or the cost.
_PROBING, _PROBES, _BIAS_MATTERS = 0.6, 3, 0.2
# On a budget, the probes get this share of it.
_PROBING_BUDGET = 0.08
# So small a share of a budget is not worth another round.
_LEFT_OVER = 0.03
# Fewer paths of a difference gain nothing from a coupling, so each is a group, which steadies the error bar.
_COUPLED_DIFFERENCES = 48
# An SDE whose bias does not fall is followed up to this many times its steps, or this many steps.
_PURSUIT, _PURSUIT_STEPS = 16, 1024
# A relative tolerance is given up for a value that this many paths cannot tell from zero.
_PATHS_FOR_SIGN = 10_000
# Three differences are the fewest that show how a bias falls. Up to the target itself, nothing needs to be shown.
LEAST_SAMPLERS = 4
_PILOT_PATHS = 24
_PILOT_STEPS = 96
# The shares of a budget that the pilot takes: usually, to reach the target or have paths enough, and at the most.
_USUAL_SHARE, _LARGER_SHARE, _MOST_SHARE = 0.05, 0.075, 0.25
_CHECK_SHARE, _CHECK_PATHS = 0.06, (2, 3)


class NextBatches(NamedTuple):
    """No batches end the run. `projected` is its whole cost, which cannot fall much below `at_least`."""

    batches: list[Batch]
    projected: float
    at_least: float = 0.0


def next_round(measured: Measurements, goal: Goal) -> NextBatches:
    """The stopping rule: the batches to run next, or none if the goal is met or the budget is used."""
    hierarchy = measured.hierarchy
    spent = measured.spent
    left = goal.left(measured.spent)
    if (batch := pilot_batch(measured, goal)) is not None:
        return NextBatches([batch], goal.budget or spent + batch.nfe)
    if not measured.batches and not measured.from_pilot:
        cost = hierarchy.cost(level := (hierarchy.own,))
        nfe = left if goal.tolerance is None else min(left, _FIRST_PATHS * cost)
        batches = [_batch(measured, goal, level, nfe)] if left >= LEAST_PATHS * cost else []
        return NextBatches(batches, goal.budget or spent + nfe)
    now = assess(measured, goal)
    if now.pool.is_stalled and hierarchy.target is None and (batch := _pursuit(measured, goal, now)):
        return NextBatches([batch], goal.budget or spent + batch.nfe)
    if goal.tolerance is None:
        return NextBatches(_on_budget(measured, goal, now), goal.left(0))
    if now.value is not None and now.excess(goal).max() <= 1:
        return NextBatches([], spent)
    if goal.budget is None:
        _refuse_the_unreachable(now, goal)
    aim = _MARGIN * _aim(now, goal)
    needed = _cost_of(now.design, aim, max(spent, 1))
    # A large batch often gains more than was foreseen, so it is ordered a little short.
    nfe = float(
        np.clip(needed * (_SHORT if needed > spent else 1.0), (_GROWTH[0] - 1) * spent, (_GROWTH[1] - 1) * spent)
    )
    if goal.budget is not None and 1.2 * nfe >= left:
        return NextBatches(_batches(measured, goal, now, now.design.spending(left)), goal.budget)
    while not (spending := now.design.spending(min(nfe, left))).any() and nfe < min(left, 1e18):
        nfe *= 2
    if _SHORT * needed > nfe and (probes := _probes(now, now.design.spending(min(needed, left)), _PROBING * nfe)).any():
        spending = probes + now.design.spending(nfe - probes.sum())
    batches = _batches(measured, goal, now, spending)
    cheapest = now.design.prices.at(needed)[now.design.rows.sum(1) != 0].min() / aim
    # The first rounds know too little of the bias to say what its correction will cost.
    at_least = needed / 4 if measured.rounds >= 4 else min(cheapest, needed) / 4
    return NextBatches(batches, min(spent + max(needed, nfe), goal.left(0)), at_least)


def _on_budget(measured: Measurements, goal: Goal, now: Assessment) -> list[Batch]:
    if now.value is not None and goal.left(measured.spent) < _LEFT_OVER * goal.left(0):
        return []
    spending = now.design.spending(goal.left(measured.spent))
    if not measured.rounds and (probes := _probes(now, spending, _PROBING_BUDGET * goal.left(0))).any():
        return _batches(measured, goal, now, probes)
    # Sizes that depend on the samples that they count would bias an exact run.
    if measured.rounds < 2 and now.design.chain is None:
        early = spending * [_EARLY_SHARES[len(level)] * (level not in now.pool.used) for level in now.pool.levels]
        fewest = np.where(now.design.rows.sum(1) == 0, now.design.least, _EARLY_PATHS * now.pool.costs)
        if (early >= fewest).any():
            return _batches(measured, goal, now, np.where(early >= fewest, early, 0.0))
    return _batches(measured, goal, now, spending)


def _probes(now: Assessment, plan: np.ndarray, nfe: float) -> np.ndarray:
    """`nfe` for the differences just below the sampler on which `plan` rests, if the bias is what makes it dear.

    They are larger than finer ones and as cheap to measure, so they are the first to show whether the bias is small.
    The design does not see that, as it takes the bias's size for known.
    """
    design = now.design
    levels = now.pool.levels
    probes = np.zeros(len(plan))
    if design.chain is not None or not plan.any():
        return probes
    weights = design.weights(design.precision_after(plan))
    is_single = design.rows.sum(1) != 0
    share = design.bias_square(weights) / design.error_square(plan) + plan[~is_single].sum() / plan.sum()
    (base,) = levels[np.argmax(weights * is_single)]
    below = [n for n, level in enumerate(levels) if level[1:] and level[0] <= base]
    chosen = [n for n in below if levels[n][0].quick == levels[n][1].quick == base.quick][-_PROBES:]
    probes[chosen] = nfe / _PROBES * (share > _BIAS_MATTERS)
    return np.where(probes >= design.least, probes, 0.0)


def _batches(measured: Measurements, goal: Goal, now: Assessment, spending: np.ndarray) -> list[Batch]:
    is_single = now.design.rows.sum(1) != 0
    if goal.tolerance is not None and now.value is None and spending.any():
        first = np.argmax(spending * is_single)
        room = goal.left(measured.spent) - spending.sum()
        spending[first] += np.clip(_FIRST_PATHS * now.pool.costs[first] - spending[first], 0, room)
    planned = zip(now.pool.levels, spending, now.design.least, strict=True)
    return [_batch(measured, goal, level, nfe) for level, nfe, least in planned if nfe + 1e-6 >= least]


def _batch(measured: Measurements, goal: Goal, level: Level, nfe: float) -> Batch:
    paths = (whole := int(nfe + 1e-6)) // measured.hierarchy.cost(level)
    is_lone = len(level) == 2 and paths < _COUPLED_DIFFERENCES
    return Batch("level", level, whole, paths if is_lone else min(goal.groups, paths))


def _pursuit(measured: Measurements, goal: Goal, now: Assessment) -> Batch | None:
    """The next finer difference of an SDE, to see whether its bias falls there."""
    hierarchy, last = measured.hierarchy, measured.steps_up()[-1]
    limit = max(_PURSUIT * hierarchy.own.steps, _PURSUIT_STEPS)
    finer: list[Sampler] = [sampler for sampler in hierarchy.usable(up_to=limit) if sampler > last[0]]
    if not finer:
        return None
    cost = hierarchy.cost(level := (finer[0], last[0]))
    paths = min(now.pool.seen[last].paths, goal.left(measured.spent) / 5 / cost)
    return _batch(measured, goal, level, paths * cost) if paths >= LEAST_PATHS else None


def _aim(now: Assessment, goal: Goal) -> float:
    """The pooled squared error at which the worst coordinate would meet the tolerance."""
    if now.value is None:
        return 1 / 2**2  # The pool is in units of the tolerance, which is about two standard errors.
    excess = now.excess(goal).max()
    return now.design.error_square() / (excess**2 if np.isfinite(excess) else _GROWTH[1])


def _cost_of(design: Design, aim: float, start: float) -> float:
    """About the least further budget that brings the squared error down to `aim`."""

    def error(budget: float) -> float:
        spending = design.spending(budget)
        return design.error_square(spending) if spending.any() else np.inf

    low, high = start / 16, start
    while (found := error(high)) > aim:
        if high > 1e24:
            return high
        low, high = high, high * float(np.clip(found / aim, 2, 1e3))
    while high > 1.1 * low:
        middle = np.sqrt(low * high)
        low, high = (middle, high) if error(middle) > aim else (low, middle)
    return high


def _refuse_the_unreachable(now: Assessment, goal: Goal) -> None:
    if now.value is None or now.errors is None:
        return
    measured, size = now.pool.measured, np.abs(now.value)
    if now.pool.target is None and (goal.allowed(now.value) < 4 * measured.resolution * size).any():
        raise ValueError("`tolerance` is finer than the rounding of the SDE's numbers. Loosen it, or use float64.")
    paths = sum(reading.paths for level, reading in now.pool.used.items() if len(level) == 1)
    unsigned = np.flatnonzero((now.errors.half_width() > size) & (now.excess(goal) > 1))
    if goal.relative and paths >= _PATHS_FOR_SIGN and len(unsigned):
        where = measured.place_of(unsigned[0])
        raise ValueError(
            f"After {paths:,.0f} paths the value{where} cannot be told from zero, so no relative `tolerance` is in "
            "reach. Use an absolute one, give a `budget`, or aim at a rare event with focus=Tail(...)."
        )


def pilot_batch(measured: Measurements, goal: Goal) -> Batch | None:
    """The next batch of the opening. None once it is over, or if the budget affords none."""
    hierarchy = measured.hierarchy
    left = goal.left(measured.spent)
    pairs = measured.steps_up()
    reaches_target = bool(pairs) and pairs[-1][0] == hierarchy.target
    if len(pairs) < LEAST_SAMPLERS - 1 and not reaches_target:
        # An exact run must still afford the user's own steps afterwards.
        batch = _pilot(measured, left)
        kept = goal.exact * least_budget(hierarchy, goal.exact)
        return None if batch is None or measured.batches.get((hierarchy.own,)) or batch.nfe + kept > left else batch
    finest = pairs[-1][0]
    if measured.is_checked or goal.exact or finest >= hierarchy.own:
        return None
    fewest, most = _CHECK_PATHS
    cost = hierarchy.cost(pair := (hierarchy.own, finest))
    paths = int(min(most, _CHECK_SHARE / 2 * left / cost))
    return Batch("check", pair, max(paths, fewest) * cost) if fewest * cost <= _CHECK_SHARE * left else None


def least_budget(hierarchy: Hierarchy, exact: bool) -> int:
    """The smallest budget that gives an error bar."""
    plain = LEAST_PATHS * hierarchy.cost((hierarchy.own,))
    teams = [] if exact else _teams(hierarchy, to_own=False)
    return min([plain, *(round(LEAST_PATHS * hierarchy.cost(team) / _MOST_SHARE) for team in teams[:1])])


def _pilot(measured: Measurements, left: float) -> Batch | None:
    hierarchy = measured.hierarchy
    teams = _teams(measured.hierarchy, to_own=measured.is_misled)
    if not teams or LEAST_PATHS * hierarchy.cost(teams[0]) > _MOST_SHARE * left:
        return None
    # Many conditions tell as much as many paths.
    paths = max(LEAST_PATHS, _PILOT_PATHS // hierarchy.checked.num_conditions)
    whole = [
        team
        for team in teams
        if team[0] == hierarchy.target and paths / 2 * hierarchy.cost(team) < _LARGER_SHARE * left
    ]
    usual = [team for team in teams if paths * hierarchy.cost(team) <= _USUAL_SHARE * left]
    team = (whole or usual or teams[:1])[-1]
    # What an earlier pilot spent counts against this one.
    cost, room = hierarchy.cost(team), _LARGER_SHARE * left - measured.spent
    return Batch("survey", team, cost * int(np.clip(room / cost, LEAST_PATHS, paths)))


def _teams(hierarchy: Hierarchy, to_own: bool) -> list[Level]:
    """The samplers that a pilot could run, from the cheapest choice to the dearest."""
    usable, teams = hierarchy.usable(), list[Level]()
    for count, finest in enumerate(usable, 1):
        is_enough = count >= LEAST_SAMPLERS or (finest == hierarchy.target and count > 1)
        if is_enough and (finest >= hierarchy.own or not to_own):
            if teams and finest.steps > _PILOT_STEPS:
                break
            teams.append((*reversed(usable[:count]), *_quick(hierarchy, finest)))
    return teams


def _quick(hierarchy: Hierarchy, finest: Sampler) -> list[Sampler]:
    return hierarchy.usable(quick=True, up_to=finest.steps / (3 if finest == hierarchy.target else 1.9))[::-1]
