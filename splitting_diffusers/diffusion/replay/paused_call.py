"""Moving one batch of particles through a stock call, a segment at a time.

A `Batch` is the particles' state, which `gather` copies by row. A `PausedCall` takes a batch through its next segment,
and refuses a pipeline that strays from its trace. The `ReplayMode` says how both are done for this pipeline.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from enum import Enum, auto
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from ...basics.devices import to_device
from ..interception import rows_in
from ..nested import Arguments, cloned, map_tensors
from .lockstep import run_in_lockstep
from .steering import Memo, SteeredCall, clean_sample, listed_rows, sample_in, unhooked
from .stock_call import Batching, StockCall, as_tensor, fields_of
from .trace import DenoiserCall, Trace, differentiable, filled


class Resumption(Enum):
    """What a new call needs to arrive at a fork in the state of its particles."""

    SNAPSHOT = auto()  # The arguments of `scheduler.step` and the scheduler's attributes.
    CALLBACKS = auto()  # Those, and the user's callbacks at each earlier step.
    LOG = auto()  # Every earlier draw and denoiser output, because the loop keeps state of its own.


class Layout(Enum):
    """The order of a batch's rows when each particle has several, such as the two halves of guidance."""

    TILED = auto()  # a₁ b₁ a₂ b₂
    GROUPED = auto()  # a₁ a₂ b₁ b₂

    def split(self, rows: Tensor, particles: int) -> Tensor:
        """From (particles · n, ...) to (particles, n, ...)."""
        if self is Layout.GROUPED:
            return rows.unflatten(0, (particles, -1))
        return rows.unflatten(0, (-1, particles)).transpose(0, 1)

    def join(self, parts: Tensor) -> Tensor:
        return (parts if self is Layout.GROUPED else parts.transpose(0, 1)).flatten(0, 1)


@dataclass(frozen=True)
class ReplayMode:
    """How the calls of one pipeline are batched and fast-forwarded. The checks choose it.

    Attributes:
        resumption: What a new call takes over at a fork.
        overlaps: Whether a call may wait at a pause while others run. Otherwise each step takes a new call.
        batching: How a call is asked for several particles. With None it runs one.
        layout: That of the draws, and of what the scheduler gets.
        denoiser_layout: That of what a denoiser gets and returns.
        mixes: Whether the particles of a call may have different conditions.
        decodes_singly: Whether a decoder gets one row at a time, because it fails on a batch.
    """

    resumption: Resumption
    overlaps: bool
    batching: Batching | None = None
    layout: Layout = Layout.TILED
    denoiser_layout: Layout = Layout.TILED
    mixes: bool = False
    decodes_singly: bool = False


@dataclass(frozen=True)
class Replay:
    """What all the given calls of a run have in common."""

    call: StockCall
    trace: Trace
    mode: ReplayMode
    memo: Memo

    @cached_property
    def denoisers(self) -> set[str]:
        return self.trace.denoisers


@dataclass(frozen=True)
class Snapshot:
    """A call as it enters `scheduler.step`, with a sample of this `shape`."""

    arguments: Arguments
    attributes: dict[str, Any]
    shape: torch.Size


@dataclass(frozen=True, eq=False)
class Batch:
    """The state of the particles that share a call. It is never changed, so a call can always start again from it.

    Attributes:
        conditions: That of each particle.
        predicted: For each particle, the predicted clean sample. After the last segment, the finished sample.
        done: How many segments have run.
        draws: By segment, a tensor (particles, *shape) for each draw. Unless it keeps a log, a batch has only those
            of the first segment and of the next.
        log: The outputs of the denoiser calls so far, if the mode needs them.
    """

    conditions: tuple[int, ...]
    predicted: Tensor
    done: int = 0
    draws: dict[int, list[Tensor]] = field(default_factory=dict)
    log: tuple[Any, ...] = ()
    snapshot: Snapshot | None = None

    def __len__(self) -> int:
        return len(self.conditions)


