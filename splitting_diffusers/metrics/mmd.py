"""The paper's multi-scale maximum mean discrepancy, by orthogonal random Fourier features."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..basics.checks import whole_number
from ..basics.transfers import plain_cpu
from ..queries.kernels import KERNEL_SCALES, median_distance
from ..samples.conversion import doubles
from .inputs import points_and_weights

_ROWS_AT_ONCE = 2048


class MMD:
    """‖mean φ(samples) − mean φ(reference)‖, for one feature map φ that is drawn once from `seed`.

    Coordinates are standardised by the reference. The frequencies are shared equally among eight bandwidths.
    """

    @plain_cpu()
    def __init__(self, reference: Any, *, num_frequencies: int = 1024, seed: int = 0) -> None:
        if whole_number("num_frequencies", num_frequencies) % len(KERNEL_SCALES):
            raise ValueError(f"`num_frequencies` must be a multiple of {len(KERNEL_SCALES)}, got {num_frequencies}.")
        points, weights = points_and_weights(reference)
        points, rng = points.double(), np.random.default_rng(seed)
        # In units of the range, so that no square overflows or vanishes.
        span = points.amax(0) / 2 - points.amin(0) / 2
        self._mean = points[0] + weights @ (points - points[0])
        scale = span * (weights @ ((points - self._mean) / span).square()).sqrt()
        self._scale = torch.where(span > 0, scale, 1.0)
        median = median_distance((points - self._mean) / self._scale, rng)
        count = int(num_frequencies) // len(KERNEL_SCALES)
        blocks = [_orthogonal_normal(points.shape[1], count, rng) / (median * factor) for factor in KERNEL_SCALES]
        self._frequencies = torch.from_numpy(np.concatenate(blocks, axis=1))
        self._embedding = self._embed(points, weights)

    def __call__(self, samples: Any) -> float:
        return float((self._embed(*points_and_weights(samples, len(self._mean))) - self._embedding).norm())

    def features(self, values: Tensor) -> Tensor:
        """φ of each sample, (n, 2 · num_frequencies). Every row has length one."""
        points = doubles("values", values)
        phases = (points.reshape(len(points), -1) - self._mean) / self._scale @ self._frequencies
        if not phases.isfinite().all():
            raise ValueError("The samples hold NaN or infinity, or lie too far from the reference for float64.")
        return torch.cat([phases.cos(), phases.sin()], dim=1) / phases.shape[1] ** 0.5

    def _embed(self, points: Tensor, weights: Tensor) -> Tensor:
        chunks = zip(points.split(_ROWS_AT_ONCE), weights.split(_ROWS_AT_ONCE), strict=True)
        return torch.stack([share @ self.features(chunk) for chunk, share in chunks]).sum(0)


def _orthogonal_normal(dimension: int, count: int, rng: np.random.Generator) -> np.ndarray:
    """Standard normal columns (dimension, count), orthogonal within each block of `dimension`."""
    blocks = []
    for first in range(0, count, dimension):
        q, r = np.linalg.qr(rng.standard_normal((dimension, min(dimension, count - first))))
        blocks.append(q * np.sign(r.diagonal()))
    return np.concatenate(blocks, axis=1) * np.sqrt(rng.chisquare(dimension, count))
