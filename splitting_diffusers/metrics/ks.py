"""The lower-orthant Kolmogorov-Smirnov distance, sup_x |F(x) − G(x)|."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..basics.checks import whole_number
from ..basics.transfers import plain_cpu
from ..queries.orthants import draw_queries
from ..samples.conversion import doubles
from .inputs import points_and_weights


class KS:
    """The exact distance to `reference` in one or two dimensions, in O((n + m) log n) for m reference points."""

    def __init__(self, reference: Any) -> None:
        points, weights = points_and_weights(reference)
        self._dimension = points.shape[1]
        if self._dimension > 2:
            raise ValueError(f"The exact KS takes one or two dimensions, got {self._dimension}. Use QueryKS or MMD.")
        self._x, y, self._weights = _sorted_by_x(points, weights)
        self._levels, self._level_of_point = np.unique(y, return_inverse=True)

    def __call__(self, samples: Any) -> float:
        from .sweep import largest_gap  # Importing numba is slow, and nothing else needs it.

        x, y, weights = _sorted_by_x(*points_and_weights(samples, self._dimension))
        levels, ranks = np.unique(y, return_inverse=True)
        # Cell 2k + 1 is the sample's k-th y value itself, and the even cells are the open gaps around those.
        edges = np.column_stack([np.searchsorted(self._levels, levels, side) for side in ("left", "right")])
        sizes = np.diff(edges.ravel(), prepend=0, append=len(self._levels))
        cells = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)[self._level_of_point]
        return float(largest_gap(x, 2 * ranks + 1, weights, self._x, cells, self._weights, len(sizes)))


def _sorted_by_x(points: Tensor, weights: Tensor) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    array = points.double().numpy()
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
        points, weights = points_and_weights(reference)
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
        self._masses = self._cdf(points, weights)

    def __call__(self, samples: Any) -> float:
        return float((self._cdf(*points_and_weights(samples, self._dimension)) - self._masses).abs().max())

    def _cdf(self, points: Tensor, weights: Tensor) -> Tensor:
        columns = points.T.contiguous()
        inside = ((columns[active] <= corner[:, None]).all(0) for active, corner in self._queries)
        return torch.stack([weights @ rows.double() for rows in inside])
