"""Stratifying the start noise along the direction in which the score rises (Étoré, Fort, Jourdain and Moulines, 2011).

For a unit vector d and independent standard normal z and u, the vector

    z + (√λ·u + (√(1 − λ) − 1)·d·z)·d

is standard normal too, and u decides the share λ of its variance along d. The line of u is cut into strata that reach
past the level. Each has one root, whose weight is the stratum's probability. So roots get far at no cost and with
unrelated noise, and the moves of the start have only the rest of the way to find. No choice of d can bias a run.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import torch
from scipy.special import ndtr, ndtri
from torch import Tensor

from ..basics.devices import to_device
from .resampling import normal_scores
from .tuning import Tuning


class Strata(NamedTuple):
    """A wave's roots: the `directions` d of those conditions that have one, each root's u, and λ."""

    directions: Mapping[int, np.ndarray]
    positions: np.ndarray
    share: float

    def apply(self, noise: Tensor, conditions: np.ndarray, roots: np.ndarray) -> Tensor:
        """To the `noise` z of particles with these `conditions`, which descend from these `roots`."""
        present, places = np.unique(conditions, return_inverse=True)
        table = np.stack([self.directions.get(each, np.zeros(noise[0].numel())) for each in present])
        d, u = (
            to_device(torch.from_numpy(each).to(noise.dtype), noise.device)
            for each in (table[places], self.positions[roots])
        )
        along = (noise.reshape(d.shape) * d).sum(1)
        shifts = math.sqrt(self.share) * u + (math.sqrt(1 - self.share) - 1) * along
        return noise + (shifts[:, None] * d).view(noise.shape)


def fit_direction(noise: np.ndarray, scores: np.ndarray, tuning: Tuning) -> np.ndarray | None:
    """d, by least squares of the normal scores on the `noise` (n, coordinates). None if that explains too little."""
    count, dimension = noise.shape
    z = normal_scores(scores, np.full(count, 1 / count))
    if count <= dimension + 1 or np.ptp(z) == 0:
        return None
    noise = noise - noise.mean(0)
    slopes = np.linalg.solve(noise.T @ noise, noise.T @ z)
    unexplained = np.var(z - noise @ slopes, ddof=dimension + 1) / z.var(ddof=1)
    return slopes / np.linalg.norm(slopes) if 1 - unexplained >= tuning.least_explained else None


def draw_strata(
    count: int, probability: float, stream: np.random.Generator, tuning: Tuning
) -> tuple[np.ndarray, np.ndarray]:
    """The u and the weight of `count` roots. The strata are even on each side of zero, out to the tail `probability`.

    The side on which the score falls gets a few, as another way into the tail may lie there.
    """
    below = 1 - tuning.rising_share
    furthest = -ndtri(min(probability, 0.1))
    borders = np.interp(np.arange(1, count) / count, [0, below, 1], [-furthest, 0, furthest])
    edges = np.concatenate([[-np.inf], borders, [np.inf]])
    # Floats are fine enough only near zero, so the upper strata are drawn as their mirror images.
    signs = np.where(edges[:-1] >= 0, -1, 1)
    ends = np.sort(ndtr(signs * np.stack([edges[:-1], edges[1:]])), axis=0)
    weights = ends[1] - ends[0]
    return signs * ndtri(ends[1] - stream.random(count) * weights), weights
