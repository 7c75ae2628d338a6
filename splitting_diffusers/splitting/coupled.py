"""The profile for noise that is coupled by rank.

The paper's minimax guards the worst query under independent noise. A coupling cancels much of that variance, and
unevenly, so this profile is the Neyman allocation for a model of what is left:

    left_i = [v_i / (s_i + 0.02)^(1.3 κ) + w (1 − κ) m_i] · f_i^((1 − κ) / 2),    κ = min(1, √(2 / dimension)).

v is the average query's share of variance in each segment, and s its share still to come. m is the share of the
coordinates' own variance, and f their share so far.

In few dimensions, neighbours in rank are close and cancel each other until the queries turn sharp near the end, so
late variance counts for more. In many, particles cancel only while they all still look alike, and after that the
coordinates' own variance survives too. The constants are empirical, and the same for every model.
"""

import numpy as np

from .minimax import LEAST_GAIN, error_reduction, neyman_counts, normalised

_SHARPENING = 1.3
_SOFTENING = 0.02
# The wide kernels of the MMD already weigh the coordinates.
_COORDINATE_WEIGHT = {"ks": 4.5, "mmd": 2.0, "siblings": 2.0}
# This share of the variance is spread evenly over the cost, because a small pilot misses what little there is early.
_SHRINKAGE = 0.02


def coupled_profile(
    variance: np.ndarray, costs: np.ndarray, dimension: int = 2, spread: np.ndarray | None = None, objective: str = "ks"
) -> np.ndarray:
    """`variance` is (queries, segments), and `spread` (segments,) is the variance of the coordinates."""
    average = _shares(variance.mean(0))
    if not average.any() or _gain(average, costs) < LEAST_GAIN:
        return np.ones(len(costs))
    closeness = min(1.0, np.sqrt(2 / dimension))
    to_come = np.cumsum(average[::-1])[::-1] - average / 2
    left = average / (to_come + _SOFTENING) ** (_SHARPENING * closeness)
    if spread is not None and spread.any():
        own = _shares(spread)
        left += _COORDINATE_WEIGHT[objective] * (1 - closeness) * own
        left *= (np.cumsum(own) - own / 2) ** ((1 - closeness) / 2)
    return normalised(neyman_counts((1 - _SHRINKAGE) * _shares(left) + _SHRINKAGE * _shares(costs), costs))


def _gain(variance: np.ndarray, costs: np.ndarray) -> float:
    return error_reduction(variance[None], costs, normalised(neyman_counts(variance, costs)))


def _shares(values: np.ndarray) -> np.ndarray:
    return values / values.sum() if values.any() else values
