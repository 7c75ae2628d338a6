"""Random lower-orthant queries {X ≤ x}."""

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
