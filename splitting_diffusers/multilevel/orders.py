"""What a run asks for, and what it gets back."""

from typing import Literal, NamedTuple

import numpy as np

from .ladder import Level
from .readings import Reading


class Order(NamedTuple):
    """A batch of a level, or a survey or a check, whose `samplers` run on shared noise, the finest first."""

    kind: Literal["level", "survey", "check"]
    samplers: Level
    nfe: int
    groups: int = 1


class Paths(NamedTuple):
    """Independent paths of several samplers on shared noise.

    Attributes:
        values: (paths, samplers, coordinates of all conditions).
        gaps: (paths, samplers, samplers): the squared distances between the samples themselves.
        size: The mean squared length of the finest sampler's samples.
    """

    values: np.ndarray
    gaps: np.ndarray
    size: float


class Outcome(NamedTuple):
    """`shape` is that of one value of the function, with the conditions first if there is a list of them."""

    result: Reading | Paths
    shape: tuple[int, ...]
    nfe: int
