"""The importance function: each particle's chance to reach the tail, learned backwards from a pilot ensemble.

Let hₖ(y) be that chance for a particle whose *index*, such as its preview's score, is y at resampling time k. The next
stage adds the variance w²·vₖ² / c for a particle of weight w with c children, where vₖ² = Var(hₖ₊₁ | y). So the best c
is in proportion to w·vₖ (Aristoff and Zuckerman, 2020).

Write h = Φ(q). The pilot's particles have climbed from the bulk to the level, so all the way up they show how q
changes in one stage. A spline regression gives qₖ₊₁ | y ~ N(μ, σ²), where both depend on y. Then

    qₖ = μ / √(1 + σ²),    vₖ² = ∫ exp(−qₖ² / (1 + sin θ)) dθ / 2π  from 0 to arctan(σ² / √(1 + 2σ²)).

The second is the covariance of two normal indicators with the correlation σ² / (1 + σ²). Both are exact for a linear
Gaussian process. Elsewhere they need only one stage to be about normal, as it is on the way over a barrier.

The same is fitted for each decade of probability short of the level, and for one beyond it. So the whole exceedance
curve gets particles, and so does the inside of the tail.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from .resampling import normal_scores
from .tuning import Tuning

# A table has entries at these quantiles of the pilot's particles, and at these distances beyond them.
_QUANTILES = np.linspace(0, 1, 29)
_BEYOND = np.array([0.1, 0.25, 0.5, 1.0])
_ANGLES = (np.arange(6) + 0.5) / 6
_LARGEST_Q = 9.0
_STEEP = 1e3
# The normal scores of the probabilities 0.1, 0.01 and so on.
_DECADES = -ndtri(0.1 ** np.arange(1, 13))


class Population(NamedTuple):
    """A pilot's particles at the end of a stage: the `values` of their index, and their `parents` a stage before."""

    values: np.ndarray
    weights: np.ndarray
    parents: np.ndarray


