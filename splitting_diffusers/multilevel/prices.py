"""What a batch of each level would buy.

Trees and couplings gain more in a larger group. With n paths' worth in each group, the variance is taken to be that of
independent paths over n^γ. Each level's γ is fitted to its batches, and steadied by that of the levels of its kind.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..process.checked import CheckedProcess

# The range of a γ that is passed on to other levels.
_RANGE = (0.0, 0.6)
# What such a guess counts for, in degrees of freedom times (log n)².
_GUESS_WEIGHT = 12.0


class Trial(NamedTuple):
    """A batch of the level numbered `level`, and how many times more precise it was than independent paths."""

    level: int
    group_paths: float
    gain: float
    freedom: float


@dataclass(frozen=True)
class Prices:
    """
    Attributes:
        variances: Each level's for one path.
        costs: The NFE of one path.
        growth: γ.
    """

    variances: np.ndarray
    costs: np.ndarray
    growth: np.ndarray
    groups: int

    def at(self, spending: np.ndarray | float) -> np.ndarray:
        """The variance times the cost, for a batch of `spending` NFE."""
        return self.variances * self.costs / (spending / self.costs / self.groups).clip(min=1) ** self.growth


def fit_growth(checked: CheckedProcess, kinds: Sequence[int], trials: Sequence[Trial]) -> np.ndarray:
    """`kinds` has the number of samplers of each level."""
    # The first guess is higher in few dimensions, with noise along the way, and for a mean than for a difference.
    guess = (0.1 + 0.1 * checked.can_split) * (1 + checked.dimension**-0.5)
    products, squares = np.zeros((2, len(kinds)))
    for trial in trials:
        size = np.log(max(trial.group_paths, 1.0))
        products[trial.level] += trial.freedom * size * np.log(trial.gain)
        squares[trial.level] += trial.freedom * size**2
    growth = np.zeros(len(kinds))
    for kind, usual in ((1, guess), (2, guess / 3)):
        own = np.equal(kinds, kind)
        shared = np.clip((products[own].sum() + _GUESS_WEIGHT * usual) / (squares[own].sum() + _GUESS_WEIGHT), *_RANGE)
        growth[own] = (products[own] + _GUESS_WEIGHT * shared) / (squares[own] + _GUESS_WEIGHT)
    return growth.clip(0.0, 2.0)
