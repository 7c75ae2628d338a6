"""`fast=`: finding the quickest way to run a UNet, by timing each execution mode on the run's own batches.

Every trial's result is used, so tuning costs no NFE, and no mode changes the user's model. Batches are never padded: a
compiled UNet gets full batches only, and the remainder runs uncompiled. Smaller compiled sizes would each cost a
compile, and more calls.
"""

import logging
import time
from collections import defaultdict
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import torch
from torch import Tensor, nn

from ..basics.checks import warn

logger = logging.getLogger(__name__)
Weights = dict[str, Tensor]

# Not their subclasses, which may use their weights in other ways.
_CAST = (nn.Conv1d, nn.Conv2d, nn.Linear)


@dataclass(frozen=True)
class TuningSettings:
    """The constants of the search.

    Attributes:
        first_trials: After this many timings each, slow modes drop out.
        dropout_ratio: A mode is slow if it takes this many times as long as the quickest.
        trials: After this many timings each, the quickest of the rest is chosen.
        margin: A mode must beat the one before it by this factor, so that timing noise never costs precision.
        compile_after_seconds: Compiling takes minutes, so it is tried only on a model that has run for this long.
    """

    first_trials: int = 2
    dropout_ratio: float = 1.3
    trials: int = 4
    margin: float = 1.05
    compile_after_seconds: float = 300.0


TUNING = TuningSettings()


@dataclass(frozen=True)
class ExecutionMode:
    """A memory layout, a 16-bit type to compute in, and whether `torch.compile` is used."""

    channels_last: bool = False
    autocast: torch.dtype | None = None
    compiled: bool = False

    def run(
        self, call: Callable[..., Tensor], weights: Weights, sample: Tensor, timestep: Tensor, **arguments: Tensor
    ) -> Tensor:
        """`call` is `call_with_weights` of the UNet, compiled or not."""
        # A fresh copy has the same strides and base whichever slice it came from, so it causes no recompile.
        sample = sample.clone(memory_format=self._layout(sample))
        with nullcontext() if self.autocast is None else torch.autocast(sample.device.type, self.autocast):
            return call(weights, sample, timestep.clone(), **arguments).to(sample.dtype).contiguous()

    def cast_weights(self, unet: nn.Module) -> Weights:
        """The weights that autocast would otherwise cast in every call, which is slow on a CPU."""
        modules = dict(unet.named_modules())
        # An offloading hook puts its own weights in place.
        hooked = any(hasattr(module, hook) for module in modules.values() for hook in ("_hf_hook", "_diffusers_hook"))
        if self.autocast is None or hooked:
            return {}
        return {
            f"{name}.weight": module.weight.detach().to(self.autocast, memory_format=self._layout(module.weight))
            for name, module in modules.items()
            if isinstance(module, _CAST) and type(module) in _CAST and module.weight.is_cpu
        }

    def _layout(self, tensor: Tensor) -> torch.memory_format:
        return torch.channels_last if self.channels_last and tensor.ndim == 4 else torch.contiguous_format


class Tuner:
    """Runs a UNet in each candidate mode in turn, until one has proved quickest. `mode` is the best so far."""

    def __init__(self, unet: Any, device: torch.device, batch_size: int, compile_at_once: bool) -> None:
        self.unet, self.mode = unet, ExecutionMode()
        self._device, self._full = device, batch_size
        half = half_precision(device) if unet.dtype == torch.float32 else None
        self._candidates = [
            ExecutionMode(last, dtype) for dtype in dict.fromkeys([None, half]) for last in (False, True)
        ]
        self._seconds: dict[tuple[int, ExecutionMode], list[float]] = defaultdict(list)
        self._eager = partial(call_with_weights, unet)
        self._compiled: Callable[..., Tensor] | None = None
        self._until_compiling = 0.0 if compile_at_once else TUNING.compile_after_seconds

    def network(self) -> Callable[..., Tensor]:
        """Stands in for the UNet during one call of the pipeline. Its weights may change between calls."""
        return partial(self._call, lru_cache(maxsize=None)(partial(ExecutionMode.cast_weights, unet=self.unet)))

    def _call(
        self, weights_for: Callable[[ExecutionMode], Weights], sample: Tensor, *others: Tensor, **named: Tensor
    ) -> Tensor:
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

    def _run(self, mode: ExecutionMode, weights: Weights, sample: Tensor, *others: Tensor, **named: Tensor) -> Tensor:
        if mode.compiled and self._compiled is not None and len(sample) == self._full:
            try:
                return mode.run(self._compiled, weights, sample, *others, **named)
            except torch._dynamo.exc.TorchDynamoException as error:
                warn(f"torch.compile failed, so the UNet runs uncompiled: {error}")
                self.mode, self._candidates = replace(mode, compiled=False), []
        return mode.run(self._eager, weights, sample, *others, **named)

    def _judge(self, rows: int) -> None:
        trials = min((len(self._seconds[rows, mode]) for mode in self._candidates), default=0)
        if trials < TUNING.first_trials:
            return
        # The least time leaves out warming up and compiling.
        best = {mode: min(self._seconds[rows, mode]) for mode in self._candidates}
        self._candidates = [
            mode for mode in self._candidates if best[mode] <= TUNING.dropout_ratio * min(best.values())
        ]
        if trials < TUNING.trials and len(self._candidates) > 1:
            return
        self.mode = self._candidates[0]
        for mode in self._candidates:
            if best[mode] * TUNING.margin < best[self.mode]:
                self.mode = mode
        logger.info("Seconds for %d rows: %s. Using %s.", rows, best, self.mode)
        self._candidates = []

    def _now(self) -> float:
        if self._device.type != "cpu":
            torch.accelerator.synchronize(self._device)
        return time.perf_counter()


def call_with_weights(
    unet: nn.Module, weights: Weights, sample: Tensor, timestep: Tensor, **arguments: Tensor
) -> Tensor:
    """The UNet's output, with `weights` in place of its own for this call."""
    if not weights:
        return unet(sample, timestep, **arguments).sample
    return torch.func.functional_call(unet, weights, (sample, timestep), arguments).sample


def half_precision(device: torch.device) -> torch.dtype | None:
    """The 16-bit type that the device computes in natively, if any."""
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    if device.type == "cpu":
        native = torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()
        return torch.bfloat16 if native else None
    return torch.float16
