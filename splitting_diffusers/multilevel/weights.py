"""Weighing the levels: from the measurements to a value, its sampling error and its bias.

`PooledLevels` sums the coordinates into one weighted square, and fits the bias and the `CostModel` to that. `Design`
finds the weights and shares out a budget. `assess` applies the weights to each coordinate.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import stats

from ..process.checked import CheckedProcess
from .bias import (
    ANY_SAMPLER,
    EULER,
    SECOND_ORDER,
    Contrasts,
    bias_covariance,
    has_stalled,
    stalled_bias_covariance,
    with_offset,
)
from .goal import Goal
from .levels import LEAST_PATHS, Level, LevelStatistics, Measurements, Sampler, guarded, main_reading

# The range of a γ that is passed on to other levels.
_RANGE = (0.0, 0.6)
# What such a guess counts for, in degrees of freedom times (log n)².
_GUESS_WEIGHT = 12.0
_ALTERNATIONS = 25
# A level of less weight than the first gets nothing. One of more than the second gets its smallest batch at least.
_SLIGHT, _NEEDED = 0.08, 0.6
# How far beyond the finest measured count an SDE's levels are considered.
_REACH = 64
# The degrees of freedom and the paths that a predicted variance counts for, beside a measured one.
_GUESS_FREEDOM, _GUESS_PATHS = 8.0, 24.0
# By what factor the variance of a difference falls with each doubling of the steps, usually and at the most: with
# noise along the way, and without.
_FALL, _FALL_WITHOUT_NOISE = (2.0, 4.0), (8.0, 16.0)
# A pilot of few paths overrates how many coordinates are independent.
_MANY_INDEPENDENT, _MOST_INDEPENDENT = 5, 12
_TINY = 1e-24
# The size of the bias is itself uncertain, so it gets the wide tails of Student's law with this many degrees.
_BIAS_FREEDOM = 4
# How many differences the pooled bias counts for, against those of one coordinate.
_POOLED_FREEDOM = 2.0


class BatchGain(NamedTuple):
    """A batch of the level numbered `level`, and how many times more precise it was than independent paths."""

    level: int
    group_paths: float
    gain: float
    freedom: float


@dataclass(frozen=True)
class CostModel:
    """What a batch of each level would buy.

    Trees and couplings gain more in a larger group. With n paths' worth in each group, the variance is taken to be that
    of independent paths over n^γ. Each level's γ is fitted to its batches, and steadied by that of the levels of its
    kind.

    Attributes:
        variances: Each level's for one path.
        costs: The NFE of one path.
        growth: γ.
    """

    variances: np.ndarray
    costs: np.ndarray
    growth: np.ndarray
    groups: int

    def at(self, spending: np.ndarray | float) -> np.ndarray:
        """The variance times the cost, for a batch of `spending` NFE."""
        return self.variances * self.costs / (spending / self.costs / self.groups).clip(min=1) ** self.growth


def fit_growth(checked: CheckedProcess, kinds: Sequence[int], trials: Sequence[BatchGain]) -> np.ndarray:
    """`kinds` has the number of samplers of each level."""
    # The first guess is higher in few dimensions, with noise along the way, and for a mean than for a difference.
    guess = (0.1 + 0.1 * checked.can_split) * (1 + checked.dimension**-0.5)
    products, squares = np.zeros((2, len(kinds)))
    for trial in trials:
        size = np.log(max(trial.group_paths, 1.0))
        products[trial.level] += trial.freedom * size * np.log(trial.gain)
        squares[trial.level] += trial.freedom * size**2
    growth = np.zeros(len(kinds))
    for kind, usual in ((1, guess), (2, guess / 3)):
        own = np.equal(kinds, kind)
        shared = np.clip((products[own].sum() + _GUESS_WEIGHT * usual) / (squares[own].sum() + _GUESS_WEIGHT), *_RANGE)
        growth[own] = (products[own] + _GUESS_WEIGHT * shared) / (squares[own] + _GUESS_WEIGHT)
    return growth.clip(0.0, 2.0)


@dataclass(frozen=True)
class Design:
    """The weights of the levels, and their shares of a budget.

    The value is Σ w·y over the levels' means y. With A for which samplers each level adds and subtracts, t for the
    target and K for the expected b·bᵀ of the samplers' biases, its mean squared error is

        Σ w²·variance + (Aᵀw − t)ᵀ K (Aᵀw − t),

    provided that the weights of the single samplers sum to one. The best weights solve a linear system. They are 1 for
    a correction that matters, near 0 for one that noise would drown, and above 1 where they extrapolate. For given
    weights, the best spending on a level is in proportion to |w|·√(variance·cost), as in Giles' multilevel method
    (2008). The two steps alternate.

    Attributes:
        rows: A, (levels, samplers).
        bias: K.
        target: t. All zero for the limit of ever more steps.
        precision: One over each level's variance so far. Zero if it has not run.
        least: The smallest batch of each level, in NFE.
        chain: If it is given, these are the weights whatever the variances are.
    """

    rows: np.ndarray
    bias: np.ndarray
    target: np.ndarray
    prices: CostModel
    precision: np.ndarray
    least: np.ndarray
    chain: np.ndarray | None = None

    def weights(self, precision: np.ndarray, total: float = 1.0) -> np.ndarray:
        """`total` is what the single samplers' weights sum to."""
        if self.chain is not None:
            return self.chain
        used = precision > 0
        rows, weights = self.rows[used], np.zeros(len(precision))
        system = rows @ self.bias @ rows.T + np.diag(1 / precision[used])
        unit, singles = np.diag(system) ** -0.5, rows.sum(1)
        scaled = system * np.outer(unit, unit) + 1e-13 * np.eye(len(unit))
        free, shift = unit * np.linalg.solve(scaled, (unit * [rows @ self.bias @ self.target, singles]).T).T
        weights[used] = free + shift * (total - singles @ free) / (singles @ shift) if singles.any() else free
        return weights

    def bias_square(self, weights: np.ndarray) -> float:
        left = weights @ self.rows - self.target
        return max(float(left @ self.bias @ left), 0.0)

    def error_square(self, spending: np.ndarray | float = 0.0) -> float:
        """Once `spending` is added to each level."""
        precision = self.precision_after(spending)
        weights = self.weights(precision)
        return float((weights**2 / precision.clip(min=1e-300))[weights != 0].sum()) + self.bias_square(weights)

    def spending(self, budget: float) -> np.ndarray:
        """The NFE for each level. None gets less than its smallest batch, and all is zero if that cannot be."""
        is_single = self.rows.sum(1) != 0
        allowed = self.least <= budget if self.chain is None else self.chain != 0
        lacks_base = not (self.precision * is_single).any()
        if not (allowed & (is_single | (not lacks_base))).any():
            return np.zeros(len(allowed))
        spending = allowed * budget / allowed.sum()
        # At first all levels are priced as large batches, or whichever got ahead would stay there.
        floor = budget / 4
        while True:
            for _ in range(_ALTERNATIONS):
                weights = self.weights(self.precision_after(spending, floor))
                spending = self._filled(allowed * np.abs(weights), budget, np.maximum(spending, floor))
            needed = allowed & (self.precision == 0) & (np.abs(weights) >= _NEEDED)
            needed[np.argmax(np.abs(weights) * is_single)] |= lacks_base
            slight = (np.abs(weights) < _SLIGHT) | (spending < self.least)
            idle = allowed & ~needed & slight & (spending < spending.max())
            if not idle.any() and not floor:
                return self._topped_up(spending, needed, budget)
            allowed &= ~(idle & (np.abs(weights) <= max(_SLIGHT, np.abs(weights)[idle].min(initial=np.inf))))
            spending, floor = allowed * (spending + 1e-3 * budget), 0.0

    def _topped_up(self, spending: np.ndarray, needed: np.ndarray, budget: float) -> np.ndarray:
        """The `needed` levels get their smallest batch at least, the cheapest first, and the others pay for that."""
        order = np.argsort(self.least)
        needed[order] &= np.cumsum((self.least * needed)[order]) <= budget
        base = self.least * needed
        extra = (spending * (needed | (spending >= self.least)) - base).clip(min=0)
        spending = base + extra * (budget - base.sum()) / (extra.sum() or 1.0)
        return np.where(spending >= self.least, spending, 0.0)

    def precision_after(self, spending: np.ndarray | float, floor: float = 0.0) -> np.ndarray:
        return self.precision + spending / self.prices.at(np.maximum(spending, floor))

    def _filled(self, sizes: np.ndarray, budget: float, priced_at: np.ndarray) -> np.ndarray:
        """Raise the levels towards λ·sizes·√price NFE in all, with the λ that uses up `budget`."""
        price = self.prices.at(priced_at)
        wanted = sizes * np.sqrt((1 + self.prices.growth) * price)
        held = self.precision * price
        if not wanted.any():
            return np.zeros(len(wanted))
        order = np.flatnonzero(wanted)
        with np.errstate(over="ignore"):
            order = order[np.argsort(held[order] / wanted[order])]
            height = ((budget + np.cumsum(held[order])) / np.cumsum(wanted[order])).min()
        return (height * wanted - held).clip(min=0)


