"""The branching of a weighted ensemble: what a condition's pilot learns, and the resampling that follows it.

Most children go where the importance function wants them. Its index is the preview's score or, where that hides
something, the gauge. The others are spread evenly from the bulk to the level. They keep the whole exceedance curve
usable, and some always follow the score itself, so that a wrong function costs a bounded factor.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics.devices import joined
from ..particles.engine import Fork
from .gauge import Gauge, adds_to_score, fit_gauge, measure
from .importance import ImportanceFunction, Population, fit_importance, weighted_quantile
from .resampling import Ranking, even_shares, resample
from .stages import Stages
from .tail import Scorer, Tail, level_to_pass, share_of_tail
from .tuning import Tuning


class Importance(NamedTuple):
    """An importance `function` of the `gauge`, or else of the score. Without one, all children are spread evenly."""

    function: ImportanceFunction | None = None
    gauge: Gauge | None = None


@dataclass
class Ensemble:
    """One group's particles. It has `sizes` of them in its stages.

    Attributes:
        weights: They sum to one.
        roots: Which of the first particles each descends from.
        parents: Each one's place before the last resampling.
        populations, previews: What a pilot has seen at the end of each stage.
    """

    importance: Importance
    sizes: np.ndarray
    stream: np.random.Generator

    def __post_init__(self) -> None:
        self.weights = np.full(self.sizes[0], 1 / self.sizes[0])
        self.roots = self.parents = np.arange(self.sizes[0])
        self.populations: list[Population] = []
        self.previews: list[np.ndarray] = []


class Resampler:
    """The `Branching` that splits and merges each of the `ensembles` at the start of every stage."""

    def __init__(
        self, scorer: Scorer, stages: Stages, ensembles: Sequence[Ensemble], tuning: Tuning, is_pilot: bool = False
    ) -> None:
        self._scorer = scorer
        self._stages = stages
        self._ensembles = ensembles
        self._tuning = tuning
        self._is_pilot = is_pilot
        self._times = {step: time for time, step in enumerate(stages.times.tolist())}

    def __call__(self, step: int, state: Any) -> Fork | None:
        if (time := self._times.get(step)) is None:
            return None
        counts = [len(each.weights) for each in self._ensembles]
        previews, scores = self.read(self._stages.checked.previews(state, sum(counts)), self._scorer.of_previews)
        gauges = self._gauges(time, previews.split(counts))
        for number, ensemble in enumerate(self._ensembles):
            rankings = self._rankings(time, ensemble, scores[number], gauges.get(number))
            ensemble.parents, ensemble.weights = resample(
                ensemble.weights,
                rankings,
                ensemble.sizes[time + 1],
                ensemble.stream.random(),
                self._stages.may_split[time],
            )
            ensemble.roots = ensemble.roots[ensemble.parents]
        firsts = np.cumsum(counts) - counts
        parents = [first + each.parents for first, each in zip(firsts, self._ensembles, strict=True)]
        return Fork(np.concatenate(parents), np.array([len(each) for each in parents]))

    def read(self, parts: Iterator[Tensor], score: Callable[[Tensor], np.ndarray]) -> tuple[Tensor, list[np.ndarray]]:
        """The previews or samples, and each ensemble's scores. If they are too large for a gauge, zeros stand in."""
        checked = self._stages.checked
        is_small = checked.dimension <= max(self._tuning.gauge_dimension)

        def scored(part: Tensor) -> tuple[Tensor, np.ndarray]:
            return part if is_small else part.new_zeros(()), score(part)

        kept, found = zip(*map(scored, parts), strict=True)
        scores = np.concatenate(found)
        previews = joined(kept) if is_small else kept[0].expand(len(scores), *checked.shape)
        return previews, self._observe(previews, scores)

    def _observe(self, previews: Tensor, scores: np.ndarray) -> list[np.ndarray]:
        """Each ensemble's part of the `scores`. A pilot keeps them, and its previews too if they may give a gauge."""
        counts = [len(each.weights) for each in self._ensembles]
        parts = np.split(scores, np.cumsum(counts)[:-1])
        if self._is_pilot:
            for ensemble, own_scores, own_previews in zip(self._ensembles, parts, previews.split(counts), strict=True):
                ensemble.populations.append(Population(own_scores, ensemble.weights, ensemble.parents))
                if previews.is_floating_point() and previews[0].numel() <= max(self._tuning.gauge_dimension):
                    ensemble.previews.append(_points(own_previews))
        return parts

    def _gauges(self, time: int, previews: Sequence[Tensor]) -> dict[int, np.ndarray]:
        gauges = {number: gauge for number, each in enumerate(self._ensembles) if (gauge := each.importance.gauge)}
        if not gauges:
            return {}
        deviations = [gauge.deviations(time, _points(previews[number])) for number, gauge in gauges.items()]
        found = measure(list(gauges.values()), deviations, self._scorer.of_points(previews[0]), self._tuning)
        return dict(zip(gauges, found, strict=True))

    def _rankings(self, time: int, ensemble: Ensemble, scores: np.ndarray, gauges: np.ndarray | None) -> list[Ranking]:
        weights = ensemble.weights
        function = ensemble.importance.function
        probability = share_of_tail(self._scorer.tail)
        if probability is None:
            probability = weights[scores > level_to_pass(self._scorer.tail)].sum()
            probability = max(probability, least_probability(self._scorer.tail, function, self._tuning))
        # A little beyond the level, so that particles lie on both sides of it.
        probability = max(probability / 2, self._tuning.rarest)
        by_score = even_shares(scores, weights, probability)
        if function is None:
            return [Ranking(scores, by_score)]
        even = self._tuning.even_share
        if gauges is None:
            return [Ranking(scores, (1 - even) * function.shares(time, scores, weights) + even * by_score)]
        by_gauge = (1 - even) * function.shares(time, gauges, weights)
        by_gauge += even / 2 * even_shares(gauges, weights, probability)
        return [Ranking(gauges, by_gauge), Ranking(scores, even / 2 * by_score)]


