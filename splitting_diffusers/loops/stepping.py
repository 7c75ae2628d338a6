"""Moving particles through a loop: dividing them among calls, keeping those waiting, and logging what they do."""

import weakref
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import dataclass, replace
from enum import Enum, auto
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from ..basics.devices import is_out_of_memory, joined, to_device
from ..basics.fingerprints import tensor_digest
from ..diffusion.nested import map_tensors
from ..process.protocol import Noise
from .call import Refusal, Sampler, Trace
from .dry_runs import EQUAL_COSTS
from .previews import Blocks, Forecast, PreviewCall
from .randomness import GlobalGenerators
from .ranking import weighted_sum
from .replay import Entry, Evaluation, Log, PausedCall, entries_of
from .rows import Strayed


class Memory(Enum):
    """What the particles keep of their past."""

    LOG = auto()  # All draws and outputs, so that they can fork.
    NOTHING = auto()  # They live in their paused calls.
    DRAWS = auto()  # The calls only begin at the last step, and each runs whole before the next.


@dataclass(frozen=True)
class Mode:
    """How a loop is run.

    Attributes:
        batch_size: The most particles for one call. With None a whole wave shares one.
        seeds_globals: Whether each wave has private states of the global generators.
    """

    memory: Memory
    batch_size: int | None
    seeds_globals: bool


@dataclass(frozen=True, eq=False)
class State:
    """Particles that have `done` some steps. Their `start` has the draws of the first.

    Attributes:
        latest: The network's last evaluation.
        guess: The loop's last hint or, after the last step, the samples.
    """

    conditions: Tensor
    start: list[Tensor]
    generators: GlobalGenerators | None
    done: int = 0
    log: Log | None = None
    latest: Evaluation | None = None
    guess: Tensor | None = None

    @property
    def particles(self) -> Tensor:
        return torch.arange(len(self.conditions), device="cpu")


