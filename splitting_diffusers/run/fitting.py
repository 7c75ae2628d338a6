"""Running a pilot and turning it into an allocation."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace

import numpy as np
from torch import Tensor

from ..allocation.allocation import Allocation
from ..allocation.coupled import coupled_profile
from ..pilot.design import Pilot
from ..processes.checked import CheckedProcess
from .options import Generators, Options, check_generators, draw_seed
from .runner import Runner
from .workers import Workers

Records = list[tuple[int, Tensor | None]]


def fit_allocation(
    processes: Sequence[CheckedProcess], options: Options, generator: Generators, spend: Callable[[int], None]
) -> Allocation:
    """One allocation for all `processes`, which differ only in their conditioning and share the pilot budget."""
    first = processes[0]
    if options.pilot_budget is None:
        raise TypeError("`pilot_budget` is required: the NFE to spend on the pilot.")
    check_generators(generator)
    if not first.can_split:
        flat = Allocation.from_variance([[0.0]], split_steps=(), num_steps=first.num_steps)
        return replace(flat, fitted_for=first.identity())
    grouping = options.grouping(first, options.pilot_budget // first.path_cost)
    pilot = Pilot(first, options.pilot, options.pilot_budget, grouping, shared_by=len(processes))
    workers = Workers.join(options.distributed)
    workers.check_agreement(lambda: first.fingerprint() | pilot.fingerprint() | {"distributions": len(processes)})
    runs = []
    for checked in processes:
        seed = draw_seed(generator)
        runner = Runner(checked, workers.gather([seed])[0], options.features, workers, spend)
        runs.append((runner, [(harvest.number, harvest.record) for harvest in runner.run(pilot.plan, pilot)]))
    return solve(pilot, runs)


def solve(pilot: Pilot, runs: Iterable[tuple[Runner, Records]]) -> Allocation:
    """Gather the pilot's records from all processes, and fit once."""
    gathered = [(runner, sorted(runner.workers.gather(own), key=lambda pair: pair[0])) for runner, own in runs]
    first = gathered[0][0]

    def allocation() -> Allocation:
        found = [
            pilot.evidence([record for _, record in records if record is not None], runner.seed)
            for runner, records in gathered
        ]
        variance, spread = np.concatenate([e.variance for e in found]), np.sum([e.spread for e in found], axis=0)
        checked, costs = first.checked, first.checked.segment_costs(pilot.split_steps)
        solved = Allocation.from_variance(
            variance, split_steps=pilot.split_steps.tolist(), num_steps=checked.num_steps, costs=costs.tolist()
        )
        return replace(
            solved,
            coupled_profile=tuple(
                coupled_profile(variance, costs, checked.dimension, spread, pilot.settings.objective)
            ),
            settings={
                "objective": pilot.settings.objective,
                "features": first.features is not None,
                "pilot_nfe": pilot.cost * len(gathered),
                "pilot_roots": pilot.plan.roots * len(gathered),
            },
            fitted_for=checked.identity(),
        )

    return first.workers.once(allocation)
