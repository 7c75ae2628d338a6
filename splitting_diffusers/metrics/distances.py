"""Distances from a reference: the lower-orthant Kolmogorov-Smirnov distance, sup_x |F(x) − G(x)|, and the MMD.

Each takes weighted samples, or a tensor or array of equally weighted ones. The KS distances compare two dtypes in the
less precise one, so that a value which both sides repeat, such as a cap, stays one value.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..basics.arrays import as_stored, coarser, doubles, real
from ..basics.checks import whole_number
from ..basics.devices import plain_cpu
from ..queries import KERNEL_SCALES, draw_queries, median_distance
from ..samples.weighted import WeightedSamples

_ROWS_AT_ONCE = 2048


def _points_and_weights(samples: Any, dimension: int | None = None) -> tuple[Tensor, Tensor]:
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


class KS:
    """The exact distance to `reference` in one or two dimensions, in O((n + m) log n) for m reference points."""

    def __init__(self, reference: Any) -> None:
        points, weights = _points_and_weights(reference)
        self._dimension = points.shape[1]
        if self._dimension > 2:
            raise ValueError(f"The exact KS takes one or two dimensions, got {self._dimension}. Use QueryKS or MMD.")
        self._reference = points.clone(), weights.clone()
        self._sorted: dict[torch.dtype, tuple[np.ndarray, ...]] = {}

    def __call__(self, samples: Any) -> float:
        from .sweep import largest_gap  # Importing numba is slow.

        points, own_weights = _points_and_weights(samples, self._dimension)
        dtype = coarser(points.dtype, self._reference[0].dtype)
        if dtype not in self._sorted:
            x, y, weights = _sorted_by_x(*self._reference, dtype)
            self._sorted[dtype] = (x, weights, *np.unique(y, return_inverse=True))
        reference_x, reference_weights, reference_levels, level_of_point = self._sorted[dtype]
        x, y, weights = _sorted_by_x(points, own_weights, dtype)
        levels, ranks = np.unique(y, return_inverse=True)
        # Cell 2k + 1 is the sample's k-th y value itself, and the even cells are the open gaps around those.
        edges = np.column_stack([np.searchsorted(reference_levels, levels, side) for side in ("left", "right")])
        sizes = np.diff(edges.ravel(), prepend=0, append=len(reference_levels))
        cells = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)[level_of_point]
        return float(largest_gap(x, 2 * ranks + 1, weights, reference_x, cells, reference_weights, len(sizes)))


def _sorted_by_x(points: Tensor, weights: Tensor, dtype: torch.dtype) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    array = as_stored(points, dtype).numpy()
    order = array[:, 0].argsort()
    return array[order, 0], array[order, 1] if array.shape[1] == 2 else np.zeros(len(order)), weights.numpy()[order]


class QueryKS:
    """The largest gap over a set of orthants, in any dimension. It is a lower bound on the exact distance.

    Args:
        queries: The orthants' corners, (queries, dimension), with infinity for a free coordinate. Or how many
            to draw from the reference, in the way that the pilot does.
        seed: Fixes the drawn queries.
    """

    @plain_cpu()
    def __init__(self, reference: Any, queries: Any = 1024, *, seed: int = 0) -> None:
        points, weights = _points_and_weights(reference)
        self._dimension = points.shape[1]
        corners = doubles("queries", queries)
        if corners.ndim == 0:
            drawn = draw_queries(points.double(), whole_number("queries", queries), np.random.default_rng(seed))
            self._queries = [(query.coordinates, query.thresholds) for query in drawn]
        else:
            if not corners.numel() or corners[0].numel() != self._dimension or corners.isnan().any():
                raise ValueError(f"`queries` must have shape (queries, {self._dimension}) and hold no NaN.")
            rows = corners.reshape(len(corners), -1)
            self._queries = [((row < torch.inf).nonzero()[:, 0], row[row < torch.inf]) for row in rows]
        self._reference = points.clone(), weights.clone()
        self._masses: dict[torch.dtype, Tensor] = {}

    @plain_cpu()
    def __call__(self, samples: Any) -> float:
        points, weights = _points_and_weights(samples, self._dimension)
        dtype = coarser(points.dtype, self._reference[0].dtype)
        if dtype not in self._masses:
            self._masses[dtype] = self._cdf(*self._reference, dtype)
        return float((self._cdf(points, weights, dtype) - self._masses[dtype]).abs().max())

    def _cdf(self, points: Tensor, weights: Tensor, dtype: torch.dtype) -> Tensor:
        columns = as_stored(points.T, dtype).contiguous()
        inside = ((columns[active] <= as_stored(corner, dtype)[:, None]).all(0) for active, corner in self._queries)
        return torch.stack([weights @ rows.double() for rows in inside])


class MMD:
    """‖mean φ(samples) − mean φ(reference)‖, for one feature map φ that is drawn once from `seed`.

    This is the paper's multi-scale maximum mean discrepancy, by orthogonal random Fourier features. Coordinates
    are standardised by the reference. The frequencies are shared equally among eight bandwidths.
    """

    @plain_cpu()
    def __init__(self, reference: Any, *, num_frequencies: int = 1024, seed: int = 0) -> None:
        if whole_number("num_frequencies", num_frequencies) % len(KERNEL_SCALES):
            raise ValueError(f"`num_frequencies` must be a multiple of {len(KERNEL_SCALES)}, got {num_frequencies}.")
        points, weights = _points_and_weights(reference)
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
        return float((self._embed(*_points_and_weights(samples, len(self._mean))) - self._embedding).norm())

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
