"""The one door through which users' functions of samples are called."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .batching import Batches
from .checks import describe
from .placement import PlacedFunction
from .transfers import plain_cpu

# Maps a batch to a tensor, array or list with one row for each sample.
Features = Callable[[Tensor], Tensor | np.ndarray | list[Any]]

_VALUES_AT_ONCE = 2**18
_LEAST_BATCH = 8


def apply_features(
    features: Features | None, values: Tensor, name: str = "features", batch_size: int | None = None
) -> Tensor:
    """`features(values)` as a new tensor on the CPU, or `values` itself if there is no function.

    The function gets copies, on the device and in the dtype that it needs, in batches of at most `batch_size`
    rows that halve when memory runs out. `name` is what errors call it.
    """
    if features is None:
        return values
    if not callable(features):
        raise TypeError(f"`{name}` must be a function of a batch of samples, got {describe(features)}.")
    function = PlacedFunction(features, name)
    row_shapes: set[tuple[int, ...]] = set()

    def apply(rows: slice) -> Tensor:
        batch = values[rows]
        returned = function(batch)
        result = _own_tensor(returned)
        if result is not None and len(batch) < len(values) and result.shape[:1] == values.shape[:1]:
            # Such as `lambda _: labels`, which answers for all the samples whatever it is given.
            whole = _own_tensor(function(values[:1]))
            result = result[rows].clone() if whole is not None and torch.equal(whole, result) else result
        if result is None or result.shape[:1] != batch.shape[:1] or result.numel() == 0:
            raise ValueError(
                f"`{name}` must map a batch to a tensor with one row for each sample: "
                f"it got shape {tuple(batch.shape)} and returned {describe(returned if result is None else result)}."
            )
        row_shapes.add(tuple(result.shape[1:]))
        if len(row_shapes) > 1:
            raise ValueError(f"`{name}` must return rows of one shape for every batch, got {sorted(row_shapes)}.")
        return result

    with torch.no_grad():
        return Batches(batch_size or max(_LEAST_BATCH, _VALUES_AT_ONCE // values[0].numel())).map(apply, len(values))


def _own_tensor(result: object) -> Tensor | None:
    """A copy on the CPU with every digit kept, or None if `result` is no array of numbers."""
    if isinstance(result, Tensor):
        return result.detach().to("cpu", copy=True)
    if isinstance(result, list) and result and all(isinstance(row, Tensor) for row in result):
        with plain_cpu():
            return torch.stack([row.detach().cpu() for row in result]) if len({r.shape for r in result}) == 1 else None
    if not isinstance(result, list) and not hasattr(result, "__array__"):
        return None
    try:
        array = np.asarray(result)
        return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))
    except (TypeError, ValueError):
        return None
