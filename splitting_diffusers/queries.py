"""What a distribution is judged by: random lower orthants {X ≤ x} for the CDF, and kernels for the MMD."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

_MAX_WIDTH = 512


class Query(NamedTuple):
    """The event that each of `coordinates` is at most its threshold. `mass` is the probability aimed at."""

    coordinates: Tensor
    thresholds: Tensor
    mass: float


def draw_queries(finals: Tensor, count: int, rng: np.random.Generator) -> list[Query]:
    """Queries with masses spread evenly over (0.05, 0.95), from the pilot's samples (paths, coordinates)."""
    paths, dimension = finals.shape
    ordered = finals.sort(dim=0).values.numpy()
    # Each coordinate shuts out at least one pilot path, so a far wider query would hold none of them.
    max_width = min(dimension, _MAX_WIDTH, 4 * paths)
    queries = []
    for mass in 0.05 + 0.9 * (np.arange(count) + 0.5) / count:
        coordinates = rng.choice(dimension, rng.integers(1, max_width + 1), replace=False)
        rank = mass ** rng.dirichlet(np.ones(len(coordinates))) * (paths - 1)
        below = np.minimum(rank.astype(int), paths - 2)
        low, high = ordered[below, coordinates], ordered[below + 1, coordinates]
        thresholds = torch.from_numpy(low + (rank - below) * (high - low)).to(finals.dtype)
        queries.append(Query(torch.from_numpy(coordinates), thresholds, float(mass)))
    return queries


# The bandwidths of the paper's multi-scale Gaussian kernel, as multiples of the median distance between samples.
KERNEL_SCALES = tuple(2.0**power for power in range(-4, 4))


def median_distance(points: Tensor, rng: np.random.Generator) -> float:
    """The median distance between distinct points, from at most 1,000 of them. It is 1 if all coincide."""
    distances = torch.pdist(points[torch.from_numpy(rng.permutation(len(points))[:1000])])
    return float(distances[distances > 0].median()) if distances.any() else 1.0