def gather(parts: Sequence[tuple[Batch, list[int]]], mode: ReplayMode) -> Batch:
    """One batch of the listed particles of each of several batches."""
    batches = [batch for batch, _ in parts]
    first = batches[0]
    if len(parts) == 1 and parts[0][1] == list(range(len(first))):
        return first
    indices = [torch.tensor(listed, device="cpu") for _, listed in parts]

    def particles(*each: Tensor) -> Tensor:
        return torch.cat([t[to_device(index, t.device)] for t, index in zip(each, indices, strict=True)])

    def rows(layout: Layout, *each: Tensor) -> Tensor:
        if not each[0].ndim:
            return each[0]
        return layout.join(particles(*map(layout.split, each, map(len, batches))))

    snapshots = [batch.snapshot for batch in batches if batch.snapshot is not None]

    def argument(*each: Tensor) -> Tensor:
        # Whatever has not a row for each of the sample's is shared, like a table of timesteps.
        shared = [t for t, snapshot in zip(each, snapshots, strict=True) if t.ndim < 2 or len(t) != snapshot.shape[0]]
        return shared[0] if shared else rows(mode.layout, *each)

    def attribute(*each: Tensor) -> Tensor:
        return argument(*each) if each[0].ndim == len(snapshots[0].shape) else each[0]

    conditions = tuple(batch.conditions[row] for batch, listed in parts for row in listed)
    snapshot = None
    if snapshots:
        snapshot = Snapshot(
            map_tensors(argument, *(each.arguments for each in snapshots)),
            map_tensors(attribute, *(each.attributes for each in snapshots)),
            torch.Size([snapshots[0].shape[0] // len(first) * len(conditions), *snapshots[0].shape[1:]]),
        )
    return Batch(
        conditions,
        particles(*(batch.predicted for batch in batches)),
        first.done,
        map_tensors(particles, *(batch.draws for batch in batches)),
        map_tensors(partial(rows, mode.denoiser_layout), *(batch.log for batch in batches)),
        snapshot,
    )


class PausedCall(SteeredCall):
    """One stock call for a batch of particles, which runs a segment at a time.

    Its first `advance` fast-forwards through the segments that `batch` has done, which are the call's *past*. There the
    denoisers give NaN, so that any result which depends on them cannot go unnoticed.
    """

    filler = math.nan

    def __init__(self, replay: Replay, batch: Batch) -> None:
        arguments = replay.call.for_batch(batch.conditions, replay.mode.batching)
        super().__init__(replay.call, arguments, replay.memo, replay.trace.module_state)
        self.replay, self.batch = replay, batch
        self._logs = replay.mode.resumption is Resumption.LOG
        self._log: list[Any] = []
        # How far the segment has come: its denoiser calls, its draws, and the particles served by the next draw.
        self.calls = self._draws = self._served = 0

    @property
    def in_the_past(self) -> bool:
        return self.segment < self.batch.done

    def advance(self, batch: Batch) -> Batch:
        """`batch` after its next segment, for which it must hold the draws."""
        self.batch = batch
        # A guider hooks into the denoiser for one evaluation, and an error there leaves the hook behind.
        with self.module_state.restored_on_failure():
            given = self.resume()
        if self.coroutine.finished:
            predicted, snapshot = self._finished(given), None
        else:
            predicted, snapshot = self._state(*given)
        draws = batch.draws if self._logs else {0: batch.draws[0]}
        return replace(
            batch, predicted=predicted, done=batch.done + 1, draws=draws, log=tuple(self._log), snapshot=snapshot
        )

    def run(self) -> Any:
        if self.replay.mode.batching is not Batching.LOCKSTEP or len(self.batch) == 1:
            return super().run()
        return run_in_lockstep(self, list(map(self.call.for_one, self.batch.conditions)), self.replay.denoisers)

    def resume(self) -> Any:
        return self.coroutine.resume()

    def close(self) -> None:
        self.coroutine.close()
        self.module_state.restore()

    def draw(self, shape: Sequence[int]) -> Tensor:
        if self.segment not in self.batch.draws:
            return torch.full(tuple(shape), self.filler, device=self.call.device)
        draws = self.batch.draws[self.segment]
        if self._draws == len(draws):
            raise self._strayed("makes more random draws")
        each = draws[self._draws]
        # A pipeline may draw for all its particles at once, or for a few after another.
        count = shape[0] // each.shape[1] if each.ndim > 1 and len(shape) else 1
        own = each[self._served : self._served + count]
        joined = self.replay.mode.layout.join(own) if own.ndim > 1 else own.squeeze(0)
        if joined.shape != tuple(shape):
            raise self._strayed("makes random draws of another shape")
        self._served += count
        if self._served == len(each):
            self._draws, self._served = self._draws + 1, 0
        return joined.clone()

    def network(self, name: str, function: Callable[..., Any], arguments: Arguments) -> Any:
        if name.endswith(".decode") and self.replay.mode.decodes_singly:
            return self.run_network(partial(_row_by_row, function), arguments)
        if name not in self.replay.denoisers:
            return self.run_helper(name, function, arguments)
        return listed_rows(self._denoiser_output(name, function, arguments))

    def _denoiser_output(self, name: str, function: Callable[..., Any], arguments: Arguments) -> Any:
        calls = self.replay.trace.segments[self.segment].calls
        if self.calls == len(calls) or calls[self.calls].name != name:
            raise self._strayed(f"uses its {name} at other times")
        expected = calls[self.calls]
        self.calls += 1
        if not self.in_the_past:
            output = self.denoise(expected, function, arguments)
            if self._logs:
                self._log.append(cloned(output))
            return output
        if len(self._log) < len(self.batch.log):
            self._log.append(self.batch.log[len(self._log)])
            return cloned(self._log[-1])
        return differentiable(filled(expected.template, self.filler, len(self.batch)), arguments)

    def denoise(self, expected: DenoiserCall, function: Callable[..., Any], arguments: Arguments) -> Any:
        self.check_rows(expected, arguments)
        return self.run_denoiser(function, arguments)

    def check_rows(self, expected: DenoiserCall, arguments: Arguments) -> None:
        if rows_in(arguments) != expected.rows * len(self.batch):
            raise self._strayed(f"gives its {expected.name} another number of rows")

    def call_back(self, pipe: Any, callback: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        return None if self.in_the_past and self.replay.mode.resumption is Resumption.SNAPSHOT else callback(*args)

    def step(self, scheduler: Any, function: Callable[..., Any], arguments: Arguments) -> Any:
        self._end_segment()
        if self.segment > self.replay.trace.num_calls:
            raise self._strayed("takes more steps")
        if self.segment > self.batch.done:
            self.coroutine.pause((scheduler, arguments))
        elif self.in_the_past and not self._logs:
            return filled(self.replay.trace.segments[self.segment].result, self.filler, len(self.batch))
        elif self.batch.snapshot is not None:
            vars(scheduler).update(cloned(self.batch.snapshot.attributes))
            arguments = map_tensors(_taken_over, arguments, self.batch.snapshot.arguments)
        return self.run_step(scheduler, function, arguments, sample_in(scheduler, arguments))

    def _state(self, scheduler: Any, arguments: Arguments) -> tuple[Tensor, Snapshot | None]:
        clean = clean_sample(scheduler, arguments)
        if len(clean) % len(self.batch):
            raise self._strayed("steps another number of samples")
        attributes = vars(unhooked(scheduler))
        snapshot = None if self._logs else Snapshot(cloned(arguments), cloned(attributes), clean.shape)
        return self.replay.mode.layout.split(clean, len(self.batch)), snapshot

    def _end_segment(self) -> None:
        if self._draws != len(self.batch.draws.get(self.segment, ())):
            raise self._strayed("makes fewer random draws")
        if self.calls != len(self.replay.trace.segments[self.segment].calls):
            raise self._strayed("makes fewer calls of its denoiser")
        if self.rewired != self.replay.trace.segments[self.segment].rewired:
            raise self.call.refusal(
                f"a callback does not change the networks alike in every call (here, after {self.segment} steps). What "
                "it changes must depend on the step alone, and not on the values or on a counter"
            )
        self.rewired = set()
        self.segment += 1
        self.calls = self._draws = 0

    def _finished(self, output: Any) -> Tensor:
        self._end_segment()
        if self.segment <= self.replay.trace.num_calls:
            raise self._strayed("takes fewer steps")
        values = as_tensor(next(iter(fields_of(output).values())))
        if values is None or values.shape != (len(self.batch), *self.replay.trace.values.shape[1:]):
            raise self._strayed("gives an output of another shape")
        return values

    def _strayed(self, how: str) -> Exception:
        return self.call.refusal(
            f"it {how} for some samples than for others (here, after {self.segment} steps). Its loop must not depend "
            "on the values, and all conditions must have one size"
        )


def _row_by_row(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
    count = rows_in((args, kwargs))

    def call(row: int) -> Any:
        own_args, own_kwargs = map_tensors(lambda t: t[row : row + 1] if t.shape[:1] == (count,) else t, (args, kwargs))
        return function(*own_args, **own_kwargs)

    return map_tensors(lambda *rows: torch.cat(rows), *map(call, range(count)))


def _taken_over(own: Tensor, stored: Tensor) -> Tensor:
    # Timesteps follow from the loop's index, so the call's own are right, and of the right length.
    return own if own.ndim < 2 else stored.clone()


class PreviewCall(PausedCall):
    """Skips every step, and lets the pipeline decode the predicted clean samples as if the last one gave them."""

    filler = 0.0

    def __init__(self, replay: Replay, batch: Batch) -> None:
        skipping = replace(batch, done=replay.trace.num_calls + 1, draws={0: batch.draws[0]}, log=(), snapshot=None)
        super().__init__(replay, skipping)

    def step(self, scheduler: Any, function: Callable[..., Any], arguments: Arguments) -> Any:
        result = super().step(scheduler, function, arguments)
        if self.segment < self.replay.trace.num_calls:
            return result
        clean = self.replay.mode.layout.join(self.batch.predicted)
        return map_tensors(lambda t: clean.to(t.dtype, copy=True) if t.shape == clean.shape else t, result)
