"""Where an SDE's paths start: at one state, at one of several, or at a function of normal draws."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..basics.arrays import exact_doubles
from ..basics.checks import describe, whole_number
from ..basics.devices import widest_float
from .coefficients import Draw, Shape
from .precision import rounded
from .user_functions import as_tensor_like


class Start:
    """
    Args:
        has_batch_axis: Whether a matrix `initial` is torchsde's y0, with a start state in each row.
        parameter: One of the coefficients' parameters. Its dtype and device stand in where `initial` has none.

    Attributes:
        given: `initial` as a function, or as a tensor of our own in the run's dtype.
        rows: The start states that were given, (rows, *shape), on the run's device. For a function, a row of zeros.
    """

    def __init__(
        self,
        initial: Any,
        shape: Sequence[int] | int | None,
        dtype: torch.dtype | None,
        device: torch.device | str | None,
        has_batch_axis: bool,
        parameter: Tensor | None,
    ) -> None:
        if initial is None:
            raise TypeError("`initial` is required: a tensor, or a function of standard normal draws.")
        if shape is None and callable(initial):
            raise TypeError("`shape` is required when `initial` is a function.")
        exact = torch.zeros(()) if callable(initial) else exact_doubles("initial", initial)
        may_be_rows = has_batch_axis and exact.ndim == 2 and len(exact) > 0
        sizes = exact.shape[may_be_rows:] if shape is None else shape
        self.shape: Shape = tuple(whole_number("shape", size) for size in (sizes if np.iterable(sizes) else [sizes]))
        if exact.shape not in ((), self.shape, (len(exact) if may_be_rows else 1, *self.shape)):
            raise ValueError(f"`initial` must be one state of shape {self.shape}, got {describe(exact)}.")
        placed = initial if isinstance(initial, Tensor) else parameter
        self.device = torch.device(device if device is not None else "cpu" if placed is None else placed.device)
        self.dtype = _default_dtype(initial, parameter, self.device) if dtype is None else dtype
        if self.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"`dtype` must be torch.float32 or torch.float64, got {self.dtype!r}.")
        self.given: Tensor | Callable[[Tensor], Any] = initial
        self.rows = torch.zeros(1, *self.shape, dtype=self.dtype, device=self.device)
        self._rows_differ = False
        if not callable(initial):
            self.given = rounded("initial", exact, self.dtype)
            rows = self.given.reshape(-1, *self.shape) if exact.ndim else self.given.expand(1, *self.shape)
            self._rows_differ = bool((rows != rows[:1]).any())
            # In order, so that a coupling which spreads the draws evenly spreads the starts too.
            self.rows = rows[rows.reshape(len(rows), -1)[:, 0].argsort(stable=True)].to(self.device)

    def examples(self) -> Tensor:
        """States at which paths may start: the rows that were given, or the function's value at one fixed draw."""
        if isinstance(self.given, Tensor):
            return self.rows
        return self.states(1, lambda *_: self.rows + 0.5)

    def states(self, count: int, draw: Draw) -> Tensor:
        if not isinstance(self.given, Tensor):
            x = as_tensor_like("initial", self.given(draw()), self.rows)
            if x.shape != (count, *self.shape):
                raise ValueError(f"`initial` must return a tensor of shape {(count, *self.shape)}, got {describe(x)}.")
            return x.clone(memory_format=torch.contiguous_format)
        if not self._rows_differ:
            return self.rows[:1].expand(count, *self.shape).clone(memory_format=torch.contiguous_format)
        uniform = (1 + torch.erf(draw((1,))[:, 0] / math.sqrt(2))) / 2
        return self.rows[(uniform * len(self.rows)).long().clamp(max=len(self.rows) - 1)]


def _default_dtype(initial: Any, parameter: Tensor | None, device: torch.device) -> torch.dtype:
    if isinstance(initial, Tensor) and initial.is_floating_point():
        return torch.float64 if initial.dtype == torch.float64 else torch.float32
    if parameter is not None and parameter.dtype == torch.float64:
        return torch.float64
    own = None if callable(initial) else torch.as_tensor(_first_entry(initial)).dtype
    if (own if own is not None and own.is_floating_point else torch.get_default_dtype()) != torch.float64:
        return torch.float32
    # NumPy's float64 is no request for a precision that the device lacks.
    return widest_float(device)


def _first_entry(values: Any) -> Any:
    if isinstance(values, np.ndarray):
        return values.dtype.type(0)
    return _first_entry(values[0]) if isinstance(values, list | tuple | range) else values
