"""Room for large tensors on a CPU, and blocks in which to work through them.

The first write to each page of new memory stops the program, which can take longer than the arithmetic that fills it.
NumPy asks the system for huge pages, and torch does not. So large tensors get their memory from NumPy.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import product

import numpy as np
import torch
from torch import Tensor

_LEAST_BYTES = 2**22


def is_large(like: Tensor, shape: Sequence[int]) -> bool:
    """Whether a tensor of `shape`, and otherwise `like` this one, lies on the CPU and outgrows its caches."""
    return like.is_cpu and math.prod(shape) * like.itemsize >= _LEAST_BYTES


def empty(like: Tensor, shape: Sequence[int]) -> Tensor:
    """`like.new_empty(shape)`."""
    if not is_large(like, shape):
        return like.new_empty(shape)
    return torch.from_numpy(np.empty(math.prod(shape) * like.itemsize, np.uint8)).view(like.dtype).view(shape)


def zeros(like: Tensor, shape: Sequence[int]) -> Tensor:
    """`like.new_zeros(shape)`. Large ones take no memory until they are written to."""
    if not is_large(like, shape):
        return like.new_zeros(shape)
    return torch.from_numpy(np.zeros(math.prod(shape) * like.itemsize, np.uint8)).view(like.dtype).view(shape)


def copied(values: Tensor) -> Tensor:
    """`values.clone()`, for a tensor without a graph."""
    is_plain = values.is_cpu and values.nbytes >= _LEAST_BYTES and values.is_contiguous()
    return empty(values, values.shape).copy_(values) if is_plain else values.clone()


def taken(values: Tensor, index: Tensor) -> Tensor:
    """`values[index]`, for a tensor without a graph."""
    shape = (len(index), *values.shape[1:])
    if is_large(values, shape) and values.is_contiguous():
        return torch.index_select(values, 0, index, out=empty(values, shape))
    return values[index]


def blocks(rows: int, width: int, entries: int) -> Iterator[tuple[slice, slice]]:
    """Some rows and some of their columns at a time, with about so many `entries` in all."""
    return product(_slices(rows, max(1, entries // width)), _slices(width, entries))


def _slices(count: int, most: int) -> list[slice]:
    size = math.ceil(count / math.ceil(count / most))
    return [slice(first, first + size) for first in range(0, count, size)]
