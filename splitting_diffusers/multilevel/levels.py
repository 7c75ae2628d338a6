"""The levels of a multilevel estimate, and what has been measured of them.

A `Hierarchy` holds the samplers that may run: the user's at halved steps, and perhaps a solver of second order. A
*level* is one sampler's mean, or the difference between two on shared noise. A `Batch` asks for paths of a level, and
gives `LevelStatistics`, whose arrays have an entry for each coordinate of each condition. `Measurements` holds them
all.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import torch

from ..process.checked import CheckedProcess
from ..process.protocol import StepFamily

# The fewest paths in a batch.
LEAST_PATHS = 8
_FEWEST_STEPS = 3
_MOST_STEPS = 2**20
# Samples that draw together faster than this with one doubling of the steps were not sound before it.
_SUDDEN = 100.0
# How much further the user's own steps may lie from the pilot's finest than that lies from the next.
_FURTHER = 6.0
_ADDED, _ENOUGH = 2.0, 4.0
_MANY_PATHS = 300


class Sampler(NamedTuple):
    """The user's sampler at a step count or, if `quick`, the solver of second order."""

    steps: int
    quick: bool = False

    def __str__(self) -> str:
        return f"{self.steps:,} steps of second order" if self.quick else f"{self.steps:,} steps"


# One sampler stands for its mean. Two stand for the first one's mean less the second one's.
Level = tuple[Sampler, ...]


class Hierarchy:
    """The samplers that a run may use.

    Attributes:
        own: The sampler as the user set it up.
        target: The sampler whose law is wanted. None stands for the limit of ever more steps.
    """

    def __init__(self, checked: CheckedProcess, family: StepFamily | None, exact: bool) -> None:
        self.checked, self.family = checked, family
        self.own = Sampler(checked.num_steps if family is None else family.steps)
        self.target = None if family is not None and family.is_continuous and not exact else self.own
        self._made: dict[Sampler, CheckedProcess | None] = {self.own: checked}
        self._floors = {False: 0, True: 0}

    def usable(self, quick: bool = False, up_to: float = math.inf) -> list[Sampler]:
        """The usable samplers of one kind, coarsest first. Each has about twice the steps of the one before."""
        own, counts = self.own.steps, {self.own.steps}
        if self.family is not None:
            counts |= {count for k in range(own.bit_length()) if (count := round(own / 2**k)) >= _FEWEST_STEPS}
        if self.target is None:
            counts |= {own << k for k in range(_MOST_STEPS.bit_length()) if own << k <= _MOST_STEPS}
        if quick:
            counts = set() if self.family is None or self.family.quick is None else counts - {own}
        samplers = (Sampler(steps, quick) for steps in sorted(counts) if self._floors[quick] < steps <= up_to)
        return [sampler for sampler in samplers if sampler.steps > own or self._make(sampler) is not None]

    def drop(self, sampler: Sampler) -> None:
        """Give up `sampler`, and the coarser ones of its kind."""
        self._floors[sampler.quick] = max(self._floors[sampler.quick], sampler.steps)

    def has(self, level: Level) -> bool:
        return all(sampler.steps > self._floors[sampler.quick] for sampler in level)

    def process(self, sampler: Sampler) -> CheckedProcess:
        if (made := self._make(sampler)) is None:
            raise ValueError(f"This sampler cannot run with {sampler}.")
        return made

    def cost(self, level: Level) -> int:
        """Of one path for each condition."""
        own, steps = self.checked.path_cost, self.own.steps
        each = (own * s.steps // steps if s.steps > steps else self.process(s).path_cost for s in level)
        return sum(each) * self.checked.num_conditions

    def _make(self, sampler: Sampler) -> CheckedProcess | None:
        if sampler not in self._made:
            self._made[sampler] = self._new(sampler)
        return self._made[sampler]

    def _new(self, sampler: Sampler) -> CheckedProcess | None:
        make = None if self.family is None else self.family.quick if sampler.quick else self.family.own
        if make is None:
            return None
        try:
            with warnings.catch_warnings():
                # What is wrong with a count that the user did not choose shows in its bias.
                warnings.simplefilter("ignore")
                made = CheckedProcess(make(sampler.steps))
        except (ValueError, IndexError):
            return None
        own = self.checked
        is_alike = (made.shape, made.num_conditions) == (own.shape, own.num_conditions)
        return made if is_alike and (made.path_cost < own.path_cost or sampler.steps > self.own.steps) else None


class LevelStatistics(NamedTuple):
    """What is kept of one level's paths.

    Attributes:
        variance: That of `mean`, measured with `freedom` degrees of freedom.
        spread: The variance of a single path.
        zeros, ones: The shares of the paths whose value is exactly 0, and exactly 1.
        least, most: The extremes of any path.
        paths: The cost, in whole paths for each condition.
    """

    mean: np.ndarray
    variance: np.ndarray
    spread: np.ndarray
    zeros: np.ndarray
    ones: np.ndarray
    least: np.ndarray
    most: np.ndarray
    freedom: float
    paths: float


class RunningSums(NamedTuple):
    """Independent groups of one condition, taken together. `sums` weighs their means, variances, zeros and ones."""

    mass: float
    sums: np.ndarray
    least: np.ndarray
    most: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, weights: np.ndarray, mass: float) -> "RunningSums":
        mean = weights @ values
        moments = [mean, weights @ (values - mean) ** 2, weights @ (values == 0), weights @ (values == 1)]
        return cls(mass, mass * np.stack(moments), values.min(0), values.max(0))

    def plus(self, other: "RunningSums | None") -> "RunningSums":
        if other is None:
            return self
        least = np.minimum(self.least, other.least)
        most = np.maximum(self.most, other.most)
        return RunningSums(self.mass + other.mass, self.sums + other.sums, least, most)


