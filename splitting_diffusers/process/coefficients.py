"""A drift and a diffusion as people write them: functions or constants, for each particle or shared by all.

With n particles and d coordinates, an (n, d) diffusion is diagonal noise and a (d, m) one is a matrix. When n happens
to equal d the shape cannot tell which, so the function is asked once more, with another number of particles.
"""

import math
from enum import Enum, auto
from itertools import count
from typing import Any, NoReturn, Protocol

import torch
from torch import Tensor

from ..basics.devices import without_autocast
from .user_functions import Guarded, as_tensor_like

Shape = tuple[int, ...]


class Draw(Protocol):
    def __call__(self, shape: Shape = ..., /) -> Tensor:
        """Standard normal draws, a row for each particle. A row has `shape`, by default that of a state."""


class Dynamics(Protocol):
    def increment(self, time: float, x: Tensor, dt: float, scale: float, draw: Draw) -> Tensor:
        """drift(time, x)·dt + scale·diffusion(time, x)·z as a new tensor, where z comes from `draw`."""

    def check(self) -> None:
        """Raise what was noticed on an accelerator during the steps."""


class _Reading(Enum):
    ENTRYWISE = auto()
    MATRIX = auto()


class Coefficients:
    """`like` is one state, (1, *shape), in the dtype and on the device of the run."""

    def __init__(self, drift: Any, diffusion: Any, like: Tensor) -> None:
        self._zero = like.new_zeros(())
        self._drift = _Coefficient("drift", drift, like)
        self._diffusion = _Coefficient("diffusion", diffusion, like)

    def increment(self, time: float, x: Tensor, dt: float, scale: float, draw: Draw) -> Tensor:
        drift, _ = self._drift(time, x)
        if isinstance(drift, float):
            change = torch.full_like(x, drift * dt)
        else:
            # Quicker than `drift * dt`, which first makes a tensor of the number.
            change = torch.add(self._zero, drift if drift.shape == x.shape else drift.expand_as(x), alpha=dt)
        sigma, reading = self._diffusion(time, x)
        if isinstance(sigma, float):
            return change.add_(draw(), alpha=sigma * scale)
        if reading is _Reading.ENTRYWISE:
            return change.addcmul_(sigma, draw(), value=scale)
        return change.add_(matrix_product(sigma, draw(sigma.shape[-1:]), x), alpha=scale)

    def check(self) -> None:
        self._drift.check()
        self._diffusion.check()


