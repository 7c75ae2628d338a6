"""A strategy: a pilot, and a rule for who splits when, which owns the weights.

A strategy is a generator of `Round`s. A round names some groups, and says how to simulate a wave of them. The runner
shares them among the processes, takes those that it finds in the store, and makes weighted samples of the others. If
the round has a `learn`, every process then calls it with the records of all its groups, before the next round is asked
for. A pilot is such a round, and so is any later one from which a strategy goes on learning.

A run is unbiased if each group is so given the earlier rounds, and if no mass depends on a value that the run drew.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeVar

import numpy as np
from torch import Tensor

from ..basics.features import Features
from ..process.checked import CheckedProcess
from .couplings import COUPLINGS
from .ordering import MAX_DIMENSION
from .plan import MIN_GROUPS, Group, Grouping, Plan

T = TypeVar("T")


class Leaves(NamedTuple):
    """The finished particles of one group.

    Attributes:
        values: (n, ...), as `Runner.keep` gave them.
        weights: (n,), in any unit.
        roots: (n,): the root that each grew from, numbered from zero.
        are_independent: Whether the roots are, and each has a leaf. Otherwise the whole group is one replicate.
        mass: What the group weighs beside the others of its condition.
        nfe: What the group is charged.
    """

    values: Tensor
    weights: np.ndarray
    roots: np.ndarray
    mass: float
    nfe: int
    are_independent: bool = False


class Simulated(NamedTuple):
    """One group's result. A group with `leaves` is stored, and its `record` is then a tensor with a row for each."""

    leaves: Leaves | None
    record: Any = None


class Record(NamedTuple):
    """The `content` that group `number` of a condition recorded, to learn from."""

    condition: int
    number: int
    content: Any


@dataclass(frozen=True)
class Round:
    """Groups that need nothing of each other.

    Attributes:
        plan: Their phase, coupling and grouping.
        groups: In the order of their conditions. The runner numbers them on from those of earlier rounds.
        simulate: Runs a wave of them. It may draw only from streams of the runner's seed and the group's place.
        recipe: JSON values that decide a group's result. A stored group with another recipe is computed again.
        learn: Takes the records of all the groups, in order. The last round, and only that, has none.
    """

    plan: Plan
    groups: Iterable[Group]
    simulate: Callable[[list[Group]], list[Simulated]]
    recipe: Callable[[Group], Any]
    learn: Callable[[list[Record]], None] | None = None


class Spent(NamedTuple):
    """The sums over a condition's finished groups. `budget` also counts what they were given, but could not use."""

    budget: float = 0.0
    leaves: int = 0
    mass: float = 0.0

    def plus(self, other: "Spent") -> "Spent":
        return Spent(self.budget + other.budget, self.leaves + other.leaves, self.mass + other.mass)

    def left_of(self, budget: int) -> int:
        return budget - int(np.ceil(self.budget * (1 - 1e-12)))


class Runner(Protocol):
    """What a strategy may ask of the run. Every process must call `spent`, `once`, `recall` and `require_same`.

    Attributes:
        is_continuation: Whether a release with another method began the run.
    """

    seed: int
    num_processes: int
    is_continuation: bool

    def spend(self, nfe: int) -> None:
        """Report this process's work to the progress bar."""

    def features(self, samples: Tensor) -> Tensor:
        """The user's `features` of previews or samples."""

    def keep(self, samples: Tensor) -> Tensor:
        """What is kept of finished samples: their checked `features`, on the CPU."""

    def spent(self) -> Mapping[int, Spent]:
        """For each condition that has finished groups, on any process."""

    def once(self, compute: Callable[[], T]) -> T:
        """Compute on the first process, for all."""

    def recall(self, name: str, read: Callable[[Path], T]) -> T | None:
        """Read what was learned from the store. None if it is not there, or is damaged."""

    def remember(self, name: str, write: Callable[[Path], None]) -> None:
        """Write what was learned to the store, if there is one."""

    def require_same(self, name: str, is_same: bool) -> None:
        """Refuse the call if, on any process, the user's function `name` is not the one that was learned from."""


class Summary(NamedTuple):
    """What a run's samples say about it. `allocation` is an `Allocation`, and `score_rows` counts all conditions."""

    explanation: str
    allocation: Any = None
    score_rows: int | None = None


class Diagnosis(NamedTuple):
    """How the run went for one condition. The user is warned of trouble."""

    text: str
    is_trouble: bool


class Strategy(Protocol):
    """One object serves one run, and keeps what it has learned. Making it runs nothing and draws nothing.

    Attributes:
        amount: What the call gives each condition: NFE, or leaves if it asks for a number of samples.
    """

    amount: int

    @property
    def expected_nfe(self) -> int:
        """About what the call will cost."""

    @property
    def expected_leaves(self) -> int:
        """About how many samples each condition will get."""

    def digest(self) -> str:
        """A hash of the choices that decide the rounds. A stored run with another one is continued, not repeated."""

    def rounds(self, runner: Runner, amount: int) -> Iterator[Round]:
        """Rounds that bring each condition from what it has spent up to `amount`.

        It may be called again with a larger amount, and then goes on from what it has learned.
        """

    def summary(self) -> Summary:
        """What was chosen, and why."""

    def diagnose(self, records: Sequence[Any]) -> Diagnosis | None:
        """From some groups of one condition, each as the `WeightedSamples` of its record."""


@dataclass(frozen=True)
class StrategyOptions:
    """The checked options of a call that any strategy reads.

    Attributes:
        max_batch_size: The most rows for one call of a user's function.
    """

    budget: int | None
    batch_size: int | None
    coupling: str
    split: bool
    pilot_budget: int | None
    features: Features | None
    num_groups: int | None
    group_size: int | None
    max_batch_size: int | None


def choose_coupling(checked: CheckedProcess, options: StrategyOptions, usual: str) -> str:
    """The name in `COUPLINGS` that the call asks for, or else the strategy's `usual` one."""
    if options.coupling == "array-rqmc" and checked.dimension > MAX_DIMENSION:
        raise ValueError(
            f"coupling='array-rqmc' orders at most {MAX_DIMENSION} dimensions, but a sample has {checked.dimension}. "
            "Use 'sorted' or 'auto'."
        )
    return options.coupling if options.coupling in COUPLINGS else usual


def choose_grouping(
    checked: CheckedProcess, options: StrategyOptions, paths: int, paths_per_group: int, fewest: int = MIN_GROUPS
) -> Grouping:
    """How a condition's `paths` are dealt into independent groups, unless the call says so itself.

    There are from `fewest` to eight groups, as many as get `paths_per_group` each. If they are too few to measure the
    error, the roots bound it. A group's leaves hold about a million numbers at most.
    """
    size = options.group_size or min(max(2**20 // checked.dimension, 64), 2**16, checked.max_particles or 2**16)
    if options.num_groups is not None:
        return Grouping(options.num_groups, size)
    count = min(max(paths // paths_per_group, fewest), 8)
    return Grouping(count, size, bars_from_roots=count < MIN_GROUPS)
