"""Couplings: how the particles of a group share their noise.

A coupling maps ranking keys (groups, n, d) to noise (groups, n, width). The keys decide only who gets which draw,
and each draw is standard normal whatever the keys are. So every particle follows the sampler's exact law.
Each group draws from a seed of its own, on the device of the keys. With `padding`, it gets what it would get alone.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from ..basics.devices import to_device
from .balancing import balance, main_positions
from .ordering import MAX_DIMENSION, Padding, hilbert_order, matched_keys, stable_order
from .streams import BITS, leading_bits, normal_beyond, random_words, uniform, van_der_corput

# These pair particles by their values, and take an allocation's `coupled_profile`.
RANKED = ("sorted", "balanced", "array-rqmc")
# The binary digits of the random keys that shuffle a stratified start, which float32 holds exactly.
SHUFFLE_BITS = 24

Coupling = Callable[[Tensor, int, np.ndarray, Padding | None], Tensor]


def independent(keys: Tensor, width: int, seeds: np.ndarray, padding: Padding | None = None) -> Tensor:
    """Every particle gets a draw of its own."""
    return _normal(keys.shape[1], width, seeds, keys)


def antithetic(keys: Tensor, width: int, seeds: np.ndarray, padding: Padding | None = None) -> Tensor:
    """Neighbours in the tree, siblings first, get ξ and −ξ."""
    return _with_opposites(_normal(_pair_count(keys), width, seeds, keys), keys.shape[1])


def sorted_pairs(keys: Tensor, width: int, seeds: np.ndarray, padding: Padding | None = None) -> Tensor:
    """For each coordinate separately, neighbours in rank get ξ and −ξ, and neighbouring pairs get unlike sizes |ξ|."""
    draws = spread_normal(_pair_count(keys), width, seeds, keys)
    return _hand_out(draws, stable_order(matched_keys(keys, width), padding))


def balanced_pairs(keys: Tensor, width: int, seeds: np.ndarray, padding: Padding | None = None) -> Tensor:
    """Sorted pairs, whose signs `balancing` then sets against each other by where the particles lie as a whole."""
    draws = spread_normal(_pair_count(keys), width, seeds, keys)
    order = stable_order(matched_keys(keys, width), padding)
    if keys.shape[1] >= 4:
        balance(draws[:, : keys.shape[1] // 2], order, main_positions(keys, padding), padding)
    return _hand_out(draws, order)


def array_rqmc(keys: Tensor, width: int, seeds: np.ndarray, padding: Padding | None = None) -> Tensor:
    """Along a Hilbert curve, neighbours get ξ and −ξ, and successive pairs get successive Sobol points.

    A fresh random digital shift makes each point uniform (L'Ecuyer, Lécot and Tuffin, 2008).
    """
    pairs = _pair_count(keys)
    shifts = leading_bits(random_words(seeds, 1, width, keys.device))
    points = _sobol_points(width, (pairs - 1).bit_length(), keys.device)[:pairs] ^ shifts
    order = hilbert_order(keys[..., :MAX_DIMENSION], padding)[..., None].expand(-1, -1, width)
    return _hand_out(normal_beyond(uniform(points).mul_(2)).to(keys.dtype), order)


def stratified(keys: Tensor, width: int, seeds: np.ndarray, padding: Padding | None = None) -> Tensor:
    """A Latin hypercube: in each coordinate, the particles share out equally likely slices of the normal law.

    Slice k of n gives −Φ⁻¹((k + U_k) / n), for independent uniform U_k. No draw is another's opposite, which an even
    function would duplicate, so no function of the start does worse than under n − 1 independent draws.
    """
    size = keys.shape[1]
    shuffle, within = random_words(seeds, 2 * size, width, keys.device).unflatten(1, (size, 2)).unbind(2)
    order = stable_order(leading_bits(shuffle, SHUFFLE_BITS).float(), padding)
    counts = size if padding is None else (~padding.filler).sum(1, keepdim=True)
    slices = torch.arange(size, device=keys.device)[:, None]
    # The second half is mirrored from the first, where floats are fine enough for the far tail.
    tail = uniform(leading_bits(within)).add_(slices.minimum(counts - 1 - slices)).mul_(2).div_(counts)
    draws = normal_beyond(tail).to(keys.dtype)
    draws = draws.where(2 * slices < counts, -draws)
    return torch.empty_like(draws).scatter_(1, order, draws)


COUPLINGS: dict[str, Coupling] = {
    "independent": independent,
    "antithetic": antithetic,
    "sorted": sorted_pairs,
    "balanced": balanced_pairs,
    "array-rqmc": array_rqmc,
}
# At the start all particles are alike, so there is nothing to rank.
START_COUPLINGS = COUPLINGS | {"sorted": stratified, "balanced": stratified}


def spread_normal(count: int, width: int, seeds: np.ndarray, like: Tensor) -> Tensor:
    """Standard normal draws (groups, count, width), whose sizes are spread evenly along a sequence.

    Opposite draws cancel in a mean, but add up in a spread. So the size of draw p is stratified as well:

        ξ_p = s_p · √2 · erf⁻¹(1 − v_p ⊕ U).

    Here v is van der Corput's sequence 0, 1/2, 1/4, 3/4, …, and ⊕ is the exclusive or of binary digits. Each coordinate
    has a uniform U of its own, and the signs s_p are fair and independent. So each ξ_p is standard normal, while an
    aligned run of 2^k draws has one size in each of 2^k equally likely slices.
    """
    # A group's first row of words gives each U, and the others give 64 signs each.
    words = random_words(seeds, 1 + math.ceil(count / 64), width, like.device)
    points, rows, shifts = _sequence(count, like.device)
    sizes = normal_beyond(uniform(leading_bits(words[:, :1]) ^ points[:, None]))
    return sizes.to(like.dtype).copysign_(words.index_select(1, rows) << shifts[:, None])


@lru_cache(maxsize=64)
def _sequence(count: int, device: torch.device) -> Tensor:
    """For each draw: its point, the row of words that has its sign, and the shift that makes that their first digit."""
    places = np.arange(count)
    return to_device(torch.from_numpy(np.stack([van_der_corput(count), 1 + places // 64, 63 - places % 64])), device)


def _normal(count: int, width: int, seeds: np.ndarray, like: Tensor) -> Tensor:
    """A word's leading digits give the size, and its last digit the sign."""
    words = random_words(seeds, count, width, like.device)
    return normal_beyond(uniform(leading_bits(words))).to(like.dtype).copysign_(words << 63)


def _pair_count(keys: Tensor) -> int:
    return (keys.shape[1] + 1) // 2


def _hand_out(draws: Tensor, order: Tensor) -> Tensor:
    noise = _with_opposites(draws, order.shape[1])
    return torch.empty_like(noise).scatter_(1, order, noise)


def _with_opposites(draws: Tensor, count: int) -> Tensor:
    return torch.stack([draws, -draws], dim=2).flatten(1, 2)[:, :count]


@lru_cache(maxsize=32)
def _sobol_points(width: int, log2_count: int, device: torch.device) -> Tensor:
    points = qmc.Sobol(width, scramble=False).random_base2(log2_count) * 2**BITS
    return to_device(torch.from_numpy(points.astype(np.int64)), device)
