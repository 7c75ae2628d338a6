"""Choosing the quickest `ReplayMode` that gives the stock pipeline's samples, or refusing the pipeline.

Forked and batched calls are compared with straight calls for one sample that get the same draws. Everything that the
denoisers and the scheduler are given is compared, and the output: a mix-up of two samples changes those inputs greatly,
even where it hardly changes the output.

A dry run comes first. It makes up the denoisers' outputs, so it costs no rows, runs every step, and tells what the
pipeline's own code does. A few steps with the real denoisers then tell whether they treat each row on its own.

Each *kind* of call is checked once. Two calls are of one kind if they differ only in their text, in the values of their
images, or in their seed. A lack of memory says nothing of the pipeline, so it is never remembered.
"""

import warnings
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import cycle, product
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ...basics.checks import warn
from ...basics.devices import is_out_of_memory
from ..nested import PLAIN, Arguments, is_scheduler, map_tensors, outline, tensors
from .paused_call import Batch, Layout, PausedCall, Replay, ReplayMode, Resumption, gather
from .steering import Memo, stacked_rows
from .stock_call import Batching, StockCall, guiders, is_prompt, networks
from .trace import DenoiserCall, TraceCache, differentiable, made_up, made_up_like, precision


@dataclass(frozen=True)
class CheckSettings:
    """How hard the checks look.

    Attributes:
        forks_alone: At about how many steps a dry run forks a call for one sample.
        forks_batched: The same for a batched call.
        real_segments: How many segments run with the real denoisers.
        kept_values: About how many values of each row are compared, beside its mean.
        unbatched_tolerance: The relative error allowed on the CPU for one sample, where rounding does not change.
        cpu_tolerance: That for a batch on the CPU.
        accelerator_tolerance: That on an accelerator, which may multiply float32 with ten bits of precision.
        roundings: The last two are at least this many times the ε of the coarsest dtype in use.
    """

    forks_alone: int = 8
    forks_batched: int = 3
    real_segments: int = 3
    kept_values: int = 64
    unbatched_tolerance: float = 1e-6
    cpu_tolerance: float = 1e-4
    accelerator_tolerance: float = 1e-2
    roundings: int = 16


CHECKS = CheckSettings()
_LAYOUTS = ((Layout.TILED, Layout.TILED), (Layout.GROUPED, Layout.TILED), (Layout.GROUPED, Layout.GROUPED))
# The lineage of each particle in a call. Particles of one lineage get the same draws, and so stay equal.
Lineages = tuple[int, ...]
# By the number of segments done, the calls to go on with. The first is always new.
Script = Mapping[int, Sequence[Lineages]]
# A segment, and the number of a denoiser call in it. The step that ends it has -1, and the output -2.
_Moment = tuple[int, int]


@dataclass
class CheckCache(TraceCache):
    """What the checks have found, by kind of call.

    Attributes:
        varying: The arguments that hold an entry for each condition.
        array_types: The `output_type` to replay with when arrays are asked for.
        modes: The quickest mode for one sample that passed the dry run.
        batched_modes: The best mode for a batch that passed both checks, or why there is none.
        mismatches: What went wrong in a mode with the real denoisers, if anything.
    """

    varying: dict[object, tuple[str, ...]] = field(default_factory=dict)
    array_types: dict[object, str] = field(default_factory=dict)
    modes: dict[object, ReplayMode] = field(default_factory=dict)
    batched_modes: dict[object, ReplayMode | str] = field(default_factory=dict)
    mismatches: dict[object, str | None] = field(default_factory=dict)


def model_kind(call: StockCall) -> object:
    """Equal for calls of the same code with the same networks, in the same precision."""
    parts = tuple((name, id(network), type(network), network.training) for name, network in networks(call.pipe))
    return call.stock_class.__call__, parts, precision(call.device)


def call_kind(call: StockCall, arguments: Mapping[str, Any]) -> object:
    """Equal for calls of one kind."""
    attributes = vars(call.pipe)
    schedulers = [
        (type(each), repr(getattr(each, "config", None))) for each in filter(is_scheduler, attributes.values())
    ]
    settings = [(name, value) for name, value in attributes.items() if isinstance(value, PLAIN) and name[0] != "_"]
    given = [
        (name, outline(value) if is_prompt(name) or "label" in name else outline(value, _describe))
        for name, value in sorted(arguments.items())
    ]
    return model_kind(call), *schedulers, *guiders(call.pipe).items(), *settings, *given


