"""The result of `estimate`."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..samples.estimate import Estimate
from .assessment import Errors


class StepCounts(NamedTuple):
    """What plain independent paths would give at each step count, as root mean squares over the coordinates.

    Attributes:
        stderr: For the NFE that the answer cost.
        own_error: The answer's, with its bias.
    """

    steps: list[int]
    bias: list[float]
    stderr: list[float]
    own_error: float


class Answer(Estimate):
    """A mean with both of its errors. `interval` covers the two, and printing it shows how it was found.

    Attributes:
        value: A float64 tensor in the shape of one result of `fn`. Any conditions come first.
        stderr: The sampling error.
        bias: The estimated size of what the steps still leave out. Its sign is not known, or it would be corrected.
        nfe: What everything cost.
        steps: The step count at which an ordinary call would be this accurate most cheaply.
        plain_nfe: What that call would cost with independent paths.
        by_steps: The errors of such calls, which `plots.error_by_steps` draws.
        explanation: The levels that ran, and the comparison with plain sampling.
    """

    def __init__(
        self,
        value: np.ndarray,
        errors: Errors,
        deviation: np.ndarray,
        shape: tuple[int, ...],
        *,
        nfe: int,
        steps: int,
        plain_nfe: float,
        by_steps: StepCounts,
        explanation: str,
    ) -> None:
        self._errors, self._shape = errors, shape
        self.value, self.bias = self._shaped(value), self._shaped(errors.bias)
        self._stderr, self._deviation = self._shaped(errors.stderr), self._shaped(deviation)
        self.nfe, self.steps, self.plain_nfe = nfe, steps, plain_nfe
        self.by_steps, self.explanation = by_steps, explanation

    @property
    def has_error_bar(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"Answer{super().__repr__().removeprefix('Estimate')}\n{self.explanation}"

    def _bounds(self, level: float) -> tuple[Tensor, Tensor]:
        half = self._shaped(self._errors.half_width(level))
        return self.value - half, self.value + half

    def _shaped(self, numbers: np.ndarray) -> Tensor:
        return torch.from_numpy(numbers.reshape(self._shape).copy())
