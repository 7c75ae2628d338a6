"""Finding out by dry runs how a loop may be run, and refusing one that no way of running would leave unchanged.

A made-up path runs alone. It must then do the very same in the middle of a batch, and while another call runs between
its steps. The network is made up in those runs, so it is tried apart, at one step, for state and for rows that mix.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor

from ..basics.devices import default_batch_size, random_state
from ..diffusion.interception import rows_in
from ..diffusion.nested import Arguments, map_tensors
from .call import Refusal, Sampler, Trace, Use
from .dry_runs import EQUAL_COSTS, DryRun, Ledger, Path, Probe, Tracer
from .randomness import GlobalGenerators
from .rows import Layout, Strayed, as_rows, difference, sketch, tensors_in
from .tuning import TUNING

_FIRST, _THIRD = Path(0, 0, 0), Path(2, 2, 2)
_LAYOUTS = (Layout(1), Layout(0), Layout(2), Layout(3))
_ROWS = (
    "what {} gives for one sample depends on the others in its batch, on their number or on its place among them, so "
    "there is no one law. Look for a norm, a mean or a maximum over the whole batch, a layer in training mode, or "
    "labels or seeds that go by the row. To learn the law of `function(1)`, pass `max_batch_size=1`"
)
_SEEDS = (
    "it seeds its own noise, so every call would repeat the same samples. Let it draw from torch's global generator "
    "without seeding that, and pass `generator=` to our call for a result that repeats"
)
_UNREPEATABLE = "takes random numbers from elsewhere than torch's usual functions, or remembers its last call"


@dataclass
class Findings:
    """What may be done with a loop. A reason is a clause about it, and None if there is nothing against.

    Attributes:
        batch_size: The most paths for one call.
        is_bounded: Whether a call may never have more, as opposed to that being efficient.
        against_batches: Why each path needs a call of its own.
        against_overlap: Why a call must end before the next begins.
        against_forks: Why a replay would not lead to the same state.
        has_other_draws: Whether it takes random numbers that are not answered.
        is_repeatable: Whether the made-up numbers decide a dry run.
        reference: The sketches of the first made-up path.
        outputs: Those of real outputs, by which to recognise the networks.
    """

    batch_size: int = 1
    is_bounded: bool = True
    against_batches: str | None = None
    against_overlap: str | None = None
    against_forks: str | None = None
    has_other_draws: bool = False
    is_repeatable: bool = True
    reference: list[Tensor] = field(default_factory=list)
    outputs: dict[int, Tensor] = field(default_factory=dict)


class Examiner:
    """Traces a `sampler`, and runs it dry. No run touches the user's global generators.

    Attributes:
        trace, found: `examine` completes both.
        fixed: The numbers of the loop's own draws that are the same in every call.
    """

    def __init__(self, sampler: Sampler, ledger: Ledger) -> None:
        self.sampler, self._ledger = sampler, ledger
        self.found = Findings()
        self._runs = 0
        self._moved: set[object] = set()
        self._other = Path(1, 1, 1, _unlike_the_first(sampler))
        self.trace: Trace = self.seeded(Tracer(sampler, ledger).trace)
        own = self.trace.own_draws
        again = self.seeded(Tracer(sampler, ledger).trace).own_draws if own else []
        self.fixed = frozenset(n for n, (first, second) in enumerate(zip(own, again, strict=False)) if first == second)
        self._has_generators = len(own) > len(self.fixed)
        self.found.has_other_draws |= self._has_generators
        self._tolerance = _tolerance(self.trace)

    def examine(self, known: Findings | None = None) -> None:
        """With what is `known` of the same loop at other steps, its networks are not tried again."""
        if known is not None:
            self.found = replace(known, outputs={}, has_other_draws=known.has_other_draws or self.found.has_other_draws)
        if self.trace.cache is not None:
            self._distrust(f"has a network that keeps a state from one call to the next, in `{self.trace.cache}`")
        found = self.found
        steps = _middle_steps(self.trace) if known is None and found.is_repeatable else []
        found.reference = self.run([_FIRST], dict.fromkeys(steps, self._probe_state))
        if not self.trace.samples.isfinite().any() and not found.reference[-1].any():
            self._distrust("gives NaN for made-up outputs of its network, so it could not be checked")
        wants_batches = self.sampler.max_batch_size != 1 or self.fixed
        if found.is_repeatable and wants_batches and not found.against_batches:
            self._examine_batches(steps)
        elif found.is_repeatable:
            self._is_repeated()
        # A few dry runs may agree by chance. Only the seeds of its own generators explain such draws.
        if found.is_repeatable and found.has_other_draws and not self._has_generators:
            self._distrust(_UNREPEATABLE)
        if self.fixed and found.against_batches:
            raise Refusal(_SEEDS)
        found.against_overlap = found.against_overlap or self._against_overlap()
        found.against_forks = found.against_forks or self._against_forks()

    def run(self, paths: Sequence[Path], probes: Mapping[int, Probe] | None = None) -> list[Tensor]:
        """The sketches of a dry run that must keep to the trace."""
        try:
            return self._try(paths, probes)
        except Strayed as how:
            raise Refusal(
                f"it does not take the same steps for all samples: for some it {how}. {EQUAL_COSTS}"
            ) from None

    def takes_turns_with(self, other: "Examiner") -> bool:
        """Whether calls of this and of the `other` leave each other alone."""
        is_barred = self.found.against_overlap or other.found.against_overlap
        return not is_barred and self.is_unmoved_by(other) and other.is_unmoved_by(self)

    def is_unmoved_by(self, other: "Examiner") -> bool:
        """Whether the first path stays the same if a call of `other`, for another count, runs between its steps."""
        others = [self._other] * min(other.found.batch_size, 2)
        probes = dict.fromkeys(self.found.outputs if other is self else (), self._probe_surroundings)
        runs = [
            DryRun(self.sampler, self.trace, [_FIRST], self.fixed, probes, first_pause=0),
            DryRun(other.sampler, other.trace, others, other.fixed, first_pause=0, is_compared=False),
        ]

        def take_turns() -> None:
            while waiting := [run for run in runs if not run.coroutine.finished]:
                min(waiting, key=lambda run: (run.step + 1) / len(run.trace.steps)).resume()

        try:
            with closing(runs[0]), closing(runs[1]):
                self.seeded(take_turns)
        except Refusal:
            raise
        except (Exception, Strayed):
            return False
        return difference(runs[0].sketches, self.found.reference) <= self._tolerance

    def _try(
        self, paths: Sequence[Path], probes: Mapping[int, Probe] | None = None, last_step: float = math.inf
    ) -> list[Tensor]:
        is_whole = last_step == math.inf
        with closing(DryRun(self.sampler, self.trace, paths, self.fixed, probes, last_step + 1, is_whole)) as run:
            self.seeded(run.resume)
        return run.sketches

    def seeded(self, function: Callable[[], Any]) -> Any:
        """Each run gets other global generators, so that what it takes from those shows as a difference."""
        self._runs += 1
        with GlobalGenerators(self._runs, self.sampler.device).in_force():
            before = random_state(self.sampler.device)
            result = function()
            after = random_state(self.sampler.device)
        # NumPy's position is the only whole number among the states, and repeats by chance.
        moved = {new for old, new in zip(before, after, strict=True) if new != old and not isinstance(new, int)}
        if moved & self._moved:
            raise Refusal(_SEEDS)
        self._moved |= moved
        self.found.has_other_draws |= after != before
        return result

    def _against_overlap(self) -> str | None:
        # Looked at first, because calls that take turns might leave the modules changed.
        if self.sampler.module_state.unsteady:
            return "changes its modules while it runs"
        if self.is_unmoved_by(self):
            return None
        # A fork abandons a call, so what that leaves behind must not matter to the next.
        self._try([self._other], last_step=len(self.trace.steps) // 2 - 1)
        if difference(self.run([_FIRST]), self.found.reference) > self._tolerance:
            self._distrust(_UNREPEATABLE)
        return "keeps its state in an object that all its calls share, such as a scheduler"

    def _against_forks(self) -> str | None:
        if self._has_generators:
            return (
                "draws from generators of its own, which are left as they are (unless it seeds them from the global "
                "one, each process of a launch and each resumed run needs other seeds)"
            )
        if self.trace.differentiates:
            return (
                "takes gradients through its network (if it need not, call us under `torch.no_grad()`; if only a "
                "guiding classifier needs them, leave that out of `network`)"
            )
        return None

    def _distrust(self, reason: str) -> None:
        """Nothing more can be shown of this loop, so it gets whole calls for one sample, one after another."""
        found = self.found
        found.is_repeatable, found.has_other_draws, found.batch_size, found.is_bounded = False, True, 1, True
        found.against_batches = found.against_overlap = found.against_forks = reason

    def _is_repeated(self) -> bool:
        """Whether the first path is the same when it runs again, after another."""
        self.run([self._other])
        if difference(self.run([_FIRST]), self.found.reference) <= self._tolerance:
            return True
        self._distrust(_UNREPEATABLE)
        return False

    # Batches.

    def _examine_batches(self, steps: list[int]) -> None:
        try:
            if self._find_layouts():
                probes = dict.fromkeys(steps, self._probe_rows)
                self._try([self._other, _FIRST], probes, last_step=max(steps, default=0))
                self._find_batch_size()
            elif self._is_repeated():
                raise Refusal(_SEEDS if self.fixed else _ROWS.format("it"))
        except Strayed as how:
            if self._is_repeated():
                self.found.against_batches = f"does not treat a batch as it does one sample: it {how}"
        except Refusal:
            raise
        except Exception as error:
            self._distrust(f"fails for a batch, with {error!r}")

    def _find_layouts(self) -> bool:
        """Whether the first path is the same between two others, in some order of the rows. The trace keeps that."""
        trace = self.trace
        drawn = [*(shape for step in trace.steps for shape in step.draws), *(shape for shape, _ in trace.own_draws)]
        passed = [shape for use in trace.uses for shape in (*use.inputs, *(each.shape for each in use.outputs))]
        for network_layout, draw_layout in product(_distinct_layouts(passed), _distinct_layouts(drawn)):
            self.trace = replace(trace, draw_layout=draw_layout, network_layout=network_layout)
            between = [each[1:2] for each in self._try([self._other, _FIRST, _THIRD])]
            if difference(between, self.found.reference) <= self._tolerance:
                return True
        return False

    def _find_batch_size(self) -> None:
        """The largest with which the loop begins as it should. It may cut a larger batch into parts, or lack labels."""
        trace, most = self.trace, self.sampler.max_batch_size
        outputs = (each.numel() for use in trace.uses for each in use.outputs)
        size = wanted = most or default_batch_size(max(trace.samples.numel(), *outputs), trace.device)
        while size > 3:
            with suppress(Exception, Strayed):
                self._try([_FIRST] * size, last_step=0)
                break
            size //= 2
        self.found.batch_size, self.found.is_bounded = size, most is not None or size < wanted

    # The networks.

    def _probe_state(self, run: DryRun, use: Use, function: Callable[..., Any], arguments: Arguments) -> None:
        """After another input, the same one twice."""
        read = partial(run.coroutine.delegate, partial(random_state, self.sampler.device))
        before = read()
        _, first, second = (self._evaluated(run, use, function, arguments, [factor]) for factor in (0.5, 1.0, 1.0))
        if read() != before:
            self._distrust("has a network that draws random numbers, as one does in training mode")
        elif difference([first], [second]) > self._tolerance:
            self._distrust("has a network that keeps a state from one call to the next")
        else:
            self.found.outputs[run.step] = first

    def _probe_rows(self, run: DryRun, use: Use, function: Callable[..., Any], arguments: Arguments) -> None:
        """The first path beside two companions in turn. Against its output alone, only a coarse test is possible."""
        first, second = (self._evaluated(run, use, function, arguments, [factor, 1.0])[1:] for factor in (1.0, 0.5))
        is_alike = difference([first], [self.found.outputs[run.step]]) <= max(self._tolerance, TUNING.coarse_rounding)
        if not is_alike or difference([first], [second]) > self._tolerance:
            raise Refusal(_ROWS.format("its `network`"))

    def _probe_surroundings(self, run: DryRun, use: Use, function: Callable[..., Any], arguments: Arguments) -> None:
        """A loop may leave something for its network to read, such as a condition, which another call overwrites."""
        output = self._evaluated(run, use, function, arguments, [1.0])
        if difference([output], [self.found.outputs[run.step]]) > self._tolerance:
            raise Strayed("gets another output from its network")

    def _evaluated(
        self, run: DryRun, use: Use, function: Callable[..., Any], arguments: Arguments, factors: list[float]
    ) -> Tensor:
        """The sketch of a real output, for copies of the inputs. Each path's main input is scaled by its factor."""
        inputs = zip(tensors_in(arguments), use.inputs, strict=True)
        rows = [(t, shape) for t, shape in inputs if t.is_floating_point() and t.numel() == run.paths * shape.numel()]
        main, shape = max(rows, key=lambda each: min(len(each[1]), 2), default=(None, ()))

        def copied(tensor: Tensor) -> Tensor:
            if tensor is not main:
                return tensor.clone()
            scales = torch.stack([tensor.new_full(shape, factor) for factor in factors])
            return tensor * run.trace.network_layout.join(scales, tensor.shape)

        self._ledger.spend(rows_in(arguments))
        output = run.evaluate(function, map_tensors(copied, arguments))
        return sketch(run.outputs_of(use, output), run.paths, run.trace.device)