@dataclass(frozen=True)
class ImportanceFunction:
    """For several levels: the tail's own, a tenth of that tail, and each decade of probability short of it.

    Attributes:
        indices: (times, entries): those of a table for each resampling time.
        log_deviations: (times, levels, entries): log v.
        demands: (times + 1, levels): S = Σ w·v / Σ w·h for each stage, times the root of the level's priority. With n
            particles at their best, a stage adds the relative variance S² / n.
        probability: (): the tail's, as the regressions give it.
    """

    indices: np.ndarray
    log_deviations: np.ndarray
    demands: np.ndarray
    probability: np.ndarray

    def shares(self, time: int, index: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Those that minimise the sum of the levels' relative variances, at resampling time number `time`.

        Each level's w·v is scaled to its demand here, as a pilot knows the shape of v far better than its scale.
        """
        logs = np.stack([np.interp(index, self.indices[time], row) for row in self.log_deviations[time]])
        each = weights * np.exp(logs)
        each /= each.sum(1, keepdims=True)
        shares = np.sqrt(self.demands[time + 1] ** 2 @ each**2)
        return shares / shares.sum()


def fit_importance(
    populations: Sequence[Population], level: float, may_split: np.ndarray, tuning: Tuning
) -> ImportanceFunction | None:
    """For the tail of the last population's index above `level`. None if that index is the same for all.

    A particle's children must bear all the variance until they `may_split` again, so v reaches that far.
    """
    last = populations[-1]
    if np.ptp(last.values) == 0:
        return None
    z = normal_scores(last.values, last.weights)
    # A level far beyond the pilot's reach is aimed at as if it were near.
    aim = min(float(_extended(np.array([level]), last.values, z)[0]), z.max() + 1)
    aims = np.array([aim, -ndtri(ndtr(-aim) / 10), *_DECADES[aim > _DECADES]])
    # At the end h is a step, so q is the limit of ever steeper lines.
    q = _STEEP * (z[:, None] - aims)
    indices, log_deviations, demands = [], [], []
    later, ancestors = q, last.parents
    for time, population in reversed(list(enumerate(populations[:-1]))):
        index = _finite(population.values)
        table, table_q, deviations = _regress(population._replace(values=index), ancestors, later, tuning)
        q = _looked_up(index, table, table_q)
        later, ancestors = (q, population.parents) if may_split[time] else (later, population.parents[ancestors])
        indices.append(table)
        log_deviations.append(np.log(deviations.T))
        demands.append(population.weights @ _looked_up(index, table, deviations) / (population.weights @ _chances(q)))
    probabilities = populations[0].weights @ _chances(q)
    weights = populations[0].weights
    demands.append(np.sqrt(len(weights) * weights**2 @ (_chances(q) / probabilities - 1) ** 2))
    priorities = np.append(1.0, np.full(len(aims) - 1, tuning.curve_priority))
    return ImportanceFunction(
        np.array(indices[::-1]),
        np.array(log_deviations[::-1]),
        np.array(demands[::-1]).clip(1e-6, tuning.most_demand) * np.sqrt(priorities),
        np.array(probabilities[0]),
    )


def weighted_quantile(population: Population, share: float) -> float:
    """The index with the weight `share` above it. Beyond the particles, it follows their trend in the normal score."""
    z = normal_scores(population.values, population.weights)
    return float(_extended(np.array([-ndtri(share)]), z, population.values)[0])


def _regress(
    population: Population, parents: np.ndarray, later: np.ndarray, tuning: Tuning
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A table of indices with their q and v, from the `later` q (children, levels) of the children of `parents`.

    The index alone is too flat a regressor in the bulk of a class probability, and its normal score on top of a
    barrier. So the spline is one of their sum, and the normal score has a term of its own.
    """
    index = population.values
    ordered = np.sort(index)
    table = ordered[np.round(_QUANTILES * (len(index) - 1)).astype(int)]
    table = np.append(table, table[-1] + _BEYOND * (table[-1] - table[len(table) // 4]))
    z = normal_scores(index, population.weights)
    # The rows of the children come first, and then those of the table.
    z = np.append(z[parents], _extended(table, index, z))
    regressor = _scaled(np.append(index[parents], table), len(parents)) + _scaled(z, len(parents))
    x = np.sort(regressor[: len(parents)])
    count = np.clip(len(x) // tuning.particles_per_knot, 1, tuning.most_knots)
    knots = x[len(x) * np.arange(count) // count]
    design, table_design = np.split(np.column_stack([_hinges(regressor, knots), z]), [len(x)])
    coefficients = np.linalg.lstsq(design, later, rcond=1e-3)[0]
    # Neighbours have opposite noise, so the fit takes up next to none of it, and loses no degrees of freedom.
    squares = (later - design @ coefficients) ** 2
    places = np.searchsorted(x, regressor) / len(x)
    bandwidth = max(tuning.bandwidth, tuning.least_neighbours / len(x))
    kernel = (1 - ((places[len(x) :, None] - places[: len(x)]) / bandwidth) ** 2).clip(min=1e-6)
    variances = kernel @ squares / kernel.sum(1, keepdims=True)
    means = table_design @ coefficients
    # Merging moves a particle to its neighbour, which adds variance even where the stage itself adds none.
    blurred = variances + (tuning.blur * later.std(0) / (z[: len(x)].std() or np.inf)) ** 2
    return table, means / np.sqrt(1 + variances), np.sqrt(_stage_variances(means / np.sqrt(1 + blurred), blurred))


def _chances(q: np.ndarray) -> np.ndarray:
    return ndtr(q.clip(min=-_LARGEST_Q))


def _looked_up(index: np.ndarray, table: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return np.column_stack([np.interp(index, table, column) for column in columns.T])


def _scaled(values: np.ndarray, count: int) -> np.ndarray:
    """So that the first `count` range from 0 to 1."""
    return (values - values[:count].min()) / (np.ptp(values[:count]) or np.inf)


def _hinges(x: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The basis of a linear spline."""
    return np.column_stack([np.ones(len(x)), x - knots[0], (x[:, None] - knots[1:]).clip(min=0)])


def _stage_variances(q: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """v², by the midpoint rule."""
    widest = np.arctan(variances / np.sqrt(1 + 2 * variances)).clip(min=1e-6)
    exponents = -(q.clip(-_LARGEST_Q, _LARGEST_Q)[..., None] ** 2) / (1 + np.sin(widest[..., None] * _ANGLES))
    return np.exp(exponents).mean(-1) * widest / (2 * np.pi)


def _extended(points: np.ndarray, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """The rising function through (x, y) at the `points`. It goes on with the slope of its upper quarter."""
    x, places = np.unique(x, return_index=True)
    y = y[places]
    middle = 3 * (len(x) - 1) // 4
    slope = (y[-1] - y[middle]) / (x[-1] - x[middle]) if len(x) > 1 else 0.0
    return np.interp(points, x, y) + slope * (points - x[-1]).clip(min=0)


def _finite(index: np.ndarray) -> np.ndarray:
    known = index[np.isfinite(index)]
    return index.clip(known.min(), known.max()) if len(known) else np.zeros(len(index))
