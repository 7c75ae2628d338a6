"""Signs for pairs of particles, chosen so that what one pair fails to cancel, another does.

A pair (a, b) that gets ξ and −ξ in one coordinate still moves the estimate by ξ times the difference of its two
sensitivities. That difference is taken to be linear in the particles' positions z along the group's main directions.
So for each coordinate, the signs s of its pairs are chosen to make this small:

    ‖ Σ_p s_p e_p ‖,  where  e_p = ξ_p (z_a(p) − z_b(p))  is the *effect* of pair p.
"""

import math
from functools import cache

import numpy as np
import torch
from torch import Tensor

from ..basics.devices import to_device, without_autocast
from ..basics.memory import blocks
from .ordering import Padding, group_mean

DIRECTIONS = 8
# The positions come from at most this many coordinates, which show the distances between particles well enough.
_MOST_COORDINATES = 2**14
_DRAWS_AT_ONCE = 2**25
# On a GPU, a direction with less than this share of the variance counts for less than its length.
_LEAST_SHARE = 1e-3


def main_positions(keys: Tensor, padding: Padding | None = None) -> Tensor:
    """For keys (groups, n, d), positions (directions, groups, n) along roughly the leading principal axes.

    With X a group's centred keys and Ω a fixed Gaussian matrix, they are X·Q for an orthonormal basis Q of XᵀX·Ω.
    """
    keys = keys[..., _coordinates_on(keys.shape[2], keys.device)]
    centred = keys - group_mean(keys, padding)
    if padding is not None:
        centred.masked_fill_(padding.filler, 0)
    centred /= torch.linalg.vector_norm(centred, math.inf, dim=(1, 2), keepdim=True).clamp_(min=1e-30)
    with without_autocast(keys.device):
        axes = torch.bmm(centred.mT, centred @ _start_axes_on(keys.shape[2], keys.dtype, keys.device))
        axes = torch.linalg.qr(axes).Q if axes.is_cpu else orthonormalised(axes)
        return torch.bmm(centred, axes).permute(2, 0, 1).contiguous()


def orthonormalised(axes: Tensor) -> Tensor:
    """An orthonormal basis of each matrix's columns, by products alone: MPS has no QR, and CUDA's takes no batches.

    While the singular values lie in [l, 1], the Newton-Schulz step A ← (3αA − α³AAᵀA) / 2 with α² = 3 / (1 + l + l²)
    raises l up to 2.6-fold and keeps the singular vectors.
    """
    axes = axes / torch.linalg.vector_norm(axes, dim=(1, 2), keepdim=True).clamp_(min=1e-30)
    least = _LEAST_SHARE
    while least < 0.99:
        scale = math.sqrt(3 / (1 + least + least**2))
        axes = torch.baddbmm(axes, axes, torch.bmm(axes.mT, axes), beta=1.5 * scale, alpha=-0.5 * scale**3)
        least = 1.5 * scale * least - 0.5 * (scale * least) ** 3
    return axes


def balance(draws: Tensor, order: Tensor, positions: Tensor, padding: Padding | None = None) -> None:
    """Turn some signs of `draws` (groups, pairs, width). Pair p holds the particles order[2p] and order[2p + 1].

    Negating all the draws of a coordinate negates its result, and no size changes. So each result is still
    standard normal, and the coordinates are still independent.
    """
    groups, pairs, width = draws.shape
    # Pairs come first, so that every operation runs along many groups and coordinates at a stretch.
    by_pair = draws.transpose(0, 1)
    members = order[:, : 2 * pairs].unflatten(1, (pairs, 2)).permute(2, 1, 0, 3)
    broken = None if padding is None else padding.filler[:, 1::2].transpose(0, 1)
    offsets = torch.arange(0, groups * order.shape[1], order.shape[1], device=order.device)[:, None]
    table = positions.flatten(1)
    for some, part in blocks(groups, width, max(1, _DRAWS_AT_ONCE // pairs)):
        own = by_pair[:, some, part]
        rows = torch.add(members[:, :, some, part], offsets[some], out=order.new_empty(2, *own.shape))
        first, second = rows.view(2, -1)
        effects = table.index_select(1, first).sub_(table.index_select(1, second)).view(-1, *own.shape).mul_(own)
        if broken is None:
            own.mul_(_opposing_signs(effects))
        else:
            own.mul_(_opposing_signs(effects.masked_fill_(broken[:, some], 0)).masked_fill_(broken[:, some], 1))


def _opposing_signs(effects: Tensor) -> Tensor:
    """Signs (n, ...) that make the sum of `effects` (directions, n, ...) over n small.

    Neighbours u and v are turned against each other and added, u ← u − sign(u·v)·v, and then the sums are treated
    in the same way. Each sum overwrites the first of its terms.
    """
    count, signs = effects.shape[1], effects.new_ones(effects.shape[1:])
    levels = []
    for gap in (1 << level for level in range((count - 1).bit_length())):
        left, right = slice(0, count - gap, 2 * gap), slice(gap, count, 2 * gap)
        first, second = effects[:, left], effects[:, right]
        turn = signs[right].sub_((first * second).sum(0).gt_(0), alpha=2)
        if 2 * gap < count:
            first.addcmul_(turn, second)
            levels.append((left, turn))
    for left, turn in reversed(levels):
        turn.mul_(signs[left])
    return signs


@cache
def some_coordinates(dimension: int) -> np.ndarray | None:
    """Those that give the positions, or None for all. They are random, as a stride could meet one channel only."""
    if dimension <= _MOST_COORDINATES:
        return None
    return np.sort(np.random.default_rng(0).choice(dimension, _MOST_COORDINATES, replace=False))


@cache
def start_axes(dimension: int) -> np.ndarray:
    """Ωᵀ, (directions, dimension)."""
    return np.random.default_rng(0).standard_normal((dimension, min(dimension, DIRECTIONS))).T.copy()


@cache
def _coordinates_on(dimension: int, device: torch.device) -> Tensor | slice:
    chosen = some_coordinates(dimension)
    return slice(None) if chosen is None else to_device(torch.from_numpy(chosen), device)


@cache
def _start_axes_on(dimension: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    return to_device(torch.from_numpy(start_axes(dimension).T.copy()).to(dtype), device)
