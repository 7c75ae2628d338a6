"""One stock call for a batch of particles, which runs a segment at a time."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..nested import Arguments, cloned, map_tensors
from ..steering.made_up import differentiable, filled
from ..steering.memo import Memo
from ..steering.private_copy import unhooked
from ..steering.steered_call import SteeredCall
from ..steering.step_call import clean_sample, sample_in
from ..stock.call import StockCall
from ..stock.networks import rows_in
from ..stock.outputs import as_tensor, fields_of
from .batch import Batch, Snapshot
from .strategy import Recall, Strategy
from .trace import DenoiserCall, Trace


@dataclass(frozen=True)
class Replay:
    """What all the lanes of a run have in common."""

    call: StockCall
    trace: Trace
    strategy: Strategy
    memo: Memo

    @cached_property
    def denoisers(self) -> set[str]:
        return self.trace.denoisers


class Lane(SteeredCall):
    """Its first `advance` fast-forwards through the segments that `batch` has done, which are the lane's *past*.

    There the denoisers give NaN, so that any result which depends on them cannot go unnoticed.
    """

    filler = math.nan

    def __init__(self, replay: Replay, batch: Batch) -> None:
        super().__init__(replay.call, replay.call.for_batch(batch.conditions, replay.strategy.way), replay.memo)
        self.replay, self.batch = replay, batch
        self._logs = replay.strategy.recall is Recall.LOG
        self._log: list[Any] = []
        # How far the segment has come: its denoiser calls, its draws, and the particles served by the next draw.
        self.calls = self._draws = self._served = 0

    @property
    def in_the_past(self) -> bool:
        return self.segment < self.batch.done

    def advance(self, batch: Batch) -> Batch:
        """`batch` after its next segment, for which it must hold the draws."""
        self.batch = batch
        paused = self.resume()
        outlook, snapshot = (self._finished(paused), None) if self.coroutine.finished else self._state(*paused)
        draws = batch.draws if self._logs else {0: batch.draws[0]}
        return replace(
            batch, outlook=outlook, done=batch.done + 1, draws=draws, log=tuple(self._log), snapshot=snapshot
        )

    def resume(self) -> Any:
        return self.coroutine.resume()

    def close(self) -> None:
        self.coroutine.close()
        self.replay.trace.wiring.restore()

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
        joined = self.replay.strategy.layout.join(own) if own.ndim > 1 else own.squeeze(0)
        if joined.shape != tuple(shape):
            raise self._strayed("makes random draws of another shape")
        self._served += count
        if self._served == len(each):
            self._draws, self._served = self._draws + 1, 0
        return joined.clone()

    def network(self, name: str, function: Callable[..., Any], arguments: Arguments) -> Any:
        if name not in self.replay.denoisers:
            return self.run_helper(name, function, arguments)
        calls = self.replay.trace.segments[self.segment].calls
        if self.calls == len(calls) or calls[self.calls].name != name:
            raise self._strayed(f"uses its {name} at other times")
        expected = calls[self.calls]
        self.calls += 1
        if not self.in_the_past:
            output = self.denoise(expected, function, arguments)
            self._log += [cloned(output)] if self._logs else []
            return output
        if len(self._log) < len(self.batch.log):
            self._log.append(self.batch.log[len(self._log)])
            return cloned(self._log[-1])
        return differentiable(filled(expected.template, self.filler, len(self.batch)), arguments)

    def denoise(self, expected: DenoiserCall, function: Callable[..., Any], arguments: Arguments) -> Any:
        self.check_rows(expected, arguments)
        return self.run_network(function, arguments)

    def check_rows(self, expected: DenoiserCall, arguments: Arguments) -> None:
        if rows_in(arguments) != expected.rows * len(self.batch):
            raise self._strayed(f"gives its {expected.name} another number of rows")

    def call_back(self, pipe: Any, callback: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        return None if self.in_the_past and self.replay.strategy.recall is Recall.SNAPSHOT else callback(*args)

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
        return self.replay.strategy.layout.split(clean, len(self.batch)), snapshot

    def _end_segment(self) -> None:
        if self._draws != len(self.batch.draws.get(self.segment, ())):
            raise self._strayed("makes fewer random draws")
        if self.calls != len(self.replay.trace.segments[self.segment].calls):
            raise self._strayed("makes fewer calls of its denoiser")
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


class PreviewLane(Lane):
    """Skips every step, and lets the pipeline decode the predicted clean samples as if the last one gave them."""

    filler = 0.0

    def __init__(self, replay: Replay, batch: Batch) -> None:
        skipping = replace(batch, done=replay.trace.num_calls + 1, draws={0: batch.draws[0]}, log=(), snapshot=None)
        super().__init__(replay, skipping)

    def step(self, scheduler: Any, function: Callable[..., Any], arguments: Arguments) -> Any:
        result = super().step(scheduler, function, arguments)
        if self.segment < self.replay.trace.num_calls:
            return result
        clean = self.replay.strategy.layout.join(self.batch.outlook)
        return map_tensors(lambda t: clean.to(t.dtype, copy=True) if t.shape == clean.shape else t, result)


def _taken_over(own: Tensor, stored: Tensor) -> Tensor:
    # Timesteps follow from the loop's index, so the lane's own are right, and of the right length.
    return own if own.ndim < 2 else stored.clone()