def of_running_sums(totals: Iterable[tuple[int, RunningSums]], paths: float) -> LevelStatistics:
    """From independent totals, each with its condition."""
    by_condition = defaultdict(list)
    for condition, total in totals:
        by_condition[condition].append(total)
    rows, freedoms = [], []
    for _, own in sorted(by_condition.items()):
        masses = np.array([total.mass for total in own])
        weights = masses / masses.sum()
        moments = np.stack([total.sums / total.mass for total in own], 1)
        mean, within, zeros, ones = weights @ moments
        squares = (moments[0] - mean) ** 2
        least = np.min([total.least for total in own], 0)
        most = np.max([total.most for total in own], 0)
        variance = (weights**2 / (1 - weights)) @ squares
        rows.append([mean, variance, within + weights @ squares + variance, zeros, ones, least, most])
        freedoms.append(1 / (weights @ weights) - 1)
    mean, variance, spread, zeros, ones, least, most = np.concatenate(rows, 1)
    return LevelStatistics(mean, variance, spread, zeros, ones, least, most, min(freedoms), paths)


def of_paths(values: np.ndarray) -> LevelStatistics:
    """From independent paths, (paths, coordinates)."""
    count, spread = len(values), values.var(0, ddof=1)
    shares = (values == 0).mean(0), (values == 1).mean(0)
    return LevelStatistics(
        values.mean(0), spread / count, spread, *shares, values.min(0), values.max(0), count - 1, count
    )


def merged(readings: Sequence[LevelStatistics]) -> LevelStatistics:
    """Independent batches of one level. A larger one gains more from its couplings, and weighs more than its share."""
    if len(readings) == 1:
        return readings[0]
    paths = np.array([each.paths for each in readings])
    weights = paths**1.3 / (paths**1.3).sum()
    mean, variance, spread, zeros, ones, least, most = np.stack([each[:7] for each in readings], 1)
    freedom = 1 / (weights**2 / [each.freedom for each in readings]).sum()
    averages = weights @ mean, weights**2 @ variance, weights @ spread, weights @ zeros, weights @ ones
    return LevelStatistics(*averages, least.min(0), most.max(0), freedom, paths.sum())


class Batch(NamedTuple):
    """A batch of a level, or a pilot or a check, whose `samplers` run on shared noise, the finest first."""

    kind: Literal["level", "survey", "check"]
    samplers: Level
    nfe: int
    groups: int = 1


class PilotPaths(NamedTuple):
    """Independent paths of several samplers on shared noise.

    Attributes:
        values: (paths, samplers, coordinates of all conditions).
        gaps: (paths, samplers, samplers): the squared distances between the samples themselves.
        size: The mean squared length of the finest sampler's samples.
    """

    values: np.ndarray
    gaps: np.ndarray
    size: float


class BatchResult(NamedTuple):
    """`shape` is that of one value of the function, with the conditions first if there is a list of them."""

    result: LevelStatistics | PilotPaths
    shape: tuple[int, ...]
    nfe: int


def main_reading(readings: Mapping[Level, LevelStatistics]) -> LevelStatistics:
    """The statistics of the single sampler that has run the most paths."""
    return readings[max(readings, key=lambda level: (len(level) == 1, readings[level].paths))]


