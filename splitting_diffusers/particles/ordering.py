"""Putting a group's particles in order: by rank in each coordinate, or along a Hilbert curve.

Groups of unequal sizes are padded to one size, so that a device orders them all in the same few kernels.
"""

from collections.abc import Sequence
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics.devices import to_device

_TABLE_BITS = 16
MAX_DIMENSION = _TABLE_BITS // 2


class Padding(NamedTuple):
    """Group g has `sizes[g]` particles, which come first. `filler` (groups, n, 1) is True for the rows after them."""

    sizes: Sequence[int]
    filler: Tensor


class Layout(NamedTuple):
    """Without padding, group g has the rows from `starts[g]` up to `starts[g + 1]`, at most `largest` of them."""

    starts: np.ndarray
    largest: int

    @classmethod
    def of(cls, sizes: Sequence[int]) -> "Layout":
        return cls(np.array([0, *accumulate(sizes)], np.int64), max(sizes))


def group_mean(values: Tensor, padding: Padding | None) -> Tensor:
    """The mean (groups, 1, d) of each group's particles in `values` (groups, n, d)."""
    if padding is None:
        return values.mean(1, keepdim=True)
    return values.masked_fill(padding.filler, 0).sum(1, keepdim=True) / (~padding.filler).sum(1, keepdim=True)


def stable_order(keys: Tensor, padding: Padding | None) -> Tensor:
    """The permutations (groups, n, d) that sort `keys` within each group, with the filler last."""
    if padding is not None:
        # NaN would be sorted behind the filler, and its particle would get no draw.
        keys = keys.nan_to_num().masked_fill_(padding.filler, float("inf"))
    return keys.argsort(dim=1, stable=True)


def hilbert_order(points: Tensor, padding: Padding | None = None) -> Tensor:
    """For points (groups, n, d), the permutations (groups, n) that sort each group along the curve.

    A point x lies in the cell of the unit cube that holds sigmoid(1.4 (x − mean) / mean |x − mean|).
    """
    dimension = points.shape[-1]
    if dimension == 1:
        return stable_order(points, padding)[..., 0]
    bits = _TABLE_BITS // dimension
    centred = points - group_mean(points, padding)
    # The logistic function spreads a bell-shaped cloud evenly over the unit cube.
    unit = torch.sigmoid(centred * (1.4 / group_mean(centred.abs(), padding))).nan_to_num_(0.5)
    cells = (unit * 2**bits).long().clamp_(max=2**bits - 1)
    positions, strides = _tables(dimension, bits, points.device)
    along = positions[(cells * strides).sum(-1)]
    if padding is not None:
        along.masked_fill_(padding.filler[..., 0], len(positions))
    return along.argsort(dim=1, stable=True)


@cache
def _tables(dimension: int, bits: int, device: torch.device) -> tuple[Tensor, Tensor]:
    strides = 2 ** (bits * np.arange(dimension)[::-1])
    positions = curve_positions(dimension, bits)
    return to_device(torch.from_numpy(positions), device), to_device(torch.from_numpy(strides), device)


def curve_positions(dimension: int, bits: int) -> np.ndarray:
    """The position on the curve of each cell of a grid of side 2^bits, in row-major order (Skilling, 2004)."""
    x = np.indices((2**bits,) * dimension).reshape(dimension, -1)
    for level in range(bits - 1, 0, -1):
        lower = (1 << level) - 1
        for axis in range(dimension):
            upper_half = (x[axis] >> level) & 1 == 1
            exchanged = np.where(upper_half, 0, (x[0] ^ x[axis]) & lower)
            x[0] ^= np.where(upper_half, lower, exchanged)
            x[axis] ^= exchanged
    # The bits now spell the position's Gray code, level by level.
    position = np.zeros_like(x[0])
    for level in range(bits - 1, -1, -1):
        for axis in range(dimension):
            position = (position << 1) | ((position ^ (x[axis] >> level)) & 1)
    return position.astype(np.int32)


def matched_keys(keys: Tensor, width: int) -> Tensor:
    """Noise coordinate j is ranked by key coordinate j, starting over if the noise has more of them."""
    return keys if keys.shape[2] == width else keys[..., torch.arange(width, device=keys.device) % keys.shape[2]]
