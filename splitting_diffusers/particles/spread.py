"""Standard normal draws whose sizes are spread evenly along a sequence.

Opposite draws cancel in a mean, but add up in a spread. So the size of draw p is stratified as well:

    ξ_p = s_p · √2 · erf⁻¹(v_p ⊕ U).

Here v is van der Corput's sequence 0, 1/2, 1/4, 3/4, …, and ⊕ is the exclusive or of binary digits. Each coordinate
has a uniform U of its own, and the signs s_p are fair and independent. So each ξ_p is standard normal, while an aligned
run of 2^k draws has one size in each of 2^k equally likely slices.
"""

import math
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

_BITS = 52
# The float64 with these bits above 52 binary digits u is 1 + u.
_ONE = np.float64(1).view(np.uint64)
_DRAWS_AT_ONCE = 2**16


def spread_normal(
    counts: Sequence[int], width: int, streams: Sequence[np.random.Generator], dtype: torch.dtype
) -> Tensor:
    """Draws (groups, max(counts), width) on the CPU. Only the first `counts[g]` rows of group g are to be used."""
    most = max(counts)
    # A group's first row of random words gives each U, and the others give 64 signs each.
    words = np.zeros((len(counts), 1 + math.ceil(most / 64), width), "<u8")
    for stream, own, count in zip(streams, words, counts, strict=True):
        rows = 1 + math.ceil(count / 64)
        own[:rows] = stream.bit_generator.random_raw((rows, width))
    shifts = words[:, :1] >> np.uint64(64 - _BITS) | _ONE
    sign_bytes = words[:, 1:].reshape(len(counts), -1).view(np.uint8)
    draws = torch.empty(len(counts), most, width, dtype=dtype, device="cpu")
    step = max(1, _DRAWS_AT_ONCE // (most * width))
    for first in range(0, len(counts), step):
        some = slice(first, first + step)
        uniform = (shifts[some] ^ _van_der_corput(most)).view(np.float64)
        uniform -= 1 - 2.0 ** -(_BITS + 1)  # The middle of its cell, which is neither 0 nor 1.
        signs = np.unpackbits(sign_bytes[some], axis=1, count=most * width).view(np.int8) * np.int8(2) - np.int8(1)
        uniform *= signs.reshape(uniform.shape)
        draws[some] = torch.from_numpy(uniform).erfinv_().mul_(math.sqrt(2))
    return draws


@lru_cache(maxsize=64)
def _van_der_corput(count: int) -> np.ndarray:
    """(count, 1): the binary digits of 0, 1, 2, …, mirrored at the point."""
    points = np.zeros(1, np.uint64)
    while len(points) < count:
        points = np.concatenate([points, points + np.uint64(2 ** (_BITS - 1) // len(points))])
    return points[:count, None]
