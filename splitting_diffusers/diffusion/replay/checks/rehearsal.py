"""Comparing forked and batched lanes with straight calls for one sample that get the same draws.

Everything that the denoisers and the scheduler are given is compared, and the output. A mix-up of two samples changes
those inputs greatly, even where it hardly changes the output.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..lanes.batch import Batch, gather
from ..lanes.lane import Lane, Replay
from ..lanes.strategy import Layout, Recall, Strategy
from ..lanes.trace import Acquaintance, DenoiserCall, precision
from ..nested import Arguments, map_tensors, tensors
from ..steering.made_up import differentiable, made_up, made_up_like
from ..steering.memo import Memo
from .resemblance import Excerpt, resemble

# The lines whose particles share a lane. Particles of one line get the same draws, and so stay equal.
Cast = tuple[int, ...]
# By the number of segments done, the lanes to go on with. The first is always new.
Script = Mapping[int, Sequence[Cast]]
# A segment, and the number of a denoiser call in it. The step that ends it has -1, and the output -2.
_Moment = tuple[int, int]


class Sighting(NamedTuple):
    moment: _Moment
    what: str
    excerpts: list[Excerpt]
    layout: Layout


_Observer = Callable[[Cast, Sighting], None]


class _Mismatch(Exception):
    pass


@dataclass
class Rehearsal:
    """Runs the first `length` segments. The denoisers' outputs are made up, unless `tally` is there to count rows."""

    replay: Replay
    length: int
    tally: Acquaintance | None = None
    _straight: dict[tuple[int, int], dict[_Moment, Sighting]] = field(default_factory=dict)

    def objection(self, strategy: Strategy, conditions: Sequence[int], script: Script) -> str | None:
        """What goes wrong under `strategy`, if anything. Line i has condition `conditions[i]`."""
        expected = [self._reference(line, conditions) for line in range(len(conditions))]
        tolerance = _tolerance(self.replay, batched=strategy.way is not None)

        def compare(cast: Cast, seen: Sighting) -> None:
            for row, line in enumerate(cast):
                alone = expected[line][seen.moment].excerpts
                if not resemble(alone, seen.excerpts, row, len(cast), seen.layout, tolerance):
                    raise _Mismatch(f"{seen.what} differs from that in a straight call, after {seen.moment[0]} steps")

        try:
            self._play(replace(self.replay, strategy=strategy), conditions, script, compare)
        except Exception as error:
            return getattr(error, "reason", None) or str(error) or type(error).__name__
        return None

    def _reference(self, line: int, conditions: Sequence[int]) -> dict[_Moment, Sighting]:
        key = line, conditions[line]
        if key not in self._straight:
            seen: dict[_Moment, Sighting] = {}
            memo = self.replay.memo if self.tally is None else Memo(size=0)
            straight = replace(self.replay, strategy=Strategy(Recall.SNAPSHOT, overlaps=True), memo=memo)
            self._play(straight, conditions, {0: [(line,)]}, lambda _, each: seen.update({each.moment: each}))
            self._straight[key] = seen
        return self._straight[key]

    def _play(self, replay: Replay, conditions: Sequence[int], script: Script, see: _Observer) -> None:
        batches = {
            cast: Batch(tuple(conditions[line] for line in cast), torch.empty(len(cast), 0)) for cast in script[0]
        }
        lanes: dict[Cast, _ObservedLane] = {}
        try:
            for done in range(self.length):
                if done and done in script:
                    homes = {line: (batch, [row]) for cast, batch in batches.items() for row, line in enumerate(cast)}
                    batches = {cast: gather([homes[line] for line in cast], replay.strategy) for cast in script[done]}
                    for cast in lanes.keys() - script[done][1:]:
                        lanes.pop(cast).close()
                for cast, batch in batches.items():
                    ready = replace(batch, draws=batch.draws | {done: _draws(replay, cast, done)})
                    if cast not in lanes:
                        lanes[cast] = _ObservedLane(replay, ready, cast, see, self.tally)
                    batches[cast] = lanes[cast].advance(ready)
                    if lanes[cast].coroutine.finished:
                        see(cast, Sighting((done, -2), "the output", [Excerpt.of(batches[cast].outlook)], Layout.TILED))
                    if not replay.strategy.overlaps:
                        lanes.pop(cast).close()
        finally:
            for lane in lanes.values():
                lane.close()


class _ObservedLane(Lane):
    def __init__(self, replay: Replay, batch: Batch, cast: Cast, see: _Observer, tally: Acquaintance | None) -> None:
        super().__init__(replay, batch)
        self._cast, self._see, self._tally = cast, see, tally

    def resume(self) -> Any:
        return self.resume_watchfully()

    def denoise(self, expected: DenoiserCall, function: Callable[..., Any], arguments: Arguments) -> Any:
        layout = self.replay.strategy.denoiser_layout
        self._report(self.calls, f"what its {expected.name} gets", arguments, layout)
        self.check_rows(expected, arguments)
        if self._tally is not None:
            self._tally.rows += expected.rows * len(self._cast)
            return self.run_network(function, arguments)
        outputs = [made_up_like(expected.template, line, self.segment, self.calls, 1) for line in self._cast]
        joined = map_tensors(lambda *each: layout.join(torch.stack(each)) if each[0].ndim else each[0], *outputs)
        return differentiable(joined, arguments)

    def step(self, scheduler: Any, function: Callable[..., Any], arguments: Arguments) -> Any:
        if not self.in_the_past:
            self._report(-1, "what its scheduler gets", arguments, self.replay.strategy.layout)
        return super().step(scheduler, function, arguments)

    def _report(self, number: int, what: str, arguments: Arguments, layout: Layout) -> None:
        excerpts = self.coroutine.delegate(lambda: list(map(Excerpt.of, tensors(arguments))))
        self._see(self._cast, Sighting((self.segment, number), what, excerpts, layout))


def _draws(replay: Replay, cast: Cast, segment: int) -> list[Tensor]:
    return [
        torch.stack([made_up(shape, replay.call.device, line, segment, number, 2) for line in cast])
        for number, shape in enumerate(replay.trace.segments[segment].draws)
    ]


def _tolerance(replay: Replay, batched: bool) -> float:
    """Rounding changes with the size of a batch. On an accelerator it may change from one run to the next."""
    on_cpu = replay.call.device.type == "cpu"
    if on_cpu and not batched:
        return 1e-6
    templates = [call.template for segment in replay.trace.segments[:2] for call in segment.calls]
    dtypes = {t.dtype for t in tensors([templates, replay.trace.first_inputs]) if t.is_floating_point()}
    dtypes.add(precision(replay.call.device) or torch.float32)
    # An accelerator may multiply float32 with ten bits of precision.
    return max(1e-4 if on_cpu else 1e-2, *(16 * torch.finfo(dtype).eps for dtype in dtypes))
