"""Choosing what to run: a pilot or not, the coupling, the groups and the profile. Nothing here runs or draws."""

import math
from dataclasses import astuple, dataclass, replace
from functools import cached_property

from ..allocation.allocation import Allocation
from ..allocation.planning import plan_for_budget, plan_for_leaves
from ..basics.fingerprints import digest
from ..pilot.design import MIN_PATHS, Pilot, PilotSettings
from ..processes.checked import CheckedProcess
from ..samples.estimate import MIN_GROUPS
from ..tree.couplings import choose_coupling
from ..tree.plan import Grouping, Plan
from .identity import allocation_digest
from .memory import default_group_size
from .request import Request

# Raise this whenever equal choices would give other plans or other random streams, so that stored runs notice.
_REVISION = 2
# Beside coupled trees, the pilot's independent samples are noisy, so they get less than their share of the weight.
_COUPLED_PILOT_DISCOUNT = 1 / 8


@dataclass(frozen=True)
class Method:
    """
    Attributes:
        amount: What each condition gets: NFE, or leaves of equal weight if `counts_leaves`.
        allocation: Where to split, unless the `pilot` finds out.
        reason: Why that is so.
    """

    checked: CheckedProcess
    amount: int
    counts_leaves: bool
    coupling: str
    grouping: Grouping
    allocation: Allocation | None
    pilot: Pilot | None
    reason: str

    def plan(self, allocation: Allocation | None, amount: int) -> Plan:
        """The trees for `amount`, which is what a condition has left."""
        planner = plan_for_leaves if self.counts_leaves else plan_for_budget
        return planner(allocation, self.checked, amount, self.coupling, self.grouping)

    @cached_property
    def expected_plan(self) -> Plan:
        """Each condition's plan, unless a pilot changes it."""
        return self.plan(self.allocation, self.amount)

    def digest(self) -> str:
        pilot = self.pilot and self.pilot.fingerprint()
        return digest([_REVISION, self.coupling, astuple(self.grouping), allocation_digest(self.allocation), pilot])

    def describe(self, plan: Plan) -> str:
        """A few lines on what was chosen and why, for a condition that got `plan`."""
        conditions, paths = self.checked.num_conditions, self.amount // self.checked.path_cost
        amount = f"{self.amount:,} samples" if self.counts_leaves else f"{self.amount:,} NFE, or {paths:,} whole paths"
        each = f", for each of {conditions:,} conditions" if conditions > 1 else ""
        bars = "the roots" if self.coupling == "independent" else "the groups"
        if self.grouping.bars_from_roots:
            bars = "the roots, so they tend to be too wide"
        return "\n".join(
            [
                f"Size: {amount}{each}.",
                f"Splits: {self.reason}",
                f"Trees: {plan.roots:,} roots and {plan.leaves:,} leaves, in {plan.num_groups:,} group(s).",
                f"Noise: {self.coupling}. Error bars come from {bars}.",
            ]
        )

    def __str__(self) -> str:
        return self.describe(self.expected_plan)


def choose_method(checked: CheckedProcess, request: Request) -> Method:
    needs_pilot = request.split and request.allocation is None and request.budget is not None and checked.can_split
    amount = _amount(checked, request, needs_pilot)
    paths = amount if request.budget is None else amount // checked.path_cost
    grouping = default_grouping(checked, request, paths)
    method = Method(
        checked=checked,
        amount=amount,
        counts_leaves=request.budget is None,
        coupling=_coupling(checked, request, paths, grouping),
        grouping=grouping,
        allocation=request.allocation,
        pilot=None,
        reason="none." if request.allocation is None else "as the given allocation says.",
    )
    if needs_pilot:
        return replace(method, pilot=_pilot(checked, request, method), reason="learned by a pilot.")
    return method


def default_grouping(checked: CheckedProcess, request: Request, paths: int) -> Grouping:
    """A coupling needs large groups, so a run that is worth few `paths` gets the fewest that give error bars."""
    num_groups = request.num_groups or min(max(paths // 64, MIN_GROUPS), 8)
    return Grouping(num_groups, request.group_size or default_group_size(checked.dimension))


def _amount(checked: CheckedProcess, request: Request, needs_pilot: bool) -> int:
    cost, conditions = checked.path_cost, checked.num_conditions
    if request.budget is None:
        if request.batch_size is None:
            raise TypeError("Give `budget` (NFE to spend) or `batch_size` (samples to make).")
        if request.batch_size % conditions:
            raise ValueError(f"`batch_size` must be a multiple of the {conditions} prompts, labels or starts.")
        return request.batch_size // conditions
    least, what = conditions * cost, "one whole path" + f" for each of {conditions:,} conditions" * (conditions > 1)
    if needs_pilot and request.budget >= least * (conditions > 1):
        least += request.pilot_budget or conditions * MIN_PATHS * cost
        what = "a pilot and a tree (an allocation, or split=False, needs no pilot)"
    if request.budget < least:
        raise ValueError(f"The budget is too small for {what}. The smallest that works is {least}.")
    return request.budget // conditions


def _coupling(checked: CheckedProcess, request: Request, paths: int, grouping: Grouping) -> str:
    unsplit = not request.split or (request.budget is None and request.allocation is None)
    if request.coupling == "auto" and unsplit:
        return "independent"
    return choose_coupling(request.coupling, checked.dimension, min(paths / grouping.num_groups, grouping.group_size))


def _pilot(checked: CheckedProcess, request: Request, method: Method) -> Pilot:
    # The paper's pilot grows as B^0.66. The coupled profile averages over the queries, so it needs less.
    scale, discount = (5, 1.0) if method.coupling == "independent" else (2, _COUPLED_PILOT_DISCOUNT)
    own = max(MIN_PATHS * checked.path_cost, math.floor(min(scale * method.amount**0.66, method.amount / 5)))
    budget, settings = request.pilot_budget or own * checked.num_conditions, request.pilot or PilotSettings()
    return Pilot(checked, settings, budget, method.grouping, range(checked.num_conditions), discount)
