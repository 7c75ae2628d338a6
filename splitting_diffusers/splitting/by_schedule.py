"""What a diffusion model's noise schedule suggests of the variance, before any path has run.

Take a coordinate of the data to be normal with standard deviation s. At the noise level σ, the share of the variance
that is still to come is σ² / (σ² + s²) for its mean, and (2/π) arctan(σ / s) for the event "below the median".
Diffusion models see data of about unit scale, whose mean is settled by its broad features and whose CDF by its fine
ones. So s is 1 for the first, and less for the second.
"""

from typing import NamedTuple

import numpy as np

from ..process.checked import CheckedProcess

_BROAD, _FINE = 1.0, 0.4


class ToCome(NamedTuple):
    """The shares of the variance that are still to come before each step."""

    mean: np.ndarray
    cdf: np.ndarray


def guess_from_schedule(checked: CheckedProcess) -> ToCome | None:
    """None if the process has no noise schedule."""
    known = None if checked.model is None else checked.model.noise_levels
    if known is None:
        return None
    levels = np.array(known).clip(min=1e-6)
    return ToCome(levels**2 / (levels**2 + _BROAD**2), 2 / np.pi * np.arctan(levels / _FINE))
