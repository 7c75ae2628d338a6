"""Choosing what to run: a pilot or not, the coupling, the groups and the profile. Nothing here runs or draws.

The choice looks at the budget, the dimension and the noise schedule, and never at which model runs.
"""

import math
from dataclasses import astuple, dataclass
from functools import cached_property
from typing import NamedTuple

from ..basics.fingerprints import digest
from ..particles.hilbert import MAX_DIMENSION
from ..particles.plan import MIN_GROUPS, Grouping, Plan
from ..process.checked import CheckedProcess
from ..splitting.allocation import Allocation
from ..splitting.base import Pilot
from ..splitting.by_schedule import guess_from_schedule
from ..splitting.full import MIN_PATHS, FullPilot, PilotSettings, pilot_conditions
from ..splitting.planning import plan_for_budget, plan_for_leaves
from ..splitting.prior import no_splits, schedule_prior
from ..splitting.small import SmallPilot
from .memory import default_group_size
from .options import Request

# Raise this whenever equal choices would give other plans or other random streams, so that stored runs notice.
_REVISION = 2
# A coupling needs large groups, so a run of fewer paths is a single one.
_PATHS_FOR_SEVERAL_GROUPS = 200
# The paths, of all conditions together, from which a pilot pays back.
_PATHS_FOR_PILOT = 200
# Beside coupled trees, the pilot's independent samples are noisy, so they get less than their share of the weight.
_COUPLED_PILOT_DISCOUNT = 1 / 8


class Splits(NamedTuple):
    """Where to split: as `allocation` says, unless there is a `pilot` to find out."""

    reason: str
    allocation: Allocation | None = None
    pilot: Pilot | None = None


@dataclass(frozen=True)
class Method:
    """`amount` is what each condition gets: NFE, or leaves of equal weight if `counts_leaves`."""

    checked: CheckedProcess
    amount: int
    counts_leaves: bool
    coupling: str
    grouping: Grouping
    splits: Splits

    def plan(self, allocation: Allocation | None, amount: int) -> Plan:
        """The trees for `amount`, which is what a condition has left."""
        planner = plan_for_leaves if self.counts_leaves else plan_for_budget
        return planner(allocation, self.checked, amount, self.coupling, self.grouping)

    @cached_property
    def expected_plan(self) -> Plan:
        """Each condition's plan, unless a pilot changes it."""
        return self.plan(self.splits.allocation, self.amount)

    def digest(self) -> str:
        pilot = self.splits.pilot and self.splits.pilot.fingerprint()
        kinds = [[kind.tree.doublings, kind.roots] for kind in self.expected_plan.kinds]
        return digest([_REVISION, self.coupling, astuple(self.grouping), kinds, pilot])

    def describe(self, plan: Plan | None) -> str:
        """A few lines on what was chosen and why. `plan` is that of one condition, if it is known."""
        conditions, paths = self.checked.num_conditions, self.amount // self.checked.path_cost
        amount = f"{self.amount:,} samples" if self.counts_leaves else f"{self.amount:,} NFE, or {paths:,} whole paths"
        bars = "the roots" if self.coupling == "independent" else "the groups"
        if plan is not None and plan.bars_from_roots:
            bars = "the roots, so they tend to be too wide"
        lines = [
            f"Size: {amount}" + f", for each of {conditions:,} conditions" * (conditions > 1) + ".",
            f"Splits: {self.splits.reason}.",
            f"Noise: {self.coupling}. Error bars come from {bars}.",
        ]
        if plan is not None:
            groups = "one group" if plan.num_groups == 1 else f"{plan.num_groups:,} groups"
            lines.append(f"Trees: {plan.roots:,} roots grow {plan.leaves:,} leaves, in {groups}.")
        return "\n".join(lines)

    def __str__(self) -> str:
        return self.describe(None if self.splits.pilot else self.expected_plan)


def choose_method(checked: CheckedProcess, request: Request, paths_for_pilot: int = _PATHS_FOR_PILOT) -> Method:
    amount = _amount(checked, request)
    paths = amount if request.budget is None else amount // checked.path_cost
    coupling = _coupling(checked, request)
    grouping = choose_grouping(checked, request, paths, coupling)
    splits = _splits(checked, request, amount, coupling, grouping, paths_for_pilot)
    return Method(checked, amount, request.budget is None, coupling, grouping, splits)


