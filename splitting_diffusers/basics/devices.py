"""Working on a device: moves that do not wait, the user's global settings, and batches that fit its memory."""

import math
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .checks import warn
from .memory import empty, is_large

_CPU = torch.device("cpu")


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """A CPU tensor on `device`. The host goes on while it is copied, so it must not be written to afterwards."""
    if device.type == "cuda" and tensor.is_cpu:
        tensor = tensor.pin_memory()
    # MPS may read the source only after it has been freed.
    return tensor.to(device, non_blocking=device.type not in ("cpu", "mps"))


def widest_float(device: torch.device) -> torch.dtype:
    """float64, unless the device lacks it, as MPS does."""
    try:
        return torch.empty(0, dtype=torch.float64, device=device).dtype
    except (TypeError, RuntimeError):
        return torch.float32


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    active = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if active else nullcontext()


@contextmanager
def plain_cpu() -> Iterator[None]:
    """New tensors lie on the CPU and keep their precision, whatever the default device and autocast are."""
    # A device context slows every operation, so it is entered only where it changes something.
    with nullcontext() if torch.empty(0).is_cpu else _CPU, without_autocast(_CPU):
        yield


class GlobalGenerator(NamedTuple):
    """How to `read` and `write` its state, and the state that it would have if it were `seeded`."""

    read: Callable[[], Any]
    write: Callable[[Any], Any]
    seeded: Callable[[int], Any]


def global_generators(device: torch.device) -> list[GlobalGenerator]:
    """Those of Python, NumPy, torch and its `device`."""

    def of_torch(device: torch.device, seed: int) -> Tensor:
        return torch.Generator(device).manual_seed(seed).get_state()

    found = [
        GlobalGenerator(random.getstate, random.setstate, lambda seed: random.Random(seed).getstate()),
        GlobalGenerator(np.random.get_state, np.random.set_state, lambda seed: np.random.RandomState(seed).get_state()),
        GlobalGenerator(torch.get_rng_state, torch.set_rng_state, partial(of_torch, torch.device("cpu"))),
    ]
    if device.type in ("cuda", "mps", "xpu"):
        module = torch.get_device_module(device)
        read, write = partial(module.get_rng_state, device), partial(module.set_rng_state, device=device)
        found.append(GlobalGenerator(read, write, partial(of_torch, device)))
    return found


def random_state(device: torch.device, *generators: torch.Generator) -> tuple[object, ...]:
    """Changes when anything draws from `generators`, or from the `global_generators`."""
    of_python, (_, key, position, *_), *states = (each.read() for each in global_generators(device))
    states += [generator.get_state() for generator in generators]
    return *(state.numpy().tobytes() for state in states), key.tobytes(), position, of_python


def default_batch_size(values_per_row: int, device: torch.device) -> int:
    """A power of two. A CPU is quickest while the activations fit its cache, and an accelerator when it is full."""
    rows = (2**17 if device.type == "cpu" else 2**20) // values_per_row
    return 1 << (min(max(rows, 2), 1024).bit_length() - 1)


def standard_size(left: int, size: int) -> int:
    """The next batch of `left` rows for a compiled network, which is compiled anew for each size that it meets.

    It is `size`, a quarter of that, a sixteenth and so on, 2 or 1. Padding would spend NFE instead.
    """
    sizes = (size >> shift for shift in range(0, size.bit_length(), 2))
    return max(each for each in (*sizes, min(2, size), 1) if each <= left)


class Batches:
    """Batches of at most `size` rows: `even` ones, or full ones and a remainder, or `standard` sizes alone."""

    def __init__(self, size: int, even: bool = True, standard: bool = False) -> None:
        self.size, self._even, self._standard = size, even, standard

    def map(self, function: Callable[[slice], Tensor], count: int) -> Tensor:
        """`function` of successive slices of `count` rows, joined."""
        parts = self._parts(function, count)
        first = next(parts)
        if first.shape[0] < count and is_large(first, (count, *first.shape[1:])):
            return _gathered(first, parts, count)
        return joined([first, *parts])

    def _parts(self, function: Callable[[slice], Tensor], count: int) -> Iterator[Tensor]:
        done = 0
        while done < count:
            left = count - done
            rows = math.ceil(left / math.ceil(left / self.size)) if self._even else min(left, self.size)
            if self._standard:
                rows = standard_size(left, self.size)
            try:
                yield function(slice(done, done + rows))
                done += rows
            except (RuntimeError, MemoryError) as error:
                if rows == 1 or not is_out_of_memory(error):
                    raise
                self.size = rows // 2
                warn(f"Out of memory with {rows} rows at once; going on with {self.size}.")


def _gathered(first: Tensor, others: Iterator[Tensor], count: int) -> Tensor:
    """`joined`, for `count` rows in all. The parts are let go one by one, which halves the memory."""
    whole, done = empty(first, (count, *first.shape[1:])), 0
    for part in chain([first], others):
        rows = whole[done : done + len(part)]
        if (part.dtype, part.shape) != (rows.dtype, rows.shape):
            return joined([whole[:done], part, *others])
        rows.copy_(part)
        done += len(part)
    return whole[:done]


def joined(parts: Iterable[Tensor]) -> Tensor:
    """The rows of all `parts`. A single part is not copied."""
    first, *others = parts
    if not others:
        return first
    # Autocast refuses to join tensors of the other 16-bit type.
    with without_autocast(first.device):
        return torch.cat([first, *others])


def is_out_of_memory(error: Exception) -> bool:
    phrases = ("out of memory", "can't allocate memory", "not enough memory", "_STATUS_ALLOC_FAILED")
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(text in str(error) for text in phrases)
