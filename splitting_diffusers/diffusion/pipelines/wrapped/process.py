"""A replayed call, with what tells it from any other."""

import json
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ....basics.fingerprints import digest, module_fingerprint, tensor_digest
from ...replay.lanes.lane import Replay
from ...replay.nested import PLAIN, is_scheduler, leaves
from ...replay.process import ReplayProcess
from ...replay.stock.networks import networks
from ...schedulers.identity import scheduler_identity
from ...schedulers.stepping import parameters_of, step_parameters
from ..direct.process import UNetProcess
from ..identity import config_of, model_identity
from ..loading.unet_pipeline import UNetPipeline
from .first_format import in_first_format

# The run records these, or they change only how the same samples are handed over.
_NOT_THE_MODELS = ("generator", "batch_size", "return_dict", "output_type")


class StockProcess(ReplayProcess):
    """`given` are the call's arguments as the user gave them, and `strength` is that of the scheduler's twin."""

    def __init__(
        self, replay: Replay, batch_size: int, pipe: UNetPipeline, given: Mapping[str, Any], strength: float
    ) -> None:
        super().__init__(replay, batch_size)
        self._pipe, self._given, self._strength = pipe, given, strength
        parameters = replay.call.parameters.values()
        self._defaults = {each.name: each.default for each in parameters if each.default is not each.empty}

    def identity(self) -> dict[str, Any]:
        call, trace = self.replay.call, self.replay.trace
        scheduler = trace.scheduler
        its_own = (step_parameters(scheduler) | parameters_of(scheduler.set_timesteps)) - {"num_inference_steps"}
        options = {name: value for name, value in self._given.items() if name in its_own}
        options |= {"stochastic": self._strength} if self._strength else {}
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
        earlier = {} if self._earlier is None else self._earlier.fingerprint()
        return (
            earlier
            | {key: value for key, value in self.identity().items() if key != "model_id"}
            | {
                "pipeline": call.name,
                "pipeline_settings": {name: _digest(value) for name, value in (settings | helpers).items()},
                "arguments": {name: _digest(value) for name, value in shared.items()},
                "argument_names": sorted(self._arguments(0)),
                "output_type": call.arguments.get("output_type"),
                "components": sorted(modules),
                **{name: module_fingerprint(module) for name, module in modules.items() if name not in earlier},
            }
            | self._beyond_first_format()
        )

    def condition_fingerprint(self, condition: int) -> dict[str, Any]:
        arguments = self._arguments(condition)
        earlier = {} if self._earlier is None else self._earlier.condition_fingerprint(condition)
        return earlier | {"condition": digest([[name, _digest(arguments[name])] for name in self.replay.call.varying])}

    @cached_property
    def _earlier(self) -> UNetProcess | None:
        return in_first_format(self._pipe, self._given, self._defaults)

    def _beyond_first_format(self) -> dict[str, str]:
        """A call that the first format cannot describe must disagree with it, on an entry that it always has."""
        return {"callback": "among the arguments"} if self._earlier is None else {}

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
