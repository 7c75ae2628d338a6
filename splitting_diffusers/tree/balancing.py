"""Signs for pairs of particles, chosen so that what one pair fails to cancel, another does.

A pair that gets ξ and −ξ in one coordinate still moves the estimate by ξ times the difference of its two
sensitivities. That difference is taken to be linear in the particles' positions along the group's main directions.
"""

from functools import cache

import numpy as np
import torch
from torch import Tensor

_DIRECTIONS = 8
_VALUES_AT_ONCE = 2**17


def main_positions(keys: Tensor) -> Tensor:
    """For keys (groups, n, d), positions (directions, groups, n) along roughly the leading principal axes."""
    centred = keys - keys.mean(1, keepdim=True)
    centred = centred / centred.abs().amax((1, 2), keepdim=True).clamp(min=1e-30)
    axes = centred.mT @ (centred @ _start_axes(keys.shape[2], keys.dtype, keys.device))
    # MPS has no QR decomposition.
    axes = torch.linalg.qr(axes.cpu() if axes.is_mps else axes).Q.to(keys.device)
    return (centred @ axes).permute(2, 0, 1).contiguous()


def balance(draws: Tensor, order: Tensor, positions: Tensor) -> None:
    """Turn some signs of `draws` (groups, pairs, width). Pair p holds the particles order[2p] and order[2p + 1].

    Negating all the draws of a coordinate negates its result, and no size changes. So each result is still
    standard normal, and the coordinates are still independent.
    """
    groups, pairs, _ = draws.shape
    rows = order[:, : 2 * pairs] + order.shape[1] * torch.arange(groups, device=order.device)[:, None, None]
    table, width = positions.flatten(1), max(1, _VALUES_AT_ONCE // (groups * pairs))
    for part, members in zip(draws.split(width, dim=2), rows.split(width, dim=2), strict=True):
        first, second = (table.index_select(1, members[:, side::2].flatten()) for side in range(2))
        part.mul_(_opposing_signs(first.sub_(second).view(-1, *part.shape).mul_(part)))


def _opposing_signs(effects: Tensor) -> Tensor:
    """Signs (groups, n, width) that make the sum of `effects` (directions, groups, n, width) over n small.

    Neighbours are turned against each other and added, and then the sums are treated in the same way. Each sum
    overwrites the first of its terms.
    """
    count, signs = effects.shape[2], torch.ones_like(effects[0])
    gaps = [1 << level for level in range((count - 1).bit_length())]
    levels = [(slice(0, count - gap, 2 * gap), slice(gap, count, 2 * gap)) for gap in gaps]
    for left, right in levels:
        first, second = effects[:, :, left], effects[:, :, right]
        turn = signs[:, right].sub_((first * second).sum(0).gt_(0), alpha=2)
        first.addcmul_(turn, second)
    for left, right in reversed(levels):
        signs[:, right].mul_(signs[:, left])
    return signs


@cache
def _start_axes(dimension: int, dtype: torch.dtype, device: torch.device) -> Tensor:
    axes = np.random.default_rng(0).standard_normal((dimension, min(dimension, _DIRECTIONS)))
    return torch.from_numpy(axes).to(dtype).to(device)