def matrix_product(matrices: Tensor, z: Tensor, x: Tensor) -> Tensor:
    """Σₖ matrices[..., k]·z[:, k] in the shape of x, for one matrix or one for each particle."""
    stack = matrices.reshape(-1, x.numel() // x.shape[0], z.shape[1])
    is_shared = stack.shape[0] == 1 or stack.stride(0) == 0
    with without_autocast(x.device):
        return (z @ stack[0].T if is_shared else torch.bmm(stack, z.unsqueeze(2))).view_as(x)


class _Coefficient:
    def __init__(self, name: str, given: Any, like: Tensor) -> None:
        self._name, self._shape = name, tuple(like.shape[1:])
        self._readings: dict[tuple[Shape, int], _Reading] = {}
        self._readings_of_rows: dict[Shape, _Reading] = {}
        self._ignores_x: list[Tensor] = []
        self._source: Guarded | tuple[Tensor, _Reading]
        if callable(given):
            self._source = Guarded(given)
        else:
            value = as_tensor_like(name, given, like).clone()
            if not value.isfinite().all():
                raise ValueError(f"`{name}` holds NaN or infinity, or a number too large for {like.dtype}.")
            self._source = value, self._shared(tuple(value.shape)) or self._refuse(value.shape, "n")

    def __call__(self, time: float, x: Tensor) -> tuple[Tensor | float, _Reading]:
        if not isinstance(self._source, Guarded):
            return self._source
        value = self._source(time, x)
        # Numbers stay on the host, unless they could overflow as an argument of a float32 kernel.
        is_number = isinstance(value, (int, float)) and abs(value) < 1e20
        value = float(value) if is_number else as_tensor_like(self._name, value, x)
        key = ((), 0) if isinstance(value, float) else (value.shape, x.shape[0])
        if key not in self._readings and key[0][:1] == key[1:] and key[0][1:] in self._readings_of_rows:
            self._readings[key] = self._readings_of_rows[key[0][1:]]
        if key not in self._readings:
            # A copy, since the function may return a buffer of its own and `_read` may call it again.
            first = as_tensor_like(self._name, value, x).clone()
            self._readings[key] = self._read(self._source, time, x, first)
            value = value if is_number else first
        return value, self._readings[key]

    def check(self) -> None:
        found, self._ignores_x = self._ignores_x, []
        if not all(found):
            self._readings.clear()
            raise ValueError(
                f"`{self._name}` returns one value for all particles, yet that value depends on x, or is random. "
                f"x holds a batch of states, {_written('n', *self._shape)}: index it as x[:, i], and never sum or "
                "take a norm over its first axis."
            )

    def _read(self, function: Guarded, time: float, x: Tensor, value: Tensor) -> _Reading:
        n, shape = len(x), tuple(value.shape)
        shared, each = self._shared(shape), self._for_each(shape[1:]) if shape[:1] == (n,) else None
        if each and self._name == "drift" and (n == 1 or (not shared and n not in shape[1:])):
            return each
        if not (each or shared):
            return self._refuse(shape, n)
        other_count = next(size for size in count(2) if size != n and size not in shape)
        others = x[torch.arange(other_count, device=x.device) % n]
        if shape[:1] == (n,):
            again = self._try(function, time, others)
            if each and again is None:
                return each
            if each and again is not None and again.shape == (other_count, *shape[1:]):
                # Its rows follow the particles, so no other number of them needs this second call.
                return self._readings_of_rows.setdefault(shape[1:], each)
            if again is not None and again.shape != shape:
                return self._refuse(again.shape, other_count)
            if each and not shared and bool((value == value[:1]).all()):
                return each
        reading = shared or self._refuse(shape, other_count)
        if (again := self._try(function, time, others * 0.93 + 0.04)) is not None:
            if again.shape != shape:
                return self._refuse(again.shape, other_count)
            self._ignores_x.append(torch.isclose(again, value, rtol=1e-5, atol=0, equal_nan=True).all())
            if x.device.type == "cpu":
                self.check()
        return reading

    def _try(self, function: Guarded, time: float, x: Tensor) -> Tensor | None:
        try:
            return as_tensor_like(self._name, function(time, x), x)
        except Exception:  # No path asked for this call, so its failure is not the user's.
            return None

    def _for_each(self, row: Shape) -> _Reading | None:
        if row == self._shape:
            return _Reading.ENTRYWISE
        return _Reading.MATRIX if self._name == "diffusion" and row[:-1] == self._shape and row[-1:] > (0,) else None

    def _shared(self, shape: Shape) -> _Reading | None:
        batch = (1, *self._shape)
        if len(shape) <= len(batch) and all(a in (1, b) for a, b in zip(shape[::-1], batch[::-1], strict=False)):
            return _Reading.ENTRYWISE
        # For states that are single numbers, a vector is more likely a mistake than a matrix with no rows.
        if self._shape and math.prod(shape[: -len(batch)]) == 1 and len(shape) <= len(batch) + 1:
            return self._for_each(shape[-len(batch) :]) if len(shape) >= len(batch) else None
        return None

    def _refuse(self, got: Shape, n: int | str) -> NoReturn:
        batch, state = _written(n, *self._shape), _written(*self._shape)
        if self._name == "drift":
            raise ValueError(
                f"`drift` must return a tensor of shape {batch} like x, or one value for all particles: a number or "
                f"shape {state}; got shape {tuple(got)}."
            )
        hint = ""
        if len(got) and got[0] == n and math.prod(got) == n:
            hint = (
                " That is ambiguous: for independent noise in each coordinate expand it to the shape of x, and for "
                f"one Brownian motion that drives them all, to {_written(n, *self._shape, 1)}."
            )
        raise ValueError(
            f"`diffusion` must return a number, diagonal noise of shape {batch} or {state}, or matrices of shape "
            f"{_written(n, *self._shape, 'm')} or {_written(*self._shape, 'm')}; got shape {tuple(got)}.{hint}"
        )


def _written(*sizes: int | str) -> str:
    return str(sizes).replace("'", "")
