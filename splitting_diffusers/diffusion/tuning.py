"""`fast=`: finding the quickest way to run the UNet, by timing each way on the run's own batches.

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

from ..notices import warn
from .ways import Way, Weights, call_with_weights, half_precision

logger = logging.getLogger(__name__)

# After so many trials each, ways that are slower than the quickest by this factor drop out.
_FIRST_TRIALS, _HOPELESS = 2, 1.3
_TRIALS = 4
# A way must beat the one before it by this factor, so that timing noise never costs precision.
_MARGIN = 1.05
# Compiling takes minutes, so it is tried only on a model that has already run for longer than that.
_COMPILE_AFTER_SECONDS = 300.0


class Tuner:
    """`way` is the quickest way found so far."""

    def __init__(self, unet: Any, device: torch.device, batch_size: int, compile_at_once: bool) -> None:
        self.unet, self.way = unet, Way()
        self._device, self._full = device, batch_size
        half = half_precision(device) if unet.dtype == torch.float32 else None
        self._candidates = [Way(last, dtype) for dtype in dict.fromkeys([None, half]) for last in (False, True)]
        self._seconds: dict[tuple[int, Way], list[float]] = defaultdict(list)
        self._eager = partial(call_with_weights, unet)
        self._compiled: Callable[..., Tensor] | None = None
        self._until_compiling = 0.0 if compile_at_once else _COMPILE_AFTER_SECONDS

    def network(self) -> Callable[..., Tensor]:
        """Stands in for the UNet during one call of the pipeline. Its weights may change between calls."""
        return partial(self._call, lru_cache(maxsize=None)(partial(Way.cast_weights, unet=self.unet)))

    def _call(self, weights_for: Callable[[Way], Weights], sample: Tensor, *others: Tensor, **named: Tensor) -> Tensor:
        rows, began = len(sample), time.perf_counter()
        on_trial = bool(self._candidates) and rows >= (self._full // 4 if self._compiled is None else self._full)
        way = min(self._candidates, key=lambda way: len(self._seconds[rows, way])) if on_trial else self.way
        weights = weights_for(replace(way, compiled=False))
        start = self._now() if on_trial else 0.0
        output = self._run(way, weights, sample, *others, **named)
        if on_trial:
            self._seconds[rows, way].append(self._now() - start)
            self._judge(rows)
        self._until_compiling -= time.perf_counter() - began
        if self._until_compiling <= 0 and not self._candidates and self._compiled is None:
            logger.info("Compiling the UNet, which can take minutes.")
            self._compiled = torch.compile(self._eager, dynamic=False)
            self._candidates = [self.way, replace(self.way, compiled=True)]
            # The machine's load may have changed since the first trials.
            self._seconds.clear()
        return output

    def _run(self, way: Way, weights: Weights, sample: Tensor, *others: Tensor, **named: Tensor) -> Tensor:
        if way.compiled and self._compiled is not None and len(sample) == self._full:
            try:
                return way.run(self._compiled, weights, sample, *others, **named)
            except torch._dynamo.exc.TorchDynamoException as error:
                warn(f"torch.compile failed, so the UNet runs uncompiled: {error}")
                self.way, self._candidates = replace(way, compiled=False), []
        return way.run(self._eager, weights, sample, *others, **named)

    def _judge(self, rows: int) -> None:
        trials = min((len(self._seconds[rows, way]) for way in self._candidates), default=0)
        if trials < _FIRST_TRIALS:
            return
        # The least time leaves out warming up and compiling.
        best = {way: min(self._seconds[rows, way]) for way in self._candidates}
        self._candidates = [way for way in self._candidates if best[way] <= _HOPELESS * min(best.values())]
        if trials < _TRIALS and len(self._candidates) > 1:
            return
        self.way = self._candidates[0]
        for way in self._candidates:
            if best[way] * _MARGIN < best[self.way]:
                self.way = way
        logger.info("Seconds for %d rows: %s. Using %s.", rows, best, self.way)
        self._candidates = []

    def _now(self) -> float:
        if self._device.type != "cpu":
            torch.accelerator.synchronize(self._device)
        return time.perf_counter()
