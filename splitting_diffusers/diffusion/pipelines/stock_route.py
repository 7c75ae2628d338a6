"""A call that the stock pipeline runs.

A plain call runs as it is. Any other is replayed for each batch of particles, as a `StockProcess`, which adds to the
replay what tells this call from any other.
"""

import copy
import json
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from diffusers import DiffusionPipeline
from PIL import Image
from torch import Tensor

from ...basics.checks import one_of, warn, whole_number
from ...basics.fingerprints import digest, module_fingerprint, tensor_digest
from ...basics.keywords import parameters_of
from ...process.checked import CheckedProcess
from ..guidance import imitates_guidance
from ..interception import counting_rows
from ..legacy import Version1Fingerprint
from ..nested import PLAIN, is_scheduler, leaves
from ..replay.module_state import ModuleState
from ..replay.paused_call import Replay
from ..replay.preparation import checked_replay, traced_replay
from ..replay.process import ReplayProcess
from ..replay.stock_call import (
    Batching,
    StockCall,
    as_tensor,
    call_parameters,
    count_parameter,
    fields_of,
    formatted,
    guiders,
    is_prompt,
    list_lengths,
    networks,
)
from ..schedulers.schedule import scheduler_identity
from ..schedulers.stepping import step_parameters
from ..schedulers.variants import law_of, random_twin, strength_of, twin_setting, warn_of_guided_twin, warn_of_no_noise
from .components import REPLACEABLE, STABLE_DIFFUSION, UNetPipeline, author_of_call, config_of, model_identity
from .interface import DryRun, PlainResult, Route, blacked_out
from .loading import stock_view
from .modular import ModularCall, structure

_ARRAYS = ("pil", "np", "numpy", None)
# The run records these, or they change only how the same samples are handed over.
_NOT_THE_MODELS = ("generator", "batch_size", "return_dict", "output_type")
_GUIDANCE = re.compile("guidance|guider|cfg|pag_scale")


