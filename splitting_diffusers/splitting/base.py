"""What every pilot has: the trees that it grows, what it keeps of them, and a way to learn from that."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..particles.plan import Group, Grouping, Plan, Stage, Tree, random_stream, weighed_by_cost
from ..process.checked import CheckedProcess

# A pilot keeps a random subset of the coordinates, so that large images take no more memory than small ones.
_MAX_COORDINATES = 4096
_MAX_RECORDED_VALUES = 2**25


class Evidence(NamedTuple):
    """What each segment adds to the variance of each query (queries, segments), and of all the coordinates."""

    variance: np.ndarray
    spread: np.ndarray


class Record(NamedTuple):
    """What is kept of one of a pilot's groups: (leaves, previews + 1, coordinates)."""

    condition: int
    number: int
    values: Tensor | None


class Pilot(ABC):
    """Each of `conditions` grows `trees` with independent noise. `plan` and `cost` are those of one.

    Attributes:
        objective: What it aims at.
        split_steps: The steps at which its allocation may split.
        preview_steps: The steps before which it keeps a preview.
        most_cost: The most whole paths that a tree of its allocation may cost.
    """

    objective: str
    most_cost = np.inf

    def __init__(
        self,
        checked: CheckedProcess,
        trees: Mapping[Tree, int],
        grouping: Grouping,
        conditions: Sequence[int],
        discount: float,
        split_steps: np.ndarray,
        preview_steps: frozenset[int] = frozenset(),
    ) -> None:
        """`discount` is the weight of its samples in a run, relative to their share of the budget."""
        self.checked, self.conditions = checked, tuple(conditions)
        self.split_steps, self.preview_steps = split_steps, preview_steps
        self.cost = sum(roots * tree.cost(checked.remaining) for tree, roots in trees.items())
        self.total_cost = self.cost * len(conditions)
        # Independent paths lose nothing in small groups, and more groups keep more processes busy.
        groups = replace(grouping, num_groups=-(-max(8, grouping.num_groups) // len(conditions)), bars_from_roots=False)
        kinds = weighed_by_cost(trees.items(), checked.remaining, discount * self.cost)
        self.plan = Plan(kinds, Stage.PILOT, "independent", groups)
        per_coordinate = len(conditions) * self.plan.leaves * (len(preview_steps) + 1)
        self._max_coordinates = int(np.clip(_MAX_RECORDED_VALUES // per_coordinate, 1, _MAX_COORDINATES))

    @abstractmethod
    def evidence(self, records: Sequence[Record], seed: int) -> Evidence:
        """From all the groups' records, in order."""

    def fingerprint(self) -> dict[str, Any]:
        return {"pilot": [self.cost, list(self.conditions), self.objective], "splits": self.split_steps.tolist()}

    def groups(self) -> Iterator[Group]:
        return (group for condition in self.conditions for group in self.plan.groups(condition))

    def trees(self) -> list[Tree]:
        """The tree of each of a condition's roots, in the order of its records."""
        return [kind.tree for group in self.plan.groups() for kind in group.kinds for _ in range(kind.roots)]

    def record(self, values: Tensor, seed: int) -> Tensor:
        """What is kept of a batch of previews or samples: (rows, coordinates) on the CPU."""
        flat = values.reshape(len(values), -1)
        if flat.shape[1] > self._max_coordinates:
            kept = random_stream(seed, Stage.FIT, 1).choice(flat.shape[1], self._max_coordinates, replace=False)
            flat = flat[:, torch.from_numpy(kept)]
        narrow = flat.is_floating_point() and flat.dtype != torch.float64
        return flat.cpu().to(torch.float32 if narrow else torch.float64, copy=True)


def by_condition(records: Sequence[Record]) -> Iterator[tuple[int, Tensor]]:
    for condition, own in groupby(records, key=lambda record: record.condition):
        yield condition, torch.cat([record.values for record in own if record.values is not None])


def spread_evenly(count: int, among: int) -> tuple[int, ...]:
    """`count` of the numbers below `among`, so that a pilot's conditions stand for the whole list."""
    return tuple(int((position + 0.5) * among / count) for position in range(count))
