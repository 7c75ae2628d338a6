"""A replayed call as a `Process`.

`ReplayProcess` divides the particles into batches, and regroups them at each fork. `CallPool` keeps each batch's call
paused from one step to the next, and makes the batches smaller when memory runs out.
"""

import gc
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import torch
from torch import Tensor

from ...basics.checks import warn
from ...basics.devices import is_out_of_memory, joined, standard_size, to_device
from ...process.precision import FiniteWatch
from ...process.protocol import ConditionalProcess, Noise
from ..placement import is_compiled
from ..schedulers.formulas import noise_levels
from .paused_call import Batch, PausedCall, PreviewCall, Replay, gather
from .stock_call import Batching, networks

# Each is a thread, and holds its call's embeddings. A batch beyond these is fast-forwarded at every step.
_MOST_WAITING = 128


class Placed(NamedTuple):
    """A batch, and the place of each of its particles among all of them."""

    batch: Batch
    places: list[int]


State = list[Placed]


class ReplayProcess(ConditionalProcess):
    """A `Process` whose step is one step of the stock call's scheduler.

    A step ends when the denoisers have run for the next, so that clones share that evaluation too. The last
    segment decodes, so it waits for `finish`.

    Call `close` when done, which ends the calls that an error or an unfinished run has left.
    """

    def __init__(self, replay: Replay, batch_size: int) -> None:
        self.replay = replay
        self._pool = CallPool(replay, batch_size if replay.mode.batching else 1)
        self._is_compiled = any(is_compiled(network) for _, network in networks(replay.call.pipe))
        segments, values = replay.trace.segments, replay.trace.values
        ends = [number + 1 for number, segment in enumerate(segments[:-1]) if segment.ends_step] + [len(segments)]
        self._steps = list(map(range, ends, ends[1:]))
        self.shape = tuple(values.shape[1:])
        self.dtype = values.dtype
        self.device = replay.call.device
        rows = [sum(call.rows for call in segment.calls) for segment in segments]
        self.costs = [sum(rows[number] for number in step) for step in self._steps]
        self.costs[0] += rows[0]
        self.random_steps = [any(segments[number].is_random for number in step) for step in self._steps]
        self._watch = FiniteWatch(
            f"The model gave NaN or infinity in step {{step}} of {len(self._steps)}. If a plain call gives none, "
            "the pipeline's loop keeps a state at this step that the checks did not see."
        )

    @property
    def num_conditions(self) -> int:
        return self.replay.call.num_conditions

    @property
    def batch_size(self) -> int:
        return self._pool.batch_size

    @property
    def decode_size(self) -> int:
        return self._pool.batch_size

    @property
    def noise_levels(self) -> Sequence[float] | None:
        scheduler, calls = self.replay.trace.scheduler, self.replay.trace.num_calls
        total = len(getattr(scheduler, "timesteps", ()))
        levels = noise_levels(scheduler, total) if calls <= total else None
        # A call that starts from an image skips the first timesteps.
        first = getattr(scheduler, "begin_index", total - calls) or 0
        if levels is None or first + calls > total:
            return None
        return [float(levels[first + step.start - 1]) for step in self._steps]

    def start_under(self, conditions: Tensor, noise: Noise) -> State:
        self._pool.close()
        listed = conditions.tolist()
        state = [
            Placed(Batch(tuple(listed[place] for place in places), torch.empty(len(places), 0)), places)
            for places in self._in_batches(range(len(listed)), listed)
        ]
        shapes = self.replay.trace.segments[0].draws
        draws = [noise(torch.zeros(len(listed), *shape, device=self.device)) for shape in shapes]
        return self._run(self._supplied(state, draws), 0)

    def advance(self, state: State, step: int, noise: Noise) -> State:
        for number in self._steps[step]:
            shapes = self.replay.trace.segments[number].draws
            keys = _in_order(state, [batch.predicted for batch, _ in state]).float() if shapes else torch.empty(0)
            state = self._supplied(state, [noise(keys, shape) for shape in shapes])
            if number < self.replay.trace.num_calls:
                # The last segment of a step runs the denoisers for the next.
                state = self._run(state, step + 1 if number == self._steps[step][-1] else step)
        return state

    def fork(self, state: State, index: Tensor) -> State:
        parents = index.tolist()
        children = defaultdict(list)
        for child, parent in enumerate(parents):
            children[parent].append(child)
        # A full batch whose particles all go on keeps its call, for their first children.
        forked = []
        # A part that is taken to be decoded leaves the other calls waiting.
        is_part = len(parents) <= self.batch_size < sum(len(batch) for batch, _ in state)
        for batch, places in state:
            if batch in self._pool and len(batch) == self.batch_size and all(children[place] for place in places):
                forked.append(Placed(batch, [children[place].pop(0) for place in places]))
            elif not is_part:
                self._pool.release(batch)
        homes = {place: (batch, row) for batch, places in state for row, place in enumerate(places)}
        sources = [homes[parent] for parent in parents]
        others = sorted(child for listed in children.values() for child in listed)
        for places in self._in_batches(others, [batch.conditions[row] for batch, row in sources]):
            runs = groupby((sources[place] for place in places), key=lambda source: source[0])
            parts = [(batch, [row for _, row in run]) for batch, run in runs]
            # A new object, because the pool tells batches apart by identity.
            forked.append(Placed(replace(gather(parts, self.replay.mode)), places))
        return forked

    def preview(self, state: State) -> Tensor:
        return _in_order(state, [self._preview(batch) for batch, _ in state])

    def finish(self, state: State) -> Tensor:
        self._watch.check()
        state = self._run(state, len(self._steps) - 1)
        self._pool.close()
        return _in_order(state, [batch.predicted for batch, _ in state])

    def close(self) -> None:
        self._pool.close()

    def _supplied(self, state: State, draws: list[Tensor]) -> State:
        """Each batch with its rows of the `draws` for its next segment."""
        supplied = []
        for batch, places in state:
            index = to_device(torch.tensor(places, device="cpu"), self.device)
            supplied.append(Placed(self._pool.supply(batch, [each.to(self.device)[index] for each in draws]), places))
        return supplied

    def _run(self, state: State, step: int) -> State:
        moved = []
        for batch, places in state:
            for part in self._pool.advance(batch):
                if part.done <= self.replay.trace.num_calls:
                    self._watch.see(part.predicted, step)
                moved.append(Placed(part, places[: len(part)]))
                places = places[len(part) :]
        return moved

    def _in_batches(self, places: Iterable[int], conditions: list[int]) -> Iterator[list[int]]:
        alike = defaultdict(list)
        for place in places:
            alike[self.replay.mode.mixes or conditions[place]].append(place)
        for listed in alike.values():
            while listed:
                size = standard_size(len(listed), self.batch_size) if self._is_compiled else self.batch_size
                yield listed[:size]
                listed = listed[size:]

    def _preview(self, batch: Batch) -> Tensor:
        paused = PreviewCall(self.replay, batch)
        try:
            return paused.advance(paused.batch).predicted.nan_to_num()
        finally:
            paused.close()


