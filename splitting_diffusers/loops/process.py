"""A loop that has been examined, as a `Process`, and the choice of how to run it."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor

from ..basics.fingerprints import module_fingerprint, tensor_digest
from ..process.protocol import ConditionalProcess, Needs, Noise, StepFamily
from .call import Refusal, Trace
from .checks import Examiner, Findings
from .ranking import find_keys
from .schedule import measure_schedule
from .stepping import Memory, Mode, State, Stepper
from .tuning import TUNING

# The time that passes in a step without draws, beside one with draws.
_INSTANT = 1e-8


class LoopProcess(ConditionalProcess):
    """A `Process` whose step is one use of the network, with the draws before it.

    Args:
        beside: The same loop at the user's own number of steps, if this one has another and runs in turns with that.

    Attributes:
        notes: What was given up and why, in sentences.
        family: What `step_family` gives.
    """

    declared_members = (*ConditionalProcess.declared_members, "times", "max_particles")

    def __init__(self, examiner: Examiner, needs: Needs, beside: Examiner | None = None) -> None:
        self._sampler, self._found = examiner.sampler, examiner.found
        trace = examiner.trace
        self.shape = tuple(trace.samples.shape[1:])
        self.dtype, self.device = trace.samples.dtype, trace.samples.device
        self.batch_size = self._found.batch_size
        self.schedule = measure_schedule(examiner)
        is_random = self.schedule.sizes > 0
        forks = beside is not None or needs.is_focused or (needs.forks and bool(is_random.any()))
        takes_turns = beside is None or examiner.takes_turns_with(beside)
        self.mode, self.notes = _choose_mode(trace, self._found, needs, forks, takes_turns)
        self.max_particles = _max_particles(trace, self.mode)
        self.stepper = Stepper(self._sampler, trace, self.mode)
        if needs.ranks and self.schedule.dies_down and not trace.hints and self.mode.memory is not Memory.DRAWS:
            self.stepper.keys = find_keys(examiner, self.stepper.blocks, self.schedule)
        self.family: StepFamily | None = None

        rows = [*(use.rows for use in trace.uses), 0]
        self.costs = [0] * (len(rows) - 1) + [sum(rows)] if self.mode.memory is Memory.DRAWS else rows
        self.random_steps = (is_random & (self.mode.memory is Memory.LOG)).tolist()
        lengths = [1.0 if step.draws and number else _INSTANT for number, step in enumerate(trace.steps)]
        self.times: list[float] | None = np.cumsum([0.0, *lengths]).tolist()
        # A focused run forks between any two steps, so particles that cannot must take all theirs as one.
        self._stride = len(rows) if needs.is_focused and self.mode.memory is Memory.NOTHING else 1
        if self._stride > 1:
            self.costs, self.random_steps, self.times = [sum(rows)], [False], None

    @property
    def num_conditions(self) -> int:
        return self._sampler.num_conditions

    @property
    def gives_list(self) -> bool:
        return bool(self._sampler.conditions)

    @property
    def noise_levels(self) -> Sequence[float] | None:
        return self.schedule.noise_levels if self.mode.memory is Memory.LOG else None

    def start_under(self, conditions: Tensor, noise: Noise) -> State:
        return self.stepper.start(conditions, noise)

    def advance(self, state: State, step: int, noise: Noise) -> State:
        for _ in range(self._stride):
            state = self.stepper.advance(state, noise)
        return state

    def fork(self, state: State, index: Tensor) -> State:
        return self.stepper.fork(state, index)

    def preview(self, state: State) -> Tensor:
        return self.stepper.preview(state)

    def finish(self, state: State) -> Tensor:
        assert state.guess is not None
        return state.guess

    def step_family(self) -> StepFamily | None:
        return self.family

    def identity(self) -> dict[str, Any]:
        return {"process": "Loop"}

    def fingerprint(self) -> dict[str, Any]:
        """A function has no description, so it is known by what it does with made-up numbers."""
        found, networks = self._found, self._sampler.networks
        places = {0, len(found.reference) // 2, len(found.reference) - 2, len(found.reference) - 1}
        return self.identity() | {
            "function": _measured({place: found.reference[place] for place in places}) if found.is_repeatable else None,
            "network": {str(n): module_fingerprint(each, own_settings=False) for n, each in enumerate(networks)},
            "outputs of the network": _measured(found.outputs),
        }

    def condition_fingerprint(self, condition: int) -> dict[str, Any]:
        tables = sorted(self._sampler.conditions.items())
        return {"conditions": [[name, tensor_digest(table[condition])] for name, table in tables] or None}


def _measured(sketches: Mapping[int, Tensor]) -> dict[str, list[float]]:
    """Tensor by tensor, so that a large one does not hide a change in another."""
    return {f"{step}/{n}": row for step, sketch in sketches.items() for n, row in enumerate(sketch[0].tolist())}


def _choose_mode(trace: Trace, found: Findings, needs: Needs, forks: bool, takes_turns: bool) -> tuple[Mode, list[str]]:
    """The most that may be done, and what to tell the user of the rest."""
    against_forks = found.against_forks
    if (size := _bytes_per_path(trace, Memory.LOG)) * TUNING.fewest_logged > TUNING.log_bytes:
        too_long = f"would need {size / 1e6:,.1f} MB for the log of each path"
        if needs.is_focused:
            raise Refusal(f"it {too_long}, and `focus` must keep many of those")
        against_forks = against_forks or too_long
    memory = Memory.LOG if forks and not against_forks else Memory.NOTHING
    batch_size: int | None = found.batch_size
    if not takes_turns or (found.against_overlap and found.is_bounded):
        memory = Memory.DRAWS
        against_forks = against_forks or f"{found.against_overlap}, and its batches are limited"
    elif found.against_overlap:
        batch_size = None

    notes = []
    if found.against_batches:
        notes.append(f"The loop {found.against_batches}. So each sample is made alone, as `function(1)`.")
    if against_forks not in (None, found.against_batches) and (forks or found.has_other_draws):
        notes.append(f"The loop {against_forks}. So its paths are coupled where they can be, but do not split.")
    return Mode(memory, batch_size, found.has_other_draws), notes


def _bytes_per_path(trace: Trace, memory: Memory) -> int:
    draws = 4 * sum(math.prod(shape) for step in trace.steps for shape in step.draws)
    outputs = sum(each.nbytes for use in trace.uses for each in use.outputs)
    return {Memory.LOG: draws + outputs, Memory.DRAWS: draws, Memory.NOTHING: 0}[memory]


def _max_particles(trace: Trace, mode: Mode) -> int:
    """As many as there is memory for, and as a bounded number of waiting calls can hold."""
    fitting = max(1, TUNING.log_bytes // max(1, _bytes_per_path(trace, mode.memory)))
    if mode.batch_size is None or mode.memory is Memory.DRAWS:
        return fitting
    return min(fitting, TUNING.most_calls * mode.batch_size)
