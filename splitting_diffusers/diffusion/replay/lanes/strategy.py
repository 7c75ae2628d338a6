"""How the lanes of one pipeline are batched and fast-forwarded. The checks choose it."""

from dataclasses import dataclass
from enum import Enum, auto

from torch import Tensor

from ..stock.call import Way


class Recall(Enum):
    """What a new lane needs to arrive at a fork in the state of its particles."""

    SNAPSHOT = auto()  # The arguments of `scheduler.step` and the scheduler's attributes.
    CALLBACKS = auto()  # Those, and the user's callbacks at each earlier step.
    LOG = auto()  # Every earlier draw and denoiser output, because the loop keeps state of its own.


class Layout(Enum):
    """The order of a batch's rows when each particle has several, such as the two halves of guidance."""

    TILED = auto()  # a₁ b₁ a₂ b₂
    GROUPED = auto()  # a₁ a₂ b₁ b₂

    def split(self, rows: Tensor, particles: int) -> Tensor:
        """From (particles · n, ...) to (particles, n, ...)."""
        if self is Layout.GROUPED:
            return rows.unflatten(0, (particles, -1))
        return rows.unflatten(0, (-1, particles)).transpose(0, 1)

    def join(self, parts: Tensor) -> Tensor:
        return (parts if self is Layout.GROUPED else parts.transpose(0, 1)).flatten(0, 1)


@dataclass(frozen=True)
class Strategy:
    """
    Attributes:
        overlaps: Whether a lane may wait at a pause while others run. Otherwise each step takes a new lane.
        way: How a lane is asked for several particles. With None it runs one.
        layout: That of the draws, and of what the scheduler gets.
        denoiser_layout: That of what a denoiser gets and returns.
        mixes: Whether the particles of a lane may have different conditions.
    """

    recall: Recall
    overlaps: bool
    way: Way | None = None
    layout: Layout = Layout.TILED
    denoiser_layout: Layout = Layout.TILED
    mixes: bool = False
