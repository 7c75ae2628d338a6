"""What the metrics accept: weighted samples, or a tensor or array of equally weighted ones."""

from typing import Any

from torch import Tensor

from ..samples.conversion import real
from ..samples.weighted import WeightedSamples


def points_and_weights(samples: Any, dimension: int | None = None) -> tuple[Tensor, Tensor]:
    """Points (n, d) and positive float64 weights (n,). `dimension` is that of the reference, if there is one yet."""
    weighted = samples if isinstance(samples, WeightedSamples) else WeightedSamples(samples)
    points = real("values", weighted.values).reshape(len(weighted), -1)
    if dimension is not None and points.shape[1] != dimension:
        raise ValueError(f"The samples have {points.shape[1]} coordinates, but the reference has {dimension}.")
    weights = weighted.weights
    if not weights.all():
        points, weights = points[weights > 0], weights[weights > 0]
    if not points.isfinite().all():
        raise ValueError("The samples hold NaN or infinity.")
    return points, weights
