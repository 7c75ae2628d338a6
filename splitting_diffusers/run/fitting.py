"""Running a pilot and turning it into an allocation."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from ..particles.plan import Group
from ..process.checked import CheckedProcess
from ..splitting.allocation import Allocation
from ..splitting.base import Pilot, Record
from ..splitting.coupled import coupled_profile
from ..splitting.full import FullPilot, PilotSettings, pilot_conditions
from ..splitting.minimax import flattened_profile
from .growing import Grower
from .identity import all_conditions
from .method import choose_grouping
from .options import Request, check_generators, draw_seed
from .progress import MakeBar, nfe_bar
from .workers import Workers


def fit_allocation(checked: CheckedProcess, request: Request, make_bar: MakeBar | None) -> Allocation:
    """One allocation for all the conditions of the process."""
    if request.pilot_budget is None:
        raise TypeError("`pilot_budget` is required: the NFE to spend on the pilot.")
    check_generators(request.generator)
    if not checked.can_split:
        flat = Allocation.from_variance([[0.0]], split_steps=(), num_steps=checked.num_steps)
        return replace(flat, fitted_for=checked.identity())
    conditions = pilot_conditions(checked, request.pilot_budget, request.pilot_budget)
    grouping = choose_grouping(checked, request, request.pilot_budget // checked.path_cost, "independent")
    pilot = FullPilot(checked, request.pilot or PilotSettings(), request.pilot_budget, grouping, conditions)
    workers = Workers.join(request.distributed)
    workers.check_agreement(lambda: checked.fingerprint | all_conditions(checked) | pilot.fingerprint())
    seed = workers.gather([draw_seed(request.generator)])[0]
    with nfe_bar(make_bar, request.pilot_budget, workers) as spend:
        grower = Grower(checked, request, seed, spend)
        finished = grower.finished(pilot.plan, share_of(pilot.groups(), workers), pilot)
        records = [Record(group.condition, group.number, group.record) for group in finished]
    check_same_functions(grower, workers)
    return solve(pilot, grower, workers, records)


def share_of(groups: Iterable[Group], workers: Workers) -> Iterator[Group]:
    return islice(groups, workers.rank, None, workers.count)


def check_same_functions(grower: Grower, workers: Workers) -> None:
    """Refuse processes whose `features` or network give something else than the first one's."""
    if workers.count > 1:
        witness = workers.once(lambda: grower.witness)
        changed = witness.differences(grower.checked, grower.request) if workers.rank else []
        workers.check_agreement(lambda: {name: name in changed for name in ("network", "features")})


def solve(pilot: Pilot, grower: Grower, workers: Workers, own: list[Record]) -> Allocation:
    """Gather the pilot's records from all processes, and fit once."""
    records = sorted(workers.gather(own), key=lambda record: record[:2])
    checked = grower.checked

    def allocation() -> Allocation:
        variance, spread = pilot.evidence(records, grower.seed)
        costs = checked.segment_costs(pilot.split_steps)
        solved = Allocation.from_variance(
            variance, split_steps=pilot.split_steps.tolist(), num_steps=checked.num_steps, costs=costs.tolist()
        )
        coupled = coupled_profile(variance, costs, checked.dimension, spread, pilot.objective)
        most_cost = pilot.most_cost * checked.path_cost
        return replace(
            solved,
            profile=tuple(flattened_profile(np.array(solved.profile), costs, most_cost)),
            coupled_profile=tuple(flattened_profile(coupled, costs, most_cost)),
            settings={
                "objective": pilot.objective,
                "features": grower.request.features is not None,
                "pilot_nfe": pilot.total_cost,
                "pilot_roots": pilot.plan.roots * len(pilot.conditions),
            },
            fitted_for=checked.identity(),
        )

    return workers.once(allocation)
