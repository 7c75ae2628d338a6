"""Working on a device: moves that do not wait, the user's global settings, and batches that fit its memory."""

import math
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import chain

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


def random_state(device: torch.device, *generators: torch.Generator) -> tuple[object, ...]:
    """Changes when anything draws from `generators`, or from the global state of torch, NumPy or Python."""
    states = [torch.get_rng_state(), *(generator.get_state() for generator in generators)]
    if device.type in ("cuda", "mps", "xpu"):
        states.append(torch.get_device_module(device).get_rng_state(device))
    _, key, position, *_ = np.random.get_state()
    return *(state.numpy().tobytes() for state in states), np.asarray(key).tobytes(), position, random.getstate()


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
