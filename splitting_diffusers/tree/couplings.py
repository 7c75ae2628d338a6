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
    if keys.shape[2] != width:
        keys = keys[..., torch.arange(width, device=keys.device) % keys.shape[2]]
    noise = antithetic(keys, width, streams)
    return torch.empty_like(noise).scatter_(1, keys.argsort(dim=1, stable=True), noise)


def array_rqmc(keys: Tensor, width: int, streams: Streams) -> Tensor:
    """Along a Hilbert curve, neighbours get ξ and −ξ, and successive pairs get successive Sobol points.

    A fresh random digital shift makes each point uniform (L'Ecuyer, Lécot and Tuffin, 2008).
    """
    count = keys.shape[1]
    pairs = (count + 1) // 2
    shifts = np.stack([stream.integers(2**_BITS, size=(1, width)) for stream in streams])
    points = _sobol_points(width, (pairs - 1).bit_length())[:pairs] ^ shifts
    noise = _with_opposites(_to_device(ndtri((points + 0.5) / 2**_BITS), keys), count)
    order = hilbert_order(keys[..., :MAX_DIMENSION])
    return torch.empty_like(noise).scatter_(1, order[..., None].expand_as(noise), noise)


COUPLINGS: dict[str, Coupling] = {
    "independent": independent,
    "antithetic": antithetic,
    "sorted": sorted_pairs,
    "array-rqmc": array_rqmc,
}


def choose_coupling(name: str, dimension: int, paths_per_group: float) -> str:
    """Resolve "auto". A Hilbert curve finds close neighbours only if the group fills its space."""
    if name == "array-rqmc" and dimension > MAX_DIMENSION:
        raise ValueError(
            f"coupling='array-rqmc' orders at most {MAX_DIMENSION} dimensions, but a sample has {dimension}. "
            "Use 'sorted' or 'auto'."
        )
    if name != "auto":
        return name
    return "array-rqmc" if dimension <= 3 and paths_per_group >= 4**dimension else "sorted"


def _normal(keys: Tensor, count: int, width: int, streams: Streams) -> Tensor:
    draws = np.empty((len(streams), count, width), np.float64 if keys.dtype == torch.float64 else np.float32)
    for stream, rows in zip(streams, draws, strict=True):
        stream.standard_normal(dtype=draws.dtype, out=rows)
    return _to_device(draws, keys)


def _to_device(draws: np.ndarray, like: Tensor) -> Tensor:
    # Draws are made on the host, so they are the same on every device. Pinned memory lets the copy overlap.
    tensor = torch.from_numpy(draws).to(like.dtype)
    return tensor.pin_memory().to(like.device, non_blocking=True) if like.is_cuda else tensor.to(like.device)


def _with_opposites(draws: Tensor, count: int) -> Tensor:
    return torch.stack([draws, -draws], dim=2).flatten(1, 2)[:, :count]


@lru_cache(maxsize=32)
def _sobol_points(width: int, log2_count: int) -> np.ndarray:
    return (qmc.Sobol(width, scramble=False).random_base2(log2_count) * 2**_BITS).astype(np.int64)
