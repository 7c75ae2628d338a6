"""Allocations for runs that are too small for a pilot: from the noise schedule, or with no splits."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import isotonic_regression

from ..process.checked import CheckedProcess
from .allocation import Allocation
from .planning import split_steps
from .tuning import Tuning


class ToCome(NamedTuple):
    """The shares of the variance that are still to come before each step."""

    mean: np.ndarray
    cdf: np.ndarray


def guess_from_schedule(checked: CheckedProcess, tuning: Tuning) -> ToCome | None:
    """What the noise schedule suggests of the variance, before any path has run. None if there is no schedule.

    Take a coordinate of the data to be normal with standard deviation s. At the noise level σ, the share of the
    variance that is still to come is σ² / (σ² + s²) for its mean, and (2/π) arctan(σ / s) for the event "below the
    median". Diffusion models see data of about unit scale, whose mean is settled by its broad features and whose CDF by
    its fine ones. So s is 1 for the first, and less for the second.
    """
    if checked.noise_levels is None:
        return None
    levels = checked.noise_levels.clip(1e-6, 1e100)
    return ToCome(levels**2 / (levels**2 + tuning.broad_scale**2), 2 / np.pi * np.arctan(levels / tuning.fine_scale))


def schedule_prior(checked: CheckedProcess, guess: ToCome, budget: int) -> Allocation:
    """One tree that suits a condition's `budget`."""
    steps = split_steps("auto", checked)
    # The CDF counts twice, as a coupling cancels less of its variance.
    to_come = (guess.mean + 2 * guess.cdf)[[0, *steps]]
    costs = checked.segment_costs(steps)
    roots = _fewest_roots(budget / checked.path_cost, checked.dimension)
    return Allocation(
        num_steps=checked.num_steps,
        split_steps=tuple(steps.tolist()),
        profile=tuple(best_doublings(-np.diff(to_come, append=0.0), costs, budget // roots).tolist()),
        costs=tuple(costs.tolist()),
        settings={"family": "schedule"},
        fitted_for=checked.identity(),
    )


def no_splits(checked: CheckedProcess) -> Allocation:
    """The allocation of whole paths."""
    return Allocation(num_steps=checked.num_steps, split_steps=(), profile=(1.0,), fitted_for=checked.identity())


def _fewest_roots(paths: float, dimension: int) -> int:
    """So many pairs of roots that the coupling makes up for splits that prove useless.

    The worst case is many modes far apart in many dimensions, among which a path chooses in its first steps. There a
    coupled root is worth about 1.6 independent paths, and less in a small group. In few dimensions it is worth more.
    """
    worth = float(np.interp(paths, [8, 16, 64], [1.34, 1.6, 1.7])) * (1.4 if dimension <= 8 else 1.0)
    return 2 * math.ceil(paths / worth / 2 - 1e-9)


def best_doublings(variance: np.ndarray, costs: np.ndarray, most_cost: float) -> np.ndarray:
    """A profile n of powers of two, from 1, with a small Σ v_i / n_i and with Σ c_i n_i ≤ `most_cost`.

    It keeps doubling the segment that gains most for its cost, among those that leave the profile nondecreasing.
    """
    density = isotonic_regression(variance / costs, weights=costs).x
    profile = np.ones(len(costs))
    while True:
        allowed = (np.append(profile[1:], np.inf) > profile) & (costs * profile <= most_cost - costs @ profile)
        gains = np.where(allowed, density / profile**2, 0)[1:]
        if not (gains > 0).any():
            return profile
        profile[1 + gains.argmax()] *= 2