class PooledLevels:
    """`importance` weighs the coordinates' squares.

    Attributes:
        seen: The readings with the pilot's.
        used, reported: Those from which the value is made: for its weights, and for each coordinate's error.
        samplers, levels: All that may run.
    """

    def __init__(self, measured: Measurements, importance: np.ndarray) -> None:
        self.measured = measured
        self.importance = importance
        hierarchy = measured.hierarchy
        everything, pairs = measured.readings(with_pilot=True), measured.steps_up()
        batches = measured.readings(with_pilot=False)
        independent = self._independent_coordinates
        self.seen = guarded(everything, everything, independent)
        self.used = guarded(batches, everything, independent)
        self.reported, self._unguarded = guarded(batches, everything), everything
        sizes = [self.pooled(each.mean**2 + each.spread) for each in self.seen.values()]
        self._tiny = _TINY * (min([size for size in sizes if size], default=0.0) or 1.0)
        self.is_stalled = self._has_stalled(pairs) and pairs[-1][0] != hierarchy.target
        self.target: Sampler | None = hierarchy.own
        self.own, self._quick = [hierarchy.own], list[Sampler]()
        if pairs:
            self.target = pairs[-1][0] if self.is_stalled and hierarchy.target is None else hierarchy.target
            self.own = hierarchy.usable(up_to=_REACH * pairs[-1][0].steps if self.target is None else self.target.steps)
            quick = [sampler.steps for level in self.seen for sampler in level if sampler.quick]
            self._quick = hierarchy.usable(quick=True, up_to=2.2 * max(quick, default=0))
        self.samplers = self.own + self._quick
        steps_up = [(fine, coarse) for kind in (self.own, self._quick) for coarse, fine in pairwise(kind)]
        for level in [level for level in self.seen if not set(level) <= set(self.samplers)]:
            del self.seen[level]
            self.used.pop(level, None)
        self.levels: list[Level] = sorted({*((sampler,) for sampler in self.samplers), *steps_up, *self.seen})

    def pooled(self, squares: np.ndarray) -> float:
        return float(self.importance @ squares)

    def variance(self, reading: LevelStatistics) -> float:
        return self.pooled(reading.variance) + self._tiny

    def design(self, goal: Goal, caution: float) -> Design:
        """`caution` multiplies the squared bias."""
        variances = self._path_variances()
        least = self._least(goal)
        left = goal.left(self.measured.spent)
        trials = list(self._trials(variances))
        growth = fit_growth(self.measured.hierarchy.checked, [*map(len, self.levels)], trials)
        prices = CostModel(variances, self.costs, growth, goal.groups)
        chain = None
        if goal.exact or len(self.levels) == 1:
            chain = self._best_chain(prices.at(min(left, 20 * self.measured.spent) / 4), least, left)
        precision = self._precision(prices, trials)
        return Design(self.rows(self.levels), caution * self.bias, self.target_row, prices, precision, least, chain)

    def rows(self, levels: Sequence[Level]) -> np.ndarray:
        rows = np.zeros((len(levels), len(self.samplers)))
        for row, level in zip(rows, levels, strict=True):
            row[[self.samplers.index(sampler) for sampler in level]] = (1, -1)[: len(level)]
        return rows

    @cached_property
    def target_row(self) -> np.ndarray:
        return np.array([float(sampler == self.target) for sampler in self.samplers])

    @cached_property
    def costs(self) -> np.ndarray:
        return np.array([float(self.measured.hierarchy.cost(level)) for level in self.levels])

    @cached_property
    def spread(self) -> float:
        """The variance of one sample."""
        singles = [level for level in self.seen if len(level) == 1]
        spreads = [self.pooled(self.seen[level].spread) for level in singles]
        return float(np.average(spreads, weights=[self.seen[level].paths for level in singles])) if singles else 0.0

    @cached_property
    def bias(self) -> np.ndarray:
        """The expected b·bᵀ of the samplers."""
        expected = np.zeros((len(self.samplers),) * 2)
        own = slice(len(self.own))
        quick = slice(len(self.own), None)
        if not (pairs := self.measured.steps_up()):
            return expected
        steps = np.array([float(sampler.steps) for sampler in self.samplers])
        if self.is_stalled:
            expected[own, own] = stalled_bias_covariance(steps[own], 4 * self.pooled(self.seen[pairs[-1]].mean ** 2))
        else:
            family = self.measured.hierarchy.family
            prior = EULER if family is not None and family.is_continuous else ANY_SAMPLER
            expected[own, own] = bias_covariance(steps[own], self.contrasts(self.own)[0], prior)
        quick_pairs = [level for level in self.seen if len(level) == 2 and level[0].quick]
        if self.is_stalled or len(quick_pairs) < 2 or self._has_stalled(quick_pairs):
            # Nothing is known of them, so only a measured difference can link them to the user's sampler.
            largest = max(self.pooled(each.mean**2 + each.spread) for level, each in self.seen.items() if level[1:])
            expected[quick, quick] = 100 * (largest + self._tiny) * np.eye(len(self._quick))
            return expected
        expected[quick, quick] = bias_covariance(steps[quick], self.contrasts(self._quick)[0], SECOND_ORDER)
        # The two limits are taken to be as close as the user's sampler is to its own, unless that proves wrong.
        is_quick = np.array([float(sampler.quick) for sampler in self.samplers])
        offset = self.target_row @ expected @ self.target_row * np.outer(is_quick, is_quick)
        return with_offset(expected, offset, self.contrasts(self.samplers)[0])

    def contrasts(self, among: Sequence[Sampler]) -> tuple[Contrasts, np.ndarray]:
        """What was seen of the differences `among` some samplers: pooled, and as (differences, coordinates)."""
        levels = [level for level in self.seen if set(level) <= set(among)]
        variances = np.array([self.variance(self.seen[level]) for level in levels])
        mixing = np.eye(len(levels))
        is_single = np.array([len(level) == 1 for level in levels])
        if is_single.any():
            base = np.where(is_single, variances, np.inf).argmin()
            mixing[is_single, base] -= 1
            mixing = np.delete(mixing, base, 0)
        values = mixing @ np.stack([self.seen[level].mean for level in levels])
        rows = (mixing @ self.rows(levels))[:, [self.samplers.index(sampler) for sampler in among]]
        # A guard raises the noise with no scatter to show for it. Over many coordinates that would rule out a bias.
        guards = variances - [self.pooled(self._unguarded[level].variance) for level in levels]
        guards *= self._independent_coordinates > _MANY_INDEPENDENT
        scatter = (values * self.importance) @ values.T + (mixing * guards) @ mixing.T
        noise = (mixing * variances) @ mixing.T
        return Contrasts(rows, scatter, noise, self._independent_coordinates), values

    @cached_property
    def _independent_coordinates(self) -> float:
        """(Σ λ)² / Σ λ² over the eigenvalues λ of their covariance, from the products of different paths."""
        if (finest := self.measured.finest) is None:
            return 1.0
        centred = (finest - finest.mean(0)) * np.sqrt(self.importance)
        products = centred @ centred.T
        if not (size := np.diag(products).mean()):
            return 1.0
        across = np.square(products / size)[~np.eye(len(products), dtype=bool)].mean()
        return float(np.clip(1 / across, 1, min(finest.shape[1], _MOST_INDEPENDENT)))

    def _has_stalled(self, pairs: Sequence[Level]) -> bool:
        squares = np.array([self.pooled(self.seen[level].mean ** 2) for level in pairs])
        noise = np.array([self.pooled(self.seen[level].variance) for level in pairs])
        return has_stalled(squares, noise + self.measured.rounding(self.importance))

    def _least(self, goal: Goal) -> np.ndarray:
        """The smallest batch of each level. A difference is often skewed, which the fewest paths would hide."""
        roomy = 2 * LEAST_PATHS * self.costs <= goal.left(self.measured.spent) / 8
        return LEAST_PATHS * self.costs * (1 + (roomy & (self.measured.hierarchy.checked.num_conditions == 1)))

    def _trials(self, variances: np.ndarray) -> Iterator[BatchGain]:
        for level in self.used:
            number = self.levels.index(level)
            for batch in self.measured.batches[level]:
                gain = variances[number] / batch.paths / self.variance(batch)
                yield BatchGain(number, batch.paths / (batch.freedom + 1), gain, batch.freedom)

    def _precision(self, prices: CostModel, trials: Sequence[BatchGain]) -> np.ndarray:
        """As measured, steadied by what the prices predict, so that a variance that is low by luck draws no weight."""
        precision = np.zeros(len(self.levels))
        for trial in trials:
            gain = max(trial.group_paths, 1.0) ** prices.growth[trial.level]
            precision[trial.level] += trial.group_paths * (trial.freedom + 1) * gain / prices.variances[trial.level]
        for level, reading in self.used.items():
            number = self.levels.index(level)
            freedom = reading.freedom * self._independent_coordinates
            trust = freedom / (freedom + _GUESS_FREEDOM)
            precision[number] = precision[number] ** (1 - trust) / self.variance(reading) ** trust
        return precision

    def _path_variances(self) -> np.ndarray:
        found = {level: self.pooled(reading.spread) for level, reading in self.seen.items()}
        usual, most = _FALL if self.measured.hierarchy.checked.can_split else _FALL_WITHOUT_NOISE
        for kind in (self.own, self._quick):
            before: list[float] = []
            for coarse, fine in pairwise(kind):
                fall = np.clip(before[-2] / before[-1], 1, most) if len(before) > 1 else usual
                guess = before[-1] / fall if before else 2 * self.spread
                # A few paths often miss the rare ones that part.
                paths = self.seen[fine, coarse].paths if (fine, coarse) in self.seen else 0.0
                least = guess * _GUESS_PATHS / (_GUESS_PATHS + paths) if before or not paths else 0.0
                found[fine, coarse] = max(found.get((fine, coarse), 0.0), least)
                before.append(found[fine, coarse] + self._tiny)
        return np.array([found.get(level, self.spread) for level in self.levels]) + self._tiny

    def _best_chain(self, price: np.ndarray, least: np.ndarray, left: float) -> np.ndarray:
        """A single sampler and the differences that lead from it to the target. One that has begun is kept."""
        has_run = np.array([level in self.used for level in self.levels])
        chains = [np.array([float(level in chain) for level in self.levels]) for chain in self._chains(self.own[-1])]
        return min(chains, key=lambda c: (c @ (least * ~has_run) > left, -c @ has_run, c @ np.sqrt(price)))

    def _chains(self, end: Sampler) -> Iterator[list[Level]]:
        yield [(end,)]
        for level in self.levels:
            if level[0] == end and len(level) == 2:
                yield from ([level, *rest] for rest in self._chains(level[1]))