def _in_order(state: State, values: list[Tensor]) -> Tensor:
    """One tensor for each batch, joined in the order of the particles."""
    places = [place for _, listed in state for place in listed]
    if places == sorted(places):
        return joined(values)
    return joined(values)[to_device(torch.tensor(places, device="cpu").argsort(), values[0].device)]


class CallPool:
    """The calls that wait at a pause. Waiting only saves time: a batch can always go on in a new call."""

    def __init__(self, replay: Replay, batch_size: int) -> None:
        self.batch_size = batch_size
        self._replay = replay
        self._most_waiting = _MOST_WAITING if replay.mode.overlaps else 0
        if replay.mode.batching is Batching.LOCKSTEP:
            self._most_waiting //= 4  # Each particle has a thread.
        self._waiting: dict[Batch, PausedCall] = {}

    def __contains__(self, batch: Batch) -> bool:
        return batch in self._waiting

    def supply(self, batch: Batch, draws: list[Tensor]) -> Batch:
        """`batch` with the draws for its next segment. It keeps its call."""
        ready = replace(batch, draws=batch.draws | {batch.done: draws})
        if batch in self:
            self._waiting[ready] = self._waiting.pop(batch)
        return ready

    def advance(self, batch: Batch) -> list[Batch]:
        """`batch` after its next segment. If memory runs out, it comes back in several parts, in order."""
        if len(batch) > self.batch_size:
            self.release(batch)
        else:
            try:
                paused = self._waiting.pop(batch) if batch in self else PausedCall(self._replay, batch)
                return [self._run(paused, batch)]
            except (RuntimeError, MemoryError) as error:
                if not is_out_of_memory(error) or (len(batch) == 1 and not self._waiting):
                    raise
            gc.collect()  # The error has crossed threads, and its frames hold the tensors that did fit.
            self._most_waiting = len(self._waiting) // 2
            self.batch_size = max(1, len(batch) // 2)
            self.close()
            warn(f"Out of memory with {len(batch)} samples at once; going on with {self.batch_size}.")
        rows = list(range(len(batch)))
        parts = [
            gather([(batch, rows[first : first + self.batch_size])], self._replay.mode)
            for first in rows[:: self.batch_size]
        ]
        return [moved for part in parts for moved in self.advance(part)]

    def release(self, batch: Batch) -> None:
        if batch in self._waiting:
            self._waiting[batch].close()
            del self._waiting[batch]

    def close(self) -> None:
        for batch in list(self._waiting):
            self.release(batch)

    def _run(self, paused: PausedCall, batch: Batch) -> Batch:
        try:
            moved = paused.advance(batch)
            if paused.coroutine.finished or len(self._waiting) >= self._most_waiting:
                paused.close()
            else:
                self._waiting[moved] = paused
        except BaseException:
            paused.close()
            raise
        return moved
