"""The samplers that a run may use."""

import math
import warnings
from typing import NamedTuple

from ..process.checked import CheckedProcess
from ..process.protocol import StepFamily

_FEWEST_STEPS = 3
_MOST_STEPS = 2**20


class Sampler(NamedTuple):
    """The user's sampler at a step count or, if `quick`, the solver of second order."""

    steps: int
    quick: bool = False

    def __str__(self) -> str:
        return f"{self.steps:,} steps" + " of second order" * self.quick


# One sampler stands for its mean. Two stand for the first one's mean less the second one's.
Level = tuple[Sampler, ...]


class Ladder:
    """
    Attributes:
        own: The sampler as the user set it up.
        target: The sampler whose law is wanted. None stands for the limit of ever more steps.
    """

    def __init__(self, checked: CheckedProcess, family: StepFamily | None, exact: bool) -> None:
        self.checked, self.family = checked, family
        self.own = Sampler(checked.num_steps if family is None else family.steps)
        self.target = None if family is not None and family.is_continuous and not exact else self.own
        self._made: dict[Sampler, CheckedProcess | None] = {self.own: checked}
        self._floors = {False: 0, True: 0}

    def rungs(self, quick: bool = False, up_to: float = math.inf) -> list[Sampler]:
        """The usable samplers of one kind, coarsest first. Each has about twice the steps of the one before."""
        own, counts = self.own.steps, {self.own.steps}
        if self.family is not None:
            counts |= {count for k in range(own.bit_length()) if (count := round(own / 2**k)) >= _FEWEST_STEPS}
        if self.target is None:
            counts |= {own << k for k in range(_MOST_STEPS.bit_length()) if own << k <= _MOST_STEPS}
        if quick:
            counts = set() if self.family is None or self.family.quick is None else counts - {own}
        samplers = (Sampler(steps, quick) for steps in sorted(counts) if self._floors[quick] < steps <= up_to)
        return [sampler for sampler in samplers if sampler.steps > own or self._make(sampler) is not None]

    def drop(self, sampler: Sampler) -> None:
        """Give up `sampler`, and the coarser ones of its kind."""
        self._floors[sampler.quick] = max(self._floors[sampler.quick], sampler.steps)

    def has(self, level: Level) -> bool:
        return all(sampler.steps > self._floors[sampler.quick] for sampler in level)

    def process(self, sampler: Sampler) -> CheckedProcess:
        if (made := self._make(sampler)) is None:
            raise ValueError(f"This sampler cannot run with {sampler}.")
        return made

    def cost(self, level: Level) -> int:
        """Of one path for each condition."""
        own, steps = self.checked.path_cost, self.own.steps
        each = (own * s.steps // steps if s.steps > steps else self.process(s).path_cost for s in level)
        return sum(each) * self.checked.num_conditions

    def _make(self, sampler: Sampler) -> CheckedProcess | None:
        if sampler not in self._made:
            self._made[sampler] = self._new(sampler)
        return self._made[sampler]

    def _new(self, sampler: Sampler) -> CheckedProcess | None:
        make = None if self.family is None else self.family.quick if sampler.quick else self.family.own
        if make is None:
            return None
        try:
            with warnings.catch_warnings():
                # What is wrong with a count that the user did not choose shows in its bias.
                warnings.simplefilter("ignore")
                made = CheckedProcess(make(sampler.steps))
        except (ValueError, IndexError):
            return None
        own = self.checked
        is_alike = (made.shape, made.num_conditions) == (own.shape, own.num_conditions)
        return made if is_alike and (made.path_cost < own.path_cost or sampler.steps > self.own.steps) else None
