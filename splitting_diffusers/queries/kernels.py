"""The bandwidths of the paper's multi-scale Gaussian kernel."""

import numpy as np
import torch
from torch import Tensor

# Multiples of the median distance between samples.
KERNEL_SCALES = tuple(2.0**power for power in range(-4, 4))


def median_distance(points: Tensor, rng: np.random.Generator) -> float:
    """The median distance between distinct points, from at most 1,000 of them. It is 1 if all coincide."""
    distances = torch.pdist(points[torch.from_numpy(rng.permutation(len(points))[:1000])])
    return float(distances[distances > 0].median()) if distances.any() else 1.0
