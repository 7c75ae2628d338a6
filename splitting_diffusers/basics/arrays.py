"""Users' numbers as tensors, with nothing rounded or shared in silence."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .checks import warn

_EXACT_UP_TO = 2**53


@dataclass(frozen=True)
class Owned:
    """A CPU tensor that nobody else holds, so that it needs no copy."""

    tensor: Tensor


def own_tensor(name: str, data: Any) -> Tensor:
    """A copy of `data` on the CPU. Tensors and arrays keep their dtype, and Python's floats become float64."""
    if isinstance(data, Owned):
        return data.tensor
    if isinstance(data, Tensor):
        return data.detach().to("cpu", copy=True).resolve_conj()
    if np.ma.is_masked(data):
        raise ValueError(f"`{name}` has masked entries. Fill them or leave them out.")
    try:
        array = np.asarray(_plain(data))
    except ValueError as error:
        raise ValueError(f"`{name}` must be an array of numbers whose rows have one shape ({error})") from error
    if not hasattr(data, "dtype") and array.dtype.kind == "f" and (np.abs(array) >= _EXACT_UP_TO).any():
        # NumPy has rounded any large int that stood beside a float.
        array = np.asarray(_plain(data), dtype=object)
    if array.dtype.kind == "O" and all(isinstance(entry, numbers.Number) for entry in array.flat):
        array = _doubles(name, array)
    elif array.dtype.kind not in "biufc":
        raise TypeError(f"`{name}` must hold numbers, got {type(data).__name__} of {array.dtype}.")
    elif array.dtype.kind == "u" and array.itemsize > 1:
        array = array.astype(np.int64) if array.max(initial=0) < 2**63 else _doubles(name, array.astype(object))
    elif array.dtype.kind == "f" and array.itemsize > 8:
        array = _doubles(name, array)
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))


def real(name: str, values: Tensor) -> Tensor:
    """`values`, in a dtype that converts to float64 without loss. It may be the same tensor."""
    if values.is_complex():
        raise ValueError(f"`{name}` must be real, got complex numbers. Take torch.view_as_real, or the absolute value.")
    if values.dtype in (torch.uint16, torch.uint32, torch.uint64):
        values = own_tensor(name, values.numpy())
    if values.dtype == torch.int64 and ((values > _EXACT_UP_TO) | (values < -_EXACT_UP_TO)).any():
        return torch.from_numpy(_doubles(name, values.numpy().astype(object)))
    return values.float() if values.is_floating_point() and values.itemsize == 1 else values


def doubles(name: str, data: Any) -> Tensor:
    return real(name, own_tensor(name, data)).double()


def joined(name: str, parts: list[Tensor]) -> Tensor:
    """`torch.cat`, which by itself would round whole numbers to the dtype of any floats beside them."""
    whole = [not (part.is_floating_point() or part.is_complex()) for part in parts]
    if any(whole) and not all(whole):
        parts = [real(name, part).double() if is_whole else part for part, is_whole in zip(parts, whole, strict=True)]
    return torch.cat(parts)


def _plain(data: Any) -> Any:
    """Nested lists with any tensors in them, of whatever device and dtype, made readable to NumPy."""
    if isinstance(data, Tensor):
        return (data.float() if data.dtype == torch.bfloat16 else data).numpy(force=True)
    return [_plain(entry) for entry in data] if isinstance(data, list | tuple) else data


def _doubles(name: str, exact: np.ndarray) -> np.ndarray:
    try:
        with np.errstate(over="raise"):
            rounded = exact.astype(np.float64)
    except (OverflowError, FloatingPointError) as error:
        raise ValueError(f"`{name}` must fit in float64, which ends at 1.8e308.") from error
    if ((rounded.astype(exact.dtype) != exact) & ~np.isnan(rounded)).any():
        warn(f"Some of `{name}` have more digits than float64 holds, and are rounded. Subtract a common offset first.")
    return rounded