def _describe(value: Any) -> object:
    if isinstance(value, Image.Image):
        return value.size, value.mode
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype
    # An object of any other class could hold anything, so it is like no other.
    return value if isinstance(value, Hashable) and not isinstance(value, bytes) else object()


def choose_mode(replay: Replay, checks: CheckCache, may_batch: bool) -> ReplayMode:
    """The quickest mode that passes both checks. It raises `CannotSplit` if none does."""
    call, trace = replay.call, replay.trace
    course = tuple((tuple(segment.draws), tuple(call[:2] for call in segment.calls)) for segment in trace.segments)
    kind = (
        call_kind(call, call.for_one(0)),
        course,
        bool(trace.module_state.unsteady),
        trace.callbacks_act,
        call.varying,
    )
    dry = Comparison(replay, len(trace.segments))
    real = Comparison(replay, min(CHECKS.real_segments, len(trace.segments)), counter=checks)
    outputs = frozenset((call.name, outline(call.template)) for segment in trace.segments for call in segment.calls)

    def real_mismatch(mode: ReplayMode) -> str | None:
        key = model_kind(call), outputs, mode
        if key not in checks.mismatches:
            checks.mismatches[key] = _real_mismatch(real, mode)
        return checks.mismatches[key]

    if kind not in checks.modes:
        checks.modes[kind] = _for_one_particle(dry)
    alone, obstacle = checks.modes[kind], None
    if may_batch:
        try:
            if (kind, outputs) not in checks.batched_modes:
                checks.batched_modes[kind, outputs] = _for_a_batch(dry, alone, real_mismatch)
            found = checks.batched_modes[kind, outputs]
            if isinstance(found, ReplayMode):
                return found
            obstacle = found
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            obstacle = "it ran out of memory"
    if mismatch := real_mismatch(alone):
        raise call.refusal(f"its denoiser does not give the same output when a call is resumed: {mismatch}")
    if obstacle is not None:
        warn(
            f"{call.name} runs one sample at a time, which is exact but slower. A batch failed the check: "
            f"{obstacle.rstrip('.')}. Pass max_batch_size=1 to skip that check."
        )
    return alone


def _for_one_particle(dry: "Comparison") -> ReplayMode:
    """The cheapest way to resume a call for one sample."""
    trace = dry.replay.trace
    # What a call does to the networks is out of a dry run's sight, and a callback may be what does it.
    steady = not trace.module_state.unsteady
    may_skip = steady and not trace.callbacks_act
    candidates = [
        ReplayMode(resumption, steady) for resumption in Resumption if may_skip or resumption is not Resumption.SNAPSHOT
    ]
    if steady:
        candidates.append(ReplayMode(Resumption.LOG, overlaps=False))
    mismatch = None
    for mode in candidates:
        if mode.resumption is Resumption.LOG and trace.differentiates:
            mismatch = "its loop carries a gradient of the denoiser across `scheduler.step`"
        elif (mismatch := _dry_mismatch(dry, mode, forks=CHECKS.forks_alone)) is None:
            return mode
    raise dry.replay.call.refusal(f"a call cannot be resumed half way: {mismatch}")


def _for_a_batch(
    dry: "Comparison", alone: ReplayMode, real_mismatch: Callable[[ReplayMode], str | None]
) -> ReplayMode | str:
    """The best way to batch, or what stands against it. Each `Batching` gets one try with the real denoisers."""
    dry_mismatches: list[str] = []
    real_mismatches: dict[object, str] = {}
    for mode in _passing_dry(dry, alone, dry_mismatches):
        if (mode.batching, mode.mixes) not in real_mismatches:
            if (mismatch := real_mismatch(mode)) is None:
                return mode
            real_mismatches[mode.batching, mode.mixes] = mismatch
    return [*real_mismatches.values(), *dry_mismatches][0]


