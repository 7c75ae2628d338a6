"""The one door through which users' functions of samples are called."""

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .arrays import MaskedError, own_tensor
from .checks import describe
from .devices import Batches, is_out_of_memory

# Maps a batch to a tensor, array or list with one row for each sample.
Features = Callable[[Tensor], Tensor | np.ndarray | list[Any]]

_VALUES_AT_ONCE = 2**18
_LEAST_BATCH = 8


def apply_features(
    features: Features | None, values: Tensor, name: str = "features", batch_size: int | None = None
) -> Tensor:
    """`features(values)` as a new tensor on the CPU, or `values` itself if there is no function.

    The function gets copies, on the device and in the dtype that it needs, in batches of at most `batch_size`
    rows that halve when memory runs out. `name` is what errors call it.
    """
    if features is None:
        return values
    if not callable(features):
        raise TypeError(f"`{name}` must be a function of a batch of samples, got {describe(features)}.")
    function = PlacedFunction(features, name)
    row_shapes: set[tuple[int, ...]] = set()

    def apply(rows: slice) -> Tensor:
        batch = values[rows]
        returned = function(batch)
        result = _as_rows(name, returned)
        if result is not None and len(batch) < len(values) and result.shape[:1] == values.shape[:1]:
            # Such as `lambda _: labels`, which answers for all the samples whatever it is given.
            whole = _as_rows(name, function(values[:1]))
            result = result[rows].clone() if whole is not None and torch.equal(whole, result) else result
        if result is None or result.shape[:1] != batch.shape[:1] or result.numel() == 0:
            raise ValueError(
                f"`{name}` must map a batch to a tensor with one row for each sample: "
                f"it got shape {tuple(batch.shape)} and returned {describe(returned if result is None else result)}."
            )
        row_shapes.add(tuple(result.shape[1:]))
        if len(row_shapes) > 1:
            raise ValueError(f"`{name}` must return rows of one shape for every batch, got {sorted(row_shapes)}.")
        return result

    with torch.no_grad():
        return Batches(batch_size or max(_LEAST_BATCH, _VALUES_AT_ONCE // values[0].numel())).map(apply, len(values))


def _as_rows(name: str, result: object) -> Tensor | None:
    """A copy on the CPU with every digit kept, or None if `result` is no array of numbers."""
    if not isinstance(result, list) and not hasattr(result, "__array__"):
        return None
    try:
        return own_tensor(name, result)
    except MaskedError:
        raise
    except (TypeError, ValueError):
        return None


_FLOATS = (torch.float32, torch.float64, torch.float16, torch.bfloat16)
# Torch has no error classes for these faults, only its wording.
_WRONG_PLACE = re.compile(
    r"\bdevices?\b|dtype|scalar ?type|(input|tensor|have the) type|expected (it to be )?on |cuda tensor", re.IGNORECASE
)
_REFUSALS = (RuntimeError, TypeError, ValueError)
_SEARCH_DEPTH = 4


class Place(NamedTuple):
    device: torch.device
    dtype: torch.dtype


class PlacedFunction:
    """Calls `function` on a copy of each batch, in the first place that it accepts.

    A module shows its place by its weights. Other code shows it only by refusing the wrong one, so places are tried
    in turn. That is safe because each try gets a new copy.
    """

    def __init__(self, function: Callable[[Tensor], object], name: str) -> None:
        self._function, self._name = function, name
        self._accepted: Place | None = None

    def __call__(self, batch: Tensor) -> object:
        refusals: dict[Place, Exception] = {}
        for place in [self._accepted] if self._accepted else _places(self._function, batch):
            if place in refusals:
                continue
            try:
                result = self._function(_copy(batch, place))
            except _REFUSALS as error:
                if is_out_of_memory(error) or not _WRONG_PLACE.search(str(error)):
                    raise
                refusals[place] = error.with_traceback(None) if refusals else error
            else:
                self._accepted = place
                return result
        first = next(iter(refusals.values()))
        devices = " and ".join(dict.fromkeys(str(place.device) for place in refusals))
        raise next(kind for kind in _REFUSALS if isinstance(first, kind))(
            f"`{self._name}` failed on a batch on {devices}, in each dtype tried: {first}\nIf it calls a model, "
            "pass the module itself, or move the batch in your function: `lambda x: model(x.to(device, dtype))`."
        ) from first


def _copy(batch: Tensor, place: Place) -> Tensor:
    # The cast is made on the CPU's side of a move, as MPS has no float64.
    if batch.device.type == "cpu":
        return batch.to(place.dtype, copy=True).to(place.device)
    return batch.to(place.device, copy=True).to(place.dtype)


def _places(function: object, batch: Tensor) -> Iterator[Place]:
    """The likeliest place first. A dtype that rounds the batch is tried only for a function that needs it."""
    dtypes = [batch.dtype]
    if batch.is_floating_point():
        dtypes = [torch.float64 if batch.dtype == torch.float64 else torch.float32, *_FLOATS]
    if (module := _module_of(function)) is not None:
        # A product with a matrix needs the matrix's dtype. A mere scale or shift does not.
        weight = next((each for each in module.parameters() if each.is_floating_point() and each.ndim > 1), None)
        dtype = weight.dtype if weight is not None and weight.dtype in dtypes else dtypes[0]
        yield from (Place(device, dtype) for device in _devices_near(module, 0))
    yield Place(batch.device, dtypes[0])
    devices = [batch.device, torch.device("cpu"), *_devices_near(function, _SEARCH_DEPTH)]
    if all(device.type == "cpu" for device in devices) and torch.accelerator.is_available():
        devices += filter(None, [torch.accelerator.current_accelerator()])
    if not batch.is_floating_point() and not batch.is_complex():
        dtypes += _FLOATS
    yield from (Place(device, dtype) for dtype, device in product(dtypes, devices))


def _module_of(function: object) -> nn.Module | None:
    """The module that `function` is, is a method of, or was bound to by `functools.partial`."""
    if isinstance(function, partial):
        modules = map(_module_of, (function.func, *function.args, *function.keywords.values()))
        return next((module for module in modules if module is not None), None)
    owner = function.__self__ if inspect.ismethod(function) else function
    return owner if isinstance(owner, nn.Module) else None


def _devices_near(thing: object, depth: int) -> Iterator[torch.device]:
    """The devices of the modules and tensors that `thing` reaches within `depth` references."""
    if isinstance(thing, nn.Module):
        thing = next(chain(thing.parameters(), thing.buffers()), None)
    if isinstance(thing, Tensor):
        # Offloaded weights lie on "meta", and their module moves its input by itself.
        if not thing.is_meta:
            yield thing.device
    elif depth:
        for each in _references(thing):
            yield from _devices_near(each, depth - 1)


def _references(thing: object) -> list[object]:
    if isinstance(thing, partial):
        return [thing.func, *thing.args, *thing.keywords.values()]
    if inspect.ismethod(thing):
        return [thing.__self__, thing.__func__]
    if inspect.isfunction(thing):
        with suppress(ValueError):  # A variable of the closure has no value yet.
            found = inspect.getclosurevars(thing)
            return [*found.nonlocals.values(), *found.globals.values(), *(thing.__defaults__ or ())]
    if inspect.ismodule(thing) or inspect.isclass(thing):
        return []
    return list(getattr(thing, "__dict__", {}).values())
