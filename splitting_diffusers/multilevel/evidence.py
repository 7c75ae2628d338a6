"""Everything that a run has measured so far."""

from collections import defaultdict
from collections.abc import Mapping
from itertools import pairwise

import numpy as np
import torch

from .ladder import Ladder, Level, Sampler
from .orders import Order, Outcome, Paths
from .readings import Reading, merged, of_paths

# Samples that draw together faster than this with one doubling of the steps were not sound before it.
_SUDDEN = 100.0
# How much further the user's own steps may lie from the survey's finest than that lies from the next.
_FURTHER = 6.0


def main_reading(readings: Mapping[Level, Reading]) -> Reading:
    """That of the single sampler with the most paths."""
    return readings[max(readings, key=lambda level: (len(level) == 1, readings[level].paths))]


class Evidence:
    """
    Attributes:
        batches: The readings from which the value is made.
        surveyed: The survey's. They only guide the run, since they share their paths.
        finest: The values of the survey's finest sampler, (paths, coordinates).
        is_misled: Whether the check found that coarse steps miss something.
        resolution: The relative error that rounding may leave in a value.
    """

    def __init__(self, ladder: Ladder) -> None:
        self.ladder = ladder
        self.batches: dict[Level, list[Reading]] = defaultdict(list)
        self.surveyed: dict[Level, Reading] = {}
        self.finest: np.ndarray | None = None
        self.shape: tuple[int, ...] = ()
        self.spent = self.rounds = 0
        self.is_checked = self.is_misled = False
        self.resolution = 4 * torch.finfo(torch.float64 if ladder.checked.dtype == torch.float64 else torch.float32).eps
        self._last_gap = np.inf

    def add(self, order: Order, outcome: Outcome) -> None:
        self.shape, self.spent = outcome.shape, self.spent + outcome.nfe
        if isinstance(outcome.result, Reading):
            self.batches[order.samplers].append(outcome.result)
        elif order.kind == "survey":
            self._add_survey(order.samplers, outcome.result)
        else:
            self.is_checked = True
            # One path may part by chance, as at a choice between two modes. What coarse steps miss, they miss on all.
            self.is_misled = bool(outcome.result.gaps[:, 0, 1].min() > _FURTHER * self._last_gap)
            if self.is_misled:
                self.drop(Sampler(max(order.samplers[1].steps, self.ladder.own.steps // 10)))
                self.drop(Sampler(self.ladder.own.steps, quick=True))

    def drop(self, sampler: Sampler) -> None:
        """Forget what came from `sampler`, and from the coarser ones of its kind."""
        self.ladder.drop(sampler)
        for readings in (self.batches, self.surveyed):
            for level in [level for level in readings if not self.ladder.has(level)]:
                del readings[level]

    def readings(self, with_survey: bool) -> dict[Level, Reading]:
        lists = {level: [*own] for level, own in self.batches.items()}
        for level, reading in self.surveyed.items() if with_survey else ():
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
        levels = {*self.batches, *self.surveyed}
        return sorted(level for level in levels if len(level) == 2 and not level[1].quick)

    def _add_survey(self, samplers: Level, paths: Paths) -> None:
        place = {sampler: number for number, sampler in enumerate(samplers)}
        own, quick = ([each for each in sorted(samplers) if each.quick == kind] for kind in (False, True))
        pairs = [(fine, coarse) for kind in (own, quick) for coarse, fine in pairwise(kind)]
        self.finest = paths.values[:, 0]
        self.surveyed = {(own[-1],): of_paths(self.finest)}
        for fine, coarse in pairs + [(own[-1], each) for each in quick]:
            self.surveyed[fine, coarse] = of_paths(paths.values[:, place[fine]] - paths.values[:, place[coarse]])
        gaps = paths.gaps.mean(0)
        # Below the rounding of float32, gaps tell nothing.
        rounding = 1e-10 * paths.size
        for kind in (own, quick):
            between = [gaps[place[coarse], place[fine]] + rounding for coarse, fine in pairwise(kind)]
            for sampler, (gap, following) in zip(kind, pairwise(between), strict=False):
                if gap > _SUDDEN * following:
                    self.drop(sampler)
        self._last_gap = gaps[place[own[-1]], place[own[-2]]] + rounding
