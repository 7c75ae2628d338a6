"""Noticing and undoing what a call does to the networks, which all calls share with each other and with the user.

Perturbed-attention guidance swaps attention processors for the length of a call. A callback writes an image prompt's
scale into a list. SDXL widens its autoencoder to float32 while it decodes. Each of these outlives a call that stops
half way. Attributes and dtypes can be put back. The values of weights cannot, so a callback may not write to them.
"""

import inspect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from operator import is_
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..nested import PLAIN

_ABSENT = object()
_PRIVATE_TABLES = ("_modules", "_forward_hooks", "_forward_pre_hooks")
# Diffusers keeps its hooks here, and makes an empty registry whenever it looks for one.
_REGISTRY, _REGISTRY_TABLES = "_diffusers_hook", ("hooks", "_hook_order", "_fn_refs")
_WRITING_OPERATORS = ("__iadd__", "__isub__", "__imul__", "__itruediv__", "__setitem__")

Table = dict[Any, Any] | list[Any]
# The number of a table, and a key in it. A list is one place, with the key None.
Place = tuple[int, Any]


class WeightsWritten(Exception):
    """A callback was about to change the values of a network's weights."""


class ModuleState:
    """The attributes, parts, hooks and dtypes of every layer, as they are when this is made.

    Attributes:
        unsteady: The places that a call has been seen to change after its first step began.
    """

    def __init__(self, networks: Iterable[nn.Module]) -> None:
        self._layers = [layer for network in networks for layer in network.modules()]
        self._tables = [table for layer in self._layers for table in _tables_of(layer)]
        self._original = self._seen = self._copies()
        self._values = self._flattened()
        self._dtypes = self._running_dtypes = self._read_dtypes()
        self._set_up: set[Place] = set()
        self.unsteady: set[Place] = set()

    def end_set_up(self) -> None:
        """The call enters its first step. What it has changed so far may stay while other calls run."""
        self.look()
        self._set_up, self.unsteady = self.unsteady, set()
        self._running_dtypes = self._read_dtypes()

    def look(self) -> set[Place]:
        """What has changed since the last look. It is added to `unsteady`."""
        changes = self._catch_up()
        self.unsteady |= changes
        return changes

    def overlook(self) -> None:
        """Pass over what has changed since the last look, such as a cache that a network fills for itself."""
        self._catch_up()

    @contextmanager
    def guarding_weights(self) -> Iterator[None]:
        """Raise `WeightsWritten` before this thread writes to a weight, or after putting a replaced one back."""
        weights = [(table, name, table[name]) for _, table, name in self._weights()]
        with _WeightGuard(weight for _, _, weight in weights):
            yield
        replaced = [(table, name, old) for table, name, old in weights if _has_other_values(old, table.get(name))]
        for table, name, old in replaced:
            table[name] = old
        if replaced:
            raise WeightsWritten

    def restore(self) -> None:
        """Undo one call's steps, which may have stopped half way."""
        self._put_back(self.unsteady)
        self._narrow(self._running_dtypes)

    def restore_all(self) -> None:
        """Undo its set-up too, once no call is left."""
        self._put_back(self.unsteady | self._set_up)
        self._narrow(self._dtypes)

    @contextmanager
    def restored_on_failure(self) -> Iterator[None]:
        """For a call that has not shown what it changes."""
        try:
            yield
        except BaseException:
            self._put_back(self._changes(self._original))
            self._narrow(self._dtypes)
            raise

    def _copies(self) -> list[Table]:
        return [dict.copy(table) if isinstance(table, dict) else list(table) for table in self._tables]

    def _flattened(self) -> list[Any]:
        return list(chain.from_iterable(table.values() if isinstance(table, dict) else table for table in self._tables))

    def _catch_up(self) -> set[Place]:
        values = self._flattened()
        if len(values) == len(self._values) and all(map(is_, values, self._values)):
            return set()
        changes = {place for place in self._changes(self._seen) if place[1] != _REGISTRY}
        self._seen, self._values = self._copies(), values
        return changes

    def _changes(self, earlier: list[Table]) -> set[Place]:
        changes: set[Place] = set()
        for number, (old, new) in enumerate(zip(earlier, self._tables, strict=True)):
            if isinstance(old, dict) and isinstance(new, dict):
                keys = old.keys() | new.keys()
                changes |= {(number, key) for key in keys if not _same(old.get(key, _ABSENT), new.get(key, _ABSENT))}
            elif len(old) != len(new) or not all(map(_same, old, new)):
                changes.add((number, None))
        return changes

    def _put_back(self, places: Iterable[Place]) -> None:
        for number, key in places:
            table, original = self._tables[number], self._original[number]
            if isinstance(table, list):
                table[:] = original
            elif key in original:
                table[key] = original[key]
            else:
                table.pop(key, None)

    def _weights(self) -> Iterator[tuple[nn.Module, dict[str, Any], str]]:
        for layer in self._layers:
            for table in (vars(layer)["_parameters"], vars(layer)["_buffers"]):
                yield from ((layer, table, name) for name, tensor in table.items() if tensor is not None)

    def _read_dtypes(self) -> list[tuple[nn.Module, dict[str, Any], str, torch.dtype]]:
        return [(layer, table, name, table[name].dtype) for layer, table, name in self._weights()]

    def _narrow(self, dtypes: list[tuple[nn.Module, dict[str, Any], str, torch.dtype]]) -> None:
        """Undo the casts to a wider dtype. Those have lost nothing."""
        for layer, table, name, dtype in dtypes:
            if (tensor := table.get(name)) is not None and tensor.dtype.itemsize > dtype.itemsize:
                layer._apply(partial(_cast_if, tensor, dtype), recurse=False)  # noqa: SLF001