class Measurements:
    """Everything that a run has measured so far.

    Attributes:
        batches: The readings from which the value is made.
        from_pilot: The pilot's. They only guide the run, since they share their paths.
        finest: The values of the pilot's finest sampler, (paths, coordinates).
        is_misled: Whether the check found that coarse steps miss something.
        resolution: The relative error that rounding may leave in a value.
    """

    def __init__(self, hierarchy: Hierarchy) -> None:
        self.hierarchy = hierarchy
        self.batches: dict[Level, list[LevelStatistics]] = defaultdict(list)
        self.from_pilot: dict[Level, LevelStatistics] = {}
        self.finest: np.ndarray | None = None
        self.shape: tuple[int, ...] = ()
        self.spent = self.rounds = 0
        self.is_checked = self.is_misled = False
        self.resolution = (
            4 * torch.finfo(torch.float64 if hierarchy.checked.dtype == torch.float64 else torch.float32).eps
        )
        self._last_gap = np.inf

    def add(self, batch: Batch, outcome: BatchResult) -> None:
        self.shape, self.spent = outcome.shape, self.spent + outcome.nfe
        if isinstance(outcome.result, LevelStatistics):
            self.batches[batch.samplers].append(outcome.result)
        elif batch.kind == "survey":
            self._add_pilot(batch.samplers, outcome.result)
        else:
            self.is_checked = True
            # One path may part by chance, as at a choice between two modes. What coarse steps miss, they miss on all.
            self.is_misled = bool(outcome.result.gaps[:, 0, 1].min() > _FURTHER * self._last_gap)
            if self.is_misled:
                self.drop(Sampler(max(batch.samplers[1].steps, self.hierarchy.own.steps // 10)))
                self.drop(Sampler(self.hierarchy.own.steps, quick=True))

    def drop(self, sampler: Sampler) -> None:
        """Forget what came from `sampler`, and from the coarser ones of its kind."""
        self.hierarchy.drop(sampler)
        for readings in (self.batches, self.from_pilot):
            for level in [level for level in readings if not self.hierarchy.has(level)]:
                del readings[level]

    def readings(self, with_pilot: bool) -> dict[Level, LevelStatistics]:
        lists = {level: [*own] for level, own in self.batches.items()}
        for level, reading in self.from_pilot.items() if with_pilot else ():
            lists.setdefault(level, []).append(reading)
        return {level: merged(own) for level, own in sorted(lists.items())}

    def place_of(self, coordinate: int) -> str:
        """Such as " at [2, 0]", or nothing if the value is one number."""
        return f" at {list(map(int, np.unravel_index(coordinate, self.shape)))}" if self.shape else ""

    def rounding(self, importance: np.ndarray) -> float:
        """The pooled square of the differences that rounding alone may make."""
        return 0.0 if self.finest is None else self.resolution**2 * float(importance @ np.square(self.finest).mean(0))

    def steps_up(self) -> list[Level]:
        """The measured levels between the user's sampler at one count and at the next, coarsest first."""
        levels = {*self.batches, *self.from_pilot}
        return sorted(level for level in levels if len(level) == 2 and not level[1].quick)

    def _add_pilot(self, samplers: Level, paths: PilotPaths) -> None:
        place = {sampler: number for number, sampler in enumerate(samplers)}
        own, quick = ([each for each in sorted(samplers) if each.quick == kind] for kind in (False, True))
        pairs = [(fine, coarse) for kind in (own, quick) for coarse, fine in pairwise(kind)]
        self.finest = paths.values[:, 0]
        self.from_pilot = {(own[-1],): of_paths(self.finest)}
        for fine, coarse in pairs + [(own[-1], each) for each in quick]:
            self.from_pilot[fine, coarse] = of_paths(paths.values[:, place[fine]] - paths.values[:, place[coarse]])
        gaps = paths.gaps.mean(0)
        # Below the rounding of float32, gaps tell nothing.
        rounding = 1e-10 * paths.size
        for kind in (own, quick):
            between = [gaps[place[coarse], place[fine]] + rounding for coarse, fine in pairwise(kind)]
            for sampler, (gap, following) in zip(kind, pairwise(between), strict=False):
                if gap > _SUDDEN * following:
                    self.drop(sampler)
        self._last_gap = gaps[place[own[-1]], place[own[-2]]] + rounding


def guarded(
    readings: Mapping[Level, LevelStatistics], everything: Mapping[Level, LevelStatistics], shared_by: float = 1.0
) -> dict[Level, LevelStatistics]:
    """`readings` with variances that claim no more than was seen. `everything` includes them, and the pilot.

    A value that is nearly always 0 or 1, such as a class's indicator or the difference of two, may not have shown its
    variance yet. So it is credited with two more exceptions, as in Agresti and Coull's interval, for as long as it has
    few. A run that missed a long tail has both a low mean and a low variance. So a value that reaches further to one
    side than to the other is credited with two more paths that far out, for as long as the paths are few.

    For a sum over the coordinates, the credit is `shared_by` as many as are independent.
    """
    singles = [reading for level, reading in everything.items() if len(level) == 1]
    pairs = [reading for level, reading in everything.items() if len(level) == 2]
    is_binary = np.all([each.zeros + each.ones > 1 - 1e-9 for each in singles], 0) if singles else False
    jumps = {
        count: np.max([np.maximum(-each.least, each.most) for each in own], 0).clip(min=is_binary)
        for count, own in ((1, singles), (2, pairs))
        if own
    }

    def raised(level: Level, reading: LevelStatistics) -> LevelStatistics:
        ties = np.maximum(reading.zeros, reading.ones)
        added = _ADDED / shared_by * ties * np.exp(-reading.paths * (1 - ties) / _ENOUGH)
        unseen = added * jumps[len(level)] ** 2 / reading.paths
        lean = (reading.most + reading.least - 2 * reading.mean) * (reading.zeros + reading.ones < 1 - 1e-9)
        lopsided = _ADDED / shared_by * np.exp(-reading.paths / _MANY_PATHS) * lean**2 / reading.paths
        variance = reading.variance + (unseen + lopsided) / reading.paths
        return reading._replace(variance=variance, spread=reading.spread + unseen / 4)

    return {level: raised(level, reading) for level, reading in readings.items()}
