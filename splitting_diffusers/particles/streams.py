"""Random numbers that any device computes for itself, and that are the same on all of them.

Each group has a stream of SplitMix64 (Steele, Lea and Flood, 2014). Word i after a seed is a function of those two
alone, mix(seed + i·γ). So the host hands over one seed for each group, and a wave's draws take a few kernels however
many groups it has.
"""

import hashlib
import math
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

from ..basics.devices import to_device, widest_float

# The leading binary digits of a word that make a uniform number.
BITS = 52
GAMMA = 0x9E3779B97F4A7C15
# mix(z) takes z ← (z ⊕ (z ≫ shift))·factor for each of these.
MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
_WORDS_PER_DRAW = 10**11 + 3


def _signed(word: int) -> int:
    """Torch computes with signed words, which overflow to the same bits."""
    return (word + 2**63) % 2**64 - 2**63


class Streams:
    """The streams of some groups, each named by whole numbers such as a run's seed and the group's place in it."""

    _JUMP = np.int64(_signed(_WORDS_PER_DRAW * GAMMA))

    def __init__(self, names: Iterable[Iterable[int]]) -> None:
        texts = (",".join(f"{number:d}" for number in name).encode() for name in names)
        self._seeds = np.frombuffer(b"".join(hashlib.blake2b(text, digest_size=8).digest() for text in texts), "<i8")

    def next_seeds(self) -> np.ndarray:
        """(groups,), int64: where the words of the next draw begin."""
        self._seeds = self._seeds + self._JUMP
        return self._seeds


def random_words(seeds: np.ndarray, rows: int, width: int, device: torch.device) -> Tensor:
    """(groups, rows, width), int64: the first words after each seed, row by row."""
    places = torch.arange(rows * width, device=device).view(rows, width)
    words = torch.add(to_device(torch.from_numpy(seeds), device)[:, None, None], places, alpha=_signed(GAMMA))
    for shift, factor in MIXING:
        words ^= leading_bits(words, 64 - shift)
        if factor != 1:
            words *= _signed(factor)
    return words


def leading_bits(words: Tensor, count: int = BITS) -> Tensor:
    return (words >> (64 - count)).bitwise_and_(2**count - 1)


def uniform(digits: Tensor) -> Tensor:
    """The middle of the cell of (0, 1) that these `BITS` binary digits name."""
    return torch.rsub(digits.to(widest_float(digits.device)), 2.0 ** -(BITS + 1), alpha=-(2.0**-BITS))


def normal_beyond(tail: Tensor) -> Tensor:
    """The z that a standard normal's size exceeds with the probability `tail`: √2·erf⁻¹(1 − tail).

    It is negative for a `tail` above one. It reaches 8.3 in float64, and 5.4 on a device that has only float32.
    """
    edge = 1 - torch.finfo(tail.dtype).eps / 2
    return (1 - tail).clamp_(-edge, edge).erfinv_().mul_(math.sqrt(2))


def van_der_corput(count: int) -> np.ndarray:
    """(count,), int64: the binary digits of 0, 1, 2, …, mirrored at the point."""
    return _mirrored_digits(max(count - 1, 0).bit_length())[:count]


@lru_cache(maxsize=32)
def _mirrored_digits(digits: int) -> np.ndarray:
    points = np.zeros(1, np.int64)
    for digit in range(digits):
        points = np.concatenate([points, points + 2 ** (BITS - 1 - digit)])
    return points
