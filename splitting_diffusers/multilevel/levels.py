"""The samplers that an estimate may run, and the levels and batches that are made of them."""

import math
import warnings
from typing import NamedTuple

from ..process.checked import CheckedProcess
from ..process.protocol import StepFamily

_FEWEST_STEPS = 3
_MOST_STEPS = 2**20


class Sampler(NamedTuple):
    """The user's sampler at a step count, or else the solver of second order."""

    steps: int
    second_order: bool = False

    def __str__(self) -> str:
        return f"{self.steps:,} steps of second order" if self.second_order else f"{self.steps:,} steps"


# One sampler stands for its mean. Two stand for the first one's mean less the second one's, on shared noise.
Level = tuple[Sampler, ...]


class Batch(NamedTuple):
    """An ordinary run of one level.

    Attributes:
        conditions: Those that it serves. None stands for all.
        allocated: Whether it follows the call's allocation.
        coupled: Whether it takes the call's coupling, and may split. Otherwise its paths are whole and independent.
        with_mean: Whether a difference also measures its first sampler's mean, which its paths give at no cost.
    """

    samplers: Level
    nfe: int
    groups: int
    conditions: tuple[int, ...] | None = None
    allocated: bool = False
    coupled: bool = True
    with_mean: bool = False

    @property
    def levels(self) -> list[Level]:
        return [self.samplers, self.samplers[:1]] if self.with_mean else [self.samplers]


class Hierarchy:
    """The user's sampler at counts that double, and perhaps a solver of second order.

    Attributes:
        own: The sampler as the user set it up.
        target: The sampler whose law is wanted. None stands for the limit of ever more steps.
        notes: Why samplers were given up, in words.
    """

    def __init__(self, checked: CheckedProcess, family: StepFamily | None, exact: bool, only_own: bool = False) -> None:
        self.checked = checked
        self.is_continuous = family is not None and family.is_continuous
        self.family = None if only_own else family
        self.own = Sampler(checked.num_steps if family is None else family.steps)
        self.target = None if self.is_continuous and not (exact or only_own) else self.own
        self.notes: list[str] = []
        self._made: dict[Sampler, CheckedProcess | None] = {self.own: checked}
        self._floors = {False: 0.0, True: 0.0}

    def usable(self, up_to: float = math.inf) -> list[Sampler]:
        """The user's sampler at each count that may run, coarsest first."""
        own = self.own.steps
        counts = {own}
        if self.family is not None:
            counts |= {count for k in range(own.bit_length()) if (count := round(own / 2**k)) >= _FEWEST_STEPS}
        if self.target is None:
            counts |= {own << k for k in range(_MOST_STEPS.bit_length()) if own << k <= _MOST_STEPS}
        samplers = (Sampler(steps) for steps in sorted(counts) if steps <= up_to)
        return [sampler for sampler in samplers if sampler.steps > own or self.can_run(sampler)]

    def can_run(self, sampler: Sampler) -> bool:
        return self.has((sampler,)) and self._make(sampler) is not None

    def has(self, level: Level) -> bool:
        return all(sampler.steps > self._floors[sampler.second_order] for sampler in level)

    def drop(self, sampler: Sampler, reason: str) -> None:
        """Give up `sampler` and the coarser ones. A second-order solver is given up at every count."""
        if self.has((sampler,)):
            self._floors[sampler.second_order] = math.inf if sampler.second_order else sampler.steps
            self.notes.append(f"The sampler with {sampler} was given up: {reason}")

    def gives_mean(self, level: Level) -> bool:
        """Whether a difference's paths also count for its first sampler's mean. Coarse ones would add little."""
        return len(level) == 2 and level[0] >= self.own

    def process(self, sampler: Sampler) -> CheckedProcess:
        if (made := self._make(sampler)) is None:
            raise ValueError(f"This sampler cannot run with {sampler}.")
        return made

    def cost(self, level: Level) -> int:
        """Of one path. That of a finer sampler is foreseen, unless it has been made."""
        costs = []
        for sampler in level:
            if sampler.steps > self.own.steps and sampler not in self._made:
                costs.append(self.checked.path_cost * sampler.steps // self.own.steps)
            else:
                costs.append(self.process(sampler).path_cost)
        return sum(costs)

    def _make(self, sampler: Sampler) -> CheckedProcess | None:
        if sampler not in self._made:
            self._made[sampler] = self._new(sampler)
        return self._made[sampler]

    def _new(self, sampler: Sampler) -> CheckedProcess | None:
        if self.family is None or (make := self.family.quick if sampler.second_order else self.family.own) is None:
            return None
        try:
            with warnings.catch_warnings():
                # What is wrong with a count that the user did not choose shows in its bias.
                warnings.simplefilter("ignore")
                made = CheckedProcess(make(sampler.steps))
        except Exception as error:
            if sampler.steps > self.own.steps:
                raise
            self.notes.append(f"The sampler with {sampler} was given up: {error}")
            return None
        own = self.checked
        is_alike = (made.shape, made.num_conditions) == (own.shape, own.num_conditions)
        return made if is_alike and (made.path_cost < own.path_cost or sampler.steps > self.own.steps) else None
