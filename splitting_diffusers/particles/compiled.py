"""The couplings on a CPU, for a whole wave in one call, whatever the sizes of its groups.

They give what `couplings` gives with tensors, which suit an accelerator. A CPU would spend most of its time there on
passes through memory, or for a small batch on the calls themselves.

Each fills `noise` (particles, width) from `keys` (particles, d), which only the ranked ones read, and from one of the
`seeds` for each group.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from . import couplings, kernels
from .balancing import some_coordinates, start_axes
from .ordering import Layout
from .streams import van_der_corput

# Counting ranks is quicker than sorting for up to so many particles, in at least so many coordinates.
_MOST_COUNTED, _FEWEST_COORDINATES = 64, 8


_Filler = Callable[[np.ndarray, np.ndarray, np.ndarray, Layout], None]


def compiled_form(
    coupling: couplings.Coupling,
) -> Callable[[np.ndarray, Sequence[int], np.ndarray, Layout], np.ndarray] | None:
    """What maps keys, the shape of one particle's draw, seeds and a layout to the noise. Not every coupling has one."""
    fill = _FILLERS.get(coupling)
    return None if fill is None else partial(_noise, fill)


def _noise(fill: _Filler, keys: np.ndarray, shape: Sequence[int], seeds: np.ndarray, layout: Layout) -> np.ndarray:
    count = len(keys)
    noise = np.empty((count, *shape), keys.dtype)
    keys = keys.reshape(count, -1) if keys.size else np.zeros((count, 1), keys.dtype)
    fill(noise.reshape(count, -1), keys, seeds, layout)
    return noise


def _unranked(noise: np.ndarray, keys: np.ndarray, seeds: np.ndarray, layout: Layout, paired: bool) -> None:
    kernels.normal(noise, seeds, layout.starts, paired)


def _pairs(noise: np.ndarray, keys: np.ndarray, seeds: np.ndarray, layout: Layout, balanced: bool) -> None:
    keys, positions = np.ascontiguousarray(keys), np.empty((0, 0), noise.dtype)
    if balanced:
        chosen = some_coordinates(keys.shape[1])
        some = keys if chosen is None else keys.take(chosen, axis=1)
        positions = kernels.main_positions(some, layout.starts, start_axes(some.shape[1]))
    order = rank_order(keys, noise.shape[1], layout)
    kernels.spread_pairs(noise, seeds, layout.starts, order, van_der_corput((layout.largest + 1) // 2), positions)


def _stratified(noise: np.ndarray, keys: np.ndarray, seeds: np.ndarray, layout: Layout) -> None:
    kernels.shuffling_keys(noise, seeds, layout.starts)
    kernels.stratify(noise, seeds, layout.starts, rank_order(noise, noise.shape[1], layout))


def rank_order(keys: np.ndarray, width: int, layout: Layout) -> np.ndarray:
    """The stable order (groups, width, largest) of each group's particles, for each coordinate of the noise.

    The last binary digits of an entry are the particle's index in its group.
    """
    if layout.largest <= _MOST_COUNTED and width >= _FEWEST_COORDINATES:
        order = np.empty((len(layout.starts) - 1, width, layout.largest), np.uint8)
        kernels.order_by_counting(order, keys, layout.starts)
        return order
    # NumPy's vectorised sort of integers that hold a key above its index is several times quicker than any `argsort`.
    packed = np.empty((len(layout.starts) - 1, width, layout.largest), np.int64)
    kernels.pack(packed, keys, layout.starts)
    packed.sort()
    return packed


_FILLERS: dict[couplings.Coupling, _Filler] = {
    couplings.independent: partial(_unranked, paired=False),
    couplings.antithetic: partial(_unranked, paired=True),
    couplings.sorted_pairs: partial(_pairs, balanced=False),
    couplings.balanced_pairs: partial(_pairs, balanced=True),
    couplings.stratified: _stratified,
}
