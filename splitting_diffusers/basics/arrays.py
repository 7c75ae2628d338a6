"""Users' numbers as tensors, with nothing rounded, unmasked or shared in silence. Every conversion starts here."""

import cmath
import math
import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .checks import describe, real_number, warn
from .devices import plain_cpu
from .memory import copied

_EXACT_UP_TO = 2**53


class MaskedError(ValueError):
    """An array has masked entries where none may be missing."""


@dataclass(frozen=True)
class Owned:
    """A CPU tensor that nobody else holds, so that it needs no copy."""

    tensor: Tensor


def as_tensor(name: str, data: Any, *, may_be_missing: bool = False) -> Tensor:
    """A tensor without its graph, or else a new tensor on the CPU. Arrays keep their dtype; floats become float64.

    Args:
        name: What errors call it.
        data: A number, a tensor, an array, or nested lists of those.
        may_be_missing: Masked entries and None become NaN. Otherwise they are refused.
    """
    if isinstance(data, Tensor):
        return data.detach() if data.requires_grad else data
    if isinstance(data, list | tuple) and _are_alike_tensors(data):
        with plain_cpu():
            return torch.stack([row.detach().cpu() for row in data])
    plain = _plain(name, data, may_be_missing)
    try:
        array = np.asarray(plain)
    except ValueError as error:
        raise ValueError(f"`{name}` must be an array whose rows have equal length and one shape.") from error
    if not hasattr(data, "dtype") and array.dtype.kind == "f" and (np.abs(array) >= _EXACT_UP_TO).any():
        # NumPy has rounded any large int that stood beside a float.
        array = np.asarray(plain, dtype=object)
    if array.dtype.kind == "O" and all(isinstance(entry, numbers.Number) for entry in array.flat):
        array = _doubles(name, array)
    elif array.dtype.kind not in "biufc":
        odd = next((entry for entry in array.astype(object).flat if not isinstance(entry, numbers.Number)), data)
        raise TypeError(f"`{name}` must hold numbers, got {describe(odd)}.")
    elif array.dtype.kind == "u" and array.itemsize > 1:
        array = array.astype(np.int64) if array.max(initial=0) < 2**63 else _doubles(name, array.astype(object))
    elif array.dtype.kind == "f" and array.itemsize > 8:
        array = _doubles(name, array)
    return torch.from_numpy(array.astype(array.dtype.newbyteorder("="), order="C"))


def all_finite(values: Tensor) -> bool:
    """The sum is the quick test. It can also overflow on finite values."""
    return cmath.isfinite(values.sum().item()) or bool(values.isfinite().all())


def own_tensor(name: str, data: Any) -> Tensor:
    """`as_tensor`, as a copy on the CPU."""
    if isinstance(data, Owned):
        return data.tensor
    if isinstance(data, Tensor):
        return (copied(data.detach()) if data.is_cpu else data.detach().cpu()).resolve_conj()
    return as_tensor(name, data)


def real(name: str, values: Tensor) -> Tensor:
    """`values`, in a dtype that converts to float64 without loss. It may be the same tensor."""
    if values.is_complex():
        raise ValueError(f"`{name}` must be real, got complex numbers. Take torch.view_as_real, or the absolute value.")
    if values.dtype in (torch.uint16, torch.uint32, torch.uint64):
        values = as_tensor(name, values.numpy())
    if values.dtype == torch.int64 and ((values > _EXACT_UP_TO) | (values < -_EXACT_UP_TO)).any():
        return torch.from_numpy(_doubles(name, values.numpy().astype(object)))
    return values.float() if values.is_floating_point() and values.itemsize == 1 else values


def doubles(name: str, data: Any) -> Tensor:
    """A copy in float64 on the CPU. It warns of whole numbers that float64 rounds."""
    return real(name, own_tensor(name, data)).double()


def exact_doubles(name: str, data: Any) -> Tensor:
    """The same, but such numbers are refused."""
    _refuse_large_integers(name, data)
    return doubles(name, data)


def joined(name: str, parts: list[Tensor]) -> Tensor:
    """`torch.cat`, which by itself would round whole numbers to the dtype of any floats beside them."""
    whole = [not (part.is_floating_point() or part.is_complex()) for part in parts]
    if any(whole) and not all(whole):
        parts = [real(name, part).double() if is_whole else part for part, is_whole in zip(parts, whole, strict=True)]
    return torch.cat(parts)


def as_stored(values: Tensor, dtype: torch.dtype) -> Tensor:
    """`values` as a tensor of `dtype` would have rounded them, in float64, to compare them with such a tensor.

    A sample that was capped at 0.1 in float32 lies above the float64 0.1, but equals this. Whole dtypes round
    nothing, and neither does a float beyond its range.
    """
    exact = values.double()
    if not dtype.is_floating_point:
        return exact
    rounded = exact.to(dtype).double()
    return rounded.where(rounded.isfinite(), exact)


def coarser(first: torch.dtype, second: torch.dtype) -> torch.dtype:
    """The dtype in which to tell whether two numbers are equal: the less precise one, unless either is whole."""
    floats = [dtype for dtype in (first, second) if dtype.is_floating_point]
    return max(floats, key=lambda dtype: torch.finfo(dtype).eps) if len(floats) == 2 else torch.float64


def _are_alike_tensors(rows: list[Any] | tuple[Any, ...]) -> bool:
    return all(isinstance(row, Tensor) for row in rows) and len({(row.shape, row.dtype) for row in rows}) == 1


def _plain(name: str, data: Any, may_be_missing: bool) -> Any:
    """Nested lists with tensors of any device and dtype in them, or with masks, made readable to NumPy."""
    if isinstance(data, list | tuple):
        return [entry if type(entry) is float else _plain(name, entry, may_be_missing) for entry in data]
    if isinstance(data, Tensor):
        return (data.float() if data.dtype == torch.bfloat16 else data).numpy(force=True)
    if isinstance(data, np.ma.MaskedArray) and np.ma.is_masked(data):
        if not may_be_missing:
            raise MaskedError(f"`{name}` has masked entries. Fill them or leave them out.")
        return _plain(name, np.where(data.mask, math.nan, data.data), may_be_missing)
    if isinstance(data, np.ndarray) and data.dtype.kind == "O":
        return _plain(name, data.tolist(), may_be_missing)
    return math.nan if data is None and may_be_missing else data


def _refuse_large_integers(name: str, data: Any) -> None:
    if isinstance(data, list | tuple):
        for entry in data:
            _refuse_large_integers(name, entry)
    elif isinstance(data, int) and not isinstance(data, bool):
        real_number(name, data)
    elif isinstance(data, Tensor) and data.dtype in (torch.int64, torch.uint64):
        _refuse_large_integers(name, data.numpy(force=True))
    elif isinstance(data, np.ndarray | np.integer) and data.dtype.kind in "iu":
        whole = np.ravel(data)
        _refuse_large_integers(name, whole[np.abs(whole.astype(float)) >= _EXACT_UP_TO].tolist())


def _doubles(name: str, exact: np.ndarray) -> np.ndarray:
    try:
        with np.errstate(over="raise"):
            rounded = exact.astype(np.float64)
    except (OverflowError, FloatingPointError) as error:
        raise ValueError(f"`{name}` must fit in float64, which ends at 1.8e308.") from error
    if ((rounded.astype(exact.dtype) != exact) & ~np.isnan(rounded)).any():
        warn(f"Some of `{name}` have more digits than float64 holds, and are rounded. Subtract a common offset first.")
    return rounded
