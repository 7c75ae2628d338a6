"""Allocations for runs that are too small for a pilot."""

import math

import numpy as np

from ..process.checked import CheckedProcess
from .allocation import Allocation
from .by_schedule import ToCome
from .dyadic import best_doublings
from .splits import split_steps


def schedule_prior(checked: CheckedProcess, guess: ToCome, budget: int) -> Allocation:
    """One tree that suits a condition's `budget`."""
    steps = split_steps("auto", checked)
    # The CDF counts twice, as a coupling cancels less of its variance.
    to_come, costs = (guess.mean + 2 * guess.cdf)[[0, *steps]], checked.segment_costs(steps)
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
    return Allocation(num_steps=checked.num_steps, split_steps=(), profile=(1.0,), fitted_for=checked.identity())


def _fewest_roots(paths: float, dimension: int) -> int:
    """So many pairs of roots that the coupling makes up for splits that prove useless.

    The worst case is many modes far apart in many dimensions, among which a path chooses in its first steps. There a
    coupled root is worth about 1.6 independent paths, and less in a small group. In few dimensions it is worth more.
    """
    worth = float(np.interp(paths, [8, 16, 64], [1.34, 1.6, 1.7])) * (1 + 0.4 * (dimension <= 8))
    return 2 * math.ceil(paths / worth / 2 - 1e-9)
