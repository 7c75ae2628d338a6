"""Finding the first step that gave NaN or infinity, without making an accelerator wait."""

import math

import torch
from torch import Tensor


class FiniteWatch:
    """On the CPU a bad step raises at once. Elsewhere it is noted on the device and raised by `check`."""

    def __init__(self, message: str) -> None:
        self._message = message
        self._first_bad: Tensor | None = None

    def see(self, values: Tensor, step: int) -> None:
        if values.is_cpu:
            # The sum is the quick test; it can also overflow on finite values.
            if not math.isfinite(values.sum().item()) and not values.isfinite().all():
                raise FloatingPointError(self._message.format(step=step))
            return
        bad = torch.full((), step, dtype=torch.float32, device=values.device).masked_fill(
            values.isfinite().all(), math.inf
        )
        self._first_bad = bad if self._first_bad is None else torch.minimum(self._first_bad, bad)

    def check(self) -> None:
        if self._first_bad is not None and math.isfinite(step := float(self._first_bad)):
            raise FloatingPointError(self._message.format(step=int(step)))
