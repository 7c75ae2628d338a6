"""Pilots: a few independent trees, from which to learn how much variance each segment of a path adds.

`FullPilot` is the paper's. `SmallPilot` is the cheap one of a call that gives only a budget.
"""

from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, groupby, islice, pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from ..basics.checks import one_of, whole_number
from ..basics.devices import plain_cpu
from ..particles.plan import Group, Grouping, Phase, Plan, Tree, child_seed, random_stream, weighed_by_cost
from ..particles.strategy import Record
from ..process.checked import CheckedProcess
from .planning import SplitPositions, split_steps
from .prior import ToCome
from .regression import FOLDS, preview_spread, regression_table
from .siblings import Siblings, sibling_trees
from .tuning import Tuning

# A pilot keeps a random subset of the coordinates, so that large images take no more memory than small ones.
_MAX_COORDINATES = 4096
_MAX_RECORDED_VALUES = 2**25
# The fewest paths' worth of budget that gives a table: two paths for each fold, or a few trees of siblings.
MIN_PATHS = 2 * FOLDS
# More conditions would teach little more, and each takes a fit of its own.
_MAX_CONDITIONS = 8


class VarianceTable(NamedTuple):
    """What each segment adds to the variance of each query (queries, segments), and of all the coordinates."""

    variance: np.ndarray
    spread: np.ndarray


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
        self.plan = Plan(kinds, Phase.PILOT, "independent", groups)
        per_coordinate = len(conditions) * self.plan.leaves * (len(preview_steps) + 1)
        self._max_coordinates = int(np.clip(_MAX_RECORDED_VALUES // per_coordinate, 1, _MAX_COORDINATES))

    @abstractmethod
    def variance_table(self, records: Sequence[Record], seed: int) -> VarianceTable:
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
            kept = random_stream(seed, Phase.FIT, 1).choice(flat.shape[1], self._max_coordinates, replace=False)
            flat = flat[:, torch.from_numpy(kept)]
        narrow = flat.is_floating_point() and flat.dtype != torch.float64
        return flat.cpu().to(torch.float32 if narrow else torch.float64, copy=True)


def by_condition(records: Sequence[Record]) -> Iterator[tuple[int, Tensor]]:
    """Each condition with its groups' records joined, (leaves, previews + 1, coordinates)."""
    for condition, own in groupby(records, key=lambda record: record.condition):
        yield condition, torch.cat([record.content for record in own])


def spread_evenly(count: int, among: int) -> tuple[int, ...]:
    """`count` of the numbers below `among`, so that a pilot's conditions stand for the whole list."""
    return tuple(int((position + 0.5) * among / count) for position in range(count))


Objective = Literal["ks", "mmd"]


@dataclass(frozen=True)
class PilotSettings:
    """The options of a full pilot. `PilotOptions` describes them."""

    objective: Objective = "ks"
    splits: SplitPositions = "auto"
    num_queries: int = 256

    def __post_init__(self) -> None:
        one_of("objective", self.objective, ("ks", "mmd"))
        object.__setattr__(self, "num_queries", whole_number("num_queries", self.num_queries, most=4096))


def pilot_conditions(checked: CheckedProcess, budget: int, most_each: int) -> tuple[int, ...]:
    """The conditions that share a pilot's `budget`. Each pays at most `most_each`, if it can."""
    wanted = max(_MAX_CONDITIONS, -(-budget // most_each))
    count = min(checked.num_conditions, wanted, budget // (MIN_PATHS * checked.path_cost))
    return spread_evenly(max(1, count), checked.num_conditions)


def require_pilot_budget(budget: int, least: int) -> None:
    if budget < least:
        raise ValueError(
            f"The `pilot_budget` is too small: a pilot needs {MIN_PATHS} whole paths. "
            f"The smallest that works is {least}."
        )


class FullPilot(Pilot):
    """The pilot that `fit` runs, or a call that asks for one. Its `conditions` divide `budget` among them.

    For the objective "ks" it is the paper's: whole paths, on whose previews `regression` trains an MLP. For "mmd" it is
    trees of `siblings`, which need no regression.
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
        require_pilot_budget(budget, len(conditions) * MIN_PATHS * checked.path_cost)
        self.objective, self._num_queries = settings.objective, settings.num_queries
        steps = split_steps(settings.splits, checked)
        each = budget // len(conditions)
        if settings.objective == "ks":
            trees = {Tree(): each // checked.path_cost}
            previews = frozenset(steps.tolist())
        else:
            trees, previews = sibling_trees(steps, checked.remaining, each), frozenset()
        super().__init__(checked, trees, grouping, conditions, discount, steps, previews)

    def fingerprint(self) -> dict[str, Any]:
        return super().fingerprint() | {"num_queries": self._num_queries}

    @plain_cpu()
    def variance_table(self, records: Sequence[Record], seed: int) -> VarianceTable:
        """Each condition adds its own queries."""
        found = [
            self._of_one_condition(joined, random_stream(child_seed(seed, condition), Phase.FIT))
            for condition, joined in islice(by_condition(records), _MAX_CONDITIONS)
        ]
        return VarianceTable(
            np.concatenate([each.variance for each in found]), np.sum([each.spread for each in found], 0)
        )

    def _of_one_condition(self, joined: Tensor, rng: np.random.Generator) -> VarianceTable:
        mean, scales = joined[:, -1].mean(0), joined[:, -1].std(0)
        # Features may be undefined on a preview, which then counts as saying nothing.
        joined = joined.sub_(mean).div_(torch.where(scales > 0, scales, 1.0)).float().nan_to_num_(0.0, 0.0, 0.0)
        scales = (scales / scales.max()).float().nan_to_num_(0.0)
        if self.objective == "ks":
            # A coordinate that hardly varies in a small pilot would otherwise drown the others.
            joined.clamp_(-10, 10)
            return VarianceTable(regression_table(joined, self._num_queries, rng), preview_spread(joined, scales))
        siblings = Siblings(self.trees(), self.split_steps, self.checked.num_steps)
        return VarianceTable(siblings.kernel_variance(joined[:, 0], rng)[None], siblings.spread(joined[:, 0] * scales))


class SmallPilot(Pilot):
    """The pilot of a call that gives only a budget: a few trees of siblings, with nothing to train.

    Take two finished samples X and X′ that parted at step s, and a distance d. Then W(s) = E d(X, X′) / E d(strangers)
    is the share of the variance that is still to come at s: that of the mean for d = ‖X − X′‖², and about that of the
    CDF for d = Σ_j min(|X_j − X′_j| / scale_j, 1). This holds for any dynamics. W is measured where half, a quarter, an
    eighth and so on of the cost remains, and follows a power law in between. So few trees measure W roughly. Where the
    noise schedule gives a guess, W keeps to that, but for what the measurement differs from it by more than its own
    error.
    """

    objective = "siblings"

    def __init__(
        self,
        checked: CheckedProcess,
        trees: Mapping[Tree, int],
        grouping: Grouping,
        conditions: Sequence[int],
        guess: ToCome | None,
        tuning: Tuning,
    ) -> None:
        super().__init__(checked, trees, grouping, conditions, tuning.pilot_discount, split_steps("auto", checked))
        self._guess = guess
        self._error = tuning.small_pilot_error
        self.most_cost = tuning.most_tree_paths if guess is None else tuning.most_tree_paths_with_schedule

    @classmethod
    def within(
        cls, checked: CheckedProcess, budget: int, grouping: Grouping, guess: ToCome | None, tuning: Tuning
    ) -> "SmallPilot | None":
        """For conditions that have `budget` each. None if that cannot spare a pair of trees."""
        paths = np.clip(
            tuning.small_pilot_share * budget * checked.num_conditions / checked.path_cost, *tuning.small_pilot_paths
        )
        if not len(steps := split_steps("auto", checked)):
            return None
        to_go = np.log2(checked.remaining[steps] / checked.path_cost)
        halvings = range(1, tuning.small_pilot_halvings + 1)
        parting = sorted({int(steps[np.abs(to_go + halving).argmin()]) for halving in halvings})
        pair = [Tree(tuple(parting[::2])), Tree(tuple(parting[1::2]))]
        pair_cost = sum(tree.cost(checked.remaining) for tree in pair)
        pairs = max(1, round(paths * checked.path_cost / pair_cost))
        count = min(pairs, checked.num_conditions)
        if not (each := min(pairs // count, int(tuning.small_pilot_share_of_condition * budget / pair_cost))):
            return None
        conditions = spread_evenly(count, checked.num_conditions)
        return cls(checked, dict.fromkeys(pair, each), grouping, conditions, guess, tuning)

    @plain_cpu()
    def variance_table(self, records: Sequence[Record], seed: int) -> VarianceTable:
        """The conditions are pooled."""
        gaps = self._gaps(records)
        largest = max(float(each.max()) for each in gaps.values()) or 1.0
        gaps = {step: each / largest for step, each in gaps.items()}
        scale = torch.maximum(gaps[0].mean(0), torch.cat(list(gaps.values())).mean(0)).clamp(min=1e-300)
        mean, cdf = self._guess or (None, None)
        return VarianceTable(
            self._added({step: (each / scale).clamp(max=1).mean(1) for step, each in gaps.items()}, cdf)[None],
            self._added({step: each.square().sum(1) for step, each in gaps.items()}, mean),
        )

    def _gaps(self, records: Sequence[Record]) -> dict[int, Tensor]:
        """|X − X′| (pairs, coordinates) for each step at which pairs parted. Strangers count as parted at step 0."""
        pairs: defaultdict[int, list[tuple[int, int]]] = defaultdict(list)
        trees = self.trees()
        families = [range(*ends) for ends in pairwise(accumulate((tree.leaves for tree in trees), initial=0))]
        for tree, family, other in zip(trees, families, (*families[1:], families[0]), strict=True):
            pairs[0] += (family[0], other[0]), (family[-1], other[-1])
            for level, step in enumerate(tree.doublings, 1):
                half = len(family) >> level
                pairs[step] += ((leaf, leaf + half) for place, leaf in enumerate(family) if not place & half)
        steps = sorted(pairs)
        first, second = torch.from_numpy(np.array([pair for step in steps for pair in pairs[step]])).T
        samples = torch.stack([joined[:, -1] for _, joined in by_condition(records)], 1).double()
        gaps = (samples[first] - samples[second]).abs_().split_with_sizes([len(pairs[step]) for step in steps])
        return {step: each.flatten(0, 1) for step, each in zip(steps, gaps, strict=True)}

    def _added(self, distances: dict[int, Tensor], guess: np.ndarray | None) -> np.ndarray:
        """The share of the variance that each segment adds, from the distances of the pairs, by their parting step."""
        to_come = isotonic_regression([float(each.mean()) for each in distances.values()], increasing=False).x
        if not to_come[0] > 0:
            return np.zeros(len(self.split_steps) + 1)
        parted, starts = [*distances], [0, *self.split_steps]
        measured = np.log(self.checked.remaining[parted])
        wanted = np.log(self.checked.remaining[starts])
        logs = np.log((to_come / to_come[0]).clip(min=1e-12))
        if guess is None:
            slope = (logs[-1] - logs[-2]) / min(measured[-1] - measured[-2], -1e-9)
            curve = np.interp(-wanted, -measured, logs) + slope * np.minimum(wanted - measured[-1], 0)
        else:
            guessed = np.log(guess / guess[0])
            error = self._error / np.sqrt(self.plan.roots * len(self.conditions) / 2)
            off = logs - guessed[parted]
            curve = guessed[starts] + np.interp(-wanted, -measured, off - off.clip(-error, error))
        return -np.diff(np.exp(np.minimum.accumulate(curve)), append=0.0)
