"""The lanes that wait at a pause, and the size of the batches that memory allows."""

import gc
from dataclasses import replace

from torch import Tensor

from ....basics.checks import warn
from ....basics.devices import is_out_of_memory
from .batch import Batch, gather
from .lane import Lane, Replay

# Each is a thread, and holds its call's embeddings. A batch beyond these is fast-forwarded at every step.
_MOST_WAITING = 128


class LanePool:
    """A waiting lane only saves time: its batch can always go on in a new one."""

    def __init__(self, replay: Replay, batch_size: int) -> None:
        self.batch_size = batch_size
        self._replay = replay
        self._most_waiting = _MOST_WAITING if replay.strategy.overlaps else 0
        self._waiting: dict[Batch, Lane] = {}

    def __contains__(self, batch: Batch) -> bool:
        return batch in self._waiting

    def advance(self, batch: Batch, draws: list[Tensor]) -> list[Batch]:
        """`batch` after its next segment. If memory runs out, it comes back in several parts, in order."""
        ready = replace(batch, draws=batch.draws | {batch.done: draws})
        if len(batch) > self.batch_size:
            self.release(batch)
        else:
            try:
                lane = self._waiting.pop(batch) if batch in self else Lane(self._replay, ready)
                return [self._run(lane, ready)]
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error) or (len(batch) == 1 and not self._waiting):
                    raise
            gc.collect()  # The error has crossed threads, and its frames hold the tensors that did fit.
            self._most_waiting, self.batch_size = len(self._waiting) // 2, max(1, len(batch) // 2)
            self.close()
            warn(f"Out of memory with {len(batch)} samples at once; going on with {self.batch_size}.")
        rows = list(range(len(batch)))
        parts = [
            gather([(ready, rows[first : first + self.batch_size])], self._replay.strategy)
            for first in rows[:: self.batch_size]
        ]
        return [moved for part in parts for moved in self.advance(part, part.draws[batch.done])]

    def release(self, batch: Batch) -> None:
        if batch in self._waiting:
            self._waiting[batch].close()
            del self._waiting[batch]

    def close(self) -> None:
        for batch in list(self._waiting):
            self.release(batch)

    def _run(self, lane: Lane, batch: Batch) -> Batch:
        try:
            moved = lane.advance(batch)
            if lane.coroutine.finished or len(self._waiting) >= self._most_waiting:
                lane.close()
            else:
                self._waiting[moved] = lane
        except BaseException:
            lane.close()
            raise
        return moved
