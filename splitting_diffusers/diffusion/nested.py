"""Tensors inside lists, dicts and records: the arguments and results of networks, and a scheduler's attributes."""

import copy
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import is_dataclass
from types import SimpleNamespace
from typing import Any

from diffusers.configuration_utils import FrozenDict
from torch import Tensor

PLAIN = (type(None), bool, int, float, str)

# The positional and the keyword arguments of a call.
Arguments = tuple[tuple[Any, ...], dict[str, Any]]


def map_tensors(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """A copy of `first` with `function` of each tensor, and of what lies at the same place in `others`."""
    if isinstance(first, Tensor):
        return function(first, *others)
    if isinstance(first, (*PLAIN, FrozenDict)):
        return first
    if isinstance(first, list | tuple | deque):
        items = [map_tensors(function, *each) for each in zip(first, *others, strict=True)]
        if isinstance(first, deque):
            return deque(items, first.maxlen)
        return type(first)(*items) if hasattr(first, "_fields") else type(first)(items)
    if isinstance(first, dict):
        mapped = copy.copy(first)
        for key, value in first.items():
            mapped[key] = map_tensors(function, value, *(other[key] for other in others))
        return mapped
    if _is_record(first):
        record = copy.copy(first)
        vars(record).update(map_tensors(function, vars(first), *map(vars, others)))
        return record
    return first


def map_parts(function: Callable[[Any], Any], nest: Any) -> Any:
    """`nest` with `function` of its parts. It looks into the tuples and dicts that `function` returns as they are."""
    if (changed := function(nest)) is not nest:
        return changed
    if type(nest) is tuple:
        return tuple(map_parts(function, item) for item in nest)
    if isinstance(nest, dict):
        nest = copy.copy(nest)
        for key, value in list(nest.items()):
            nest[key] = map_parts(function, value)
    return nest


def leaves(nest: Any) -> Iterator[Any]:
    """Everything in `nest` that is not a container."""
    if _is_record(nest) and not isinstance(nest, dict):
        nest = vars(nest)
    if isinstance(nest, list | tuple | deque | dict):
        for item in nest.values() if isinstance(nest, dict) else nest:
            yield from leaves(item)
    else:
        yield nest


def tensors(nest: Any) -> list[Tensor]:
    return [leaf for leaf in leaves(nest) if isinstance(leaf, Tensor)]


def cloned(nest: Any) -> Any:
    return map_tensors(lambda tensor: tensor.detach().clone(), nest)


def outline(nest: Any, describe: Callable[[Any], object] = lambda leaf: type(leaf).__name__) -> object:
    """The structure of `nest`, with the shape, dtype and device of each tensor, and `describe` of any other leaf."""
    if isinstance(nest, Tensor):
        return tuple(nest.shape), nest.dtype, nest.device
    if isinstance(nest, dict):
        return tuple((key, outline(value, describe)) for key, value in nest.items())
    if isinstance(nest, list | tuple):
        return tuple(outline(item, describe) for item in nest)
    return describe(nest)


def is_scheduler(value: Any) -> bool:
    return hasattr(type(value), "step") and hasattr(type(value), "set_timesteps")


def _is_record(value: Any) -> bool:
    is_instance = is_dataclass(type(value)) and hasattr(value, "__dict__")
    return is_instance or isinstance(value, SimpleNamespace) or is_scheduler(value)
