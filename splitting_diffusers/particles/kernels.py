"""Sorted and balanced pairs on a CPU, compiled by numba.

They give what `ordering` and `balancing` give with tensors, which suit an accelerator. A CPU would spend most of its
time there on passes through memory, or for a small batch on the calls themselves.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from .balancing import DIRECTIONS

# The coordinates that are worked on together, which fit the first cache.
_BLOCK = 128


def _compiled(function: Callable[..., Any]) -> Any:
    try:
        return numba.njit(function, cache=True, nogil=True)
    except RuntimeError:  # No folder can hold the cache.
        return numba.njit(function, nogil=True)


@_compiled
def order_by_counting(keys: np.ndarray) -> np.ndarray:
    """The stable order (groups, n, d) of each coordinate, for n ≤ 256. A key's rank is the count of those before it."""
    groups, count, width = keys.shape
    order = np.empty(keys.shape, np.uint8)
    block, ranks = np.empty((count, _BLOCK), keys.dtype), np.empty(_BLOCK, np.int32)
    for group in range(groups):
        for first in range(0, width, _BLOCK):
            size = min(_BLOCK, width - first)
            for i in range(count):
                row = keys[group, i, first : first + size]
                for j in range(size):
                    block[i, j] = row[j] if row[j] == row[j] else np.inf
            for i in range(count):
                ranks[:size] = 0
                for other in range(i):
                    for j in range(size):
                        ranks[j] += block[other, j] <= block[i, j]
                for other in range(i + 1, count):
                    for j in range(size):
                        ranks[j] += block[other, j] < block[i, j]
                for j in range(size):
                    order[group, ranks[j], first + j] = i
    return order


@_compiled
def hand_out(draws: np.ndarray, order: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """Pair p of the `order` (groups, n, width) gets ξ and −ξ, for the `draws` ξ (groups, pairs, width).

    The signs are first balanced along `positions` (groups, n, DIRECTIONS), unless those are empty.
    """
    groups, count, width = order.shape
    pairs = count // 2
    noise = np.empty(order.shape, draws.dtype)
    effects, signs = np.empty((pairs, DIRECTIONS), draws.dtype), np.ones(pairs, draws.dtype)
    for group in range(groups):
        for j in range(width):
            if positions.size:
                for p in range(pairs):
                    a, b, draw = order[group, 2 * p, j], order[group, 2 * p + 1, j], draws[group, p, j]
                    for k in range(DIRECTIONS):
                        effects[p, k] = (positions[group, a, k] - positions[group, b, k]) * draw
                _oppose(effects, signs)
            for p in range(pairs):
                draw = signs[p] * draws[group, p, j]
                noise[group, order[group, 2 * p, j], j] = draw
                noise[group, order[group, 2 * p + 1, j], j] = -draw
            if count % 2:
                noise[group, order[group, count - 1, j], j] = draws[group, pairs, j]
    return noise


@numba.njit(inline="always")
def _oppose(effects: np.ndarray, signs: np.ndarray) -> None:
    count, gap = len(signs), 1
    while gap < count:
        left = 0
        while left + gap < count:
            product = effects[left, 0] * effects[left + gap, 0]
            for k in range(1, DIRECTIONS):
                product += effects[left, k] * effects[left + gap, k]
            signs[left + gap] = 1 - 2 * (product > 0)
            turn = signs[left + gap]
            for k in range(DIRECTIONS):
                effects[left, k] += turn * effects[left + gap, k]
            left += 2 * gap
        gap *= 2
    # Each sum was turned as a whole. The last one that pair p joined began at p less its lowest binary digit.
    for p in range(1, count):
        signs[p] *= signs[p & (p - 1)]