class Errors(NamedTuple):
    """Each has an entry for each coordinate. `freedom` has the degrees of freedom of `stderr`."""

    stderr: np.ndarray
    bias: np.ndarray
    freedom: np.ndarray

    def half_width(self, level: float = 0.95) -> np.ndarray:
        beyond = (1 - level) / 2
        freedom, places = np.unique(self.freedom.round(1), return_inverse=True)
        sampling = stats.t.isf(beyond, freedom)[places].reshape(self.stderr.shape) * self.stderr
        return np.hypot(sampling, stats.t.isf(beyond, _BIAS_FREEDOM) * self.bias)


class Assessment(NamedTuple):
    """`value` and `errors` are None until a single sampler has run."""

    pool: PooledLevels
    design: Design
    value: np.ndarray | None
    errors: Errors | None

    def excess(self, goal: Goal) -> np.ndarray:
        """Each coordinate's half-width over what is allowed."""
        assert self.value is not None and self.errors is not None
        half = self.errors.half_width()
        with np.errstate(divide="ignore"):
            return np.divide(half, goal.allowed(self.value), out=np.zeros_like(half), where=half > 0)


def assess(measured: Measurements, goal: Goal) -> Assessment:
    """With only a budget, the weights serve the sum of the squared errors. With a tolerance they serve the worst."""
    single = main_reading(measured.readings(with_pilot=True))
    mean = single.mean
    if goal.tolerance is None:
        return _assessed(measured, goal, np.full(len(mean), 1 / len(mean)))
    first = _assessed(measured, goal, _for_the_worst(goal, mean, np.sqrt(single.spread / single.paths)))
    if first.value is None or first.errors is None or len(mean) == 1:
        return first
    second = _assessed(measured, goal, _for_the_worst(goal, first.value, first.errors.half_width()))
    return min(first, second, key=lambda each: each.excess(goal).max())


