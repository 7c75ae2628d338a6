"""`fast=`: finding the quickest way to run the UNet, by timing each mode on the run's own batches.

Every trial's result is used, so tuning costs no NFE. Batches are never padded: a compiled UNet gets full
batches only, and the remainder runs uncompiled. Smaller compiled sizes would each cost a compile, and more calls.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor

from ...basics.checks import warn
from .execution_modes import Mode, Weights, call_with_weights, half_precision

logger = logging.getLogger(__name__)

# After so many trials each, modes that are slower than the quickest by this factor drop out.
_FIRST_TRIALS, _HOPELESS = 2, 1.3
_TRIALS = 4
# A mode must beat the one before it by this factor, so that timing noise never costs precision.
_MARGIN = 1.05
# Compiling takes minutes, so it is tried only on a model that has already run for longer than that.
_COMPILE_AFTER_SECONDS = 300.0


class Tuner:
    """`mode` is the quickest mode found so far."""

    def __init__(self, unet: Any, device: torch.device, batch_size: int, compile_at_once: bool) -> None:
        self.unet, self.mode = unet, Mode()
        self._device, self._full = device, batch_size
        half = half_precision(device) if unet.dtype == torch.float32 else None
        self._candidates = [Mode(last, dtype) for dtype in dict.fromkeys([None, half]) for last in (False, True)]
        self._seconds: dict[tuple[int, Mode], list[float]] = defaultdict(list)
        self._eager = partial(call_with_weights, unet)
        self._compiled: Callable[..., Tensor] | None = None
        self._until_compiling = 0.0 if compile_at_once else _COMPILE_AFTER_SECONDS

    def network(self) -> Callable[..., Tensor]:
        """Stands in for the UNet during one call of the pipeline. Its weights may change between calls."""
        return partial(self._call, lru_cache(maxsize=None)(partial(Mode.cast_weights, unet=self.unet)))

    def _call(self, weights_for: Callable[[Mode], Weights], sample: Tensor, *others: Tensor, **named: Tensor) -> Tensor:
        rows, began = len(sample), time.perf_counter()
        on_trial = bool(self._candidates) and rows >= (self._full // 4 if self._compiled is None else self._full)
        mode = min(self._candidates, key=lambda mode: len(self._seconds[rows, mode])) if on_trial else self.mode
        weights = weights_for(replace(mode, compiled=False))
        start = self._now() if on_trial else 0.0
        output = self._run(mode, weights, sample, *others, **named)
        if on_trial:
            self._seconds[rows, mode].append(self._now() - start)
            self._judge(rows)
        self._until_compiling -= time.perf_counter() - began
        if self._until_compiling <= 0 and not self._candidates and self._compiled is None:
            logger.info("Compiling the UNet, which can take minutes.")
            self._compiled = torch.compile(self._eager, dynamic=False)
            self._candidates = [self.mode, replace(self.mode, compiled=True)]
            # The machine's load may have changed since the first trials.
            self._seconds.clear()
        return output

    def _run(self, mode: Mode, weights: Weights, sample: Tensor, *others: Tensor, **named: Tensor) -> Tensor:
        if mode.compiled and self._compiled is not None and len(sample) == self._full:
            try:
                return mode.run(self._compiled, weights, sample, *others, **named)
            except torch._dynamo.exc.TorchDynamoException as error:
                warn(f"torch.compile failed, so the UNet runs uncompiled: {error}")
                self.mode, self._candidates = replace(mode, compiled=False), []
        return mode.run(self._eager, weights, sample, *others, **named)

    def _judge(self, rows: int) -> None:
        trials = min((len(self._seconds[rows, mode]) for mode in self._candidates), default=0)
        if trials < _FIRST_TRIALS:
            return
        # The least time leaves out warming up and compiling.
        best = {mode: min(self._seconds[rows, mode]) for mode in self._candidates}
        self._candidates = [mode for mode in self._candidates if best[mode] <= _HOPELESS * min(best.values())]
        if trials < _TRIALS and len(self._candidates) > 1:
            return
        self.mode = self._candidates[0]
        for mode in self._candidates:
            if best[mode] * _MARGIN < best[self.mode]:
                self.mode = mode
        logger.info("Seconds for %d rows: %s. Using %s.", rows, best, self.mode)
        self._candidates = []

    def _now(self) -> float:
        if self._device.type != "cpu":
            torch.accelerator.synchronize(self._device)
        return time.perf_counter()
