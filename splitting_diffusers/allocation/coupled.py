"""The profile for noise that is coupled by rank."""

import numpy as np

from .minimax import neyman_counts, normalised

POWER, FLOOR = 2.0, 0.02


def coupled_profile(variance: np.ndarray, costs: np.ndarray) -> np.ndarray:
    mean = variance.mean(0) / variance.mean(0).sum()
    to_come = np.cumsum(mean[::-1])[::-1] - mean / 2
    return normalised(neyman_counts(mean / (to_come + FLOOR) ** POWER, costs))
