"""Deciding what runs next. Nothing here runs or draws, so the same results always give the same batches.

1. **The pilot** is a smallest batch of each difference, and of the finest sampler. It reaches the user's own steps if
   it can afford them. A denoiser's steps follow a smooth schedule and are dear, so there it may stop short of them.
2. **A bias that does not fall** is followed to finer steps, and nothing is extrapolated meanwhile.
3. **Every other round** spends where it lowers the posterior variance most. Counts finer than the user's come in only
   if a difference has been measured above its noise. With weights w, variances V and costs C of one path, a level's
   best share is in proportion to |w|·√(V·C) (Giles, 2008). The weights depend on the shares in turn, so the two are
   found alternately, which is the multiplicative algorithm for a c-optimal design.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .assessment import Assessment, Measurements, must_reach_own
from .combination import Combination, inverse
from .levels import Batch, Hierarchy, Level, Sampler
from .statistics import sighted
from .stopping import Goal
from .tuning import TUNING

_ALTERNATIONS = 12
# So small a share of a budget is not worth another round.
_LEFT_OVER = 0.02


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
    paths: dict[Level, int] = {(min(top, hierarchy.own),): TUNING.least_paths}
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
    if paths < TUNING.coupled_paths[len(level) - 1]:
        return Batch(level, paths * measured.cost(level), min(paths, 2 * groups), conditions, coupled=False)
    return Batch(level, int(nfe + 1e-6), groups, conditions)


def pursuit(measured: Measurements, goal: Goal) -> list[Batch]:
    """The next finer difference, to see whether the bias falls there."""
    hierarchy, finest = measured.hierarchy, measured.chain()[-1][0]
    limit = max(TUNING.pursuit * hierarchy.own.steps, TUNING.pursuit_steps)
    for finer in hierarchy.usable(limit):
        if finer > finest:
            nfe = TUNING.least_paths * measured.cost((finer, finest))
            return [batch_of(measured, goal, (finer, finest), nfe)] if 2 * nfe <= goal.left(measured.spent) else []
    return []


class Design:
    """What further paths of each level would do to the pooled squared error.

    Attributes:
        levels: Those that may run.
    """

    def __init__(self, measured: Measurements, combination: Combination) -> None:
        self._measured, self._combination = measured, combination
        known, chain = combination.levels, measured.chain()
        finest = chain[-1][0] if chain else combination.main[0]
        self.levels: list[Level] = [(each,) for each in combination.samplers if each <= finest]
        self.levels += [level for level in known if len(level) == 2]
        self.levels += [level[1:] for level in known if len(level) == 2 and level[1].second_order]
        self.levels = list(dict.fromkeys(self.levels))
        is_justified = any(
            combination.pooled(known[pair].mean ** 2) > TUNING.significance**2 * combination.noise(pair)
            for pair in chain[-TUNING.differences :]
        )
        steps_up = [(fine, coarse) for coarse, fine in pairwise(combination.samplers) if fine > finest]
        self._finer = [pair for pair in steps_up if is_justified or pair[0] <= measured.hierarchy.own]
        self.levels += self._finer
        self.costs = np.array([measured.cost(level) for level in self.levels], float)
        self.paths = np.array([known[level].paths if level in known else 0.0 for level in self.levels])
        self._noise = np.array([combination.noise(level) if level in known else np.inf for level in self.levels])
        self._is_single = np.array([len(level) == 1 for level in self.levels])
        self._like_paths = max(known[combination.main].paths, TUNING.coupled_paths[0])
        self._rows = np.array([combination.row(level) for level in self.levels])
        self._variances, self._jumps = np.array([self._variance_of_path(level, chain) for level in self.levels]).T

    @property
    def error(self) -> float:
        return sum(part.variance for part in self._combination.parts)

    def needed(self, shrinkage: float) -> float:
        """The NFE that would divide the squared error by `shrinkage`. Repeating all that has run would do that."""
        spent = self._measured.spent
        most = spent * (shrinkage - 1)
        for nfe in spent * np.geomspace(*TUNING.growth, 8):
            if nfe < most and shrinkage * self._error_after(self._shared(nfe, self.costs > 0)) <= self.error:
                return nfe
        return most

    def spending(self, nfe: float, left: float) -> np.ndarray:
        """About `nfe` and at most `left`, shared among the levels. None gets less than its smallest batch."""
        least = self._measured.least_paths * self.costs
        allowed = least <= left
        spending = self._shared(nfe, allowed)
        worth = self._error_after(spending) / (self._measured.spent + nfe)
        # A level that wants less than its smallest batch gets that only if doing without would cost more.
        for index in np.argsort(spending / least):
            if 0 < spending[index] < least[index]:
                without, whole = spending.copy(), spending.copy()
                without[index], whole[index] = 0.0, least[index]
                is_worthwhile = self._error_after(without) - self._error_after(whole) > worth * least[index]
                spending = whole if is_worthwhile else without
        # A batch that adds little to its level, and takes little of the round, is not worth its time.
        spending[(spending < self.paths * self.costs / 3) & (spending < spending.max() / 4)] = 0
        spending = self._one_level_at_a_time(spending, least)
        spending[np.cumsum(least * (spending > 0)) > left] = 0
        if not spending.any() and allowed.any():
            options = [index for index in np.flatnonzero(allowed) if self.levels[index] not in self._finer[1:]]
            gains = [(self.error - self._error_after(np.diag(least)[index])) / least[index] for index in options]
            spending[options[int(np.argmax(gains))]] = 1.0
        floor = least * (spending > 0)
        extra = (spending - floor).clip(min=0)
        extra = extra if extra.any() else floor
        return floor + extra * max(nfe - floor.sum(), 0) / (extra.sum() or 1.0)

    def _one_level_at_a_time(self, spending: np.ndarray, least: np.ndarray) -> np.ndarray:
        """A finer difference waits until the one before it has been measured."""
        first = len(self.levels) - len(self._finer)
        if spending[first + 1 :].any():
            spending[first] = max(spending[first], least[first])
            spending[first + 1 :] = 0
        return spending

    def _shared(self, nfe: float, allowed: np.ndarray) -> np.ndarray:
        spending = allowed * nfe / max(allowed.sum(), 1)
        for _ in range(_ALTERNATIONS):
            shares = self._linearised(spending)[0] * allowed
            spending = nfe * shares / (shares.sum() or 1.0)
        return spending

    def _error_after(self, spending: np.ndarray) -> float:
        return sum(self._linearised(spending)[1:])

    def _linearised(self, spending: np.ndarray) -> tuple[np.ndarray, float, float]:
        """At the best weights for `spending`: |w|·√(V·C), the variance of the new paths, and the rest of the error."""
        new = (spending / self.costs).clip(min=1e-30)
        total = self.paths + np.maximum(new, TUNING.least_paths)
        # The credit for unseen jumps falls as 1 / paths², for the old paths too.
        gains = (np.maximum(new, TUNING.coupled_paths[0]) / self._like_paths) ** (
            TUNING.coupling_exponent * self._is_single
        )
        variances = self._variances / gains + self._jumps / (self.paths + total)
        squares, error = np.zeros(len(new)), 0.0
        for part in self._combination.parts:
            crossed = self._rows @ part.covariance
            explained = crossed @ part.target
            system = crossed @ self._rows.T
            np.fill_diagonal(system, np.diag(system).clip(min=0) + variances / new)
            weights = inverse(system) @ explained
            left = max(part.variance - weights @ explained, 0.0)
            elasticities = np.array([part.elasticities.get(level, 0.0) for level in self.levels])
            # The new paths' share in each level's precision, and what that does to the size of the bias.
            fresh = new / (new + variances / self._noise)
            shrinkage = 1 - elasticities @ fresh
            squares += shrinkage * weights**2 + left * elasticities * fresh**2 / self._noise
            error += shrinkage * left
        sampling = float(squares @ (variances / new))
        return np.sqrt(squares * variances * self.costs), sampling, max(error - sampling, 0.0)

    def _variance_of_path(self, level: Level, chain: list[Level]) -> tuple[float, float]:
        """What one more path's worth adds: the variance that its coupling leaves, and 2·J².

        Any sampler is taken to be like the main one. A finer difference has half the variance of the one before it.
        """
        combination = self._combination
        like = combination.main if len(level) == 1 else chain[-1] if level in self._finer else level
        own = combination.levels[like]
        uncoupled = combination.pooled(own.moments.deviation**2)
        measured = combination.pooled(own.error.stderr.numpy() ** 2) * own.paths
        jumps = combination.unseen(like) * own.paths**2
        fall = like[0].steps / level[0].steps if level in self._finer else 1.0
        return fall * min(uncoupled, measured) + 1e-6 * combination.noise(like), fall * jumps


class Round(NamedTuple):
    """No batches end the run. `needed` is what the tolerance is expected to cost from here on."""

    batches: list[Batch]
    needed: float


def next_round(measured: Measurements, goal: Goal, now: Assessment) -> Round:
    left = goal.left(measured.spent)
    if left < _LEFT_OVER * goal.left(0):
        return Round([], 0.0)
    design = Design(measured, now.combination)
    needed = np.inf
    if goal.tolerance is not None:
        excess = goal.excess(now.solution.value, now.solution.half_width(), hopeful=True).max()
        # An interval that is still open gives no scale, so the run grows as fast as it may.
        shrinkage = excess**2 if np.isfinite(excess) else 2 * (1 + TUNING.growth[1])
        needed = design.needed(shrinkage / TUNING.aim) if excess > 1 else 0.0
    if more := pilot(measured, goal, min(goal.left(0), measured.spent + needed)):
        return Round(more, needed)
    spending = np.zeros(len(design.levels))
    if needed:
        spending = design.spending(goal.round_size(needed, measured.spent), left)
    if goal.waits_for(now.scatter).any():
        # Twice the paths, or enough to show the scatter of a normal law.
        wanted = max(2 * now.scatter.paths, 6 * TUNING.carriers)
        base = _level_to_show(now.combination, design, spending)
        totals = {base: wanted * design.costs[base]}
        if not now.solution.deviation.any() and now.scatter.paths > TUNING.least_paths:
            # Nothing has varied, and the coarse steps may be why. So the finest that ran alone get half as much.
            totals.setdefault(design.levels.index(max(sighted(now.combination.levels))), totals[base] / 2)
        for index, total in totals.items():
            missing = total - design.paths[index] * design.costs[index] - spending[index]
            spending[index] += np.clip(missing, 0, left - spending.sum())
    planned = zip(design.levels, spending, measured.least_paths * design.costs, strict=True)
    return Round([batch_of(measured, goal, level, nfe) for level, nfe, least in planned if nfe + 1e-6 >= least], needed)


def _level_to_show(combination: Combination, design: Design, spending: np.ndarray) -> int:
    """The sampler that is to show the scatter: the base of the design, or else a cheap one that is like the finest."""
    blind = combination.levels.keys() - sighted(combination.levels)
    singles = [index for index, level in enumerate(design.levels) if len(level) == 1 and level not in blind]
    planned = (design.paths + spending / design.costs)[singles]
    if planned.max() > TUNING.least_paths:
        return singles[int(planned.argmax())]
    (sampler,) = combination.main
    spread = combination.pooled(combination.levels[combination.main].moments.deviation ** 2)
    for fine, coarse in sorted((level for level in combination.levels if len(level) == 2), reverse=True):
        own = combination.levels[fine, coarse]
        is_alike = combination.pooled(own.mean**2 + own.moments.deviation**2) <= spread
        is_open = (coarse,) not in blind and not coarse.second_order
        if fine == sampler and is_open and is_alike and 5 * coarse.steps > combination.main[0].steps:
            sampler = coarse
    return design.levels.index((sampler,))
