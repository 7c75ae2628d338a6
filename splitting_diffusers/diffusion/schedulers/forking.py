"""Copying a scheduler in the middle of a run, with the history that it keeps for each sample."""

import copy
from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

_PLAIN = frozenset({int, float, bool, str, type(None)})


def fork_scheduler(scheduler: Any, shape: torch.Size, index: Tensor | None = None) -> Any:
    """A copy that can step on its own. With `index`, row j of its history is the original's row `index[j]`.

    History is any tensor of the batch's full `shape`. The first dimension alone would not do: a table of
    timesteps can be as long as the batch.
    """

    def fork(tensor: Tensor) -> Tensor:
        if tensor.shape != shape:
            return tensor
        return tensor.clone() if index is None else tensor[index]

    return with_tensors(scheduler, fork)


def with_tensors(scheduler: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A copy with containers of its own, and with `change` of each tensor in them."""

    def copied(value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if isinstance(value, Tensor):
            return change(value)
        if type(value) in (list, tuple):
            return type(value)(map(copied, value))
        if type(value) is deque:
            return deque(map(copied, value), value.maxlen)
        if type(value) is dict:
            return {key: copied(entry) for key, entry in value.items()}
        return with_tensors(value, change) if hasattr(type(value), "set_timesteps") else value

    result = copy.copy(scheduler)
    vars(result).update(copied(vars(scheduler)))
    return result
