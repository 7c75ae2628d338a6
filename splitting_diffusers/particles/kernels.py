"""The loops of the `compiled` couplings, whose names and shapes they share."""

import numpy as np
from scipy.special import ndtri

from ..basics.compiling import compiled, inlined
from .balancing import DIRECTIONS
from .couplings import SHUFFLE_BITS
from .streams import BITS, GAMMA, MIXING

# The coordinates that are ranked together, which fit the first cache, and those that fill a few lines of it.
_BLOCK, _TILE = 128, 64
_GAMMA = np.uint64(GAMMA)
_MIXING = tuple((np.uint64(shift), np.uint64(factor)) for shift, factor in MIXING)

# Each octave of tail probabilities has 2^6 cells, which the leading digits of a float64 name.
_CELL_SHIFT = 52 - 6
_LEAST_TAIL = 2.0**-53
_FIRST_CELL, _LAST_CELL = (int(np.float64(tail).view(np.int64)) >> _CELL_SHIFT for tail in (_LEAST_TAIL, 1.0))


def _cubics() -> np.ndarray:
    """(cells, 4): the cubic that meets `normal_beyond` at each cell's Chebyshev nodes. It errs by less than 1e-10."""
    edges = (np.arange(_FIRST_CELL, _LAST_CELL + 2) << _CELL_SHIFT).view(np.float64)
    nodes = (1 + np.cos(np.pi * (np.arange(4) + 0.5) / 4)) / 2
    sizes = -ndtri((edges[:-1] + nodes[:, None] * np.diff(edges)) / 2)
    return np.linalg.solve(np.vander(nodes), sizes).T.copy()


_CUBICS = _cubics()


@inlined
def _word(seed: int, place: int) -> np.int64:
    word = np.uint64(seed) + np.uint64(place) * _GAMMA
    for shift, factor in _MIXING:
        word = (word ^ (word >> shift)) * factor
    return np.int64(word)


@inlined
def _leading_bits(word: int, count: int) -> int:
    return (word >> (64 - count)) & ((1 << count) - 1)


@inlined
def _uniform(digits: int) -> float:
    return (2 * digits + 1) * 2.0 ** -(BITS + 1)


@inlined
def _normal_beyond(tail: float) -> float:
    """For a `tail` from `_LEAST_TAIL` to one."""
    digits = np.float64(tail).view(np.int64)
    cell = np.uint64((digits >> _CELL_SHIFT) - _FIRST_CELL)
    x = (digits & ((1 << _CELL_SHIFT) - 1)) * 2.0**-_CELL_SHIFT
    return ((_CUBICS[cell, 0] * x + _CUBICS[cell, 1]) * x + _CUBICS[cell, 2]) * x + _CUBICS[cell, 3]