def _passing_dry(dry: "Comparison", alone: ReplayMode, mismatches: list[str]) -> Iterator[ReplayMode]:
    """The ways to batch that pass the dry run. Those that make the pipeline warn come last."""
    noisy = []
    with _recording_warnings() as usual:
        dry.mismatch(alone, _pair(dry.replay.call, alone)[:1], {0: [(0,)]})
    for mode in _batched(dry.replay.call, alone):
        with _recording_warnings() as seen:
            mismatch = _dry_mismatch(dry, mode, CHECKS.forks_batched)
        if mismatch is not None:
            mismatches.append(mismatch)
        elif seen <= usual:
            yield mode
        else:
            noisy.append(mode)
    yield from noisy


@contextmanager
def _recording_warnings() -> Iterator[set[str]]:
    """Gives a set that, after the block, holds the warnings that it kept from the user."""
    messages: set[str] = set()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield messages
    messages.update(str(each.message) for each in caught)


def _batched(call: StockCall, alone: ReplayMode) -> Iterator[ReplayMode]:
    """The ways to batch, the best first."""
    mixing = [(Batching.REPEAT, True)] if call.num_conditions > 1 else []
    ways = mixing + [(batching, False) for batching in call.batchings]
    has_decoder = any(hasattr(network, "decode") for _, network in networks(call.pipe))
    for singly, (batching, mixes), layouts in product((False, True) if has_decoder else (False,), ways, _LAYOUTS):
        yield ReplayMode(alone.resumption, alone.overlaps, batching, *layouts, mixes, singly)
    # Calls in step share the networks at every moment, so neither they nor a callback may change those.
    if alone.overlaps and not any("callback" in name and callable(value) for name, value in call.arguments.items()):
        yield replace(alone, batching=Batching.LOCKSTEP, layout=Layout.GROUPED, denoiser_layout=Layout.GROUPED)