def _unlike_the_first(sampler: Sampler) -> int:
    """The last of the conditions that differ from the first in the most tables."""
    counts = torch.zeros(sampler.num_conditions, device="cpu")
    for table in sampler.conditions.values():
        rows = as_rows(table)
        counts += (rows != rows[0]).any(1).cpu()
    return len(counts) - 1 - int(counts.flip(0).argmax())


def _middle_steps(trace: Trace) -> list[int]:
    """For each network, the middle one of the steps that use it."""
    steps: dict[int, list[int]] = {}
    for step, use in enumerate(trace.uses):
        steps.setdefault(use.network, []).append(step)
    return [own[len(own) // 2] for own in steps.values()]


def _distinct_layouts(shapes: Sequence[Sequence[int]]) -> list[Layout]:
    """One of each set that orders the leading axes of these `shapes` alike."""
    sizes = sorted({shape[0] for shape in shapes if shape})
    return list({tuple(math.gcd(each.copies, size) for size in sizes): each for each in _LAYOUTS[::-1]}.values())[::-1]


def _tolerance(trace: Trace) -> float:
    """The relative difference that another batch may make to the loop's own arithmetic."""
    tensors = [trace.samples, *(each for use in trace.uses for each in use.outputs)]
    unit = max((torch.finfo(each.dtype).eps for each in tensors if each.is_floating_point()), default=0.0)
    return max(
        TUNING.rounding if trace.device.type == "cpu" else TUNING.accelerator_rounding, TUNING.rounding_units * unit
    )
