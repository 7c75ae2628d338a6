"""`fast=`: finding the quickest way to run the UNet, by timing each way on the run's own batches.

Every trial's result is used, so tuning costs no NFE. Batches are never padded: a compiled UNet gets full and
quarter batches only, and smaller remainders run uncompiled.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..notices import warn

logger = logging.getLogger(__name__)

_TRIALS = 4
# A way must beat the one before it by this factor, so that timing noise never costs precision.
_MARGIN = 1.05
# Compiling takes a minute or two, so it is tried only on a model that has already run for longer than that.
_COMPILE_AFTER_SECONDS = 300.0


@dataclass(frozen=True)
class Way:
    channels_last: bool = False
    autocast: torch.dtype | None = None
    compiled: bool = False


def half_precision(device: torch.device) -> torch.dtype | None:
    """The 16-bit type that the device computes in natively, if any."""
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    if device.type == "cpu":
        native = torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()
        return torch.bfloat16 if native else None
    return torch.float16


class Tuner:
    """Stands in for the UNet. `way` is the quickest way found so far."""

    def __init__(self, unet: Any, device: torch.device, batch_size: int, compile_at_once: bool) -> None:
        self.unet, self.way = unet, Way()
        self._device, self._buckets = device, (batch_size, max(1, batch_size // 4))
        half = half_precision(device) if unet.dtype == torch.float32 else None
        self._candidates = [Way(last, dtype) for dtype in dict.fromkeys([None, half]) for last in (False, True)]
        self._seconds: dict[tuple[int, Way], list[float]] = defaultdict(list)
        self._compiled: Callable[..., Any] | None = None
        self._until_compiling = 0.0 if compile_at_once else _COMPILE_AFTER_SECONDS

    def rows_to_take(self, available: int) -> int:
        """How many of the `available` rows the next call should get."""
        if not any(way.compiled for way in (self.way, *self._candidates)):
            return available
        return next((size for size in self._buckets if size <= available), available)

    def __call__(self, sample: Tensor, timestep: Tensor, **arguments: Tensor) -> Tensor:
        rows, began = len(sample), time.perf_counter()
        on_trial = bool(self._candidates) and rows >= self._buckets[1]
        way = min(self._candidates, key=lambda way: len(self._seconds[rows, way])) if on_trial else self.way
        start = self._now() if on_trial else 0.0
        output = self._run(way, sample, timestep, arguments)
        if on_trial:
            self._seconds[rows, way].append(self._now() - start)
            self._judge(rows)
        self._until_compiling -= time.perf_counter() - began
        if self._until_compiling <= 0 and not self._candidates and self._compiled is None:
            self._compiled = torch.compile(self.unet, dynamic=False)
            self._candidates = [self.way, replace(self.way, compiled=True)]
        return output

    def _run(self, way: Way, sample: Tensor, timestep: Tensor, arguments: dict[str, Tensor]) -> Tensor:
        last = way.channels_last and sample.ndim == 4
        # A fresh copy has the same strides and base whichever slice it came from, so it causes no recompile.
        sample = sample.clone(memory_format=torch.channels_last if last else torch.contiguous_format)
        with torch.autocast(self._device.type, way.autocast, enabled=way.autocast is not None):
            if way.compiled and self._compiled is not None and len(sample) in self._buckets:
                try:
                    return self._compiled(sample, timestep.clone(), **arguments).sample.to(sample.dtype).contiguous()
                except torch._dynamo.exc.TorchDynamoException as error:
                    warn(f"torch.compile failed, so the UNet runs uncompiled: {error}")
                    self.way, self._candidates = replace(way, compiled=False), []
            return self.unet(sample, timestep, **arguments).sample.to(sample.dtype).contiguous()

    def _judge(self, rows: int) -> None:
        if not self._candidates or any(len(self._seconds[rows, way]) < _TRIALS for way in self._candidates):
            return
        # The least time leaves out warming up and compiling.
        best = {way: min(self._seconds[rows, way]) for way in self._candidates}
        for way in self._candidates:
            if best[way] * _MARGIN < best[self.way]:
                self.way = way
        logger.info("Seconds for %d rows: %s. Using %s.", rows, best, self.way)
        self._candidates = []

    def _now(self) -> float:
        if self._device.type != "cpu":
            torch.accelerator.synchronize(self._device)
        return time.perf_counter()
