"""Calling the functions that define an SDE, and taking what they return as tensors."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..basics.arrays import as_tensor
from ..basics.checks import describe
from ..basics.devices import to_device


class Guarded:
    """A function of (t, x, ...) that gets copies, so that it may work in place, and autograd if it asks for it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._needs_autograd = False

    def __call__(self, time: float, x: Tensor, *more: Tensor) -> Any:
        if not self._needs_autograd:
            try:
                return self._call(time, x.clone(), *more)
            except RuntimeError as error:
                if "grad" not in str(error).lower():
                    raise
        with torch.inference_mode(False), torch.enable_grad():
            value = self._call(time, x.clone().requires_grad_(), *more)
        self._needs_autograd = True
        return value

    def _call(self, time: float, x: Tensor, *more: Tensor) -> Any:
        t = torch.scalar_tensor(time, dtype=x.dtype, device=x.device)
        return self._function(t, x, *map(Tensor.clone, more))


def as_tensor_like(name: str, value: Any, like: Tensor) -> Tensor:
    """Numbers in a tensor, an array or nested lists, in the dtype and on the device of `like`."""
    if isinstance(value, Tensor) and value.dtype is like.dtype and value.device == like.device:
        return value.detach() if value.requires_grad else value
    if isinstance(value, list | tuple) and _holds_tensor(value):
        entries = [as_tensor_like(name, entry, like) for entry in value]
        if len({entry.shape for entry in entries}) > 1:
            raise ValueError(f"`{name}` gave a list whose entries differ in shape. Join them with torch.stack.")
        return torch.stack(entries)
    try:
        tensor = as_tensor(name, value)
    except TypeError as error:
        raise TypeError(f"`{name}` must give numbers in a regular array, got {describe(value)}.") from error
    if tensor.is_complex():
        raise TypeError(f"`{name}` gave complex numbers. Make their real and imaginary parts two coordinates.")
    return to_device(tensor.to(like.dtype), like.device)


def _holds_tensor(value: Any) -> bool:
    return any(map(_holds_tensor, value)) if isinstance(value, list | tuple) else isinstance(value, Tensor)
