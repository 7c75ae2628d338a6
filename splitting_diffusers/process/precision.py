"""Keeping an SDE's numbers as they were given, and saying so where the run's dtype cannot."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..basics.arrays import all_finite, exact_doubles
from ..basics.checks import real_number, warn, whole_number

_NOTICEABLE = 0.01  # The share of a step that rounding may take.
_WATCHED_ROWS = 16


def rounded(name: str, exact: Tensor, dtype: torch.dtype) -> Tensor:
    """`exact` in `dtype`. It warns if that drops digits that people write, as it does for 6371000.2 and not for π."""
    result = exact.to(dtype)
    changed = ((result.double() - exact).abs() > 1e-3) | ((result == 0) & (exact != 0))
    for before, after in zip(exact[changed].tolist(), result[changed].numpy(), strict=True):
        if float(str(after)) != before:
            warn(f"`{name}` holds {before!r}, which float32 rounds to {float(after)!r}. Use dtype=torch.float64.")
            break
    return result


def warn_if_times_blur(times: Tensor, dtype: torch.dtype) -> None:
    error = (times.to(dtype).double() - times).abs()[:-1]
    if (error > _NOTICEABLE * times.diff().abs()).any():
        warn(
            f"The drift and the diffusion get t in float32, which rounds these times by up to {float(error.max()):.3g}."
            " If they depend on t, use dtype=torch.float64, or count time from the start."
        )


class RoundingWatch:
    """Notices steps that are too small for the state that they are added to, from a few steps of a few particles."""

    def __init__(self, num_steps: int, dtype: torch.dtype) -> None:
        self.steps = {0, num_steps // 2, num_steps - 1}
        self._num_steps, self._dtype = num_steps, dtype
        self._totals: Any = None

    def see(self, x: Tensor, change: Tensor) -> None:
        # NumPy is quicker with so few numbers.
        before: Any = (x.numpy(force=True) if x.is_cpu else x)[:_WATCHED_ROWS]
        step: Any = (change.numpy(force=True) if x.is_cpu else change)[:_WATCHED_ROWS]
        stack: Any = np.array if x.is_cpu else torch.stack
        with np.errstate(all="ignore"):
            rows = stack([before + step - before - step, step, before])
            means = abs(rows).sum(1) / (len(before) * len(self.steps))
            self._totals = means if self._totals is None else self._totals + means

    def check(self) -> None:
        totals, self._totals = self._totals, None
        if totals is None:
            return
        lost, wanted, size = totals
        # A path that should move less than the dtype's spacing in the whole run loses nothing by standing still.
        matters = lost > torch.finfo(self._dtype).eps / (4 * self._num_steps) * size
        if (matters & (lost > _NOTICEABLE * wanted)).any():
            advice = "Use dtype=torch.float64, or measure" if self._dtype == torch.float32 else "Measure"
            warn(
                f"The steps are so small beside the state that {self._dtype} rounds much of them away. "
                f"{advice} the state from its start."
            )


def time_grid(t0: Any, t1: Any, num_steps: Any, times: Any) -> Tensor:
    """The times of the steps and of the end, in float64 on the CPU."""
    if times is None:
        if t1 is None or num_steps is None:
            raise TypeError("Give `t1` and `num_steps`, or `times`.")
        first, last = 0.0 if t0 is None else real_number("t0", t0), real_number("t1", t1)
        if last == first:
            raise ValueError(f"`t1` must differ from `t0`, got {last} for both.")
        count = whole_number("num_steps", num_steps, most=10**7)
        grid = torch.linspace(first, last, count + 1, dtype=torch.float64, device="cpu")
        if not (grid.diff() * count / (last - first) - 1).abs().max() < _NOTICEABLE:
            raise ValueError(f"Even float64 cannot hold {count} even steps from {first} to {last}. Count time from 0.")
        return grid
    if any(value is not None for value in (t0, t1, num_steps)):
        raise TypeError("`times` replaces `t0`, `t1` and `num_steps`; give one or the other.")
    grid = exact_doubles("times", times)
    is_grid = grid.ndim == 1 and len(grid) >= 2 and grid.isfinite().all()
    if not is_grid or not ((grid.diff() > 0).all() or (grid.diff() < 0).all()):
        raise ValueError("`times` must be a strictly increasing or decreasing sequence of at least two finite numbers.")
    return grid


class FiniteWatch:
    """On the CPU a bad step raises at once. Elsewhere it is noted on the device and raised by `check`."""

    def __init__(self, message: str) -> None:
        self._message = message
        self._first_bad: Tensor | None = None

    def see(self, values: Tensor, step: int) -> None:
        if values.is_cpu:
            if not all_finite(values):
                raise FloatingPointError(self._message.format(step=step))
            return
        bad = torch.full((), step, dtype=torch.float32, device=values.device).masked_fill(
            values.isfinite().all(), math.inf
        )
        self._first_bad = bad if self._first_bad is None else torch.minimum(self._first_bad, bad)

    def check(self) -> None:
        if self._first_bad is not None and math.isfinite(step := float(self._first_bad)):
            raise FloatingPointError(self._message.format(step=int(step)))
