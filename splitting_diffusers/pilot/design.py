"""A pilot: which trees it grows, what it keeps of them, and how that becomes a variance table."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby, islice
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics.checks import one_of, whole_number
from ..basics.transfers import plain_cpu
from ..processes.checked import CheckedProcess
from ..tree.plan import Group, Grouping, Plan, Stage, Tree, child_seed, random_stream, weighed_by_cost
from .regression import FOLDS, preview_spread, regression_table
from .siblings import Siblings, sibling_trees
from .splits import Splits, split_steps

# The fewest paths' worth of budget that gives a table: two paths for each fold, or a few trees of siblings.
MIN_PATHS = 2 * FOLDS

# A pilot keeps a random subset of the coordinates, so that large images take no more memory than small ones.
_MAX_COORDINATES = 4096
_MAX_RECORDED_VALUES = 2**25


# More conditions would teach little more, and each takes a fit of its own.
_MAX_CONDITIONS = 8

Objective = Literal["ks", "mmd"]


@dataclass(frozen=True)
class PilotSettings:
    objective: Objective = "ks"
    splits: Splits = "auto"
    num_queries: int = 256

    def __post_init__(self) -> None:
        one_of("objective", self.objective, ("ks", "mmd"))
        object.__setattr__(self, "num_queries", whole_number("num_queries", self.num_queries, most=4096))


class Evidence(NamedTuple):
    """What each segment adds to the variance of each query (queries, segments), and of all the coordinates."""

    variance: np.ndarray
    spread: np.ndarray


class Record(NamedTuple):
    """What is kept of one of a pilot's groups: (leaves, previews + 1, coordinates)."""

    condition: int
    number: int
    values: Tensor | None


def pilot_conditions(checked: CheckedProcess, budget: int, most_each: int | None = None) -> tuple[int, ...]:
    """The conditions that share a pilot's `budget`, spread over the list. Each pays `most_each` or less, if it can."""
    wanted = max(_MAX_CONDITIONS, -(-budget // (most_each or budget)))
    count = max(1, min(checked.num_conditions, wanted, budget // (MIN_PATHS * checked.path_cost)))
    return tuple(int((position + 0.5) * checked.num_conditions / count) for position in range(count))


class Pilot:
    """A pilot whose `conditions` divide `budget` among them. `plan` and `cost` are those of each.

    `discount` is the weight of its samples in a run, relative to their share of the budget.
    """

    def __init__(
        self,
        checked: CheckedProcess,
        settings: PilotSettings,
        budget: int,
        grouping: Grouping,
        conditions: Sequence[int] = (0,),
        discount: float = 1.0,
    ) -> None:
        if budget < (least := len(conditions) * MIN_PATHS * checked.path_cost):
            raise ValueError(
                f"The `pilot_budget` is too small: a pilot needs {MIN_PATHS} whole paths. "
                f"The smallest that works is {least}."
            )
        budget //= len(conditions)
        self.conditions = tuple(conditions)
        self.settings, self._num_steps = settings, checked.num_steps
        self.split_steps = split_steps(settings.splits, checked)
        if settings.objective == "ks":
            counts = {Tree(): budget // checked.path_cost}
            self.preview_steps = set(self.split_steps.tolist())
        else:
            counts = sibling_trees(self.split_steps, checked.remaining, budget)
            self.preview_steps = set()
        self.cost = sum(roots * tree.cost(checked.remaining) for tree, roots in counts.items())
        kinds = weighed_by_cost(counts.items(), checked.remaining, discount * self.cost)
        # Independent paths lose nothing in small groups, and more groups keep more processes busy.
        self.plan = Plan(kinds, Stage.PILOT, "independent", replace(grouping, num_groups=max(8, grouping.num_groups)))
        per_coordinate = len(conditions) * self.plan.leaves * (len(self.preview_steps) + 1)
        self._max_coordinates = int(np.clip(_MAX_RECORDED_VALUES // per_coordinate, 1, _MAX_COORDINATES))

    def fingerprint(self) -> dict[str, Any]:
        settings = self.settings
        return {
            "pilot": [self.cost, self.conditions, settings.objective, settings.num_queries],
            "splits": self.split_steps.tolist(),
        }

    def groups(self) -> Iterator[Group]:
        return (group for condition in self.conditions for group in self.plan.groups(condition))

    def record(self, values: Tensor, seed: int) -> Tensor:
        """What is kept of a batch of previews or samples: (rows, coordinates) on the CPU."""
        flat = values.reshape(len(values), -1)
        if flat.shape[1] > self._max_coordinates:
            kept = random_stream(seed, Stage.FIT, 1).choice(flat.shape[1], self._max_coordinates, replace=False)
            flat = flat[:, torch.from_numpy(kept)]
        return flat.to("cpu", torch.float64 if flat.dtype == torch.float64 else torch.float32, copy=True)

    @plain_cpu()
    def evidence(self, records: Sequence[Record], seed: int) -> Evidence:
        """From all the groups' records, in order. Each condition adds its own queries."""
        found = [
            self._evidence([record.values for record in own if record.values is not None], child_seed(seed, condition))
            for condition, own in islice(groupby(records, key=lambda record: record.condition), _MAX_CONDITIONS)
        ]
        return Evidence(np.concatenate([each.variance for each in found]), np.sum([each.spread for each in found], 0))

    def _evidence(self, records: Sequence[Tensor], seed: int) -> Evidence:
        rng = random_stream(seed, Stage.FIT)
        joined = torch.cat(list(records))
        mean, scales = joined[:, -1].mean(0), joined[:, -1].std(0)
        # Features may be undefined on a preview, which then counts as saying nothing.
        joined = joined.sub_(mean).div_(torch.where(scales > 0, scales, 1.0)).float().nan_to_num_(0.0, 0.0, 0.0)
        scales = (scales / scales.max()).float().nan_to_num_(0.0)
        if self.settings.objective == "ks":
            # A coordinate that hardly varies in a small pilot would otherwise drown the others.
            joined.clamp_(-10, 10)
            variance, spread = regression_table(joined, self.settings.num_queries, rng), preview_spread(joined, scales)
        else:
            kinds = [kind for group in self.plan.groups() for kind in group.kinds]
            trees = [kind.tree for kind in kinds for _ in range(kind.roots)]
            siblings = Siblings(trees, self.split_steps, self._num_steps)
            variance, spread = siblings.kernel_variance(joined[:, 0], rng)[None], siblings.spread(joined[:, 0] * scales)
        return Evidence(variance, spread)
