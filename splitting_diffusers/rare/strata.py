"""Splitting and merging particles without changing their total weight: a weighted ensemble (Huber and Kim, 1996).

The particles are laid along the line from 0 to 1, the most promising first, each as long as its weight. The line is cut
into *strata*, which are very short near 0. Each stratum takes the particle at a uniform point within it, and gives
it the stratum's length as its new weight. So every particle keeps its weight on average, whatever the order and
the cuts are, and the weights always sum to one.

A place u on the line has the *depth* z = Φ⁻¹(1 − u), the normal score of its rank.
"""

import numpy as np
from scipy.special import log_ndtr, ndtr, ndtri

MOST_DEPTH = 8.0

_DEPTHS = np.linspace(MOST_DEPTH + 3, -4, 751)
_LOG_NORMAL = -(_DEPTHS**2) / 2
# The shares of the strata that go to the whole law, and to the depths between it and the tail. They keep every
# statistic usable, and catch the paths that reach the tail later than the guide expects.
_BULK, _BETWEEN = 0.08, 0.15
_CAUTIONS = ((0.5, 1.1), (0.5, 1.6))


def cuts(count: int, correlation: float, target: float) -> np.ndarray:
    """The `count` + 1 ends of strata that hold equal shares of the paths that will pass the depth `target`.

    If the depths now and at the end have the correlation ρ, those paths have a density in proportion to
    φ(z)·Φ((ρz − target) / √(1 − ρ²)).
    """
    spread = max(np.sqrt(1 - correlation**2), 0.02)
    margins = (correlation * _DEPTHS - target) / spread
    aimed = sum(share * _cumulative(_LOG_NORMAL + log_ndtr(margins / caution)) for share, caution in _CAUTIONS)
    centre = np.interp(0.5, aimed, _DEPTHS)
    between = _cumulative(-((_DEPTHS - _DEPTHS.clip(min(centre, 0), centre)) ** 2) / 2)
    shares = (1 - _BULK - _BETWEEN) * aimed + _BETWEEN * between + _BULK * ndtr(-_DEPTHS)
    inner = ndtr(-np.interp(np.arange(1, count) / count, shares, _DEPTHS))
    return np.concatenate([[0.0], inner, [1.0]])


def resample(weights: np.ndarray, ends: np.ndarray, offset: float) -> tuple[np.ndarray, np.ndarray]:
    """Each stratum's particle and its new weight. One uniform `offset` serves all strata, which moves the fewest."""
    lengths = np.diff(ends)
    chosen = np.searchsorted(np.cumsum(weights), ends[:-1] + offset * lengths, side="right")
    return chosen.clip(max=len(weights) - 1), lengths


def depths(weights: np.ndarray) -> np.ndarray:
    """The depth of the middle of each particle, for weights in their order on the line."""
    return -ndtri((np.cumsum(weights) - weights / 2).clip(max=1 - 1e-12))


def _cumulative(log_density: np.ndarray) -> np.ndarray:
    density = np.exp(log_density - log_density.max())
    return (np.cumsum(density) - density / 2) / density.sum()
