"""Couplings: how the particles of a group share their noise.

A coupling maps ranking keys (groups, n, d) to noise (groups, n, width). The keys decide only who gets which draw,
and each draw is standard normal whatever the keys are. So every particle follows the sampler's exact law.
Each group draws from a random stream of its own. With `padding`, a group gets what it would get alone.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor

from ..basics.devices import to_device
from .balancing import DIRECTIONS, balance, blocks, main_positions
from .ordering import MAX_DIMENSION, Padding, hilbert_order, matched_keys, rank_order

_BITS = 52
# These pair particles by their values, and take an allocation's `coupled_profile`.
RANKED = ("sorted", "balanced", "array-rqmc")
# The float64 with these bits above 52 binary digits u is 1 + u.
_ONE = np.float64(1).view(np.uint64)
_DRAWS_AT_ONCE = 2**16
# Up to this many particles, counting their ranks is quicker than sorting them.
_MOST_COUNTED = 64


Streams = Sequence[np.random.Generator]
Coupling = Callable[[Tensor, int, Streams, Padding | None], Tensor]


def independent(keys: Tensor, width: int, streams: Streams, padding: Padding | None = None) -> Tensor:
    """Every particle gets a draw of its own."""
    return _normal(keys, _sizes(keys, padding), width, streams)


def antithetic(keys: Tensor, width: int, streams: Streams, padding: Padding | None = None) -> Tensor:
    """Neighbours in the tree, siblings first, get ξ and −ξ."""
    return _with_opposites(_normal(keys, _pair_counts(keys, padding), width, streams), keys.shape[1])


def sorted_pairs(keys: Tensor, width: int, streams: Streams, padding: Padding | None = None) -> Tensor:
    """For each coordinate separately, neighbours in rank get ξ and −ξ, and neighbouring pairs get unlike sizes |ξ|."""
    return _pairs(keys, width, streams, padding, balanced=False)


def balanced_pairs(keys: Tensor, width: int, streams: Streams, padding: Padding | None = None) -> Tensor:
    """Sorted pairs, whose signs `balancing` then sets against each other by where the particles lie as a whole."""
    return _pairs(keys, width, streams, padding, balanced=keys.shape[1] >= 4)


def _pairs(keys: Tensor, width: int, streams: Streams, padding: Padding | None, balanced: bool) -> Tensor:
    draws = _spread_sizes(keys, width, streams, padding)
    positions = main_positions(keys, padding) if balanced else None
    if keys.is_cpu and padding is None:
        return _compiled_pairs(draws, matched_keys(keys, width), positions)
    order = rank_order(keys, width, padding)
    if positions is not None:
        balance(draws[:, : keys.shape[1] // 2], order, positions, padding)
    return _hand_out(draws, order)


def _compiled_pairs(draws: Tensor, keys: Tensor, positions: Tensor | None) -> Tensor:
    from . import kernels  # Importing numba is slow, so it waits until it is needed.

    groups, count, width = keys.shape
    if count <= _MOST_COUNTED:
        order = kernels.order_by_counting(keys.contiguous().numpy())
    else:
        order = rank_order(keys, width).contiguous().numpy()
    table = np.zeros((groups, count, 0 if positions is None else DIRECTIONS), draws.numpy().dtype)
    if positions is not None:
        table[..., : len(positions)] = positions.numpy().transpose(1, 2, 0)
    return torch.from_numpy(kernels.hand_out(draws.numpy(), order, table))


def array_rqmc(keys: Tensor, width: int, streams: Streams, padding: Padding | None = None) -> Tensor:
    """Along a Hilbert curve, neighbours get ξ and −ξ, and successive pairs get successive Sobol points.

    A fresh random digital shift makes each point uniform (L'Ecuyer, Lécot and Tuffin, 2008).
    """
    pairs = (keys.shape[1] + 1) // 2
    shifts = np.stack([stream.integers(2**_BITS, size=(1, width)) for stream in streams])
    points = _sobol_points(width, (pairs - 1).bit_length())[:pairs] ^ shifts
    order = hilbert_order(keys[..., :MAX_DIMENSION], padding)[..., None].expand(-1, -1, width)
    return _hand_out(_to_device(ndtri((points + 0.5) / 2**_BITS), keys), order)


def stratified(keys: Tensor, width: int, streams: Streams, padding: Padding | None = None) -> Tensor:
    """A Latin hypercube: in each coordinate, the particles share out equally likely slices of the normal law.

    Slice k of n gives Φ⁻¹((k + U_k) / n), for independent uniform U_k. No draw is another's opposite, which an even
    function would duplicate, so no function of the start does worse than under n − 1 independent draws.
    """
    draws = _room(keys, keys.shape[1], width)
    for stream, rows, count in zip(streams, draws, _sizes(keys, padding), strict=True):
        # The upper half is mirrored from the lower, where floats are fine enough for the far tail.
        slices = np.arange(count)[:, None]
        within = (stream.integers(2**_BITS, size=(count, width)) + 0.5) / 2**_BITS
        lower = ndtri((np.minimum(slices, count - 1 - slices) + within) / count)
        stream.permuted(np.where(2 * slices < count, lower, -lower).astype(draws.dtype), axis=0, out=rows[:count])
        rows[count:] = 0
    return _to_device(draws, keys)


COUPLINGS: dict[str, Coupling] = {
    "independent": independent,
    "antithetic": antithetic,
    "sorted": sorted_pairs,
    "balanced": balanced_pairs,
    "array-rqmc": array_rqmc,
}
# At the start all particles are alike, so there is nothing to rank.
START_COUPLINGS = COUPLINGS | {"sorted": stratified, "balanced": stratified}


def _hand_out(draws: Tensor, order: Tensor) -> Tensor:
    noise = _with_opposites(draws, order.shape[1])
    return torch.empty_like(noise).scatter_(1, order, noise)


def _sizes(keys: Tensor, padding: Padding | None) -> Sequence[int]:
    return [keys.shape[1]] * len(keys) if padding is None else padding.sizes


def _pair_counts(keys: Tensor, padding: Padding | None) -> list[int]:
    return [(size + 1) // 2 for size in _sizes(keys, padding)]


def _spread_sizes(keys: Tensor, width: int, streams: Streams, padding: Padding | None) -> Tensor:
    return to_device(spread_normal(_pair_counts(keys, padding), width, streams, keys.dtype), keys.device)


def _normal(keys: Tensor, counts: Sequence[int], width: int, streams: Streams) -> Tensor:
    draws = _room(keys, max(counts), width)
    for stream, rows, count in zip(streams, draws, counts, strict=True):
        if count < len(rows):
            rows[count:], rows = 0, rows[:count]
        stream.standard_normal(dtype=draws.dtype, out=rows)
    return _to_device(draws, keys)


def _room(keys: Tensor, count: int, width: int) -> np.ndarray:
    return np.empty((len(keys), count, width), np.float64 if keys.dtype == torch.float64 else np.float32)


def _to_device(draws: np.ndarray, like: Tensor) -> Tensor:
    # Draws are made on the host, so they are the same on every device.
    return to_device(torch.from_numpy(draws).to(like.dtype), like.device)


def _with_opposites(draws: Tensor, count: int) -> Tensor:
    return torch.stack([draws, -draws], dim=2).flatten(1, 2)[:, :count]


@lru_cache(maxsize=32)
def _sobol_points(width: int, log2_count: int) -> np.ndarray:
    return (qmc.Sobol(width, scramble=False).random_base2(log2_count) * 2**_BITS).astype(np.int64)


def spread_normal(
    counts: Sequence[int], width: int, streams: Sequence[np.random.Generator], dtype: torch.dtype
) -> Tensor:
    """Standard normal draws whose sizes are spread evenly along a sequence.

    Opposite draws cancel in a mean, but add up in a spread. So the size of draw p is stratified as well:

        ξ_p = s_p · √2 · erf⁻¹(v_p ⊕ U).

    Here v is van der Corput's sequence 0, 1/2, 1/4, 3/4, …, and ⊕ is the exclusive or of binary digits. Each coordinate
    has a uniform U of its own, and the signs s_p are fair and independent. So each ξ_p is standard normal, while an
    aligned run of 2^k draws has one size in each of 2^k equally likely slices.

    Returns (groups, max(counts), width) on the CPU. Only the first `counts[g]` rows of group g are to be used.
    """
    most = max(counts)
    # A group's first row of random words gives each U, and the others give 64 signs each.
    words = np.zeros((len(counts), 1 + math.ceil(most / 64), width), "<u8")
    for stream, own, count in zip(streams, words, counts, strict=True):
        rows = 1 + math.ceil(count / 64)
        own[:rows] = stream.bit_generator.random_raw((rows, width))
    shifts = words[:, :1] >> np.uint64(64 - _BITS) | _ONE
    sign_bytes = words[:, 1:].reshape(len(counts), -1).view(np.uint8)
    signs = np.unpackbits(sign_bytes, axis=1, count=most * width).view(np.int8).reshape(-1, most, width)
    draws = np.empty(signs.shape, np.float64 if dtype == torch.float64 else np.float32)
    for some, part in blocks(len(counts), width, max(1, _DRAWS_AT_ONCE // most)):
        uniform = (shifts[some, :, part] ^ _van_der_corput(most)).view(np.float64)
        uniform -= 1 - 2.0 ** -(_BITS + 1)  # The middle of its cell, which is neither 0 nor 1.
        torch.from_numpy(uniform).erfinv_()
        np.multiply(uniform, signs[some, :, part] * math.sqrt(8) - math.sqrt(2), out=draws[some, :, part])
    return torch.from_numpy(draws)


@lru_cache(maxsize=64)
def _van_der_corput(count: int) -> np.ndarray:
    """(count, 1): the binary digits of 0, 1, 2, …, mirrored at the point."""
    points = np.zeros(1, np.uint64)
    while len(points) < count:
        points = np.concatenate([points, points + np.uint64(2 ** (_BITS - 1) // len(points))])
    return points[:count, None]
