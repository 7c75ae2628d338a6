"""The OU oracle: the allocation for the Euler chain's exact variance table."""

from functools import cache

import numpy as np
from scipy.special import ndtr, ndtri
from scipy.stats import qmc

from splitting_diffusers import Allocation

from .models import ou_euler_law


def corners() -> np.ndarray:
    """A grid of orthants in standard units, (queries, 2). The last level leaves a coordinate free."""
    levels = np.append(ndtri(np.linspace(0.04, 0.96, 19)), np.inf)
    return np.stack(np.meshgrid(levels, levels), axis=-1).reshape(-1, 2)[:-1]


def bivariate_cdf(h: np.ndarray, k: np.ndarray, rho: float) -> np.ndarray:
    """Plackett's integral over the correlation, by Gauss-Legendre. It is accurate for a moderate `rho`."""
    h, k = h.clip(-9, 9), k.clip(-9, 9)
    total = ndtr(h) * ndtr(k)
    for node, weight in zip(*np.polynomial.legendre.leggauss(5), strict=True):
        r = rho * (node + 1) / 2
        total += weight * rho * np.exp((2 * r * h * k - h**2 - k**2) / (2 - 2 * r**2)) / (4 * np.pi * np.sqrt(1 - r**2))
    return total


def variance_table(steps: int, split_steps: list[int]) -> np.ndarray:
    """Differences of Q(k) = E[P(X_K ≤ x | X_k)²]. The outer mean is a quadrature over 2,048 Sobol points."""
    _, known = ou_euler_law(steps)

    def cdf(margins: np.ndarray, covariance: np.ndarray) -> np.ndarray:
        scaled = margins / np.sqrt(covariance[0, 0])
        return bivariate_cdf(scaled[..., 0], scaled[..., 1], covariance[0, 1] / covariance[0, 0])

    thresholds = corners() * np.sqrt(known[-1, 0, 0])
    normal = ndtri(qmc.Sobol(2, seed=0).random_base2(11))
    mass = cdf(thresholds, known[-1])
    to_come = [mass * (1 - mass)]
    for step in split_steps:
        u = cdf(thresholds[:, None] - normal @ np.linalg.cholesky(known[step]).T, known[-1] - known[step])
        to_come.append((u * (1 - u)).mean(1))
    return -np.diff(np.stack([*to_come, 0 * mass], axis=1)).clip(max=0)


@cache
def oracle_allocation(steps: int, splits: int) -> Allocation:
    split_steps = np.floor(np.arange(1, splits + 1) * steps / (splits + 1) + 0.5).astype(int).tolist()
    return Allocation.from_variance(variance_table(steps, split_steps), split_steps=split_steps, num_steps=steps)
