"""A call that our own loop around a UNet runs."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ....process.checked import CheckedProcess
from ....run.memory import check_result_fits
from ....run.options import check_generators
from ..loading.unet_pipeline import UNetPipeline
from ..route import DryRun, PlainResult, Route, blacked_out
from .process import UNetProcess


class DirectRoute(Route):
    def __init__(self, pipe: UNetPipeline, process: UNetProcess, per_condition: int) -> None:
        self._pipe, self._process, self.per_condition = pipe, process, per_condition

    def plain(self, batch_size: int | None, generator: Any, progress: Callable[..., Any]) -> PlainResult:
        process = self._process
        count = batch_size or max(process.num_conditions, process.denoiser.conditioning.count * self.per_condition)
        check_generators(generator, count)
        check_result_fits(count, math.prod(process.shape) * process.dtype.itemsize)
        values, nfe = process.run_unsplit(count, generator, progress)
        return PlainResult(self.fields(values), values, nfe, process.denoiser.conditioning.count)

    def dry_run(self) -> DryRun:
        return DryRun(sum(self._process.costs), self._process.shape, self._field, self._process.num_conditions)

    def splittable(self, wants_splits: bool) -> CheckedProcess:
        self._process.check_splittable()
        if wants_splits:
            self._process.schedule.warn_if_deterministic()
        return CheckedProcess(self._process)

    def fields(self, values: Tensor) -> dict[str, Any]:
        flags = {"nsfw_content_detected": blacked_out(values)} if self._process.decoder.checks_safety else {}
        return {self._field: self._process.decoder.format(values), **flags}

    def close(self) -> None:
        self._pipe.maybe_free_model_hooks()

    @property
    def _field(self) -> str:
        return "audios" if type(self._pipe).__name__ == "DanceDiffusionPipeline" else "images"
