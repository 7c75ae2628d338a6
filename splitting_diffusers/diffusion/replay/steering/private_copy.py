"""A copy of a pipeline that shares its weights, and reports each use of a network or of `scheduler.step`."""

import copy
import functools
import types
from collections import deque
from collections.abc import Callable
from typing import Any

import torch
from diffusers import DiffusionPipeline
from torch import Tensor, nn

from ...schedulers.lookalike import lookalike
from ..nested import Arguments, is_scheduler

# Gets the network's name, the function that would run it, and the arguments. It returns what the pipeline gets.
OnNetwork = Callable[[str, Callable[..., Any], Arguments], Any]
# Gets the scheduler, its own `step`, and the arguments.
OnStep = Callable[[Any, Callable[..., Any], Arguments], Any]

_METHODS = ("encode", "decode", "generate")
_RETURN_SELF = ("to", "cpu", "cuda", "float", "half", "eval", "train", "requires_grad_")
_SHARED_LIBRARIES = ("transformers", "tokenizers", "accelerate", "torch", "logging", "threading", "PIL")
_DEPTH = 4
_REPORT = "_report_step"


class StandIn:
    """Passes for a network, also in `isinstance`, but hands its calls to `on_network`."""

    def __init__(self, name: str, network: nn.Module, on_network: OnNetwork) -> None:
        vars(self)["_stands_for"] = name, network, on_network

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._stands_for[1].__class__

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        name, network, on_network = self._stands_for
        return on_network(name, network, (args, kwargs))

    def __getattr__(self, attribute: str) -> Any:
        name, network, on_network = vars(self)["_stands_for"]
        value = getattr(network, attribute)
        if attribute in _RETURN_SELF:
            return lambda *args, **kwargs: (value(*args, **kwargs), self)[1]
        if attribute != "forward" and attribute not in _METHODS:
            return value
        label = name if attribute == "forward" else f"{name}.{attribute}"
        return functools.wraps(value)(lambda *args, **kwargs: on_network(label, value, (args, kwargs)))

    def __setattr__(self, attribute: str, value: Any) -> None:
        setattr(self._stands_for[1], attribute, value)

    def __bool__(self) -> bool:
        return bool(self._stands_for[1])

    def __len__(self) -> int:
        return len(self._stands_for[1])

    def __getitem__(self, key: Any) -> Any:
        return self._stands_for[1][key]


def private_copy(pipe: Any, device: torch.device, on_network: OnNetwork, on_step: OnStep) -> Any:
    """Whatever a call of the copy stores on the pipeline, its schedulers or its helpers stays in the copy."""
    own = _Copier(on_network, on_step).copy("", pipe, 0)
    object.__setattr__(own, "__class__", _on_device(pipe.__class__, device))
    return own


class _Copier:
    def __init__(self, on_network: OnNetwork, on_step: OnStep) -> None:
        self._on_network, self._on_step = on_network, on_step
        self._copies: dict[int, Any] = {}

    def copy(self, name: str, value: Any, depth: int) -> Any:
        if id(value) not in self._copies:
            self._copies[id(value)] = self._new(name, value, depth + 1)
        return self._copies[id(value)]

    def _new(self, name: str, value: Any, depth: int) -> Any:
        if isinstance(value, nn.ModuleList):
            return [self.copy(f"{name}[{index}]", item, depth) for index, item in enumerate(value)]
        if isinstance(value, nn.Module):
            return StandIn(name, value, self._on_network)
        if is_scheduler(value):
            return _reporting(value, self._on_step)
        if isinstance(value, Tensor):
            return value.clone()
        if depth > _DEPTH:
            return value
        if type(value) in (list, tuple):
            return type(value)(self.copy(f"{name}[{index}]", item, depth) for index, item in enumerate(value))
        if type(value) is dict:
            return {key: self.copy(f"{name}[{key}]", item, depth) for key, item in value.items()}
        if type(value) in (set, deque):
            return copy.copy(value)
        if isinstance(value, types.MethodType) and id(value.__self__) in self._copies:
            return types.MethodType(value.__func__, self._copies[id(value.__self__)])
        return self._new_helper(name, value, depth) if _is_helper(value) else value

    def _new_helper(self, name: str, value: Any, depth: int) -> Any:
        own = self._copies[id(value)] = object.__new__(type(value))
        prefix = name and f"{name}/"
        vars(own).update({key: self.copy(prefix + key, item, depth) for key, item in vars(value).items()})
        if isinstance(own, DiffusionPipeline):
            # The whole run has one progress bar, and frees offloaded models once.
            vars(own).update(_progress_bar_config={"disable": True}, maybe_free_model_hooks=lambda: None)
        return own


def unhooked(scheduler: Any) -> Any:
    """A shallow copy of a private copy's scheduler, whose `step` reports to nobody."""
    plain = copy.copy(scheduler)
    plain.__class__ = type(scheduler).__bases__[0]
    del vars(plain)[_REPORT]
    return plain


@functools.cache
def _on_device(pipeline_class: Any, device: torch.device) -> type:
    """A pipeline otherwise finds its device by walking through every layer of every network, in each lane."""
    members = {"_execution_device": device, "__module__": pipeline_class.__module__}
    return type(pipeline_class.__name__, (pipeline_class,), members)


def _reporting(scheduler: Any, on_step: OnStep) -> Any:
    own = copy.deepcopy(scheduler)
    patched, inherited = vars(own).pop("step", None), type(own).step
    own.__class__ = _reporting_class(own.__class__)
    # A plain function, so that any copy which the pipeline makes of the scheduler reports too.
    vars(own)[_REPORT] = lambda self, arguments: on_step(self, patched or types.MethodType(inherited, self), arguments)
    return own


@functools.cache
def _reporting_class(base: Any) -> type:
    @functools.wraps(base.step)
    def step(self: Any, *args: Any, **kwargs: Any) -> Any:
        return vars(self)[_REPORT](self, (args, kwargs))

    return lookalike(base, step)


def _is_helper(value: Any) -> bool:
    """Whether `value` is an ordinary Python object that a call might write to."""
    kind = type(value)
    if isinstance(value, DiffusionPipeline):
        return True
    is_shared = any(base.__module__.partition(".")[0] in _SHARED_LIBRARIES for base in kind.__mro__)
    return (
        hasattr(value, "__dict__") and kind.__new__ is object.__new__ and not is_shared and not hasattr(kind, "__del__")
    )
