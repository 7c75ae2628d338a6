"""Whether one particle's part of a batch's tensors equals the tensors of a call for it alone."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..lanes.strategy import Layout

_KEPT_VALUES = 64


class Excerpt(NamedTuple):
    """A few values of each row of a tensor, and the row's mean. It keeps the checks' memory small."""

    shape: torch.Size
    rows: Tensor

    @classmethod
    def of(cls, tensor: Tensor) -> Self:
        real = torch.view_as_real(tensor.detach()) if tensor.is_complex() else tensor.detach()
        rows = torch.atleast_1d(real).unsqueeze(-1).flatten(1).float()
        stride = (rows.shape[1] // _KEPT_VALUES) | 1
        return cls(tensor.shape, torch.cat([rows[:, ::stride], rows.mean(1, keepdim=True)], 1).cpu())


def resemble(
    alone: Sequence[Excerpt], batched: Sequence[Excerpt], particle: int, count: int, layout: Layout, tolerance: float
) -> bool:
    """`particle` is one of `count` in the batch. `layout` is that of the tensors with as many rows as the first."""
    if len(alone) != len(batched):
        return False
    main_rows = next((len(each.rows) for each in alone if len(each.shape) > 1), 0)
    for own, whole in zip(alone, batched, strict=True):
        rows = len(own.rows)
        if whole.shape == own.shape:
            readings = [whole.rows]
        elif whole.shape != (count * rows, *own.shape[1:]):
            return False
        elif rows == main_rows:
            readings = [layout.split(whole.rows, count)[particle]]
        else:
            # Such as text embeddings with a row for each half of guidance, each particle and each frame.
            blocks = [number for number in range(1, rows + 1) if not rows % number]
            readings = [whole.rows.unflatten(0, (number, count, -1))[:, particle].flatten(0, 1) for number in blocks]
        if not any(_close(own.rows, reading, tolerance) for reading in readings):
            return False
    return True


def _close(first: Tensor, second: Tensor, tolerance: float) -> bool:
    finite = first.isfinite()
    if not torch.equal(finite, second.isfinite()):
        return False
    first, second = first[finite].double(), second[finite].double()
    return bool((first - second).norm() <= tolerance * first.norm())
