"""The gauge: an index that sees what a preview's own score hides.

The likeliest way for a path to reach a far tail is to go on as it has begun. So take a preview's deviation D from the
mean, carry it to the end by a linear forecast, and ask how far it must be stretched for the score to pass the level:

    gauge = 1 / min{κ : score(mean end + κ·D) > level}.

That is Minkowski's gauge of the safe set. It depends on the event alone, and not on how the score behaves short of it.
So it ranks the particles where the score is flat, it weighs several failure modes by their distance and not by their
slope, and through the forecast it counts a velocity towards a position. It costs calls of the score, but no NFE.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .importance import Population
from .resampling import normal_scores
from .tuning import Tuning

# Maps points (n, coordinates) to their signed scores.
Score = Callable[[np.ndarray], np.ndarray]
# Deviations are scaled to the size of those at the end, so a particle that is as rare as the tail has a gauge of 1.
_LARGEST = 2.0
# The leading tenth of the pilot's samples must still lie in the tail if they are stretched this far.
_FAR = 8.0


@dataclass(frozen=True)
class Gauge:
    """
    Attributes:
        means: (times + 1, d): of the previews at each resampling time, and of the samples.
        forecasts: (times + 1, d, d): carry a deviation to the end. Mere factors are (times + 1, 1, 1).
        level: (): the signed score to pass.
    """

    means: np.ndarray
    forecasts: np.ndarray
    level: np.ndarray

    def deviations(self, time: int, previews: np.ndarray) -> np.ndarray:
        return _carried(previews - self.means[time], self.forecasts[time])


def measure(
    gauges: Sequence[Gauge], deviations: Sequence[np.ndarray], score: Score, tuning: Tuning
) -> list[np.ndarray]:
    """The gauge of each of the `deviations`, by one bisection for all."""
    sizes = [len(each) for each in deviations]
    ends = np.repeat([gauge.means[-1] for gauge in gauges], sizes, axis=0)
    levels = np.repeat([gauge.level for gauge in gauges], sizes)
    joined = np.concatenate(deviations)
    found = np.zeros(len(joined))
    for width in _LARGEST / 2 ** np.arange(1, tuning.bisections + 1):
        found += width * (score(ends + joined / (found + width)[:, None]) > levels)
    return np.split(found, np.cumsum(sizes)[:-1])


def fit_gauge(
    populations: Sequence[Population],
    previews: Sequence[np.ndarray],
    level: float,
    score: Score,
    is_prediction: bool,
    tuning: Tuning,
) -> Gauge | None:
    """From a pilot ensemble with its `previews`, the last of which are its samples.

    None if it has too many coordinates, or if stretching carries a sample past the event.
    """
    dimension = previews[0].shape[1]
    has_ties = any(_has_ties(each.values, points) for each, points in zip(populations, previews, strict=True))
    if dimension > tuning.gauge_dimension[has_ties] or not all(np.isfinite(each).all() for each in previews):
        return None
    means = np.stack([each.weights @ points for each, points in zip(populations, previews, strict=True)])
    gauge = Gauge(means, _forecasts(populations, previews, means, is_prediction, tuning), np.array(level))
    finals = populations[-1].values
    leaders = previews[-1][(finals >= np.quantile(finals, 0.9)) & (finals > finals.min())]
    if len(leaders) and (score(means[-1] + _FAR * (leaders - means[-1])) > level).mean() < 0.9:
        return None
    return gauge


def adds_to_score(
    gauge: Gauge, populations: Sequence[Population], previews: Sequence[np.ndarray], score: Score, tuning: Tuning
) -> bool:
    """Whether the gauge orders a pilot's particles otherwise than their scores do."""
    times = np.unique(np.array([1, 2, 3]) * len(previews) // 4)
    found = measure([gauge] * len(times), [gauge.deviations(time, previews[time]) for time in times], score, tuning)
    differences = [_difference(populations[time], index) for time, index in zip(times, found, strict=True)]
    return max(differences) > tuning.gauge_difference


def _has_ties(index: np.ndarray, points: np.ndarray) -> bool:
    return len(np.unique(index)) < 0.8 * len(np.unique(points.sum(1)))


def _difference(population: Population, index: np.ndarray) -> float:
    """Between the upper normal scores by the score, and by `index` and then the score. Bulk and tail count alike."""
    weights = population.weights
    _, refined = np.unique(np.column_stack([index, population.values]), axis=0, return_inverse=True)
    before, after = (normal_scores(each, weights).clip(min=0) for each in (population.values, refined.ravel()))
    return float(np.sqrt((weights + 1 / len(weights)) / 2 @ (before - after) ** 2))


def _forecasts(
    populations: Sequence[Population],
    previews: Sequence[np.ndarray],
    means: np.ndarray,
    is_prediction: bool,
    tuning: Tuning,
) -> np.ndarray:
    """Products of the regressions over single stages, which few particles measure far better than the whole way."""
    weights = populations[-1].weights
    units = np.sqrt(weights @ (previews[-1] - means[-1]) ** 2)
    units[units == 0] = np.inf
    is_small = not is_prediction and means.shape[1] <= min(tuning.forecast_dimension, len(weights) // 4)
    transitions = _transitions(populations, previews, tuning) if is_small else [np.eye(1)] * (len(previews) - 1)
    forecasts = [np.eye(len(transitions[0]))]
    for time in reversed(range(len(previews) - 1)):
        forecast = transitions[time] @ forecasts[-1]
        squares = (_carried(previews[time] - means[time], forecast) / units) ** 2
        size = np.sqrt(populations[time].weights @ squares.sum(1) / max(np.isfinite(units).sum(), 1))
        forecasts.append(forecast / size if size > 0 else np.eye(len(forecast)))
    return np.stack(forecasts[::-1])


def _transitions(populations: Sequence[Population], previews: Sequence[np.ndarray], tuning: Tuning) -> list[np.ndarray]:
    """The regression of each stage's previews on those before it.

    A coordinate merely scales, as all do on average, unless the others explain more of it than chance would. That is
    judged over all stages together: one stage shows a slow turn poorly, and shrinking each would add up to a bias.
    """
    scalings, rests = [], []
    explained = by_chance = np.zeros(previews[0].shape[1])
    for earlier, after, children in zip(previews, previews[1:], populations[1:], strict=False):
        before = earlier[children.parents]
        units = np.hypot(before.std(0), after.std(0))
        units[units == 0] = 1.0
        x, y = ((each - each.mean(0)) / units for each in (before, after))
        factor = (x * y).sum() / max(np.square(x).sum(), 1e-12)
        rest, _, rank, _ = np.linalg.lstsq(x, y - factor * x, rcond=1e-4)
        explained = explained + np.square(x @ rest).sum(0)
        by_chance = by_chance + np.square(y - factor * x - x @ rest).sum(0) * rank / (len(x) - rank - 1)
        scalings.append(factor * np.eye(len(units)))
        rests.append(rest * units / units[:, None])
    is_clear = explained > tuning.forecast_evidence * by_chance
    return [scaling + is_clear * rest for scaling, rest in zip(scalings, rests, strict=True)]


def _carried(deviations: np.ndarray, forecast: np.ndarray) -> np.ndarray:
    return deviations * forecast[0, 0] if len(forecast) == 1 else deviations @ forecast
