"""The pilot that `fit` runs, or a call that asks for one: the paper's MLP, or sibling pairs for the MMD."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor

from ..basics.checks import one_of, whole_number
from ..basics.devices import plain_cpu
from ..particles.plan import Grouping, Stage, Tree, child_seed, random_stream
from ..process.checked import CheckedProcess
from .base import Evidence, Pilot, Record, by_condition, spread_evenly
from .regression import FOLDS, preview_spread, regression_table
from .siblings import Siblings, sibling_trees
from .splits import Splits, split_steps

# The fewest paths' worth of budget that gives a table: two paths for each fold, or a few trees of siblings.
MIN_PATHS = 2 * FOLDS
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


def pilot_conditions(checked: CheckedProcess, budget: int, most_each: int) -> tuple[int, ...]:
    """The conditions that share a pilot's `budget`. Each pays at most `most_each`, if it can."""
    wanted = max(_MAX_CONDITIONS, -(-budget // most_each))
    count = min(checked.num_conditions, wanted, budget // (MIN_PATHS * checked.path_cost))
    return spread_evenly(max(1, count), checked.num_conditions)


class FullPilot(Pilot):
    """Its `conditions` divide `budget` among them."""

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
        self.objective, self._num_queries = settings.objective, settings.num_queries
        steps, each = split_steps(settings.splits, checked), budget // len(conditions)
        if settings.objective == "ks":
            trees, previews = {Tree(): each // checked.path_cost}, frozenset(steps.tolist())
        else:
            trees, previews = sibling_trees(steps, checked.remaining, each), frozenset()
        super().__init__(checked, trees, grouping, conditions, discount, steps, previews)

    def fingerprint(self) -> dict[str, Any]:
        return super().fingerprint() | {"num_queries": self._num_queries}

    @plain_cpu()
    def evidence(self, records: Sequence[Record], seed: int) -> Evidence:
        """Each condition adds its own queries."""
        found = [
            self._of_one_condition(joined, random_stream(child_seed(seed, condition), Stage.FIT))
            for condition, joined in islice(by_condition(records), _MAX_CONDITIONS)
        ]
        return Evidence(np.concatenate([each.variance for each in found]), np.sum([each.spread for each in found], 0))

    def _of_one_condition(self, joined: Tensor, rng: np.random.Generator) -> Evidence:
        mean, scales = joined[:, -1].mean(0), joined[:, -1].std(0)
        # Features may be undefined on a preview, which then counts as saying nothing.
        joined = joined.sub_(mean).div_(torch.where(scales > 0, scales, 1.0)).float().nan_to_num_(0.0, 0.0, 0.0)
        scales = (scales / scales.max()).float().nan_to_num_(0.0)
        if self.objective == "ks":
            # A coordinate that hardly varies in a small pilot would otherwise drown the others.
            joined.clamp_(-10, 10)
            return Evidence(regression_table(joined, self._num_queries, rng), preview_spread(joined, scales))
        siblings = Siblings(self.trees(), self.split_steps, self.checked.num_steps)
        return Evidence(siblings.kernel_variance(joined[:, 0], rng)[None], siblings.spread(joined[:, 0] * scales))
