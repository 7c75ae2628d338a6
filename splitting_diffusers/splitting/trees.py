"""The strategy of trees: paths that split at planned steps, into leaves whose weights are known beforehand.

`choose_trees` picks the coupling, the groups and where the splits come from: a given allocation, the noise schedule, or
a pilot. It looks at the budget, the dimension and the schedule, and never at which model runs. `Trees` then runs the
pilot, fits an allocation to it, and plans trees for the rest of the budget. The pilot's samples are kept.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import astuple, dataclass, replace
from functools import cache, cached_property, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics.devices import joined
from ..basics.fingerprints import digest
from ..particles.couplings import RANKED
from ..particles.engine import grow
from ..particles.plan import MIN_GROUPS, Forest, Group, Grouping, LikeTrees, Phase, Plan
from ..particles.strategy import (
    Leaves,
    Record,
    Round,
    Runner,
    Simulated,
    Spent,
    StrategyOptions,
    Summary,
    choose_coupling,
    choose_grouping,
)
from ..process.checked import CheckedProcess
from . import storage
from .allocation import Allocation
from .pilots import MIN_PATHS, FullPilot, Pilot, PilotSettings, SmallPilot, pilot_conditions, require_pilot_budget
from .planning import plan_for_budget, plan_for_leaves
from .prior import guess_from_schedule, no_splits, schedule_prior
from .profiles import coupled_profile, flattened_profile, gainful, minimax_profile
from .tuning import TUNING, Tuning

# Raise this whenever equal choices would give other plans or other random streams, so that stored runs notice.
_REVISION = 3


@dataclass(frozen=True)
class TreeOptions(StrategyOptions):
    """`pilot` is None unless the call said something about a pilot."""

    allocation: Allocation | None
    pilot: PilotSettings | None


class Splits(NamedTuple):
    """Where to split: as `allocation` says, unless there is a `pilot` to find out."""

    reason: str
    allocation: Allocation | None = None
    pilot: Pilot | None = None


@dataclass
class Trees:
    """The `Strategy` of planned trees. Printing it tells what was chosen.

    Attributes:
        allocation: The one that the trees follow. A pilot replaces it.
    """

    checked: CheckedProcess
    options: TreeOptions
    tuning: Tuning
    amount: int
    coupling: str
    grouping: Grouping
    splits: Splits

    def __post_init__(self) -> None:
        self.allocation = self.splits.allocation
        self._has_learned = False
        self._last_plan: Plan | None = None

    def rounds(self, runner: Runner, amount: int) -> Iterator[Round]:
        if not self._has_learned:
            yield from self._pilot_round(runner)
            self._has_learned = True
        if (allocation := self.allocation) is not None:
            runner.remember(storage.FOLDER, lambda folder: allocation.save_pretrained(folder.parent))
        spent = runner.spent()
        plan_after = cache(partial(self._plan_for_rest, amount))
        plans = [plan_after(spent.get(condition, Spent())) for condition in range(self.checked.num_conditions)]
        self._last_plan = plans[-1]
        groups = (group for condition, plan in enumerate(plans) for group in plan.groups(condition))
        yield self._round(runner, plans[0], groups)

    @cached_property
    def expected_plan(self) -> Plan:
        """Each condition's plan, unless a pilot changes it."""
        return self._plan(self.splits.allocation, self.amount)

    @property
    def expected_nfe(self) -> int:
        if self.splits.pilot is None:
            return self.expected_plan.cost(self.checked.remaining) * self.checked.num_conditions
        return max(self.amount * self.checked.num_conditions, self.splits.pilot.total_cost)

    @property
    def expected_leaves(self) -> int:
        return (self._last_plan or self.expected_plan).leaves

    def digest(self) -> str:
        pilot = self.splits.pilot and self.splits.pilot.fingerprint()
        kinds = [[kind.tree.doublings, kind.roots] for kind in self.expected_plan.kinds]
        return digest([_REVISION, self.coupling, astuple(self.grouping), kinds, pilot])

    def summary(self) -> Summary:
        return Summary(str(self), self.allocation)

    def diagnose(self, records: Sequence[Any]) -> None:
        """Every leaf is an exact draw, so there is nothing to doubt."""

    def __str__(self) -> str:
        plan = self._last_plan or (None if self.splits.pilot else self.expected_plan)
        size = f"{self.amount:,} NFE, or {self.amount // self.checked.path_cost:,} whole paths"
        if self.options.budget is None:
            size = f"{self.amount:,} samples"
        if self.checked.num_conditions > 1:
            size += f", for each of {self.checked.num_conditions:,} conditions"
        bars = "the roots" if self.coupling == "independent" else "the groups"
        if plan is not None and plan.bars_from_roots:
            bars = "the roots, so they are upper bounds"
        lines = [
            f"Size: {size}.",
            f"Splits: {self.splits.reason}.",
            f"Noise: {self.coupling}. Error bars come from {bars}.",
        ]
        if plan is not None:
            groups = "one group" if plan.num_groups == 1 else f"{plan.num_groups:,} groups"
            lines.append(f"Trees: {plan.roots:,} roots grow {plan.leaves:,} leaves, in {groups}.")
        return "\n".join(lines)

    def _pilot_round(self, runner: Runner) -> Iterator[Round]:
        """A continued run has no budget set aside for a pilot, so it takes the allocation that it finds."""
        pilot = self.splits.pilot

        def stored() -> Allocation | None:
            return runner.recall(storage.FOLDER, _read_allocation)

        def learn(pilot: Pilot, records: list[Record]) -> None:
            self.allocation = stored() or runner.once(lambda: self._fit(pilot, records, runner.seed))

        if runner.is_continuation:
            self.allocation = self.options.allocation or stored() or self.allocation
        elif pilot is not None:
            yield replace(self._round(runner, pilot.plan, pilot.groups(), pilot), learn=partial(learn, pilot))

    def _fit(self, pilot: Pilot, records: list[Record], seed: int) -> Allocation:
        checked = self.checked
        variance, spread = pilot.variance_table(records, seed)
        costs = checked.segment_costs(pilot.split_steps).astype(float)
        variance = storage.checked_table(variance, len(costs))
        minimax = gainful(variance, costs, minimax_profile(variance, costs))
        coupled = coupled_profile(variance, costs, checked.dimension, spread, pilot.objective, self.tuning)
        most_cost = pilot.most_cost * checked.path_cost
        return Allocation(
            num_steps=checked.num_steps,
            split_steps=tuple(pilot.split_steps.tolist()),
            profile=tuple(flattened_profile(minimax, costs, most_cost).tolist()),
            coupled_profile=tuple(flattened_profile(coupled, costs, most_cost).tolist()),
            costs=tuple(costs.tolist()),
            variance=variance,
            settings={
                "objective": pilot.objective,
                "features": self.options.features is not None,
                "pilot_nfe": pilot.total_cost + checked.setup_nfe,
                "pilot_roots": pilot.plan.roots * len(pilot.conditions),
            },
            fitted_for=checked.identity(),
        )

    def _plan(self, allocation: Allocation | None, amount: int) -> Plan:
        planner = plan_for_leaves if self.options.batch_size is not None else plan_for_budget
        return planner(allocation, self.checked, amount, self.coupling, self.grouping, self.tuning)

    def _plan_for_rest(self, amount: int, spent: Spent) -> Plan:
        nothing = Plan((), Phase.TREES, self.coupling, self.grouping)
        if self.options.batch_size is None:
            left = spent.left_of(amount)
            return self._plan(self.allocation, left) if left >= self.checked.path_cost else nothing
        if spent.leaves >= amount:
            return nothing
        plan = self._plan(self.allocation, amount - spent.leaves)
        if not spent.leaves:
            return plan
        # The new leaves must weigh as much as those that are there.
        return replace(plan, kinds=tuple(replace(kind, leaf_mass=spent.mass / spent.leaves) for kind in plan.kinds))

    def _round(self, runner: Runner, plan: Plan, groups: Iterator[Group], pilot: Pilot | None = None) -> Round:
        simulate = partial(self._simulate, runner, plan, pilot)
        return Round(plan, groups, simulate, _recipe)

    def _simulate(self, runner: Runner, plan: Plan, pilot: Pilot | None, wave: list[Group]) -> list[Simulated]:
        """A pilot's group records its previews and its samples, as (leaves, previews + 1, coordinates)."""
        sizes = [group.leaves for group in wave]
        recorded: list[Tensor] = []

        def record(pilot: Pilot, previews: Tensor) -> Tensor:
            return pilot.record(runner.features(previews), runner.seed)

        def watch(step: int, state: Any) -> None:
            if pilot is not None and step in pilot.preview_steps:
                previews = self.checked.previews(state, sum(sizes))
                recorded.append(joined(map(partial(record, pilot), previews)))

        state = grow(self.checked, plan, wave, runner.seed, runner.spend, watch)
        values = joined(map(runner.keep, self.checked.samples(state, sum(sizes))))
        labels = cache(partial(_labels, self.checked.remaining))
        leaves = [
            Leaves(own, *labels(group.kinds), are_independent=plan.coupling == "independent")
            for group, own in zip(wave, values.split_with_sizes(sizes), strict=True)
        ]
        if pilot is None:
            return [Simulated(each) for each in leaves]
        records = torch.stack([*recorded, pilot.record(values, runner.seed)], 1).split(sizes)
        return [Simulated(each, record.clone()) for each, record in zip(leaves, records, strict=True)]