@compiled
def normal(noise: np.ndarray, seeds: np.ndarray, starts: np.ndarray, paired: bool) -> None:
    """Independent draws. If they are `paired`, every other row is the opposite of the one before it."""
    for group, seed in enumerate(seeds):
        rows = noise[starts[group] : starts[group + 1]]
        count = (len(rows) + 1) // 2 if paired else len(rows)
        draws = rows[:count].reshape(-1)
        for place in range(len(draws)):
            word = _word(seed, place)
            draws[place] = _normal_beyond(_uniform(_leading_bits(word, BITS))) * (1 - 2 * (word & 1))
        if paired:
            for i in range(len(rows) - 1, 0, -1):
                for j in range(rows.shape[1]):
                    rows[i, j] = rows[i // 2, j] * (1 - 2 * (i & 1))


@compiled
def order_by_counting(order: np.ndarray, keys: np.ndarray, starts: np.ndarray) -> None:
    """A key's rank is the count of those before it."""
    groups, width, largest = order.shape
    block, ranks = np.empty((largest, _BLOCK), keys.dtype), np.empty(_BLOCK, np.uint32)
    for group in range(groups):
        count, first = starts[group + 1] - starts[group], 0
        while first < width:
            column = first % keys.shape[1]
            size = min(_BLOCK, width - first, keys.shape[1] - column)
            for i in range(count):
                row = keys[starts[group] + i, column : column + size]
                for j in range(size):
                    block[i, j] = row[j] if row[j] == row[j] else np.inf
            own = order[group, first : first + size]
            for i in range(count):
                ranks[:size] = 0
                for other in range(i):
                    for j in range(size):
                        ranks[j] += block[other, j] <= block[i, j]
                for other in range(i + 1, count):
                    for j in range(size):
                        ranks[j] += block[other, j] < block[i, j]
                for j in range(size):
                    own[j, ranks[j]] = i
            first += size


@inlined
def _index_mask(count: int) -> int:
    """The last binary digits of an entry of an order, which hold the index of one of `count` particles."""
    mask = 0
    while mask < count - 1:
        mask = 2 * mask + 1
    return mask


@compiled
def pack(packed: np.ndarray, keys: np.ndarray, starts: np.ndarray) -> None:
    """Integers that sort as the keys do. Each is its key in float64, with the particle's index as its last digits."""
    groups, width, _ = packed.shape
    most = np.iinfo(np.int64).max
    for group in range(groups):
        own = keys[starts[group] : starts[group + 1]]
        mask = _index_mask(len(own))
        for j in range(width):
            row, column = packed[group, j], np.uint64(j % keys.shape[1])
            for i in range(len(own)):
                digits = np.float64(own[i, column]).view(np.int64)
                size = digits & most & ~mask
                row[i] = (-size if digits < 0 else size) | i
            row[len(own) :] = most


@inlined
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    total = first.dtype.type(0)
    for j in range(len(first)):
        total += first[j] * second[j]
    return total


@inlined
def _add(target: np.ndarray, factor: float, term: np.ndarray) -> None:
    for j in range(len(target)):
        target[j] += factor * term[j]


@compiled
def main_positions(keys: np.ndarray, starts: np.ndarray, start_axes: np.ndarray) -> np.ndarray:
    """(particles, DIRECTIONS), as in `balancing`. `start_axes` is Ωᵀ."""
    number, dimension = keys.dtype.type, keys.shape[1]
    positions = np.zeros((len(keys), DIRECTIONS), keys.dtype)
    probes = start_axes.astype(keys.dtype)
    for group in range(len(starts) - 1):
        centred = keys[starts[group] : starts[group + 1]].copy()
        mean, largest = np.zeros(dimension, keys.dtype), np.zeros(dimension, keys.dtype)
        for i in range(len(centred)):
            _add(mean, number(1 / len(centred)), centred[i])
        for i in range(len(centred)):
            for j in range(dimension):
                centred[i, j] -= mean[j]
                largest[j] = max(largest[j], abs(centred[i, j]))
        scale = number(1 / max(largest.max(), 1e-30))
        axes = np.zeros(probes.shape, keys.dtype)
        for i in range(len(centred)):
            for j in range(dimension):
                centred[i, j] *= scale
            for k in range(len(axes)):
                _add(axes[k], _dot(centred[i], probes[k]), centred[i])
        _orthonormalise(axes)
        for i in range(len(centred)):
            for k in range(len(axes)):
                positions[starts[group] + i, k] = _dot(centred[i], axes[k])
    return positions


@inlined
def _orthonormalise(axes: np.ndarray) -> None:
    """Gram-Schmidt, twice for each row. A row that shrinks much the second time was only rounding, and becomes zero."""
    for k in range(len(axes)):
        for least in (0.0, 0.5):
            for earlier in range(k):
                _add(axes[k], -_dot(axes[k], axes[earlier]), axes[earlier])
            length = np.sqrt(_dot(axes[k], axes[k]))
            factor = 1 / length if length > least else 0.0
            for j in range(axes.shape[1]):
                axes[k, j] *= factor


@compiled
def spread_pairs(
    noise: np.ndarray,
    seeds: np.ndarray,
    starts: np.ndarray,
    order: np.ndarray,
    points: np.ndarray,
    positions: np.ndarray,
) -> None:
    """Pair p of the `order` gets ξ and −ξ, for the draws ξ of `spread_normal` at van der Corput's `points`.

    The signs are first balanced along `positions`, unless those are empty.
    """
    width = noise.shape[1]
    # The coordinates of a tile come last, so that the balancing takes vector instructions.
    most = min(_TILE, width)
    draws, signs = np.empty((len(points), most), noise.dtype), np.empty((len(points), most), noise.dtype)
    effects = np.empty((len(points), positions.shape[1], most), noise.dtype)
    tile = np.empty((order.shape[2], most), noise.dtype)
    for group, seed in enumerate(seeds):
        start, count = starts[group], starts[group + 1] - starts[group]
        pairs, mask = count // 2, _index_mask(count)
        for first in range(0, width, _TILE):
            size, own = min(_TILE, width - first), order[group, first:]
            for j in range(size):
                shift, word = _leading_bits(_word(seed, first + j), BITS), 0
                for p in range(count - pairs):
                    word = word >> 1 if p & 63 else _word(seed, (1 + p // 64) * width + first + j)
                    draws[p, j] = _normal_beyond(_uniform(shift ^ points[p])) * (1 - 2 * (word & 1))
            if positions.size:
                for p in range(pairs):
                    for j in range(size):
                        a = np.uint64(start + (own[j, 2 * p] & mask))
                        b = np.uint64(start + (own[j, 2 * p + 1] & mask))
                        draw = draws[p, j]
                        for k in range(DIRECTIONS):
                            effects[p, k, j] = (positions[a, k] - positions[b, k]) * draw
                _oppose(effects, signs, pairs, size)
                for p in range(pairs):
                    for j in range(size):
                        draws[p, j] *= signs[p, j]
            for j in range(size):
                for p in range(pairs):
                    draw = draws[p, j]
                    tile[np.uint64(own[j, 2 * p] & mask), j] = draw
                    tile[np.uint64(own[j, 2 * p + 1] & mask), j] = -draw
                if count % 2:
                    tile[own[j, count - 1] & mask, j] = draws[pairs, j]
            _write(noise[start : start + count], first, size, tile)


@inlined
def _oppose(effects: np.ndarray, signs: np.ndarray, count: int, size: int) -> None:
    one = signs.dtype.type(1)
    signs[0], gap = one, 1
    while gap < count:
        for left in range(0, count - gap, 2 * gap):
            u, v, turn = effects[left], effects[left + gap], signs[left + gap]
            for j in range(size):
                product = u[0, j] * v[0, j]
                for k in range(1, DIRECTIONS):
                    product += u[k, j] * v[k, j]
                turn[j] = -one if product > 0 else one
            if 2 * gap < count:
                for k in range(DIRECTIONS):
                    for j in range(size):
                        u[k, j] += turn[j] * v[k, j]
        gap *= 2
    # Each sum was turned as a whole. The last one that pair p joined began at p less its lowest binary digit.
    for p in range(1, count):
        joined = np.uint64(p & (p - 1))
        for j in range(size):
            signs[p, j] *= signs[joined, j]


@inlined
def _write(rows: np.ndarray, first: int, size: int, tile: np.ndarray) -> None:
    """Scattered writes go to a `tile` first, as rows that lie far apart would drive each other out of the cache."""
    for i in range(len(rows)):
        for j in range(size):
            rows[i, np.uint64(first + j)] = tile[i, j]


@compiled
def shuffling_keys(keys: np.ndarray, seeds: np.ndarray, starts: np.ndarray) -> None:
    """Random keys from the even rows of words."""
    width = keys.shape[1]
    for group, seed in enumerate(seeds):
        for i in range(starts[group + 1] - starts[group]):
            row = keys[starts[group] + i]
            for j in range(width):
                row[j] = _leading_bits(_word(seed, 2 * i * width + j), SHUFFLE_BITS)


@compiled
def stratify(noise: np.ndarray, seeds: np.ndarray, starts: np.ndarray, order: np.ndarray) -> None:
    """Particle k of the `order` gets a draw in slice k, from the odd rows of words."""
    width = noise.shape[1]
    tile = np.empty((order.shape[2], min(_TILE, width)), noise.dtype)
    for group, seed in enumerate(seeds):
        start, count = starts[group], starts[group + 1] - starts[group]
        mask, share = _index_mask(count), 2 / max(count, 1)
        for first in range(0, width, _TILE):
            for j in range(first, min(first + _TILE, width)):
                for k in range(count):
                    within = _uniform(_leading_bits(_word(seed, (2 * k + 1) * width + j), BITS))
                    tail = (min(k, count - 1 - k) + within) * share
                    size = _normal_beyond(max(min(tail, 2 - tail), _LEAST_TAIL))
                    is_mirrored = 2 * k >= count or tail > 1
                    tile[np.uint64(order[group, j, k] & mask), j - first] = -size if is_mirrored else size
            _write(noise[start : start + count], first, min(_TILE, width - first), tile)