class StockRoute(Route):
    """The route through the stock call. `arguments` are its own, less `batch_size`, `generator` and `return_dict`."""

    def __init__(
        self, pipe: UNetPipeline, arguments: Mapping[str, Any], stochastic: bool | float, max_batch_size: int | None
    ) -> None:
        self._pipe = pipe
        self._arguments = dict(arguments)
        self._max_batch_size = max_batch_size
        self._stochastic = stochastic if strength_of(stochastic) else False
        self._parameters = call_parameters(pipe, pipe.stock_class)
        self._checks, self._rows_before = pipe.wrapping.checks, pipe.wrapping.checks.rows
        self._process: StockProcess | None = None
        self._has_replayed = False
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
        return self._checks.rows - self._rows_before

    @property
    def steps(self) -> int | None:
        return getattr(self._traced.trace.scheduler, "num_inference_steps", None)

    def plain(self, batch_size: int | None, generator: Any, progress: Callable[..., Any]) -> PlainResult:
        # Pictures have only 8 bits, and the samples of this pipeline are known to be its tensors.
        from_tensors = self._output_type == "pil" and author_of_call(self._pipe.stock_class) == STABLE_DIFFUSION
        with counting_rows(network for _, network in networks(self._pipe)) as rows:
            output, law = self._call_as_it_is(batch_size, generator, {"output_type": "pt"} if from_tensors else {})
        fields = fields_of(output)
        field = next(iter(fields))
        values = as_tensor(fields[field])
        if values is not None and (from_tensors or "output_type" not in self._parameters):
            fields[field] = formatted(values, self._output_type)
        conditions = 1 if values is None else conditions_in(self._arguments, len(values), self.per_condition)
        return PlainResult(fields, values, sum(rows), conditions, law, output)

    def plain_tuple(self, batch_size: int | None, generator: Any, progress: Callable[..., Any]) -> tuple[Any, ...]:
        if author_of_call(self._pipe.stock_class) in REPLACEABLE:
            return super().plain_tuple(batch_size, generator, progress)
        return self._call_as_it_is(batch_size, generator, {"return_dict": False})[0]

    def dry_run(self) -> DryRun:
        call, trace = self._traced.call, self._traced.trace
        cost = sum(each.rows for segment in trace.segments for each in segment.calls)
        return DryRun(cost, tuple(trace.values.shape[1:]), next(iter(trace.fields)), call.num_conditions)

    def splittable(self, wants_splits: bool) -> CheckedProcess:
        replay, batch_size = checked_replay(self._traced, self._checks, self._max_batch_size)
        trace = replay.trace
        self._process = StockProcess(replay, batch_size, self._pipe, self._arguments)
        rows = max(sum(each.rows for each in segment.calls if not _is_control(each.name)) for segment in trace.segments)
        is_guided = trace.differentiates or self._is_guided(rows)
        self._process.law = self._announced_law(trace.scheduler, is_guided)
        if wants_splits and not any(self._process.random_steps):
            warn_of_no_noise(trace.scheduler, is_guided)
        field, *others = replay.trace.fields
        if lost := [name for name in others if isinstance(replay.trace.fields[name], Tensor | np.ndarray)]:
            warn(f"With trees, the output of {replay.call.name} holds its `{field}` but not its `{lost[0]}`.")
        checked = CheckedProcess(self._process)
        checked.check_nfe = self.check_nfe
        return checked

    def fields(self, values: Tensor) -> dict[str, Any]:
        field, *others = self._traced.trace.fields
        flags = {name: blacked_out(values) if name.startswith("nsfw") else None for name in others}
        return {field: formatted(values, self._output_type), **flags}

    def close(self) -> None:
        if self._process is not None:
            self._process.close()
        if "_traced" in vars(self):
            self._traced.trace.module_state.restore_all()
        if self._has_replayed:
            self._pipe.maybe_free_model_hooks()

    @cached_property
    def _traced(self) -> Replay:
        arguments = {name: value for name, value in self._arguments.items() if name != self._count}
        stock, self._has_replayed = self._with_twin(None), True
        for each in (stock, self._pipe):
            if getattr(each, "_interrupt", False):  # An earlier plain call was interrupted.
                each._interrupt = False
        call = StockCall(stock, self._pipe.stock_class, arguments, owner=self._pipe)
        as_arrays = self._output_type in _ARRAYS
        try:
            return traced_replay(call, self._checks, as_arrays)
        except RuntimeError as error:
            if "require grad" not in str(error):
                raise
        return traced_replay(replace(call, needs_grad=True), self._checks, as_arrays)

    def _call_as_it_is(
        self, batch_size: int | None, generator: Any, changes: Mapping[str, Any]
    ) -> tuple[Any, str | None]:
        """The output, and whose law it has. A call that fails leaves the networks as they were."""
        pipe = self._with_twin(generator) if self._stochastic else self._pipe
        arguments = for_batch_size(StockCall(pipe, self._pipe.stock_class, self._arguments), batch_size)
        if (callback := arguments.get("callback_on_step_end")) is not None and not hasattr(callback, "tensor_inputs"):
            arguments["callback_on_step_end"] = lambda *args: callback(*args) or {}
        if generator is not None:
            arguments["generator"] = generator
        parts, twins = dict(networks(pipe)), list(_twins_in(pipe))
        counted = [network for name, network in parts.items() if twins and not _is_control(name)]
        try:
            with ModuleState(parts.values()).restored_on_failure(), counting_rows(counted) as rows:
                output = self._pipe.stock_class.__call__(pipe, **{**arguments, **changes})
        except BaseException:
            self._pipe.maybe_free_model_hooks()  # It also empties step caches.
            raise
        if not twins:
            return output, None
        steps = max(1, sum(twin.twin_calls for twin in twins)) * len(next(iter(fields_of(output).values())))
        return output, self._announced_law(twins[0], self._is_guided(sum(rows) / steps))

    def _is_guided(self, rows_per_step: float) -> bool:
        """Guidance takes several rows for a step of one sample, unless the denoiser was distilled to imitate it."""
        if any(imitates_guidance(network) for _, network in networks(self._pipe)):
            return True
        names = [*self._parameters, *vars(self._pipe)]
        may_guide = author_of_call(self._pipe.stock_class) is None or any(map(_GUIDANCE.search, names))
        return may_guide and rows_per_step > 1

    def _announced_law(self, scheduler: Any, is_guided: bool) -> str | None:
        taken = {name: value for name, value in self._arguments.items() if name in step_parameters(scheduler)}
        law = law_of(scheduler, taken, is_guided)
        if law is not None and is_guided:
            warn_of_guided_twin(scheduler)
        return law

    def _with_twin(self, generator: Any) -> Any:
        stock = stock_view(self._pipe)
        return _with_twins(stock, self._stochastic, generator) if self._stochastic else stock


def _is_control(name: str) -> bool:
    return "controlnet" in name


def _twins_in(pipe: DiffusionPipeline) -> Iterator[Any]:
    for part in vars(pipe).values():
        if isinstance(part, DiffusionPipeline):
            yield from _twins_in(part)
        elif is_scheduler(part) and twin_setting(part):
            yield part


def _with_twins(pipe: DiffusionPipeline, stochastic: bool | float, generator: Any) -> DiffusionPipeline:
    """A copy of `pipe` in which its `scheduler`, and that of any pipeline that it holds, is the random twin."""
    own = copy.copy(pipe)
    for name, part in vars(pipe).items():
        if name == "scheduler":
            vars(own)[name] = random_twin(part, stochastic, generator)
        elif isinstance(part, DiffusionPipeline):
            vars(own)[name] = _with_twins(part, stochastic, generator)
    return own


