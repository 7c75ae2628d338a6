"""Where to split a diffusion model's paths, judged from its noise schedule alone.

Take a coordinate of the data to be normal with standard deviation s. At the noise level σ, the variance that is still
to come for the event "below the median" is then proportional to

    W(σ) = arctan(σ / s),

and a segment adds the difference of W between its ends. The profile is the Neyman allocation for that. Diffusion
models see data of about unit scale. We take s well below it, because a coupling cancels the early variance best.
"""

import numpy as np

from ..pilot.splits import split_steps
from ..processes.checked import CheckedProcess
from .allocation import Allocation
from .minimax import flattened_profile, neyman_counts, normalised

_SCALE = 0.35


def schedule_prior(checked: CheckedProcess, most_cost: float) -> Allocation | None:
    """None if the process has no noise schedule. A tree costs at most `most_cost` whole paths."""
    levels = None if checked.model is None else checked.model.noise_levels
    if levels is None or not len(steps := split_steps("auto", checked)):
        return None
    to_come = np.arctan(np.array(levels)[[0, *steps]] / _SCALE)
    costs = checked.segment_costs(steps)
    counts = neyman_counts(-np.diff(to_come, append=0.0), costs)
    if not counts.any():
        return None
    return Allocation(
        num_steps=checked.num_steps,
        split_steps=tuple(steps.tolist()),
        profile=tuple(flattened_profile(normalised(counts), costs, most_cost * checked.path_cost).tolist()),
        costs=tuple(costs.tolist()),
        settings={"family": "schedule"},
        fitted_for=checked.identity(),
    )


def no_splits(checked: CheckedProcess) -> Allocation:
    return Allocation(num_steps=checked.num_steps, split_steps=(), profile=(1.0,), fitted_for=checked.identity())
