"""The importance function: what a preview tells of the final score, learned from a few whole paths."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import special, stats

# An estimate gives way to a steadier one that lies within this many of its standard errors.
_TRUST = 2.0
_PATHS_PER_COORDINATE = 8


@dataclass(frozen=True)
class ImportanceFunction:
    """A forecast of the final score that is linear in the regressors: a preview's score, and perhaps its coordinates.

    Attributes:
        steps: (k,): the steps before which the pilot looked. Others are interpolated.
        coefficients: (k, 1 + regressors): the forecast's constant, and its factor for each regressor.
        correlations: (k,): between the forecast and the final score. They never fall.
        spread: The final score's mean and standard deviation.
    """

    steps: np.ndarray
    coefficients: np.ndarray
    correlations: np.ndarray
    spread: np.ndarray

    def forecast(self, step: int, regressors: np.ndarray) -> np.ndarray:
        """For regressors (n, regressors). Where a preview has no score, the forecast is the lowest."""
        constant, *factors = (np.interp(step, self.steps, column) for column in self.coefficients.T)
        with np.errstate(all="ignore"):
            forecasts = constant + regressors @ np.array(factors)
        return np.where(np.isnan(forecasts), -np.inf, forecasts)

    def correlation(self, steps: np.ndarray | int) -> np.ndarray:
        return np.sqrt(np.interp(steps, self.steps, self.correlations**2))


def takes_coordinates(dimension: int, paths: int) -> bool:
    """Whether a pilot of `paths` can regress on a preview's coordinates as well as on its score."""
    return 1 < dimension <= min(paths // _PATHS_PER_COORDINATE, 64)


def fit_importance(
    steps: np.ndarray, regressors: np.ndarray, finals: np.ndarray, conditions: np.ndarray
) -> ImportanceFunction:
    """From the regressors (paths, k, regressors) before `steps`, and each path's final score and condition."""
    count, unit = len(finals), np.abs(finals - finals.mean()).max() or 1.0
    regressors = _finite(regressors)
    factors = np.stack([_direction(each, finals, unit) for each in regressors.swapaxes(0, 1)])
    raw = np.column_stack([np.einsum("nkc,kc->nk", regressors, factors), finals])
    centred = _within(raw / unit, conditions)
    correlations = _correlations(centred)
    deviations = centred.std(0)
    with np.errstate(all="ignore"):
        slopes = np.nan_to_num(correlations * deviations[-1] / deviations[:-1], posinf=0.0, neginf=0.0)
        # A denoiser's preview is close to a conditional mean, whose slope is 1.
        errors = np.sqrt((1 - correlations**2) / count) / np.abs(correlations)
        slopes = np.where(np.abs(slopes - 1) < _TRUST * errors * slopes, 1.0, slopes)
    constants = finals.mean() - slopes * raw[:, :-1].mean(0)
    never_falling = np.minimum.accumulate(np.abs(correlations)[::-1])[::-1]
    spread = np.array([finals.mean(), unit * deviations[-1]])
    return ImportanceFunction(steps, np.column_stack([constants, slopes[:, None] * factors]), never_falling, spread)


def _finite(regressors: np.ndarray) -> np.ndarray:
    known = np.ma.masked_invalid(regressors)
    return np.where(known.mask, np.where(regressors > 0, known.max(0).filled(0), known.min(0).filled(0)), regressors)


def _direction(regressors: np.ndarray, finals: np.ndarray, unit: float) -> np.ndarray:
    """The preview's score alone, unless its coordinates clearly add to it, as a velocity does to a position."""
    count, width = regressors.shape
    alone = np.eye(width)[0]
    if width == 1:
        return alone
    scales = np.where(np.ptp(regressors, axis=0) > 0, np.ptp(regressors, axis=0), 1.0)
    x, y = (regressors - regressors.mean(0)) / scales, (finals - finals.mean()) / unit
    fits = [np.linalg.lstsq(x[:, :used], y, rcond=1e-5)[0] for used in (1, width)]
    few, many = (np.square(y - x[:, : len(fit)] @ fit).sum() for fit in fits)
    by_chance = stats.beta.ppf(1e-4, (count - width - 1) / 2, (width - 1) / 2)
    return fits[1] / scales * unit if many < by_chance * few else alone


def _within(columns: np.ndarray, conditions: np.ndarray) -> np.ndarray:
    """Each path less the mean of its condition. A constant column gives exact zeros."""
    centred = np.empty_like(columns)
    for condition in np.unique(conditions):
        own = columns[conditions == condition]
        centred[conditions == condition] = (own - own[0]) - (own - own[0]).mean(0)
    return centred


def _correlations(columns: np.ndarray) -> np.ndarray:
    """Of each column with the last.

    For a Markov chain that is the product of the correlations of successive columns, which few paths measure far
    better than the correlation itself. The product is kept as far as the direct measurement allows.
    """
    count = len(columns)
    scores = special.ndtri((stats.rankdata(columns, axis=0) - 0.5) / count)
    values, ranks = _standardised(columns), _standardised(scores)
    # Outliers weaken the correlation of the values, and few paths that of the ranks.
    links = [
        max(values[:, i] @ values[:, j], ranks[:, i] @ ranks[:, j], key=abs)
        for i, j in pairwise(range(columns.shape[1]))
    ]
    chained = np.cumprod(links[::-1])[::-1]
    direct = np.arctanh((ranks[:, :-1].T @ ranks[:, -1]).clip(-1 + 1e-9, 1 - 1e-9))
    margin = _TRUST / np.sqrt(count - 3)
    return chained.clip(np.tanh(direct - margin), np.tanh(direct + 1.5 * margin))


def _standardised(columns: np.ndarray) -> np.ndarray:
    centred = (columns - columns[0]) - (columns - columns[0]).mean(0)
    lengths = np.linalg.norm(centred, axis=0)
    return centred / np.where(lengths > 0, lengths, 1.0)