def _labels(remaining: np.ndarray, kinds: tuple[LikeTrees, ...]) -> tuple[np.ndarray, np.ndarray, float, int]:
    """The weights, roots, mass and cost of a group's `Leaves`. Most groups of a wave have the same."""
    group = Forest(kinds)
    masses = np.array([kind.leaf_mass for kind in kinds]).repeat([kind.leaves for kind in kinds])
    tree_sizes = np.array([kind.tree.leaves for kind in kinds]).repeat([kind.roots for kind in kinds])
    return masses, np.arange(group.roots).repeat(tree_sizes), float(masses.sum()), group.cost(remaining)


def _recipe(group: Group) -> list[Any]:
    return [[kind.tree.doublings, kind.roots, f"{kind.leaf_mass:.9e}"] for kind in group.kinds]


def _read_allocation(folder: Path) -> Allocation | None:
    return Allocation(**storage.read(folder)) if (folder / storage.INDEX).exists() else None


def choose_trees(checked: CheckedProcess, options: TreeOptions, tuning: Tuning = TUNING) -> Trees:
    """The strategy for a call. It refuses a budget that is too small."""
    amount = _amount(checked, options)
    paths = amount if options.budget is None else amount // checked.path_cost
    usual = "sorted" if checked.dimension == 1 else "balanced"
    if not options.split or (options.budget is None and options.allocation is None):
        usual = "independent"
    coupling = choose_coupling(checked, options, usual)
    fewest = MIN_GROUPS
    if coupling in RANKED:
        fewest = min(paths // tuning.small_group_paths, tuning.small_groups) if paths > tuning.single_group_paths else 1
    grouping = choose_grouping(checked, options, paths, tuning.paths_per_group, fewest)
    splits = _splits(checked, options, tuning, amount, coupling, grouping)
    return Trees(checked, options, tuning, amount, coupling, grouping, splits)


def pilot_alone(checked: CheckedProcess, options: TreeOptions, budget: int, tuning: Tuning = TUNING) -> Trees:
    """The strategy for `fit`: a full pilot of `budget`, with nothing left for trees."""
    require_pilot_budget(budget, checked.setup_nfe + MIN_PATHS * checked.path_cost)
    budget -= checked.setup_nfe
    conditions = pilot_conditions(checked, budget, budget)
    grouping = choose_grouping(checked, options, budget // checked.path_cost, tuning.paths_per_group)
    pilot = FullPilot(checked, options.pilot or PilotSettings(), budget, grouping, conditions)
    return Trees(checked, options, tuning, 0, "independent", grouping, Splits("learned by a pilot", pilot=pilot))


def _amount(checked: CheckedProcess, options: TreeOptions) -> int:
    conditions = checked.num_conditions
    if options.budget is None:
        if options.batch_size is None:
            raise TypeError("Give `budget` (NFE to spend) or `batch_size` (samples to make).")
        if options.batch_size % conditions:
            raise ValueError(f"`batch_size` must be a multiple of the {conditions} prompts, labels or starts.")
        return options.batch_size // conditions
    least = checked.setup_nfe + conditions * checked.path_cost
    what = "one whole path"
    if conditions > 1:
        what += f" for each of {conditions:,} conditions"
    if checked.can_split and asks_for_full_pilot(options):
        budget = options.pilot_budget or MIN_PATHS * checked.path_cost
        least += conditions * (budget // len(pilot_conditions(checked, budget, most_each=1)))
        what = f"a pilot and {what} (with only a budget, a call needs no pilot)"
    if options.budget < least:
        raise ValueError(f"The budget is too small for {what}. The smallest that works is {least}.")
    return (options.budget - checked.setup_nfe) // conditions


def asks_for_full_pilot(options: TreeOptions) -> bool:
    """Whether a call with these `options` runs the paper's pilot, if its process can split."""
    asked = options.budget is not None and (options.pilot is not None or options.coupling == "independent")
    return asked and options.split and options.allocation is None


def _splits(
    checked: CheckedProcess, options: TreeOptions, tuning: Tuning, amount: int, coupling: str, grouping: Grouping
) -> Splits:
    if options.allocation is not None:
        return Splits("as the given allocation says", options.allocation)
    if not options.split or options.budget is None:
        return Splits("none, as whole paths were asked for")
    if not checked.can_split:
        return Splits("none, as the sampler has no step at which it can split")
    if asks_for_full_pilot(options):
        pilot = _full_pilot(checked, options, tuning, amount, coupling, grouping)
        return Splits(f"learned by the pilot that the options ask for, of {pilot.total_cost:,} NFE", pilot=pilot)
    # The schedule tells nothing of features, which may be settled early. Plain opposite pairs make up for no waste.
    guess = guess_from_schedule(checked, tuning) if options.features is None and coupling != "antithetic" else None
    prior = None if guess is None else schedule_prior(checked, guess, amount)
    pays_back = options.budget // checked.path_cost >= tuning.paths_for_pilot
    if pays_back and (small := SmallPilot.within(checked, amount, grouping, guess, tuning)):
        return Splits(f"learned by a small pilot, of {small.total_cost:,} NFE", prior, small)
    if prior is not None:
        return Splits("by the noise schedule, as a pilot would not pay back at this size", prior)
    return Splits("none, as a pilot would not pay back at this size", no_splits(checked))


def _full_pilot(
    checked: CheckedProcess, options: TreeOptions, tuning: Tuning, amount: int, coupling: str, grouping: Grouping
) -> Pilot:
    is_coupled = coupling != "independent"
    scale = tuning.coupled_pilot_scale if is_coupled else tuning.pilot_scale
    total = amount * checked.num_conditions
    usual = math.floor(min(scale * total**tuning.pilot_exponent, total / 5))
    budget = options.pilot_budget or max(MIN_PATHS * checked.path_cost, usual)
    conditions = pilot_conditions(checked, budget, most_each=amount // 2)
    budget = min(budget, len(conditions) * (amount - checked.path_cost))
    discount = tuning.pilot_discount if is_coupled else 1.0
    return FullPilot(checked, options.pilot or PilotSettings(), budget, grouping, conditions, discount)
