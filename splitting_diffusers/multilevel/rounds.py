"""Deciding the next orders. Nothing here runs or draws, so the same evidence always gives the same orders."""

from typing import NamedTuple

import numpy as np

from .assessment import Assessment, assess
from .design import Design
from .evidence import Evidence
from .goal import Goal
from .ladder import Level, Sampler
from .orders import Order
from .survey import LEAST_PATHS, opening_order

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


class Round(NamedTuple):
    """No orders end the run. `projected` is its whole cost, which cannot fall much below `at_least`."""

    orders: list[Order]
    projected: float
    at_least: float = 0.0


def next_round(evidence: Evidence, goal: Goal) -> Round:
    ladder, spent, left = evidence.ladder, evidence.spent, goal.left(evidence.spent)
    if (order := opening_order(evidence, goal)) is not None:
        return Round([order], goal.budget or spent + order.nfe)
    if not evidence.batches and not evidence.surveyed:
        cost = ladder.cost(level := (ladder.own,))
        nfe = left if goal.tolerance is None else min(left, _FIRST_PATHS * cost)
        return Round([_order(evidence, goal, level, nfe)] * (left >= LEAST_PATHS * cost), goal.budget or spent + nfe)
    now = assess(evidence, goal)
    if now.pool.is_stalled and ladder.target is None and (order := _pursuit(evidence, goal, now)):
        return Round([order], goal.budget or spent + order.nfe)
    if goal.tolerance is None:
        return Round(_on_budget(evidence, goal, now), goal.left(0))
    if now.value is not None and now.excess(goal).max() <= 1:
        return Round([], spent)
    if goal.budget is None:
        _refuse_the_unreachable(now, goal)
    aim = _MARGIN * _aim(now, goal)
    needed = _cost_of(now.design, aim, max(spent, 1))
    # A large batch often gains more than was foreseen, so it is ordered a little short.
    nfe = float(
        np.clip(needed * (_SHORT if needed > spent else 1.0), (_GROWTH[0] - 1) * spent, (_GROWTH[1] - 1) * spent)
    )
    if goal.budget is not None and 1.2 * nfe >= left:
        return Round(_orders(evidence, goal, now, now.design.spending(left)), goal.budget)
    while not (spending := now.design.spending(min(nfe, left))).any() and nfe < min(left, 1e18):
        nfe *= 2
    if _SHORT * needed > nfe and (probes := _probes(now, now.design.spending(min(needed, left)), _PROBING * nfe)).any():
        spending = probes + now.design.spending(nfe - probes.sum())
    orders = _orders(evidence, goal, now, spending)
    cheapest = now.design.prices.at(needed)[now.design.rows.sum(1) != 0].min() / aim
    # The first rounds know too little of the bias to say what its correction will cost.
    at_least = needed / 4 if evidence.rounds >= 4 else min(cheapest, needed) / 4
    return Round(orders, min(spent + max(needed, nfe), goal.left(0)), at_least)


def _on_budget(evidence: Evidence, goal: Goal, now: Assessment) -> list[Order]:
    if now.value is not None and goal.left(evidence.spent) < _LEFT_OVER * goal.left(0):
        return []
    spending = now.design.spending(goal.left(evidence.spent))
    if not evidence.rounds and (probes := _probes(now, spending, _PROBING_BUDGET * goal.left(0))).any():
        return _orders(evidence, goal, now, probes)
    # Sizes that depend on the samples that they count would bias an exact run.
    if evidence.rounds < 2 and now.design.chain is None:
        early = spending * [_EARLY_SHARES[len(level)] * (level not in now.pool.used) for level in now.pool.levels]
        fewest = np.where(now.design.rows.sum(1) == 0, now.design.least, _EARLY_PATHS * now.pool.costs)
        if (early >= fewest).any():
            return _orders(evidence, goal, now, np.where(early >= fewest, early, 0.0))
    return _orders(evidence, goal, now, spending)


def _probes(now: Assessment, plan: np.ndarray, nfe: float) -> np.ndarray:
    """`nfe` for the differences just below the sampler on which `plan` rests, if the bias is what makes it dear.

    They are larger than finer ones and as cheap to measure, so they are the first to show whether the bias is small.
    The design does not see that, as it takes the bias's size for known.
    """
    design, levels, probes = now.design, now.pool.levels, np.zeros(len(plan))
    if design.chain is not None or not plan.any():
        return probes
    weights, is_single = design.weights(design.precision_after(plan)), design.rows.sum(1) != 0
    share = design.bias_square(weights) / design.error_square(plan) + plan[~is_single].sum() / plan.sum()
    (base,) = levels[np.argmax(weights * is_single)]
    below = [n for n, level in enumerate(levels) if level[1:] and level[0] <= base]
    chosen = [n for n in below if levels[n][0].quick == levels[n][1].quick == base.quick][-_PROBES:]
    probes[chosen] = nfe / _PROBES * (share > _BIAS_MATTERS)
    return np.where(probes >= design.least, probes, 0.0)


def _orders(evidence: Evidence, goal: Goal, now: Assessment, spending: np.ndarray) -> list[Order]:
    is_single = now.design.rows.sum(1) != 0
    if goal.tolerance is not None and now.value is None and spending.any():
        first = np.argmax(spending * is_single)
        room = goal.left(evidence.spent) - spending.sum()
        spending[first] += np.clip(_FIRST_PATHS * now.pool.costs[first] - spending[first], 0, room)
    planned = zip(now.pool.levels, spending, now.design.least, strict=True)
    return [_order(evidence, goal, level, nfe) for level, nfe, least in planned if nfe + 1e-6 >= least]


def _order(evidence: Evidence, goal: Goal, level: Level, nfe: float) -> Order:
    paths = (whole := int(nfe + 1e-6)) // evidence.ladder.cost(level)
    is_lone = len(level) == 2 and paths < _COUPLED_DIFFERENCES
    return Order("level", level, whole, paths if is_lone else min(goal.groups, paths))


def _pursuit(evidence: Evidence, goal: Goal, now: Assessment) -> Order | None:
    """The next finer difference of an SDE, to see whether its bias falls there."""
    ladder, last = evidence.ladder, evidence.steps_up()[-1]
    limit = max(_PURSUIT * ladder.own.steps, _PURSUIT_STEPS)
    finer: list[Sampler] = [sampler for sampler in ladder.rungs(up_to=limit) if sampler > last[0]]
    if not finer:
        return None
    cost = ladder.cost(level := (finer[0], last[0]))
    paths = min(now.pool.seen[last].paths, goal.left(evidence.spent) / 5 / cost)
    return _order(evidence, goal, level, paths * cost) if paths >= LEAST_PATHS else None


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
    evidence, size = now.pool.evidence, np.abs(now.value)
    if now.pool.target is None and (goal.allowed(now.value) < 4 * evidence.resolution * size).any():
        raise ValueError("`tolerance` is finer than the rounding of the SDE's numbers. Loosen it, or use float64.")
    paths = sum(reading.paths for level, reading in now.pool.used.items() if len(level) == 1)
    unsigned = np.flatnonzero((now.errors.half_width() > size) & (now.excess(goal) > 1))
    if goal.relative and paths >= _PATHS_FOR_SIGN and len(unsigned):
        where = evidence.place_of(unsigned[0])
        raise ValueError(
            f"After {paths:,.0f} paths the value{where} cannot be told from zero, so no relative `tolerance` is in "
            "reach. Use an absolute one, give a `budget`, or aim at a rare event with focus=Tail(...)."
        )
