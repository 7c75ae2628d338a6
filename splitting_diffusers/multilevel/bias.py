"""How the bias falls with the steps, learned from the differences that were measured.

With h = 1 / (steps + n₀), the bias of a sampler against the limit of ever more steps is taken to be

    b(h) = s₁·hᵖ·g₁(h) + s₂·h^(p + 1.5)·g₂(h).

The factors g are standard normal, with a correlation r between one step count and its double. The order p, the
steadiness r, the delay n₀ and the two sizes s are unknown, so a grid of them is weighed by Bayes' rule. The second,
quicker part keeps a rapid fall at coarse steps from hiding a slow one behind it. The delay lets a bias level off at the
coarsest steps, so that small differences there do not prove it small.

Everything here is pooled over the coordinates, as a weighted sum of squares.
"""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np


class Prior(NamedTuple):
    """Each order, and each delay in units of the coarsest count or a few steps, with its probability."""

    orders: Mapping[float, float]
    delays: Mapping[float, float]


ANY_SAMPLER = Prior({0.3: 0.01, 0.5: 0.07, 1.0: 0.72, 2.0: 0.2}, {0.0: 0.4, 1.5: 0.3, 4.0: 0.3})
# An SDE's bias does not level off at coarse steps: it blows up.
EULER = ANY_SAMPLER._replace(delays={0.0: 1.0})
# At a few steps, such a solver is still far from its order.
SECOND_ORDER = Prior({1.0: 0.4, 2.0: 0.6}, {0.0: 0.7, 1.0: 0.3})
_STEADINESS = {0.7: 0.4, 0.97: 0.6}
_QUICKER = 1.5
_FEW_STEPS = 4
# Sizes are tried at these multiples of the largest that each single measurement would suggest.
_SLOW_SIZES, _FAST_SIZES = 2.0 ** np.arange(-4.5, 4.6, 0.5), 2.0 ** np.arange(-4.5, 4.6, 1.5)
# Below that size the prior falls by this power, so that a bias is not taken to vanish just because noise hides it.
_CAUTION = 0.5
_OFFSETS = {1.0: 0.985, 8.0: 0.014, 64.0: 0.0001, 512.0: 1e-6}
# A difference has stopped falling if it is this share of the larger of the two before it.
_STALLED = 0.75


class Contrasts(NamedTuple):
    """Measured differences y ≈ rows·b between samplers.

    Attributes:
        scatter: y·yᵀ.
        noise: The covariance of the errors of y.
        independent: How many independent coordinates they amount to.
    """

    rows: np.ndarray
    scatter: np.ndarray
    noise: np.ndarray
    independent: float


def bias_covariance(steps: np.ndarray, seen: Contrasts, prior: Prior) -> np.ndarray:
    """The expected b·bᵀ of samplers with these `steps`."""
    models, priors = [], []
    for order, order_prior in prior.orders.items():
        fast = _shape(steps, order + _QUICKER, min(_STEADINESS))
        fasts = _largest(fast, seen) * _FAST_SIZES[:, None, None] ** 2 * fast
        for (steadiness, steadiness_prior), (delay, delay_prior) in product(_STEADINESS.items(), prior.delays.items()):
            slow = _shape(steps + delay * min(steps.min(), _FEW_STEPS), order, steadiness)
            slows = _largest(slow, seen) * _SLOW_SIZES[:, None, None] ** 2 * slow
            models.append((slows[:, None] + fasts).reshape(-1, *slow.shape))
            sizes = np.outer(_SLOW_SIZES.clip(max=1) ** _CAUTION, _FAST_SIZES.clip(max=1) ** _CAUTION)
            priors.append(order_prior * steadiness_prior * delay_prior * sizes.ravel())
    return _averaged(np.concatenate(models), np.concatenate(priors), seen)


def stalled_bias_covariance(steps: np.ndarray, size: float) -> np.ndarray:
    """b·bᵀ if each doubling of the steps moves the mean anew, by about the square root of `size`."""
    doublings = np.log2(steps.max() / steps)
    return size * np.minimum.outer(doublings, doublings)


def with_offset(known: np.ndarray, offset: np.ndarray, seen: Contrasts) -> np.ndarray:
    """`known` and as large a multiple of `offset` as the measurements call for, for limits that may differ."""
    sizes = np.array(list(_OFFSETS))[:, None, None]
    return _averaged(known + sizes**2 * offset, np.array(list(_OFFSETS.values())), seen)


def has_stalled(squares: np.ndarray, noise: np.ndarray) -> bool:
    """From the squares of the differences between successive counts, coarsest first, and their variances."""
    if len(squares) < 3:
        return False
    sizes = np.sqrt((squares - noise).clip(min=0))
    is_clear = squares[-1] > 9 * noise[-1]
    return bool(is_clear and sizes[-1] - np.sqrt(noise[-1]) > _STALLED * sizes[-3:-1].max())


def _shape(steps: np.ndarray, order: float, steadiness: float) -> np.ndarray:
    sizes, doublings = (steps.min() / steps) ** order, np.log2(steps)
    return np.outer(sizes, sizes) * steadiness ** np.abs(doublings[:, None] - doublings)


def _largest(shape: np.ndarray, seen: Contrasts) -> float:
    expected = np.einsum("ij,jk,ik->i", seen.rows, shape, seen.rows)
    return float((np.diag(seen.scatter + seen.noise) / expected).min())


def _averaged(models: np.ndarray, priors: np.ndarray, seen: Contrasts) -> np.ndarray:
    unit = np.diag(seen.scatter + seen.noise) ** -0.5
    rows, units = unit[:, None] * seen.rows, np.outer(unit, unit)
    covariances = rows @ models @ rows.T + seen.noise * units
    covariances += 1e-9 * covariances * np.eye(len(unit))
    misfits = np.linalg.solve(covariances, seen.scatter * units).trace(axis1=1, axis2=2)
    logs = np.log(priors) - seen.independent / 2 * (np.linalg.slogdet(covariances)[1] + misfits)
    posterior = np.exp(logs - logs.max())
    return np.tensordot(posterior / posterior.sum(), models, 1)
