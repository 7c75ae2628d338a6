"""Weights and labels: one entry for each sample."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..basics.arrays import doubles, own_tensor


def normalised(weights: Any, count: int) -> Tensor:
    """float64 weights that sum to one. None gives equal ones."""
    if weights is None:
        return torch.full((count,), 1 / count, dtype=torch.float64, device="cpu")
    column = _one_each("weights", doubles("weights", weights), count)
    if not ((column >= 0).all() and 0 < column.max() < torch.inf):
        raise ValueError("`weights` must be finite and not negative, and not all zero.")
    if column.sum().isinf():
        column /= column.max()
    total = column.sum()
    return column if abs(total - 1) < 1e-14 else column / total


def labels(name: str, given: Any, count: int) -> Tensor:
    """The distinct labels, numbered from zero in their order. None gives each sample its own."""
    if given is None:
        return torch.arange(count, device="cpu")
    column = _one_each(name, own_tensor(name, given), count)
    if column.is_complex() or column.isnan().any():
        raise ValueError(f"`{name}` must be real numbers, and not NaN.")
    return column.unique(return_inverse=True)[1]


def renumbered(parts: Sequence[Tensor]) -> Tensor:
    """Labels joined so that no two parts share one."""
    offsets = torch.tensor([0, *(int(part.max()) + 1 for part in parts[:-1])], device="cpu").cumsum(0)
    return torch.cat([part + offset for part, offset in zip(parts, offsets, strict=True)])


def _one_each(name: str, column: Tensor, count: int) -> Tensor:
    if column.shape != (count,):
        raise ValueError(f"`{name}` must have one entry for each of {count} samples, got {tuple(column.shape)}.")
    return column