def _dry_mismatch(dry: "Comparison", mode: ReplayMode, forks: int) -> str | None:
    """Fork at about `forks` steps from the first to the last, with a second call that waits beside the forked one."""
    last = dry.length - 1
    evenly_spaced = {1 + (last - 1) * number // forks for number in range(forks + 1)}
    points = sorted(evenly_spaced | {min(2, last), max(1, last - 1)})
    script: dict[int, list[Lineages]]
    # Decoding is costly, so few particles take the last step.
    if mode.batching is None:
        script = {point: [(0,), (1,)] for point in (0, *points)}
        script[last] = [(0,)]
    else:
        regroupings: list[list[Lineages]] = [[(1,), (0,)], [(1, 0, 0), (1,)]]
        script = {0: [(0, 1)], **dict(zip(points, cycle(regroupings)))}
        script[last] = [(1, 0)]
    return dry.mismatch(mode, _pair(dry.replay.call, mode), script)


def _real_mismatch(real: "Comparison", mode: ReplayMode) -> str | None:
    """Fork in the first steps, with the real denoisers."""
    script: dict[int, list[Lineages]] = {0: [(0, 1)], 1: [(1, 0)], 2: [(0, 1)]}
    if mode.batching is None:
        script = {0: [(0,), (1,)], 2: [(0,), (1,)]}
    return real.mismatch(mode, _pair(real.replay.call, mode), script)


def _pair(call: StockCall, mode: ReplayMode) -> tuple[int, int]:
    """The conditions to check with: those of the shortest and the longest prompt, since a batch may pad them."""
    prompts = [call.arguments[name] for name in call.varying if is_prompt(name)]
    texts = next((each for each in prompts if isinstance(each, list) and len(each) == call.num_conditions), None)
    order = sorted(range(call.num_conditions), key=lambda number: len(texts[number]) if texts else 0)
    return order[0], order[-1 if mode.mixes or mode.batching is None else 0]


class Excerpt(NamedTuple):
    """A few values of each row of a tensor, and the row's mean. It keeps the checks' memory small."""

    shape: torch.Size
    rows: Tensor

    @classmethod
    def of(cls, tensor: Tensor) -> Self:
        real = torch.view_as_real(tensor.detach()) if tensor.is_complex() else tensor.detach()
        rows = torch.atleast_1d(real).unsqueeze(-1).flatten(1).float()
        stride = (rows.shape[1] // CHECKS.kept_values) | 1
        return cls(tensor.shape, torch.cat([rows[:, ::stride], rows.mean(1, keepdim=True)], 1).cpu())


class Observation(NamedTuple):
    """What a denoiser or the scheduler got at one moment, or the call's output."""

    moment: _Moment
    what: str
    excerpts: list[Excerpt]
    layout: Layout


_Observer = Callable[[Lineages, Observation], None]


class _Mismatch(Exception):
    pass


@dataclass
class Comparison:
    """Compares the first `length` segments of forked calls with those of straight ones.

    The denoisers' outputs are made up, unless a `counter` is there to count their rows.
    """

    replay: Replay
    length: int
    counter: TraceCache | None = None
    _straight: dict[tuple[int, int], dict[_Moment, Observation]] = field(default_factory=dict)

    def mismatch(self, mode: ReplayMode, conditions: Sequence[int], script: Script) -> str | None:
        """What goes wrong under `mode`, if anything. Lineage i has condition `conditions[i]`."""
        expected = [self._reference(lineage, conditions) for lineage in range(len(conditions))]
        tolerance = _tolerance(self.replay, batched=mode.batching is not None)

        def compare(lineages: Lineages, seen: Observation) -> None:
            for row, lineage in enumerate(lineages):
                alone = expected[lineage][seen.moment].excerpts
                if not resemble(alone, seen.excerpts, row, len(lineages), seen.layout, tolerance):
                    raise _Mismatch(f"{seen.what} differs from that in a straight call, after {seen.moment[0]} steps")

        try:
            self._play(replace(self.replay, mode=mode), conditions, script, compare)
        except Exception as error:
            if is_out_of_memory(error):
                raise
            return getattr(error, "reason", None) or str(error) or type(error).__name__
        return None

    def _reference(self, lineage: int, conditions: Sequence[int]) -> dict[_Moment, Observation]:
        key = lineage, conditions[lineage]
        if key not in self._straight:
            seen: dict[_Moment, Observation] = {}
            memo = self.replay.memo if self.counter is None else Memo(size=0)
            straight = replace(self.replay, mode=ReplayMode(Resumption.SNAPSHOT, overlaps=True), memo=memo)
            self._play(straight, conditions, {0: [(lineage,)]}, lambda _, each: seen.update({each.moment: each}))
            self._straight[key] = seen
        return self._straight[key]

    def _play(self, replay: Replay, conditions: Sequence[int], script: Script, see: _Observer) -> None:
        """Run the calls that `script` lists, and show `see` everything that is compared."""
        batches = {}
        for lineages in script[0]:
            batches[lineages] = Batch(tuple(conditions[lineage] for lineage in lineages), torch.empty(len(lineages), 0))
        waiting: dict[Lineages, _ObservedCall] = {}
        try:
            for done in range(self.length):
                if done and done in script:
                    batches = _regrouped(batches, script[done], replay.mode)
                    for lineages in waiting.keys() - script[done][1:]:
                        waiting.pop(lineages).close()
                for lineages, batch in batches.items():
                    ready = replace(batch, draws=batch.draws | {done: _draws(replay, lineages, done)})
                    if lineages not in waiting:
                        waiting[lineages] = _ObservedCall(replay, ready, lineages, see, self.counter)
                    batches[lineages] = waiting[lineages].advance(ready)
                    if waiting[lineages].coroutine.finished:
                        output = Excerpt.of(batches[lineages].predicted)
                        see(lineages, Observation((done, -2), "the output", [output], Layout.TILED))
                    if not replay.mode.overlaps:
                        waiting.pop(lineages).close()
        finally:
            for paused in waiting.values():
                paused.close()


class _ObservedCall(PausedCall):
    def __init__(
        self, replay: Replay, batch: Batch, lineages: Lineages, see: _Observer, counter: TraceCache | None
    ) -> None:
        super().__init__(replay, batch)
        self._lineages = lineages
        self._see = see
        self._counter = counter

    def resume(self) -> Any:
        return self.resume_checking_draws()

    def denoise(self, expected: DenoiserCall, function: Callable[..., Any], arguments: Arguments) -> Any:
        layout = self.replay.mode.denoiser_layout
        self._report(self.calls, f"what its {expected.name} gets", stacked_rows(arguments, arguments, _evened), layout)
        self.check_rows(expected, arguments)
        if self._counter is not None:
            self._counter.rows += expected.rows * len(self._lineages)
            return self.run_denoiser(function, arguments)
        outputs = [made_up_like(expected.template, lineage, self.segment, self.calls, 1) for lineage in self._lineages]
        joined = map_tensors(lambda *each: layout.join(torch.stack(each)) if each[0].ndim else each[0], *outputs)
        return differentiable(joined, arguments)

    def step(self, scheduler: Any, function: Callable[..., Any], arguments: Arguments) -> Any:
        if not self.in_the_past:
            self._report(-1, "what its scheduler gets", arguments, self.replay.mode.layout)
        return super().step(scheduler, function, arguments)

    def _report(self, number: int, what: str, arguments: Arguments, layout: Layout) -> None:
        excerpts = self.coroutine.delegate(lambda: list(map(Excerpt.of, tensors(arguments))))
        self._see(self._lineages, Observation((self.segment, number), what, excerpts, layout))


def _evened(rows: list[Tensor]) -> Tensor:
    """Equally many values of each of `rows`, which may differ in length, as the embeddings of prompts do."""
    spread = [row.flatten()[:: max(1, row.numel() // CHECKS.kept_values)][: CHECKS.kept_values] for row in rows]
    return torch.stack([torch.cat([row, row.new_zeros(CHECKS.kept_values - len(row))]) for row in spread])


def _regrouped(
    batches: Mapping[Lineages, Batch], wanted: Sequence[Lineages], mode: ReplayMode
) -> dict[Lineages, Batch]:
    """A fork: the `wanted` batches, from copies of the particles in `batches`."""
    homes = {lineage: (batch, [row]) for lineages, batch in batches.items() for row, lineage in enumerate(lineages)}
    return {lineages: gather([homes[lineage] for lineage in lineages], mode) for lineages in wanted}


def _draws(replay: Replay, lineages: Lineages, segment: int) -> list[Tensor]:
    return [
        torch.stack([made_up(shape, replay.call.device, lineage, segment, number, 2) for lineage in lineages])
        for number, shape in enumerate(replay.trace.segments[segment].draws)
    ]


def _tolerance(replay: Replay, batched: bool) -> float:
    """Rounding changes with the size of a batch. On an accelerator it may change from one run to the next."""
    on_cpu = replay.call.device.type == "cpu"
    if on_cpu and not batched:
        return CHECKS.unbatched_tolerance
    templates = [call.template for segment in replay.trace.segments[:2] for call in segment.calls]
    dtypes = {t.dtype for t in tensors([templates, replay.trace.first_inputs]) if t.is_floating_point()}
    dtypes.add(precision(replay.call.device) or torch.float32)
    least = CHECKS.cpu_tolerance if on_cpu else CHECKS.accelerator_tolerance
    return max(least, *(CHECKS.roundings * torch.finfo(dtype).eps for dtype in dtypes))


def resemble(
    alone: Sequence[Excerpt], batched: Sequence[Excerpt], particle: int, count: int, layout: Layout, tolerance: float
) -> bool:
    """Whether the part of `particle`, one of `count` in a batch, equals the tensors of a call for it alone.

    `layout` is that of the tensors with as many rows as the first.
    """
    if len(alone) != len(batched):
        return False
    main_rows = next((len(each.rows) for each in alone if len(each.shape) > 1), 0)
    for own, whole in zip(alone, batched, strict=True):
        rows = len(own.rows)
        if whole.shape == own.shape:
            candidates = [whole.rows]
        elif whole.shape != (count * rows, *own.shape[1:]):
            return False
        elif rows == main_rows:
            candidates = [layout.split(whole.rows, count)[particle]]
        else:
            # Such as text embeddings with a row for each half of guidance, each particle and each frame.
            blocks = [number for number in range(1, rows + 1) if not rows % number]
            candidates = [whole.rows.unflatten(0, (number, count, -1))[:, particle].flatten(0, 1) for number in blocks]
        if not any(_close(own.rows, each, tolerance) for each in candidates):
            return False
    return True


def _close(first: Tensor, second: Tensor, tolerance: float) -> bool:
    finite = first.isfinite()
    if not torch.equal(finite, second.isfinite()):
        return False
    first, second = first[finite].double(), second[finite].double()
    return bool((first - second).norm() <= tolerance * first.norm())
