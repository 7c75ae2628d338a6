"""Remembering what encoders returned, so that a fast-forward need not run them again."""

import copy
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..nested import PLAIN, Arguments, cloned, leaves, outline, tensors


class _Entry(NamedTuple):
    key: object
    inputs: list[Tensor]
    output: Any


class Memo:
    """Keeps the `size` results that were used last."""

    def __init__(self, size: int = 16) -> None:
        self._entries: deque[_Entry] = deque(maxlen=size)

    def call(self, name: str, function: Callable[..., Any], arguments: Arguments) -> Any:
        args, kwargs = arguments
        if torch.is_grad_enabled() or not all(isinstance(leaf, (Tensor, *PLAIN)) for leaf in leaves(arguments)):
            return function(*args, **kwargs)
        key, inputs = (name, outline(arguments, repr)), tensors(arguments)
        for index, entry in enumerate(self._entries):
            if entry.key == key and all(map(torch.equal, entry.inputs, inputs)):
                del self._entries[index]
                break
        else:
            entry = _Entry(key, cloned(inputs), function(*args, **kwargs))
        self._entries.append(entry)
        # The pipeline may write to what it gets.
        return copy.deepcopy(entry.output)
