"""The value that the evidence gives, with its sampling error and its bias."""

from typing import NamedTuple

import numpy as np
from scipy import stats

from .design import Design
from .evidence import Evidence, main_reading
from .goal import Goal
from .pooling import Pool

# The size of the bias is itself uncertain, so it gets the wide tails of Student's law with this many degrees.
_BIAS_FREEDOM = 4
# How many differences the pooled bias counts for, against those of one coordinate.
_POOLED_FREEDOM = 2.0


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

    pool: Pool
    design: Design
    value: np.ndarray | None
    errors: Errors | None

    def excess(self, goal: Goal) -> np.ndarray:
        """Each coordinate's half-width over what is allowed."""
        assert self.value is not None and self.errors is not None
        half = self.errors.half_width()
        with np.errstate(divide="ignore"):
            return np.divide(half, goal.allowed(self.value), out=np.zeros_like(half), where=half > 0)


def assess(evidence: Evidence, goal: Goal) -> Assessment:
    """With only a budget, the weights serve the sum of the squared errors. With a tolerance they serve the worst."""
    single = main_reading(evidence.readings(with_survey=True))
    mean = single.mean
    if goal.tolerance is None:
        return _assessed(evidence, goal, np.full(len(mean), 1 / len(mean)))
    first = _assessed(evidence, goal, _for_the_worst(goal, mean, np.sqrt(single.spread / single.paths)))
    if first.value is None or first.errors is None or len(mean) == 1:
        return first
    second = _assessed(evidence, goal, _for_the_worst(goal, first.value, first.errors.half_width()))
    return min(first, second, key=lambda each: each.excess(goal).max())


def _for_the_worst(goal: Goal, value: np.ndarray, error: np.ndarray) -> np.ndarray:
    """An importance that measures errors in units of the tolerance, and dwells on the largest."""
    allowed = goal.allowed(np.maximum(np.abs(value), error))
    allowed = np.where(allowed > 0, allowed, allowed.max() or 1.0).clip(1e-120, 1e120)
    excess = error / allowed
    shares = (excess / excess.max()) ** 2 + 1e-6 if excess.any() else np.ones(len(excess))
    return shares / shares.sum() / allowed**2


def _assessed(evidence: Evidence, goal: Goal, importance: np.ndarray) -> Assessment:
    pool = Pool(evidence, importance)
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
    variance, freedoms = variances.sum(0), np.array([reading.freedom for _, reading in parts])
    # Like Cochran and Cox, pool the degrees of freedom without adding them up. The stop favours variances that are low.
    shares = np.divide(variances, variance, out=np.full_like(variances, 1 / len(parts)), where=variance > 0)
    value = np.sum([weight * reading.mean for weight, reading in parts], 0)
    square = design.bias_square(weights) / caution
    bias = np.sqrt(square * _bias_shares(pool)) if square else np.zeros_like(value)
    if pool.target is None:
        bias = np.hypot(bias, evidence.resolution * np.abs(value))
    return Assessment(pool, design, value, Errors(np.sqrt(variance), bias, 1 / (1 / freedoms @ shares)))


def _bias_shares(pool: Pool) -> np.ndarray:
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
