"""Couplings: how the particles of a group share their noise.

A coupling maps ranking keys (groups, n, d) to noise (groups, n, width). The keys decide only who gets which draw,
and each draw is standard normal whatever the keys are. So every particle follows the sampler's exact law.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
import torch
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor

from .balancing import balance, main_positions
from .hilbert import MAX_DIMENSION, hilbert_order

Streams = Sequence[np.random.Generator]
Coupling = Callable[[Tensor, int, Streams], Tensor]

_BITS = 52


def independent(keys: Tensor, width: int, streams: Streams) -> Tensor:
    return _normal(keys, keys.shape[1], width, streams)


def antithetic(keys: Tensor, width: int, streams: Streams) -> Tensor:
    """Neighbours in the tree, siblings first, get ξ and −ξ."""
    count = keys.shape[1]
    return _with_opposites(_normal(keys, (count + 1) // 2, width, streams), count)


def sorted_pairs(keys: Tensor, width: int, streams: Streams) -> Tensor:
    """For each coordinate separately, neighbours in rank get ξ and −ξ."""
    return _hand_out(_normal(keys, (keys.shape[1] + 1) // 2, width, streams), _rank_order(keys, width))


def balanced_pairs(keys: Tensor, width: int, streams: Streams) -> Tensor:
    """Sorted pairs, whose signs are then set against each other by where the particles lie as a whole."""
    order, whole_pairs = _rank_order(keys, width), keys.shape[1] // 2
    draws = _normal(keys, (keys.shape[1] + 1) // 2, width, streams)
    if whole_pairs > 1:
        balance(draws[:, :whole_pairs], order, main_positions(keys))
    return _hand_out(draws, order)


def array_rqmc(keys: Tensor, width: int, streams: Streams) -> Tensor:
    """Along a Hilbert curve, neighbours get ξ and −ξ, and successive pairs get successive Sobol points.

    A fresh random digital shift makes each point uniform (L'Ecuyer, Lécot and Tuffin, 2008).
    """
    pairs = (keys.shape[1] + 1) // 2
    shifts = np.stack([stream.integers(2**_BITS, size=(1, width)) for stream in streams])
    points = _sobol_points(width, (pairs - 1).bit_length())[:pairs] ^ shifts
    order = hilbert_order(keys[..., :MAX_DIMENSION])[..., None].expand(-1, -1, width)
    return _hand_out(_to_device(ndtri((points + 0.5) / 2**_BITS), keys), order)


def stratified(keys: Tensor, width: int, streams: Streams) -> Tensor:
    """A Latin hypercube: in each coordinate, the particles share out equally likely slices of the normal law.

    Each coordinate holds ξ and −ξ, but no particle is another's opposite, which an even function would duplicate.
    """
    count = keys.shape[1]
    slices = np.arange((count + 1) // 2)[:, None]
    draws = _room(keys, count, width)
    for stream, rows in zip(streams, draws, strict=True):
        lower = ndtri((slices + (stream.integers(2**_BITS, size=(len(slices), width)) + 0.5) / 2**_BITS) / count)
        stream.permuted(np.concatenate([lower, -lower])[:count].astype(draws.dtype), axis=0, out=rows)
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
# These pair particles by their values, and take an allocation's `coupled_profile`.
RANKED = ("sorted", "balanced", "array-rqmc")


def choose_coupling(name: str, dimension: int, paths_per_group: float) -> str:
    """Resolve "auto". A Hilbert curve finds close neighbours only if the group fills its space."""
    if name == "array-rqmc" and dimension > MAX_DIMENSION:
        raise ValueError(
            f"coupling='array-rqmc' orders at most {MAX_DIMENSION} dimensions, but a sample has {dimension}. "
            "Use 'sorted' or 'auto'."
        )
    if name != "auto":
        return name
    if dimension > 3:
        return "balanced"
    return "array-rqmc" if paths_per_group >= 4**dimension else "sorted"


def _rank_order(keys: Tensor, width: int) -> Tensor:
    """Noise coordinate j is ranked by key coordinate j, starting over if the noise has more of them."""
    if keys.shape[2] != width:
        keys = keys[..., torch.arange(width, device=keys.device) % keys.shape[2]]
    if keys.device.type != "cpu" or keys.dtype != torch.float32:
        return keys.argsort(dim=1, stable=True)
    # The same order, several times quicker: NumPy's vectorised sort of integers that hold a key above its index.
    bits = (keys.numpy() + np.float32(0)).view(np.int32)  # Adding zero makes −0 equal to 0.
    bits ^= (bits >> 31) & 0x7FFFFFFF
    packed = bits.transpose(0, 2, 1).astype(np.int64, order="C")
    packed <<= 32
    packed |= np.arange(keys.shape[1])
    packed.sort()
    packed &= 0xFFFFFFFF
    return torch.from_numpy(np.ascontiguousarray(packed.transpose(0, 2, 1)))


def _hand_out(draws: Tensor, order: Tensor) -> Tensor:
    noise = _with_opposites(draws, order.shape[1])
    return torch.empty_like(noise).scatter_(1, order, noise)


def _normal(keys: Tensor, count: int, width: int, streams: Streams) -> Tensor:
    draws = _room(keys, count, width)
    for stream, rows in zip(streams, draws, strict=True):
        stream.standard_normal(dtype=draws.dtype, out=rows)
    return _to_device(draws, keys)


def _room(keys: Tensor, count: int, width: int) -> np.ndarray:
    return np.empty((len(keys), count, width), np.float64 if keys.dtype == torch.float64 else np.float32)


def _to_device(draws: np.ndarray, like: Tensor) -> Tensor:
    # Draws are made on the host, so they are the same on every device. Pinned memory lets the copy overlap.
    tensor = torch.from_numpy(draws).to(like.dtype)
    return tensor.pin_memory().to(like.device, non_blocking=True) if like.is_cuda else tensor.to(like.device)


def _with_opposites(draws: Tensor, count: int) -> Tensor:
    return torch.stack([draws, -draws], dim=2).flatten(1, 2)[:, :count]


@lru_cache(maxsize=32)
def _sobol_points(width: int, log2_count: int) -> np.ndarray:
    return (qmc.Sobol(width, scramble=False).random_base2(log2_count) * 2**_BITS).astype(np.int64)
