"""The process: what is simulated. The runner and the strategies know a sampler by this interface alone."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

State = TypeVar("State")


class Noise(Protocol):
    """The only source of randomness that a process may use."""

    def __call__(self, like: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        """Standard normal draws, a row for each particle, with the dtype and device of `like`.

        `like` has shape (particles, ...), and couplings rank the particles by its values: pass the state or,
        better, a prediction of the finished sample. A row of the result has `shape`, by default that of `like`.
        """


class Process(Protocol[State]):
    """A Markov sampler that moves a batch of particles through a fixed number of steps.

    `State` is any object. Particles must not interact. These members are optional:

    - `preview(state) -> Tensor`: the best guess of the finished samples, for the pilot. Default: `finish`.
    - `random_steps`: for each step, whether it uses noise. Splits wait for a step that does. Default: all.
    - `batch_size`: how many particles make a step efficient. Groups advance together to reach it.
    - `dtype`, `device`: those of the finished samples. Default: float32 on the CPU.
    - `with_num_steps(count) -> Process`: the same sampler with other steps, for `estimate`.
    - `fingerprint() -> dict`: JSON values that identify the sampler, to refuse a resume with another one.

    So are the following. Their names might mean something else in your class, so each is read only if it is listed in
    the attribute `declared_members`, as in `declared_members = ("num_conditions", "start_under")`.

    - `num_conditions`: how many distributions it has, such as one for each prompt or history. They share a batch, and
      `fork` carries each particle's condition along.
    - `start_under(conditions, noise) -> State`: in the place of `start`, one particle for each entry of `conditions`,
      which is int64 on the CPU. It goes with `num_conditions`.
    - `gives_list`: whether a run returns a list, with the samples of each condition. Default: if it has conditions.
    - `condition_fingerprint(condition) -> dict`: what `fingerprint` leaves out because it differs between conditions.
    - `noise_levels`: for each step, the ratio of noise to signal in the sample that enters it. They tell a small run
      where to split, and `estimate` which steps of two step counts belong together.
    - `times`: the times between the steps, one more than those. For `estimate`, in the place of the above.
    - `is_continuous`: whether `estimate` aims at the limit of ever more steps, not at the steps that were set.
    - `step_family() -> StepFamily`: in the place of `with_num_steps`, if the count that a user sets is not that of
      `costs`, or a solver of second order is known. A tuple of the same fields will do.
    - `preview_is_prediction`: whether `preview` already predicts the end, so that `focus` need not regress on its
      coordinates.
    - `identity() -> dict`: what a fitted allocation records of the process. Default: the name of its class.
    - `witness() -> dict` and `reproduces(witness, tolerance) -> bool`: a few of a network's inputs so far with its
      outputs, as tensors, and whether it still gives those. They recognise a network that has no fingerprint.
    - `decode_size`: the most samples that `preview` and `finish` may make at once, if they are far larger than the
      state. Both then get parts of the state, which `fork` takes and must leave as they are.
    - `law`: a line for the result's `explanation`, if the samples have another law than the user's own sampler.
    - `user_code() -> UserCode`: what the check at the door tries, in the place of the first steps.
    - `for_call(wants_splits, stored) -> Process`: the process for one call of a user. `stored` has the settings of the
      run that the call resumes, if any.
    - `prepare(needs) -> (Process, int)`: for a sampler that must run before it can tell even its shape or costs. It
      gives the process for a call with these `Needs`, and what finding that out has cost, which the call is charged.
    - `max_particles`: the most particles that fit in memory at once. Groups and waves keep to about that.
    """

    @property
    def shape(self) -> Sequence[int]:
        """The shape of one finished sample."""

    @property
    def costs(self) -> Sequence[int]:
        """What each step costs for one particle, in the unit of the budget."""

    def start(self, count: int, noise: Noise) -> State:
        """The start state of `count` particles."""

    def advance(self, state: State, step: int, noise: Noise) -> State:
        """The state after step number `step`."""

    def fork(self, state: State, index: Tensor) -> State:
        """The state whose particle j is a copy of particle `index[j]`. `index` is on the CPU."""

    def finish(self, state: State) -> Tensor:
        """The samples, of shape (particles, *shape)."""


AtSteps = Callable[[int], Process[Any]]


class StepFamily(NamedTuple):
    """One sampler at any number of steps.

    Attributes:
        steps: The count that the user set.
        own: Makes the user's sampler with another count. It raises ValueError for one that it cannot take.
        quick: The same for a solver of second order that tends to the same law, if one is known.
        is_continuous: Whether the law that matters is the limit of ever more steps.
    """

    steps: int
    own: AtSteps
    quick: AtSteps | None = None
    is_continuous: bool = False


class UserCode(NamedTuple):
    """The part of a process that a user wrote.

    Attributes:
        functions: By name. With none, there is nothing to check.
        evaluate: Their output for made-up particles, at a cost of 1 each. It takes the particles' conditions, the
            noise to make them from, and how far along a path they are, from 0 to 1.
    """

    functions: Mapping[str, Any]
    evaluate: Callable[[Tensor, Noise, float], Tensor]


class Needs(NamedTuple):
    """What a call will ask of a process.

    Attributes:
        budget: The most that it may spend, if it says.
        forks: Whether it may split.
        ranks: Whether its coupling may rank the particles.
        previews: Whether it reads previews.
        is_focused: Whether it has a `focus`, and so forks even where clones do not part.
    """

    budget: int | None = None
    forks: bool = True
    ranks: bool = True
    previews: bool = False
    is_focused: bool = False


class ConditionalProcess(ABC):
    """A base for models with conditions. It only declares their optional members, and gives some a default."""

    declared_members: Sequence[str] = (
        "num_conditions",
        "start_under",
        "gives_list",
        "condition_fingerprint",
        "noise_levels",
        "step_family",
        "preview_is_prediction",
        "identity",
        "witness",
        "reproduces",
        "decode_size",
        "law",
    )
    preview_is_prediction = True
    law: str | None = None

    @property
    @abstractmethod
    def num_conditions(self) -> int: ...

    @abstractmethod
    def start_under(self, conditions: Tensor, noise: Noise) -> Any:
        """The start state of one particle for each entry of `conditions`, int64 on the CPU."""

    @abstractmethod
    def condition_fingerprint(self, condition: int) -> dict[str, Any]:
        """What `fingerprint` leaves out because it differs between conditions."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """What an allocation records of the model that it was fitted for."""

    def start(self, count: int, noise: Noise) -> Any:
        return self.start_under(torch.zeros(count, dtype=torch.int64, device="cpu"), noise)

    @property
    def gives_list(self) -> bool:
        """Whether a run returns a list, with the samples of each condition."""
        return self.num_conditions > 1

    @property
    def noise_levels(self) -> Sequence[float] | None:
        """For each step, the ratio of noise to signal in the sample that enters it, if the schedule tells."""
        return None

    @property
    def decode_size(self) -> int | None:
        """The most samples to make at once. None stands for any number."""
        return None

    def step_family(self) -> StepFamily | None:
        """The same model at other step counts, if it can make those itself."""
        return None

    def witness(self) -> dict[str, Tensor]:
        """A few of the network's inputs so far, with its outputs, for a network that no fingerprint can describe."""
        return {}

    def reproduces(self, witness: Mapping[str, Tensor], tolerance: float) -> bool:
        """Whether the network still gives the outputs in `witness`."""
        return True
