"""Choosing what a run with `focus=` does, and refusing what it cannot. Nothing here runs or draws."""

from dataclasses import astuple, dataclass, replace

from ..basics.fingerprints import digest
from ..particles.plan import MIN_GROUPS, Group, Grouping
from ..process.checked import CheckedProcess
from ..rare.design import LEAST_PARTICLES, LEAST_PILOT, Scouts, usual_pilot
from ..rare.legs import Legs
from ..rare.tail import Tail
from .memory import default_group_size
from .method import Method, Splits, choose_method
from .options import Request

# Small groups steer badly, so there are more than the fewest only when each still gets this many paths.
_PATHS_PER_GROUP = 500


@dataclass(frozen=True)
class FocusMethod(Method):
    """`amount` is what each condition has after the pilot. Its `grouping.num_groups` groups share that equally."""

    tail: Tail
    scouts: Scouts

    @property
    def group_budget(self) -> int:
        return self.amount // self.grouping.num_groups

    def share_of_pilot(self, group: Group) -> int:
        """The pilot leaves no samples, so its cost is counted with those of the groups."""
        groups = self.grouping.num_groups
        share, extra = divmod(self.scouts.paths * self.checked.path_cost, groups * self.checked.num_conditions)
        return share + (group.condition * groups + group.index < extra)

    def digest(self) -> str:
        return digest(["focus", self.coupling, astuple(self.grouping), self.scouts.paths])

    def score_rows(self, legs: Legs) -> int:
        """How many previews and samples the whole run decodes and scores."""
        each_group = int(legs.sizes.sum())
        groups = self.grouping.num_groups * self.checked.num_conditions
        return self.scouts.paths * (len(self.scouts.looks) + 1) + groups * each_group

    def explain(self, legs: Legs) -> str:
        each = f", for each of {self.checked.num_conditions:,} conditions" * (self.checked.num_conditions > 1)
        sizes = f"{legs.sizes.min():,} to {legs.sizes.max():,}"
        return "\n".join(
            [
                f"Pilot: {self.scouts.paths:,} whole paths, to learn what a preview tells of the final score.",
                f"Size: {self.grouping.num_groups:,} groups of {sizes} particles{each}.",
                f"Splits and merges: before the steps {legs.starts[1:].tolist()}.",
                f"Noise: {self.coupling}. Error bars come from the groups.",
                f"Score: {self.score_rows(legs):,} rows in all, each decoded once.",
            ]
        )


def choose_focus_method(checked: CheckedProcess, request: Request, tail: Tail) -> FocusMethod:
    """An allocation plays no part: the guide decides where to split."""
    if request.budget is None or not request.split:
        raise ValueError("`focus` needs a `budget`, and splits: it takes neither `batch_size` nor split=False.")
    if not checked.can_split:
        raise ValueError(
            "`focus` needs a sampler that adds noise along the way, or clones would be duplicates. "
            "For a deterministic scheduler pass stochastic=True."
        )
    cost, conditions = checked.path_cost, checked.num_conditions
    if request.pilot_budget is not None and request.pilot_budget < LEAST_PILOT * cost:
        raise ValueError(f"`pilot_budget` is too small for `focus`. The smallest that works is {LEAST_PILOT * cost}.")
    for_groups = conditions * (request.num_groups or MIN_GROUPS) * LEAST_PARTICLES * cost
    if request.budget < (least := for_groups + (request.pilot_budget or LEAST_PILOT * cost)):
        raise ValueError(f"The budget is too small for `focus`. The smallest that works is {least}.")
    pilot_budget = request.pilot_budget or min(usual_pilot(request.budget // cost) * cost, request.budget - for_groups)
    size = max(request.group_size or default_group_size(checked.dimension), 2 * LEAST_PARTICLES)
    scouts = Scouts.of(checked, tail, pilot_budget // cost, size)
    amount = (request.budget - scouts.paths * cost) // conditions
    paths = amount // cost
    groups = request.num_groups or min(max(paths // _PATHS_PER_GROUP, MIN_GROUPS), 8)
    grouping = Grouping(max(groups, -(-paths // size)), size)
    coupling = _coupling(checked, request)
    return FocusMethod(checked, amount, False, coupling, grouping, Splits("towards the tail"), tail, scouts)


def _coupling(checked: CheckedProcess, request: Request) -> str:
    """Balancing cancels what pairs of unequal weight leave over, so it helps in any dimension."""
    name = "balanced" if request.coupling == "auto" else request.coupling
    return choose_method(checked, replace(request, coupling=name, split=False, allocation=None, pilot=None)).coupling
