"""The interface between a sampler and the tree engine."""

from collections.abc import Sequence
from typing import Protocol, TypeVar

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
    - `with_num_steps(count) -> Process`: the same sampler with fewer steps, for `estimate`.
    - `fingerprint() -> dict`: JSON values that identify the sampler, to refuse a resume with another one.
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