def least_probability(tail: Tail, function: ImportanceFunction | None, tuning: Tuning) -> float:
    """How far to look until a particle passes the level. A pilot's `function` may be far too hopeful."""
    guess = share_of_tail(tail) or (float(function.probability) if function else 0.0)
    return max(guess / 100, tuning.rarest)


def has_reached_tail(pilot: Ensemble, importance: Importance, tail: Tail, tuning: Tuning) -> bool:
    """Whether a pilot has reached the tail, and by the index of the `importance` that it gave."""
    last = pilot.populations[-1]
    if importance.gauge is not None and pilot.importance.gauge is None:
        return False
    return bool((last.values > _level(last, tail, tuning)).sum() >= tuning.reached)


def _level(last: Population, tail: Tail, tuning: Tuning) -> float:
    level = level_to_pass(tail)
    return weighted_quantile(last, max(share_of_tail(tail) or 0, tuning.rarest)) if level is None else level


def learn_importance(pilot: Ensemble, scorer: Scorer, like: Tensor, stages: Stages, tuning: Tuning) -> Importance:
    """From a `pilot` that has observed its samples, which are `like` these."""
    populations = pilot.populations
    level = _level(populations[-1], scorer.tail, tuning)
    score = scorer.of_points(like)
    gauge = None
    if pilot.previews:
        gauge = fit_gauge(populations, pilot.previews, level, score, stages.is_prediction, tuning)
    if gauge and (pilot.importance.gauge or adds_to_score(gauge, populations, pilot.previews, score, tuning)):
        deviations = [gauge.deviations(time, each) for time, each in enumerate(pilot.previews)]
        indices = measure([gauge] * len(deviations), deviations, score, tuning)
        gauged = [each._replace(values=index) for each, index in zip(populations, indices, strict=True)]
        if function := fit_importance(gauged, 1.0, stages.may_split, tuning):
            return Importance(function, gauge)
    return Importance(fit_importance(populations, level, stages.may_split, tuning))


def _points(previews: Tensor) -> np.ndarray:
    return previews.flatten().view(len(previews), -1).cpu().to(torch.float64, copy=True).numpy()
