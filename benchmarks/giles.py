"""Giles' multilevel method (2008, with the adaptive rule of his 2015 survey) for the Heston call, in plain NumPy.

Level l takes 2^(l + 2) Euler steps, with independent paths. A step of one path costs 1, as it does for us.
"""

import math

import numpy as np

from .closed_forms import KAPPA, RHO, THETA, XI

_COARSEST, _FIRST_PATHS = 4, 1000
# The share of the squared error that is left to the bias.
_FOR_BIAS = 0.25


def giles_call(rms_error: float, rng: np.random.Generator) -> tuple[float, int]:
    """The price, and what it cost."""
    values, wanted = [np.empty(0)] * 3, np.full(3, _FIRST_PATHS)
    while wanted.any():
        values = [np.append(own, _level(level, wanted[level], rng)) for level, own in enumerate(values)]
        means, variances = np.array([[abs(own.mean()), own.var()] for own in values]).T
        rates = [max(0.5, -np.polyfit(range(1, len(values)), np.log2(each[1:]), 1)[0]) for each in (means, variances)]
        counts = np.array([len(own) for own in values])
        wanted = _missing(variances, counts, rms_error)
        bias = max(means[-1], means[-2] / 2 ** rates[0]) / (2 ** rates[0] - 1)
        if (wanted <= 0.01 * counts).all() and bias > math.sqrt(_FOR_BIAS) * rms_error:
            wanted = _missing(np.append(variances, variances[-1] / 2 ** rates[1]), np.append(counts, 0), rms_error)
            values, wanted[-1] = [*values, np.empty(0)], max(wanted[-1], 2)
    return sum(own.mean() for own in values), int(sum(len(own) * _cost(level) for level, own in enumerate(values)))


def _cost(level: int) -> float:
    return (_COARSEST << level) * (1.5 if level else 1.0)


def _missing(variances: np.ndarray, counts: np.ndarray, rms_error: float) -> np.ndarray:
    costs = np.array([_cost(level) for level in range(len(counts))])
    best = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum() / ((1 - _FOR_BIAS) * rms_error**2)
    return (np.ceil(best).astype(int) - counts).clip(min=0)


def _level(level: int, paths: int, rng: np.random.Generator) -> np.ndarray:
    steps = _COARSEST << level
    fine, coarse = np.tile([[0.0], [THETA]], (2, 1, paths))
    for _ in range(steps // 2 if paths else 0):
        first, second = rng.standard_normal((2, 2, paths)) / math.sqrt(steps)
        fine = _step(_step(fine, first, 1 / steps), second, 1 / steps)
        coarse = _step(coarse, first + second, 2 / steps)
    payoffs = (np.exp([fine[0], coarse[0]]) - 1).clip(min=0)
    return payoffs[0] - payoffs[1] * (level > 0)


def _step(state: np.ndarray, increments: np.ndarray, length: float) -> np.ndarray:
    variance = state[1].clip(min=0)
    noise = [increments[0], XI * (RHO * increments[0] + math.sqrt(1 - RHO**2) * increments[1])]
    return state + np.stack([-variance / 2, KAPPA * (THETA - variance)]) * length + np.sqrt(variance) * noise
