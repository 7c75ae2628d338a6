"""A copy of a pipeline that shares its weights, and reports each use of a network or of `scheduler.step`."""

import copy
import functools
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

from diffusers import DiffusionPipeline
from torch import Tensor, nn

from .nested import is_scheduler

Arguments = tuple[tuple[Any, ...], dict[str, Any]]
# Gets the network's name, the function that would run it, and the arguments. It returns what the pipeline gets.
OnNetwork = Callable[[str, Callable[..., Any], Arguments], Any]
# Gets the scheduler, its own `step`, and the arguments.
OnStep = Callable[[Any, Callable[..., Any], Arguments], Any]

_METHODS = ("encode", "decode", "generate")
_SHARED_LIBRARIES = ("transformers", "tokenizers", "accelerate", "torch", "logging", "threading", "PIL", "_pytest")
_DEPTH = 4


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
        if attribute != "forward" and attribute not in _METHODS:
            return value
        label = name if attribute == "forward" else f"{name}.{attribute}"
        return functools.wraps(value)(lambda *args, **kwargs: on_network(label, value, (args, kwargs)))

    def __setattr__(self, attribute: str, value: Any) -> None:
        setattr(self._stands_for[1], attribute, value)

    def __getitem__(self, key: Any) -> Any:
        return self._stands_for[1][key]


def private_copy(pipe: Any, on_network: OnNetwork, on_step: OnStep) -> Any:
    """Whatever a call of the copy stores on the pipeline, its schedulers or its helpers stays in the copy."""
    copies: dict[int, Any] = {}

    def copied(name: str, value: Any, depth: int) -> Any:
        if id(value) not in copies:
            copies[id(value)] = value  # Until the copy is ready, which matters only in a cycle.
            copies[id(value)] = make(name, value, depth + 1)
        return copies[id(value)]

    def make(name: str, value: Any, depth: int) -> Any:
        if isinstance(value, nn.ModuleList):
            return [copied(f"{name}[{index}]", item, depth) for index, item in enumerate(value)]
        if isinstance(value, nn.Module):
            return StandIn(name, value, on_network)
        if is_scheduler(value):
            return _reporting(value, on_step)
        if isinstance(value, Tensor):
            return value.clone()
        if depth > _DEPTH:
            return value
        if type(value) in (list, tuple):
            return type(value)(copied(f"{name}[{index}]", item, depth) for index, item in enumerate(value))
        if type(value) is dict:
            return {key: copied(f"{name}[{key}]", item, depth) for key, item in value.items()}
        if type(value) in (set, deque):
            return copy.copy(value)
        if isinstance(value, types.MethodType) and id(value.__self__) in copies:
            return types.MethodType(value.__func__, copies[id(value.__self__)])
        if not _is_helper(value):
            return value
        own = copies[id(value)] = object.__new__(type(value))
        prefix = name and f"{name}/"
        vars(own).update({key: copied(prefix + key, item, depth) for key, item in vars(value).items()})
        if isinstance(own, DiffusionPipeline):
            # The whole run has one progress bar, and frees offloaded models once.
            vars(own).update(_progress_bar_config={"disable": True}, maybe_free_model_hooks=lambda: None)
        return own

    return copied("", pipe, 0)


def networks(pipe: Any) -> Iterator[tuple[str, nn.Module]]:
    """The networks of a pipeline, and of the pipelines that it holds."""
    for name, value in vars(pipe).items():
        if isinstance(value, nn.Module):
            yield name, value
        elif isinstance(value, DiffusionPipeline):
            yield from ((f"{name}/{inner}", network) for inner, network in networks(value))


def unhooked(scheduler: Any) -> Any:
    """A shallow copy of a private copy's scheduler, whose `step` reports to nobody."""
    plain = copy.copy(scheduler)
    del vars(plain)["step"]
    return plain


def _reporting(scheduler: Any, on_step: OnStep) -> Any:
    own = copy.deepcopy(scheduler)
    patched = vars(own).get("step")

    @functools.wraps(type(own).step)
    def step(self: Any, *args: Any, **kwargs: Any) -> Any:
        return on_step(self, patched or types.MethodType(type(self).step, self), (args, kwargs))

    # On the instance, since some pipelines test their scheduler's exact class. A deep copy rebinds it.
    own.step = types.MethodType(step, own)
    return own


def _is_helper(value: Any) -> bool:
    """Whether `value` is an ordinary Python object that a call might write to."""
    kind = type(value)
    if isinstance(value, DiffusionPipeline):
        return True
    is_shared = any(base.__module__.partition(".")[0] in _SHARED_LIBRARIES for base in kind.__mro__)
    return (
        hasattr(value, "__dict__") and kind.__new__ is object.__new__ and not is_shared and not hasattr(kind, "__del__")
    )
