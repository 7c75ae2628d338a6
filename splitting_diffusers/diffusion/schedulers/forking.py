"""Copying a scheduler in the middle of a run, with the history that it keeps for each sample."""

import copy
from collections import deque
from typing import Any

import torch
from torch import Tensor


def fork_scheduler(scheduler: Any, shape: torch.Size, index: Tensor | None = None) -> Any:
    """A copy that can step on its own. With `index`, row j of its history is the original's row `index[j]`.

    History is any tensor of the batch's full `shape`. The first dimension alone would not do: a table of
    timesteps can be as long as the batch.
    """

    def fork(value: Any) -> Any:
        if isinstance(value, Tensor):
            if value.shape != shape:
                return value
            return value.clone() if index is None else value[index]
        if type(value) in (list, tuple):
            return type(value)(map(fork, value))
        if type(value) is deque:
            return deque(map(fork, value), value.maxlen)
        if type(value) is dict:
            return {key: fork(entry) for key, entry in value.items()}
        if hasattr(type(value), "set_timesteps"):
            return fork_scheduler(value, shape, index)
        return value

    forked = copy.copy(scheduler)
    vars(forked).update(fork(vars(scheduler)))
    return forked