def _cast_if(wanted: Tensor, dtype: torch.dtype, tensor: Tensor) -> Tensor:
    return tensor.to(dtype) if tensor is wanted or tensor is wanted.grad else tensor


def _tables_of(layer: nn.Module) -> Iterator[Table]:
    """Its attributes, and the containers in them, such as the list of scales that an attention processor holds."""
    attributes = vars(layer)
    yield attributes
    for name, value in attributes.items():
        if name in _PRIVATE_TABLES:
            yield value
        elif name == _REGISTRY:
            yield from (vars(value)[each] for each in _REGISTRY_TABLES if each in vars(value))
        elif name[0] != "_" and (table := _as_table(value)) is not None:
            yield table
            items = table.values() if isinstance(table, dict) else table
            yield from (item for item in items if type(item) in (dict, list))


def _as_table(value: Any) -> Table | None:
    if isinstance(value, dict | list):
        return value
    if isinstance(value, (*PLAIN, Tensor, nn.Module, type)) or inspect.isroutine(value) or inspect.ismodule(value):
        return None
    return getattr(value, "__dict__", None)


def _same(old: Any, new: Any) -> bool:
    if isinstance(old, PLAIN) and type(old) is type(new):
        return old == new or old is new
    return old is new


def _has_other_values(old: Tensor, new: Any) -> bool:
    """Offloading and casting replace weights too, but with the same values in another place or dtype."""
    if new is old or not isinstance(new, Tensor) or old.is_meta or (old.device, old.dtype) != (new.device, new.dtype):
        return False
    return not torch.equal(old, new)


class _WeightGuard(TorchFunctionMode):
    """Follows `weights` through `.data` and views, and raises at a write to any of them."""

    def __init__(self, weights: Iterable[Tensor]) -> None:
        super().__init__()
        self._guarded = {id(weight): weight for weight in weights}

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "")
        target = args[0] if args else kwargs.get("tensor")
        is_guarded = id(target) in self._guarded
        is_in_place = name in _WRITING_OPERATORS or (name.endswith("_") and not name.endswith(("__", "requires_grad_")))
        replaces = is_guarded and func == vars(torch._C.TensorBase)["data"].__set__ and _has_other_values(*args)  # noqa: SLF001
        if (is_guarded and is_in_place) or replaces or id(kwargs.get("out")) in self._guarded:
            raise WeightsWritten
        result = func(*args, **kwargs)
        if is_guarded and isinstance(result, Tensor) and (name in ("__get__", "detach") or result._is_view()):  # noqa: SLF001
            self._guarded[id(result)] = result
        return result