def for_batch_size(call: StockCall, batch_size: int | None) -> dict[str, Any]:
    """The arguments that make `batch_size` samples in all. Without it, they are those that were given."""
    arguments = dict(call.arguments)
    if batch_size is None:
        return arguments
    if "batch_size" in call.parameters:
        return arguments | {"batch_size": batch_size}
    lengths, count = list_lengths(arguments), count_parameter(call.parameters)
    conditions = _prompts(lengths) or (1 if count else max(lengths.values(), default=1))
    if batch_size % conditions:
        raise ValueError(f"`batch_size` must be a multiple of the {conditions} prompts, labels or starts.")
    if count is not None:
        return arguments | {count: batch_size // conditions}
    varying = tuple(name for name, length in lengths.items() if length == conditions and name != "latents")
    each = [number * conditions // batch_size for number in range(batch_size)]
    return replace(call, varying=varying).for_batch(each, Batching.REPEAT)


def conditions_in(arguments: Mapping[str, Any], samples: int, per_condition: int) -> int:
    """How many distributions the `samples` of a plain call come from."""
    lengths = list_lengths(arguments)
    images = (length for name, length in lengths.items() if name != "latents" and length * per_condition == samples)
    count = _prompts(lengths) or next(images, 1)
    return 1 if samples % count else count


def _prompts(lengths: Mapping[str, int]) -> int:
    return max((length for name, length in lengths.items() if is_prompt(name) or name == "class_labels"), default=0)


class StockProcess(ReplayProcess):
    """A replayed call with its fingerprint. `given` are the call's arguments as the user gave them."""

    def __init__(self, replay: Replay, batch_size: int, pipe: UNetPipeline, given: Mapping[str, Any]) -> None:
        super().__init__(replay, batch_size)
        self._pipe = pipe
        self._given = given
        parameters = replay.call.parameters.values()
        self._defaults = {each.name: each.default for each in parameters if each.default is not each.empty}

    def identity(self) -> dict[str, Any]:
        call, trace = self.replay.call, self.replay.trace
        scheduler = trace.scheduler
        its_own = (step_parameters(scheduler) | set(parameters_of(scheduler.set_timesteps))) - {"num_inference_steps"}
        options = {name: value for name, value in self._given.items() if name in its_own}
        if setting := twin_setting(getattr(call.pipe, "scheduler", None)):
            options["stochastic"] = setting
        steps = {**self._defaults, **call.arguments}.get("num_inference_steps")
        identity = scheduler_identity(scheduler, steps if isinstance(steps, int) else None, options)
        main = next(segment.calls[-1].name for segment in trace.segments if segment.calls)
        return identity | model_identity(call.pipe, dict(networks(call.pipe)).get(main, torch.nn.Identity()))

    def fingerprint(self) -> dict[str, Any]:
        call = self.replay.call
        modules = dict(networks(call.pipe))
        public = {name: value for name, value in vars(call.pipe).items() if not name.startswith("_")}
        settings = {name: value for name, value in public.items() if all(isinstance(x, PLAIN) for x in leaves(value))}
        helpers = {
            name: config_of(value) for name, value in public.items() if is_scheduler(value) or "processor" in name
        }
        shared = {name: value for name, value in self._arguments(0).items() if name not in call.varying}
        version_1 = self._version_1.of_run()
        identity = {key: value for key, value in self.identity().items() if key != "model_id"}
        return {
            **version_1,
            **identity,
            "pipeline": call.name,
            "pipeline_settings": {name: _digest(value) for name, value in (settings | helpers).items()},
            "guiders": {name: digest(text) for name, text in guiders(call.pipe).items()},
            "blocks": _digest(structure(call.pipe)) if isinstance(call.pipe, ModularCall) else None,
            "arguments": {name: _digest(value) for name, value in shared.items()},
            "argument_names": sorted(self._arguments(0)),
            "output_type": call.arguments.get("output_type"),
            "components": sorted(modules),
            **{name: module_fingerprint(module) for name, module in modules.items() if name not in version_1},
        }

    def condition_fingerprint(self, condition: int) -> dict[str, Any]:
        arguments = self._arguments(condition)
        version_1 = self._version_1.of_condition(condition)
        return version_1 | {
            "condition": digest([[name, _digest(arguments[name])] for name in self.replay.call.varying])
        }

    @cached_property
    def _version_1(self) -> Version1Fingerprint:
        return Version1Fingerprint(self._pipe, self._given, self._defaults)

    def _arguments(self, condition: int) -> dict[str, Any]:
        everything = self._defaults | self.replay.call.for_one(condition)
        return {name: value for name, value in everything.items() if name not in _NOT_THE_MODELS}


def _digest(value: Any) -> str:
    return digest(json.loads(json.dumps(value, default=_as_json, sort_keys=True), parse_int=float))


def _as_json(value: Any) -> Any:
    if isinstance(value, Image.Image):
        return [value.mode, value.size, digest(value.tobytes()), value.getpalette()]
    if isinstance(value, Tensor):
        return tensor_digest(value)
    if isinstance(value, np.ndarray | np.generic):
        return value.item() if not value.ndim else [str(value.dtype), value.shape, digest(value.tobytes())]
    if callable(value):
        return [getattr(value, "__qualname__", type(value).__name__), config_of(value)]
    public = {name: each for name, each in getattr(value, "__dict__", {}).items() if not name.startswith("_")}
    return [type(value).__name__, public]
