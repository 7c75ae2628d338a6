"""The base class of the package's own model processes, which serve many conditions at once."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .family import StepFamily
from .protocol import Noise


class ConditionalProcess(ABC):
    """A `Process` with one distribution for each *condition*: a prompt, a label, a history.

    The particles of many conditions share a batch, and `fork` carries each one's condition along. This is a base
    class and not a part of the protocol, so that no attribute of a user's process is mistaken for one of these.
    """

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

    def step_family(self) -> StepFamily | None:
        """The same model at other step counts, if it can make those itself."""
        return None

    def witness(self) -> dict[str, Tensor]:
        """A few of the network's inputs so far, with its outputs, for a network that no fingerprint can describe."""
        return {}

    def reproduces(self, witness: Mapping[str, Tensor], tolerance: float) -> bool:
        """Whether the network still gives the outputs in `witness`."""
        return True
