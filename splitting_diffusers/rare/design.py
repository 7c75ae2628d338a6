"""Sizing a focused run: its pilot and its groups. Nothing here runs or draws."""

from dataclasses import dataclass

import numpy as np

from ..particles.plan import Group, LikeTrees, Tree
from ..process.checked import CheckedProcess
from .guide import takes_coordinates
from .legs import pilot_looks
from .tail import Tail

LEAST_PILOT = 16
LEAST_PARTICLES = 4

_MOST_PILOT = 2048
_PATHS_PER_CONDITION = 8


@dataclass(frozen=True)
class Scouts:
    """The pilot of a focused run: independent whole paths, whose previews are scored before the steps `looks`.

    Its samples are not kept. One that reached the tail would outweigh everything that the run finds there.
    """

    groups: tuple[Group, ...]
    looks: np.ndarray
    with_coordinates: bool

    @classmethod
    def of(cls, checked: CheckedProcess, tail: Tail, paths: int, group_size: int) -> "Scouts":
        count = min(checked.num_conditions, paths // _PATHS_PER_CONDITION)
        conditions, each = np.linspace(0, checked.num_conditions - 1, count).astype(int).tolist(), paths // count
        sizes = [min(group_size, each - first) for first in range(0, each, group_size)]
        groups = [like_paths(size, index, condition) for condition in conditions for index, size in enumerate(sizes)]
        # A denoiser's preview is a forecast already.
        with_coordinates = checked.model is None and takes_coordinates(checked.dimension, paths)
        return cls(tuple(groups), pilot_looks(checked, tail.checks), with_coordinates)

    @property
    def paths(self) -> int:
        return sum(group.roots for group in self.groups)


def usual_pilot(paths: int) -> int:
    """The pilot's paths, for a budget of `paths`."""
    return min(max(int(paths**0.6), LEAST_PILOT), _MOST_PILOT)


def like_paths(count: int, index: int, condition: int) -> Group:
    return Group((LikeTrees(Tree(), count, 1.0),), index, condition)
