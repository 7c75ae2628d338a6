"""Running a network over many rows in batches that shrink when memory runs out."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..notices import warn


def default_batch_size(values_per_row: int, device: torch.device) -> int:
    """A power of two. A CPU is quickest while the activations fit its cache, and an accelerator when it is full."""
    rows = (2**16 if device.type == "cpu" else 2**20) // values_per_row
    return 1 << (min(max(rows, 2), 1024).bit_length() - 1)


class Batches:
    """Unless `size` is a `hard_limit`, the last batch takes in a small remainder, which saves a call."""

    def __init__(self, size: int, hard_limit: bool = True, rows_to_take: Callable[[int], int] | None = None) -> None:
        self.size, self._hard_limit, self._rows_to_take = size, hard_limit, rows_to_take

    def map(self, function: Callable[[slice], Tensor], count: int) -> Tensor:
        """`function` of successive slices of `count` rows, joined."""
        outputs, done = [], 0
        while done < count:
            rows = count - done
            if rows > self.size * (1 if self._hard_limit else 1.5):
                rows = self.size
            if self._rows_to_take is not None:
                rows = self._rows_to_take(rows)
            try:
                outputs.append(function(slice(done, done + rows)))
                done += rows
            except (RuntimeError, MemoryError) as error:
                if rows == 1 or not _is_out_of_memory(error):
                    raise
                self.size, self._hard_limit = rows // 2, True
                warn(f"Out of memory with {rows} rows at once; going on with {self.size}.")
        return outputs[0] if len(outputs) == 1 else torch.cat(outputs)


def _is_out_of_memory(error: Exception) -> bool:
    phrases = ("out of memory", "can't allocate memory")
    return isinstance(error, torch.OutOfMemoryError | MemoryError) or any(text in str(error) for text in phrases)
