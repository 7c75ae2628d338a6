"""A call that the stock pipeline runs: as it is, or replayed for each batch of particles."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from diffusers import DiffusionPipeline
from torch import Tensor

from ....basics.checks import one_of, warn, whole_number
from ....process.checked import CheckedProcess
from ...replay import preparation
from ...replay.lanes.lane import Replay
from ...replay.stock.call import StockCall, count_parameter, parameters_of
from ...replay.stock.networks import counting_rows
from ...replay.stock.outputs import as_tensor, fields_of, formatted
from ...schedulers.twins import random_twin, strength_of, warn_of_no_noise
from ..loading.grafting import stock_view
from ..loading.stock_classes import REPLACEABLE, STABLE_DIFFUSION, author_of_call
from ..loading.unet_pipeline import UNetPipeline
from ..route import DryRun, PlainResult, Route, blacked_out
from .plain_arguments import conditions_in, for_batch_size
from .process import StockProcess

_ARRAYS = ("pil", "np", "numpy", None)


class StockRoute(Route):
    """`arguments` are the stock pipeline's, apart from `batch_size`, `generator` and `return_dict`."""

    def __init__(
        self, pipe: UNetPipeline, arguments: Mapping[str, Any], stochastic: bool | float, max_batch_size: int | None
    ) -> None:
        self._pipe, self._arguments, self._max_batch_size = pipe, dict(arguments), max_batch_size
        self._function, self._strength = pipe.stock_class.__call__, strength_of(stochastic)
        self._parameters = parameters_of(pipe, self._function)
        self._findings, self._rows_before = pipe.wrapping.findings, pipe.wrapping.findings.rows
        self._process: StockProcess | None = None
        self._count = count_parameter(self._parameters)
        if self._arguments.get(self._count or "") is not None:
            self.per_condition = whole_number(str(self._count), self._arguments[str(self._count)])
        usual = self._parameters.get("output_type")
        self._output_type = arguments.get("output_type", "np" if usual is None else usual.default)
        if usual is None:
            one_of(
                "output_type", self._arguments.pop("output_type", None) or "np", ("pil", "np", "numpy", "pt", "latent")
            )

    @property
    def check_nfe(self) -> int:
        return self._findings.rows - self._rows_before

    def plain(self, batch_size: int | None, generator: Any, progress: Callable[..., Any]) -> PlainResult:
        # Pictures have only 8 bits, and the samples of this pipeline are known to be its tensors.
        from_tensors = self._output_type == "pil" and author_of_call(self._pipe.stock_class) == STABLE_DIFFUSION
        with counting_rows(self._pipe) as rows:
            fields = fields_of(
                self._call_as_it_is(batch_size, generator, {"output_type": "pt"} if from_tensors else {})
            )
        field = next(iter(fields))
        values = as_tensor(fields[field])
        if values is not None and (from_tensors or "output_type" not in self._parameters):
            fields[field] = formatted(values, self._output_type)
        conditions = 1 if values is None else conditions_in(self._arguments, len(values), self.per_condition)
        return PlainResult(fields, values, sum(rows), conditions)

    def plain_tuple(self, batch_size: int | None, generator: Any, progress: Callable[..., Any]) -> tuple[Any, ...]:
        if author_of_call(self._pipe.stock_class) in REPLACEABLE:
            return super().plain_tuple(batch_size, generator, progress)
        return self._call_as_it_is(batch_size, generator, {"return_dict": False})

    def dry_run(self) -> DryRun:
        call, trace = self._traced.call, self._traced.trace
        cost = sum(each.rows for segment in trace.segments for each in segment.calls)
        return DryRun(cost, tuple(trace.values.shape[1:]), next(iter(trace.fields)), call.num_conditions)

    def splittable(self, wants_splits: bool) -> CheckedProcess:
        replay, batch_size = preparation.checked(self._traced, self._findings, self._max_batch_size)
        is_twin = getattr(replay.call.pipe, "scheduler", None) is not getattr(self._pipe, "scheduler", None)
        self._process = StockProcess(replay, batch_size, self._pipe, self._arguments, self._strength * is_twin)
        if wants_splits and not any(self._process.random_steps):
            warn_of_no_noise(replay.trace.scheduler)
        field, *others = replay.trace.fields
        if lost := [name for name in others if isinstance(replay.trace.fields[name], Tensor | np.ndarray)]:
            warn(f"With trees, the output of {replay.call.name} holds its `{field}` but not its `{lost[0]}`.")
        return CheckedProcess(self._process)

    def fields(self, values: Tensor) -> dict[str, Any]:
        field, *others = self._traced.trace.fields
        flags = {name: blacked_out(values) if name.startswith("nsfw") else None for name in others}
        return {field: formatted(values, self._output_type), **flags}

    def close(self) -> None:
        if self._process is not None:
            self._process.close()
        # A plain call has done this itself.
        if "_traced" in vars(self):
            self._pipe.maybe_free_model_hooks()

    @cached_property
    def _traced(self) -> Replay:
        arguments = {name: value for name, value in self._arguments.items() if name != self._count}
        stock = self._with_twin(None)
        for each in (stock, self._pipe):
            if getattr(each, "_interrupt", False):  # An earlier plain call was interrupted.
                each._interrupt = False
        call = StockCall(stock, self._function, arguments, owner=self._pipe)
        as_arrays = self._output_type in _ARRAYS
        try:
            return preparation.traced(call, self._findings, as_arrays)
        except RuntimeError as error:
            if "require grad" not in str(error):
                raise
        return preparation.traced(replace(call, needs_grad=True), self._findings, as_arrays)

    def _call_as_it_is(self, batch_size: int | None, generator: Any, changes: Mapping[str, Any]) -> Any:
        pipe = self._with_twin(generator) if self._strength else self._pipe
        arguments = for_batch_size(StockCall(pipe, self._function, self._arguments), batch_size)
        if (callback := arguments.get("callback_on_step_end")) is not None and not hasattr(callback, "tensor_inputs"):
            arguments["callback_on_step_end"] = lambda *args: callback(*args) or {}
        if generator is not None:
            arguments["generator"] = generator
        return self._function(pipe, **{**arguments, **changes})

    def _with_twin(self, generator: Any) -> Any:
        stock = stock_view(self._pipe)
        return _with_twins(stock, self._strength, generator) if self._strength else stock


def _with_twins(pipe: DiffusionPipeline, strength: float, generator: Any) -> DiffusionPipeline:
    """A copy of `pipe` in which its `scheduler`, and that of any pipeline that it holds, is the random twin."""
    own = copy.copy(pipe)
    for name, part in vars(pipe).items():
        if name == "scheduler":
            vars(own)[name] = random_twin(part, strength, generator)
        elif isinstance(part, DiffusionPipeline):
            vars(own)[name] = _with_twins(part, strength, generator)
    return own