def choose_grouping(checked: CheckedProcess, request: Request, paths: int, coupling: str) -> Grouping:
    size = request.group_size or default_group_size(checked.dimension)
    if (
        request.num_groups is None
        and coupling not in ("independent", "antithetic")
        and paths < _PATHS_FOR_SEVERAL_GROUPS
    ):
        return Grouping(1, size, bars_from_roots=True)
    return Grouping(request.num_groups or min(max(paths // 64, MIN_GROUPS), 8), size)


def _amount(checked: CheckedProcess, request: Request) -> int:
    conditions = checked.num_conditions
    if request.budget is None:
        if request.batch_size is None:
            raise TypeError("Give `budget` (NFE to spend) or `batch_size` (samples to make).")
        if request.batch_size % conditions:
            raise ValueError(f"`batch_size` must be a multiple of the {conditions} prompts, labels or starts.")
        return request.batch_size // conditions
    least, what = conditions * checked.path_cost, "one whole path"
    if conditions > 1:
        what += f" for each of {conditions:,} conditions"
    if _wants_full_pilot(checked, request):
        budget = request.pilot_budget or MIN_PATHS * checked.path_cost
        least += conditions * (budget // len(pilot_conditions(checked, budget, most_each=1)))
        what = f"a pilot and {what} (with only a budget, a call needs no pilot)"
    if request.budget < least:
        raise ValueError(f"The budget is too small for {what}. The smallest that works is {least}.")
    return request.budget // conditions


def _coupling(checked: CheckedProcess, request: Request) -> str:
    if request.coupling == "array-rqmc" and checked.dimension > MAX_DIMENSION:
        raise ValueError(
            f"coupling='array-rqmc' orders at most {MAX_DIMENSION} dimensions, but a sample has {checked.dimension}. "
            "Use 'sorted' or 'auto'."
        )
    if request.coupling != "auto":
        return request.coupling
    if not request.split or (request.budget is None and request.allocation is None):
        return "independent"
    return "sorted" if checked.dimension == 1 else "balanced"


def _wants_full_pilot(checked: CheckedProcess, request: Request) -> bool:
    asked = request.budget is not None and (request.pilot is not None or request.coupling == "independent")
    return asked and request.split and request.allocation is None and checked.can_split


def _splits(
    checked: CheckedProcess, request: Request, amount: int, coupling: str, grouping: Grouping, paths_for_pilot: int
) -> Splits:
    if request.allocation is not None:
        return Splits("as the given allocation says", request.allocation)
    if not request.split or request.budget is None:
        return Splits("none, as whole paths were asked for")
    if not checked.can_split:
        return Splits("none, as the sampler adds no noise after its start")
    if _wants_full_pilot(checked, request):
        pilot = _full_pilot(checked, request, amount, coupling, grouping)
        return Splits(f"learned by the pilot that the options ask for, of {pilot.total_cost:,} NFE", pilot=pilot)
    # The schedule tells nothing of features, which may be settled early. Plain opposite pairs make up for no waste.
    guess = guess_from_schedule(checked) if request.features is None and coupling != "antithetic" else None
    prior = None if guess is None else schedule_prior(checked, guess, amount)
    pays_back = request.budget // checked.path_cost >= paths_for_pilot
    if pays_back and (small := SmallPilot.within(checked, amount, grouping, _COUPLED_PILOT_DISCOUNT, guess)):
        return Splits(f"learned by a small pilot, of {small.total_cost:,} NFE", prior, small)
    if prior is not None:
        return Splits("by the noise schedule, as a pilot would not pay back at this size", prior)
    return Splits("none, as a pilot would not pay back at this size", no_splits(checked))


def _full_pilot(checked: CheckedProcess, request: Request, amount: int, coupling: str, grouping: Grouping) -> Pilot:
    # The paper's pilot grows as B^0.66. The coupled profile averages over the queries, so it needs less.
    scale, discount = (5, 1.0) if coupling == "independent" else (2, _COUPLED_PILOT_DISCOUNT)
    total = amount * checked.num_conditions
    budget = request.pilot_budget or max(MIN_PATHS * checked.path_cost, math.floor(min(scale * total**0.66, total / 5)))
    conditions = pilot_conditions(checked, budget, most_each=amount // 2)
    budget = min(budget, len(conditions) * (amount - checked.path_cost))
    return FullPilot(checked, request.pilot or PilotSettings(), budget, grouping, conditions, discount)
