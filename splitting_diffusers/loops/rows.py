"""Which numbers of a batch belong to which path, and short sketches by which to compare them.

A tensor *by path* is (paths, *shape), where `shape` is what that tensor has in a call for one sample.
"""

import copy
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..basics.devices import to_device, without_autocast

SKETCH_SIZE = 16
# Longer rows are summed in pieces of this length, a prime, before they are projected.
_FOLD = 4093


class Strayed(BaseException):
    """A call has done something else than the loop's trace. No `except Exception` in the loop may catch this."""


class Layout(NamedTuple):
    """The order of a batch's rows when each path has several.

    Attributes:
        copies: How often the batch is repeated: 1 for a₁ a₂ b₁ b₂, as with patches, and 2 for a₁ b₁ a₂ b₂, as with
            guidance. With 0 it is repeated for every row of a path.
    """

    copies: int = 1

    def split(self, tensor: Tensor, shape: Sequence[int], paths: int) -> Tensor:
        """`tensor` by path. One that is no larger than for one sample, such as a timestep, belongs to all."""
        if tensor.shape == shape:
            return tensor.expand(paths, *shape)
        axis = _batch_axis(tuple(shape), tensor.shape, paths)
        copies = math.gcd(self.copies, shape[axis])
        if axis or copies > 1:
            tensor = tensor.unflatten(axis, (copies, paths, -1)).movedim(axis + 1, 0)
        return tensor.reshape(paths, *shape)

    def join(self, by_path: Tensor, shape: Sequence[int]) -> Tensor:
        """The reverse, for a tensor of this `shape` that must hold every path."""
        paths, own = len(by_path), by_path.shape[1:]
        if paths > 1 or own != tuple(shape):
            axis = _batch_axis(own, tuple(shape), paths)
            copies = math.gcd(self.copies, own[axis])
            if axis or copies > 1:
                by_path = by_path.unflatten(axis + 1, (copies, -1)).movedim(0, axis + 1)
        return by_path.reshape(shape)


@lru_cache(maxsize=256)
def _batch_axis(single: tuple[int, ...], batched: tuple[int, ...], paths: int) -> int:
    for axis, size in enumerate(single):
        if (*single[:axis], paths * size, *single[axis + 1 :]) == tuple(batched):
            return axis
    if single == batched:
        raise Strayed("draws the same shape for any count, so its samples come one after another, or share that draw")
    raise Strayed(f"uses the shape {tuple(batched)} for a count of {paths}, and {tuple(single)} for a count of 1")


def tensors_in(nest: Any, depth: int = 2) -> list[Tensor]:
    """The dense tensors in containers, and in the attributes of objects down to `depth`."""
    if isinstance(nest, Tensor):
        return [nest] if nest.layout == torch.strided else []
    if isinstance(nest, (list, tuple, dict)):
        items = nest.values() if isinstance(nest, dict) else nest
        return [tensor for item in items for tensor in tensors_in(item, depth)]
    return tensors_in(vars(nest), depth - 1) if depth and hasattr(nest, "__dict__") and not callable(nest) else []


def with_tensors(nest: Any, tensors: Sequence[Tensor]) -> Any:
    """A copy of `nest` with these in the places of its `tensors_in`."""
    if isinstance(nest, Tensor):
        return tensors[0]
    return copy.deepcopy(nest, {id(old): new for old, new in zip(tensors_in(nest), tensors, strict=True)})


def as_rows(by_path: Tensor) -> Tensor:
    """(paths, numbers) in float32, with zeros for what is not finite, such as the gaps in a history."""
    real = torch.view_as_real(by_path) if by_path.is_complex() else by_path
    return real.reshape(real.shape[0], math.prod(real.shape[1:])).float().nan_to_num(0.0, 0.0, 0.0)


def sketch(tensors: Sequence[Tensor], paths: int, device: torch.device) -> Tensor:
    """(paths, tensors, SKETCH_SIZE): fixed random projections of tensors by path, which about keep distances."""
    projected = []
    with without_autocast(device):
        for rows in map(as_rows, tensors):
            if rows.shape[1] > _FOLD:
                rows = nn.functional.pad(rows, (0, -rows.shape[1] % _FOLD)).unflatten(1, (-1, _FOLD)).sum(1)
            projected.append(rows.to(device) @ _projection(rows.shape[1], device))
        return torch.stack(projected, 1) if projected else torch.zeros(paths, 0, SKETCH_SIZE, device=device)


@lru_cache(maxsize=64)
def _projection(width: int, device: torch.device) -> Tensor:
    matrix = np.random.default_rng(0).standard_normal((width, SKETCH_SIZE), np.float32) / SKETCH_SIZE**0.5
    return to_device(torch.from_numpy(matrix), device)


def difference(first: Sequence[Tensor], second: Sequence[Tensor]) -> float:
    """The largest difference between two lists of sketches, relative to the largest path's size in that tensor."""
    old, new = (torch.cat([each.cpu() for each in sketches], 1) for sketches in (first, second))
    if torch.equal(old, new):
        return 0.0
    old, new = old.double(), new.double()
    scales = torch.maximum(old.norm(dim=2), new.norm(dim=2)).amax(0)
    return float(((old - new).norm(dim=2) / scales).nan_to_num(0.0).max())