class Stepper:
    """Moves particles through the steps of a `trace`. The calls of the latest state wait, and others are replayed.

    Attributes:
        keys: For each step, the coefficients of its blocks by which to rank. If empty, the first block ranks.
        surrogate: For previews, if a pilot has fitted it.
    """

    def __init__(self, sampler: Sampler, trace: Trace, mode: Mode) -> None:
        self._sampler, self._trace, self._mode = sampler, trace, mode
        self.blocks = Blocks(trace)
        self.keys: list[list[float]] = []
        self.surrogate: list[Forecast] = []
        self._calls: list[PausedCall] = []
        self._waiting: weakref.ref[State] | None = None
        # A run may be interrupted between our steps.
        weakref.finalize(self, _close, self._calls)

    def start(self, conditions: Tensor, noise: Noise) -> State:
        self.close()
        generators = None
        if self._mode.seeds_globals:
            seed = tensor_digest(noise(torch.zeros(len(conditions), 4, dtype=torch.float32, device="cpu")))
            generators = GlobalGenerators(int(seed, 16), self._sampler.device)
        state = State(conditions, [], generators)
        return replace(state, start=self._draws(state, noise))

    def advance(self, state: State, noise: Noise) -> State:
        """The state after its next step."""
        with self._guarded(state):
            entry = Entry(self._draws(state, noise) if state.done else state.start)
            moved = replace(state, start=[], done=state.done + 1)
            if self._mode.memory is Memory.DRAWS:
                moved = replace(moved, log=Log(entry, state.log))
                return self._run_whole(moved) if moved.done == len(self._trace.steps) else moved
            samples = self._take_step(state, entry)
            if samples:
                self.close()
                return replace(moved, log=None, latest=None, guess=joined(samples))
            latest, *others = (call.latest for call in self._calls)
            latest = map_tensors(_joined, latest, *others) if others else latest
            assert latest is not None
            log = Log(Entry(entry.draws, *latest[1:]), state.log) if self._mode.memory is Memory.LOG else None
            hints = [call.hint for call in self._calls if call.hint is not None]
            moved = replace(moved, log=log, latest=latest, guess=joined(hints) if hints else None)
            self._waiting = weakref.ref(moved)
            return moved

    def fork(self, state: State, index: Tensor) -> State:
        self.close()
        start, latest, guess = map_tensors(
            lambda tensor: tensor[to_device(index, tensor.device)], (state.start, state.latest, state.guess)
        )
        log = state.log and Log(index, state.log)
        return State(state.conditions[index], start, state.generators, state.done, log, latest, guess)

    def preview(self, state: State) -> Tensor:
        """The loop's hint, or else its end by the surrogate. Without either, all particles look alike."""
        if self._mode.memory is Memory.LOG:
            self.close()  # No call may wait while a preview runs, nor while the user's score does, which may raise.
        samples = self._trace.samples
        if state.guess is not None:
            return state.guess.to(samples)
        if not self.surrogate or state.latest is None:
            return samples.new_zeros(len(state.conditions), *samples.shape[1:])
        blocks, previews = self.blocks.of_step(state.latest), []
        with self._guarded(state):
            for rows in self._batches(state):
                conditions, past = state.conditions[rows], entries_of(state.log, state.particles[rows])
                call = PreviewCall(self._sampler, self._trace, conditions, self.surrogate, blocks[rows])
                with closing(call):
                    previews.append(call.advance(chain(past, self._quiet(state.done, len(conditions)))))
        return _joined(*previews).nan_to_num()

    def close(self) -> None:
        self._waiting = None
        _close(self._calls)

    def _take_step(self, state: State, entry: Entry) -> list[Tensor]:
        """The samples of each call, if this is the last step."""
        batches = self._batches(state)
        if self._waiting is not None and self._waiting() is state:
            entries: list[Iterable[Entry]] = [[Entry([each[rows] for each in entry.draws])] for rows in batches]
        else:
            if state.done and state.log is None:
                raise ValueError("This loop keeps no log of its past, so its particles cannot fork.")
            self.close()
            self._calls += [self._call(state.conditions[rows]) for rows in batches]
            entries = [entries_of(Log(entry, state.log), state.particles[rows]) for rows in batches]
        results = [call.advance(own) for call, own in zip(self._calls, entries, strict=True)]
        return [samples for samples in results if samples is not None]

    def _run_whole(self, state: State) -> State:
        samples = []
        for rows in self._batches(state):
            with closing(self._call(state.conditions[rows])) as call:
                samples.append(call.advance(entries_of(state.log, state.particles[rows])))
        return replace(state, log=None, guess=_joined(*samples))

    def _call(self, conditions: Tensor) -> PausedCall:
        return PausedCall(self._sampler, self._trace, conditions, self.blocks.fitting, self._mode.memory is Memory.LOG)

    def _batches(self, state: State) -> list[slice]:
        """As few as the size allows, and even ones."""
        count = len(state.conditions)
        calls = -(-count // (self._mode.batch_size or count))
        return [slice(count * number // calls, count * (number + 1) // calls) for number in range(calls)]

    def _draws(self, state: State, noise: Noise) -> list[Tensor]:
        shapes = self._trace.steps[state.done].draws
        keys = self._keys(state, getattr(noise, "ranked", True)) if shapes else None
        return [noise(keys, shape) for shape in shapes if keys is not None]

    def _keys(self, state: State, is_ranked: bool) -> Tensor:
        """The best guess of the state at the end: the hint, the predicted clean sample, or the network's input."""
        if is_ranked and state.guess is not None and state.guess[0].numel() == self.blocks.width:
            return state.guess.to(self._trace.device, torch.float32)
        if is_ranked and state.latest is not None and (blocks := self.blocks.each_of(state.latest)):
            return weighted_sum(self.keys[state.done - 1] if self.keys else [1.0], blocks).to(self._trace.device)
        return torch.zeros(len(state.conditions), 1, dtype=torch.float32, device=self._trace.device)

    def _quiet(self, first: int, count: int) -> Iterator[Entry]:
        """The steps from `first` on, with zeros for their draws."""
        zero = torch.zeros((), dtype=torch.float32, device=self._trace.device)
        return (Entry([zero.expand(count, *shape) for shape in step.draws]) for step in self._trace.steps[first:])

    @contextmanager
    def _guarded(self, state: State) -> Iterator[None]:
        """No call outlives an error."""
        try:
            with nullcontext() if state.generators is None else state.generators.in_force():
                yield
        except BaseException as error:
            self.close()
            if isinstance(error, Strayed):
                raise Refusal(f"unlike in its dry runs, it {error}. {EQUAL_COSTS}") from None
            if isinstance(error, Exception) and is_out_of_memory(error):
                error.add_note("`max_batch_size` of `Loop` limits the samples in one call of the function.")
            raise


def _close(calls: list[PausedCall]) -> None:
    while calls:
        calls.pop().close()


def _joined(*parts: Any) -> Tensor:
    return joined(parts)
