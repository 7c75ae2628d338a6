"""One sampler at any number of steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .protocol import Process

AtSteps = Callable[[int], Process[Any]]


class StepFamily(NamedTuple):
    """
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
