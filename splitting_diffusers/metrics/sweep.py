"""The compiled kernel of the exact two-dimensional KS distance."""

import numba
import numpy as np


@numba.njit(inline="always")
def _add(tree: np.ndarray, node: int, weight: float) -> None:
    """Add to a leaf. Each node holds the sum, the largest prefix sum and the smallest prefix sum below it."""
    total = tree[node, 0] + weight
    high = low = total
    tree[node, 0], tree[node, 1], tree[node, 2] = total, high, low
    while node > 1:
        left, right = node & ~1, node | 1
        node >>= 1
        before = tree[left, 0]
        tree[node, 0] = before + tree[right, 0]
        tree[node, 1] = max(tree[left, 1], before + tree[right, 1])
        tree[node, 2] = min(tree[left, 2], before + tree[right, 2])


@numba.njit
def largest_gap(
    x: np.ndarray,
    cells: np.ndarray,
    weights: np.ndarray,
    reference_x: np.ndarray,
    reference_cells: np.ndarray,
    reference_weights: np.ndarray,
    num_cells: int,
) -> float:
    """Sweep over x, with a segment tree over cells of y. Both samples are sorted by x.

    Between two of the sample's x values the difference of the CDFs only falls, so its extremes lie just before
    and exactly at those values.
    """
    size = 1
    while size < num_cells:
        size *= 2
    tree = np.zeros((2 * size, 4))
    gap, i, j = 0.0, 0, 0
    while True:
        edge = x[i] if i < len(x) else np.inf
        while j < len(reference_x) and reference_x[j] < edge:
            _add(tree, size + reference_cells[j], -reference_weights[j])
            j += 1
        gap = max(gap, -tree[1, 2])
        if i == len(x):
            return gap
        while j < len(reference_x) and reference_x[j] == edge:
            _add(tree, size + reference_cells[j], -reference_weights[j])
            j += 1
        while i < len(x) and x[i] == edge:
            _add(tree, size + cells[i], weights[i])
            i += 1
        gap = max(gap, tree[1, 1])
