"""Where to split a diffusion model's paths, judged from its noise schedule alone.

Take a coordinate of the data to be normal with standard deviation s. At the noise level σ, the share of the variance
that is still to come is σ² / (σ² + s²) for its mean, and (2/π) arctan(σ / s) for the event "below the median". We
count the second twice, as a coupling cancels less of it. Diffusion models see data of about unit scale, whose mean
is settled by its broad features and whose CDF by its fine ones, so s is 1 for the first and less for the second.
"""

import math

import numpy as np

from ..pilot.splits import split_steps
from ..processes.checked import CheckedProcess
from .allocation import Allocation
from .dyadic import best_doublings

_BROAD, _FINE = 1.0, 0.4


def schedule_prior(checked: CheckedProcess, budget: int) -> Allocation | None:
    """One tree that suits a condition's `budget`. None if the process has no noise schedule."""
    known = None if checked.model is None else checked.model.noise_levels
    if known is None or not len(steps := split_steps("auto", checked)):
        return None
    levels, costs = np.array(known)[[0, *steps]], checked.segment_costs(steps)
    to_come = levels**2 / (levels**2 + _BROAD**2) + 4 / np.pi * np.arctan(levels / _FINE)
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
