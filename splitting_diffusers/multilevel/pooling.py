"""From the evidence to a `Design`, with the coordinates pooled into one weighted sum of squares."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np

from .bias import ANY_SAMPLER, EULER, SECOND_ORDER, Contrasts, falling, has_stalled, not_falling, with_offset
from .design import Design
from .evidence import Evidence
from .goal import Goal
from .ladder import Level, Sampler
from .prices import Prices, Trial, fit_growth
from .readings import Reading
from .survey import LEAST_PATHS
from .variances import guarded

# How far beyond the finest measured count an SDE's levels are considered.
_REACH = 64
# The degrees of freedom and the paths that a predicted variance counts for, beside a measured one.
_GUESS_FREEDOM, _GUESS_PATHS = 8.0, 24.0
# By what factor the variance of a difference falls with each doubling of the steps, usually and at the most: with
# noise along the way, and without.
_FALL, _FALL_WITHOUT_NOISE = (2.0, 4.0), (8.0, 16.0)
# A survey of few paths overrates how many coordinates are independent.
_MANY_INDEPENDENT, _MOST_INDEPENDENT = 5, 12
_TINY = 1e-24


class Pool:
    """`importance` weighs the coordinates' squares.

    Attributes:
        seen: The readings with the survey's.
        used, reported: Those from which the value is made: for its weights, and for each coordinate's error.
        samplers, levels: All that may run.
    """

    def __init__(self, evidence: Evidence, importance: np.ndarray) -> None:
        self.evidence, self.importance, ladder = evidence, importance, evidence.ladder
        everything, pairs = evidence.readings(with_survey=True), evidence.steps_up()
        batches, independent = evidence.readings(with_survey=False), self._independent_coordinates
        self.seen, self.used = guarded(everything, everything, independent), guarded(batches, everything, independent)
        self.reported, self._unguarded = guarded(batches, everything), everything
        sizes = [self.pooled(each.mean**2 + each.spread) for each in self.seen.values()]
        self._tiny = _TINY * (min([size for size in sizes if size], default=0.0) or 1.0)
        self.is_stalled = self._has_stalled(pairs) and pairs[-1][0] != ladder.target
        self.target: Sampler | None = ladder.own
        self.own, self._quick = [ladder.own], list[Sampler]()
        if pairs:
            self.target = pairs[-1][0] if self.is_stalled and ladder.target is None else ladder.target
            self.own = ladder.rungs(up_to=_REACH * pairs[-1][0].steps if self.target is None else self.target.steps)
            quick = [sampler.steps for level in self.seen for sampler in level if sampler.quick]
            self._quick = ladder.rungs(quick=True, up_to=2.2 * max(quick, default=0))
        self.samplers = self.own + self._quick
        steps_up = [(fine, coarse) for kind in (self.own, self._quick) for coarse, fine in pairwise(kind)]
        for level in [level for level in self.seen if not set(level) <= set(self.samplers)]:
            del self.seen[level]
            self.used.pop(level, None)
        self.levels: list[Level] = sorted({*((sampler,) for sampler in self.samplers), *steps_up, *self.seen})

    def pooled(self, squares: np.ndarray) -> float:
        return float(self.importance @ squares)

    def variance(self, reading: Reading) -> float:
        return self.pooled(reading.variance) + self._tiny

    def design(self, goal: Goal, caution: float) -> Design:
        """`caution` multiplies the squared bias."""
        variances, least, left = self._path_variances(), self._least(goal), goal.left(self.evidence.spent)
        trials = list(self._trials(variances))
        growth = fit_growth(self.evidence.ladder.checked, [*map(len, self.levels)], trials)
        prices = Prices(variances, self.costs, growth, goal.groups)
        chain = None
        if goal.exact or len(self.levels) == 1:
            chain = self._best_chain(prices.at(min(left, 20 * self.evidence.spent) / 4), least, left)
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
        return np.array([float(self.evidence.ladder.cost(level)) for level in self.levels])

    @cached_property
    def spread(self) -> float:
        """The variance of one sample."""
        singles = [level for level in self.seen if len(level) == 1]
        spreads = [self.pooled(self.seen[level].spread) for level in singles]
        return float(np.average(spreads, weights=[self.seen[level].paths for level in singles])) if singles else 0.0

    @cached_property
    def bias(self) -> np.ndarray:
        """The expected b·bᵀ of the samplers."""
        expected, own, quick = np.zeros((len(self.samplers),) * 2), slice(len(self.own)), slice(len(self.own), None)
        if not (pairs := self.evidence.steps_up()):
            return expected
        steps = np.array([float(sampler.steps) for sampler in self.samplers])
        if self.is_stalled:
            expected[own, own] = not_falling(steps[own], 4 * self.pooled(self.seen[pairs[-1]].mean ** 2))
        else:
            family = self.evidence.ladder.family
            prior = EULER if family is not None and family.is_continuous else ANY_SAMPLER
            expected[own, own] = falling(steps[own], self.contrasts(self.own)[0], prior)
        quick_pairs = [level for level in self.seen if len(level) == 2 and level[0].quick]
        if self.is_stalled or len(quick_pairs) < 2 or self._has_stalled(quick_pairs):
            # Nothing is known of them, so only a measured difference can link them to the user's sampler.
            largest = max(self.pooled(each.mean**2 + each.spread) for level, each in self.seen.items() if level[1:])
            expected[quick, quick] = 100 * (largest + self._tiny) * np.eye(len(self._quick))
            return expected
        expected[quick, quick] = falling(steps[quick], self.contrasts(self._quick)[0], SECOND_ORDER)
        # The two limits are taken to be as close as the user's sampler is to its own, unless that proves wrong.
        is_quick = np.array([float(sampler.quick) for sampler in self.samplers])
        offset = self.target_row @ expected @ self.target_row * np.outer(is_quick, is_quick)
        return with_offset(expected, offset, self.contrasts(self.samplers)[0])

    def contrasts(self, among: Sequence[Sampler]) -> tuple[Contrasts, np.ndarray]:
        """What was seen of the differences `among` some samplers: pooled, and as (differences, coordinates)."""
        levels = [level for level in self.seen if set(level) <= set(among)]
        variances = np.array([self.variance(self.seen[level]) for level in levels])
        mixing, is_single = np.eye(len(levels)), np.array([len(level) == 1 for level in levels])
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
        if (finest := self.evidence.finest) is None:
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
        return has_stalled(squares, noise + self.evidence.rounding(self.importance))

    def _least(self, goal: Goal) -> np.ndarray:
        """The smallest batch of each level. A difference is often skewed, which the fewest paths would hide."""
        roomy = 2 * LEAST_PATHS * self.costs <= goal.left(self.evidence.spent) / 8
        return LEAST_PATHS * self.costs * (1 + (roomy & (self.evidence.ladder.checked.num_conditions == 1)))

    def _trials(self, variances: np.ndarray) -> Iterator[Trial]:
        for level in self.used:
            number = self.levels.index(level)
            for batch in self.evidence.batches[level]:
                gain = variances[number] / batch.paths / self.variance(batch)
                yield Trial(number, batch.paths / (batch.freedom + 1), gain, batch.freedom)

    def _precision(self, prices: Prices, trials: Sequence[Trial]) -> np.ndarray:
        """As measured, steadied by what the prices predict, so that a variance that is low by luck draws no weight."""
        precision = np.zeros(len(self.levels))
        for trial in trials:
            gain = max(trial.group_paths, 1.0) ** prices.growth[trial.level]
            precision[trial.level] += trial.group_paths * (trial.freedom + 1) * gain / prices.variances[trial.level]
        for level, reading in self.used.items():
            number, freedom = self.levels.index(level), reading.freedom * self._independent_coordinates
            trust = freedom / (freedom + _GUESS_FREEDOM)
            precision[number] = precision[number] ** (1 - trust) / self.variance(reading) ** trust
        return precision

    def _path_variances(self) -> np.ndarray:
        found = {level: self.pooled(reading.spread) for level, reading in self.seen.items()}
        usual, most = _FALL if self.evidence.ladder.checked.can_split else _FALL_WITHOUT_NOISE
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
