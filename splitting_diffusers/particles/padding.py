"""Groups of unequal sizes, padded to one size so that a device treats them all in the same few kernels."""

from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor


class Padding(NamedTuple):
    """Group g has `sizes[g]` particles, which come first. `filler` (groups, n, 1) is True for the rows after them."""

    sizes: Sequence[int]
    filler: Tensor


def group_mean(values: Tensor, padding: Padding | None) -> Tensor:
    """The mean (groups, 1, d) of each group's particles in `values` (groups, n, d)."""
    if padding is None:
        return values.mean(1, keepdim=True)
    return values.masked_fill(padding.filler, 0).sum(1, keepdim=True) / (~padding.filler).sum(1, keepdim=True)


def stable_order(keys: Tensor, padding: Padding | None) -> Tensor:
    """The permutations (groups, n, d) that sort `keys` within each group, with the filler last."""
    if padding is not None:
        # NaN would be sorted behind the filler, and its particle would get no draw.
        keys = keys.nan_to_num().masked_fill_(padding.filler, float("inf"))
    return keys.argsort(dim=1, stable=True)
