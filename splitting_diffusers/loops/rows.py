"""Which numbers of a batch belong to which path, and short sketches by which to compare them.

A tensor *by path* is (paths, *shape), where `shape` is what that tensor has in a call for one sample.
"""

import copy
import math
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ..basics.devices import to_device, without_autocast
from ..diffusion.nested import leaves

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
        axis = _batch_axis(shape, tensor.shape, paths)
        parted = tensor.unflatten(axis, (math.gcd(self.copies, shape[axis]), paths, -1))
        return parted.movedim(axis + 1, 0).reshape(paths, *shape)

    def join(self, by_path: Tensor, shape: Sequence[int]) -> Tensor:
        """The reverse, for a tensor of this `shape` that must hold every path."""
        paths, own = len(by_path), by_path.shape[1:]
        if paths == 1 and own == tuple(shape):
            return by_path[0]
        axis = _batch_axis(own, shape, paths)
        return by_path.unflatten(axis + 1, (math.gcd(self.copies, own[axis]), -1)).movedim(0, axis + 1).reshape(shape)


def _batch_axis(single: Sequence[int], batched: Sequence[int], paths: int) -> int:
    for axis, size in enumerate(single):
        if (*single[:axis], paths * size, *single[axis + 1 :]) == tuple(batched):
            return axis
    raise Strayed(f"has a tensor of shape {tuple(batched)} for {paths}, and of shape {tuple(single)} for one")


def tensors_in(nest: Any, depth: int = 2) -> list[Tensor]:
    """The dense tensors in containers, and in the attributes of objects down to `depth`."""
    found = []
    for leaf in leaves(nest):
        if isinstance(leaf, Tensor):
            found += [leaf] if leaf.layout == torch.strided else []
        elif depth and hasattr(leaf, "__dict__") and not callable(leaf) and not isinstance(leaf, nn.Module):
            found += tensors_in(vars(leaf), depth - 1)
    return found


def with_tensors(nest: Any, tensors: Sequence[Tensor]) -> Any:
    """A copy of `nest` with these in the places of its `tensors_in`."""
    if isinstance(nest, Tensor):
        return tensors[0]
    return copy.deepcopy(nest, {id(old): new for old, new in zip(tensors_in(nest), tensors, strict=True)})


def as_rows(by_path: Tensor) -> Tensor:
    """(paths, numbers) in float32, with zeros for what is not finite, such as the gaps in a history."""
    real = torch.view_as_real(by_path) if by_path.is_complex() else by_path
    return real.reshape(len(real), real[0].numel()).float().nan_to_num(0.0, 0.0, 0.0)


def sketch(tensors: Sequence[Tensor], paths: int, device: torch.device) -> Tensor:
    """(paths, tensors, SKETCH_SIZE): fixed random projections of tensors by path, which about keep distances."""
    projected = [torch.zeros(paths, 0, device=device)]
    with without_autocast(device):
        for tensor in tensors:
            rows = as_rows(tensor).to(device)
            if rows.shape[1] > _FOLD:
                rows = nn.functional.pad(rows, (0, -rows.shape[1] % _FOLD)).unflatten(1, (-1, _FOLD)).sum(1)
            projected.append(rows @ _projection(device)[: rows.shape[1]])
        return torch.cat(projected, 1).view(paths, len(tensors), SKETCH_SIZE).float()


@cache
@torch.inference_mode(False)
def _projection(device: torch.device) -> Tensor:
    matrix = np.random.default_rng(0).standard_normal((_FOLD, SKETCH_SIZE), np.float32) / SKETCH_SIZE**0.5
    return to_device(torch.from_numpy(matrix), device)


def difference(first: Sequence[Tensor], second: Sequence[Tensor]) -> float:
    """The largest difference between two lists of sketches, relative to the largest path's size in that tensor."""
    old, new = (torch.cat([each.cpu() for each in sketches], 1).double() for sketches in (first, second))
    scales = torch.maximum(old.norm(dim=2), new.norm(dim=2)).amax(0)
    return float(((old - new).norm(dim=2) / scales).nan_to_num(0.0).max()) if old.numel() else 0.0
