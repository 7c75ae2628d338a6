"""Deciding, before each step, which particles of a wave go on, and in how many copies."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .plan import Group


class Fork(NamedTuple):
    """New particle j is a copy of particle `parents[j]`. The groups stay in order, and now have `sizes` particles."""

    parents: np.ndarray
    sizes: np.ndarray


# Maps a step and the state before it to a fork, or to None if the particles go on as they are.
Branching = Callable[[int, Any], Fork | None]


class Doublings:
    """The `Branching` of planned trees. It keeps each root's leaves together, with siblings side by side."""

    def __init__(self, wave: Sequence[Group]) -> None:
        kinds = [kind for group in wave for kind in group.kinds]
        self._counts = np.array([kind.roots for kind in kinds])
        self._first_kinds = np.cumsum([0, *(len(group.kinds) for group in wave[:-1])])
        self._factors: dict[int, np.ndarray] = {}
        for position, kind in enumerate(kinds):
            for step in kind.tree.doublings:
                self._factors.setdefault(step, np.ones(len(kinds), int))[position] *= 2

    def __call__(self, step: int, state: Any) -> Fork | None:
        if (factors := self._factors.get(step)) is None:
            return None
        parents = np.repeat(np.arange(self._counts.sum()), np.repeat(factors, self._counts))
        self._counts = self._counts * factors
        return Fork(parents, np.add.reduceat(self._counts, self._first_kinds))