def _for_the_worst(goal: Goal, value: np.ndarray, error: np.ndarray) -> np.ndarray:
    """An importance that measures errors in units of the tolerance, and dwells on the largest."""
    allowed = goal.allowed(np.maximum(np.abs(value), error))
    allowed = np.where(allowed > 0, allowed, allowed.max() or 1.0).clip(1e-120, 1e120)
    excess = error / allowed
    shares = (excess / excess.max()) ** 2 + 1e-6 if excess.any() else np.ones(len(excess))
    return shares / shares.sum() / allowed**2


def _assessed(measured: Measurements, goal: Goal, importance: np.ndarray) -> Assessment:
    pool = PooledLevels(measured, importance)
    caution = 1.0 if goal.tolerance is None else (stats.t.isf(0.025, _BIAS_FREEDOM) / stats.norm.isf(0.025)) ** 2
    design = pool.design(goal, caution)
    has_run = design.precision > 0
    if not (design.rows.sum(1) * has_run).any() or (design.chain is not None and design.chain[~has_run].any()):
        return Assessment(pool, design, None, None)
    weights = design.weights(design.precision)
    levels = [pool.levels[number] for number in np.flatnonzero(weights)]
    parts = list(zip(weights[weights != 0], (pool.reported[level] for level in levels), strict=True))
    # A measured variance that is lower than the steadied one may be so by luck.
    luck = (design.precision[weights != 0] * [pool.variance(pool.used[level]) for level in levels]).clip(max=1)
    variances = np.stack([weight**2 * reading.variance for weight, reading in parts]) / luck[:, None]
    variance = variances.sum(0)
    freedoms = np.array([reading.freedom for _, reading in parts])
    # Like Cochran and Cox, pool the degrees of freedom without adding them up. The stop favours variances that are low.
    shares = np.divide(variances, variance, out=np.full_like(variances, 1 / len(parts)), where=variance > 0)
    value = np.sum([weight * reading.mean for weight, reading in parts], 0)
    square = design.bias_square(weights) / caution
    bias = np.sqrt(square * _bias_shares(pool)) if square else np.zeros_like(value)
    if pool.target is None:
        bias = np.hypot(bias, measured.resolution * np.abs(value))
    return Assessment(pool, design, value, Errors(np.sqrt(variance), bias, 1 / (1 / freedoms @ shares)))


def _bias_shares(pool: PooledLevels) -> np.ndarray:
    """Each coordinate's squared bias over the pooled one: by how much it moves with the steps, and how steadily."""
    moves = [reading.mean**2 + reading.spread for level, reading in pool.seen.items() if len(level) == 2]
    shares = np.mean([move / (pool.pooled(move) or 1.0) for move in moves], 0)
    seen, values = pool.contrasts(pool.samplers)
    covariance = seen.rows @ pool.bias @ seen.rows.T + seen.noise
    unit = np.diag(covariance) ** -0.5
    scaled = unit[:, None] * values
    misfits = (scaled * np.linalg.solve(covariance * np.outer(unit, unit) + 1e-9 * np.eye(len(unit)), scaled)).sum(0)
    own = np.minimum(misfits, 1e4 * shares)
    return (_POOLED_FREEDOM * shares + own) / (_POOLED_FREEDOM + min(pool.pooled(own), 2 * len(values)))
