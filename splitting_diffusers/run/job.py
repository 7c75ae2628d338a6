"""One distribution from its options to its samples: the pilot if one is needed, the fit, and the trees."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from ..allocation.planning import plan_for_budget, plan_for_leaves
from ..basics.features import apply_features
from ..basics.fingerprints import digest, sketch, trial_points
from ..pilot.design import MIN_PATHS, Pilot
from ..processes.checked import CheckedProcess
from ..samples.weighted import WeightedSamples
from ..tree.couplings import choose_coupling
from ..tree.plan import Plan
from .checkpoint import Checkpoint, Harvest
from .fitting import solve
from .memory import check_result_fits
from .options import Generators, Options, check_generators, draw_seed
from .progress import nfe_bar
from .runner import Runner
from .workers import Workers

# Beside coupled trees, the pilot's independent samples are noisy, so they get less than their share of the weight.
_COUPLED_PILOT_DISCOUNT = 1 / 8


class Job:
    """Whatever can be refused is refused by the constructor, before any work.

    Args:
        keep: Whether all the samples will be held in memory at once.
        shared_by: The number of jobs that divide the budget or the batch among them.
    """

    def __init__(
        self, checked: CheckedProcess, options: Options, generator: Generators, keep: bool, shared_by: int = 1
    ) -> None:
        check_generators(generator, options.batch_size)
        self._checked, self._options, self._keep, self._shared_by = checked, options, keep, shared_by
        self.allocation = options.allocation
        needs_pilot = options.split and options.allocation is None and options.budget is not None and checked.can_split
        self._budget = self._own_budget(needs_pilot)
        self._paths = self._budget // checked.path_cost
        self._grouping = options.grouping(checked, self._paths)
        self._coupling = self._choose_coupling()
        self._pilot = self._design_pilot() if needs_pilot else None
        self._plan = None if needs_pilot else self._make_plan()
        self._leaf_bytes = 0 if options.features is not None else checked.dimension * checked.dtype.itemsize
        self._check_memory()
        self._workers = Workers.join(options.distributed)
        self._checkpoint = None if options.output_dir is None else Checkpoint(Path(options.output_dir))
        self._workers.check_agreement(lambda: self._settings() | {"output_dir": self._checkpoint is not None})
        seed = draw_seed(generator)
        self._seed = self._workers.once(lambda: self._open(seed, generator is not None))
        # A machine with a disk of its own has a folder of its own, which may hold another run.
        self._workers.on_other_machines(lambda: self._open(self._seed, True))

    @property
    def expected_nfe(self) -> int:
        return self._budget if self._plan is None else self._plan.cost(self._checked.remaining)

    def collect(self, spend: Callable[[int], None]) -> WeightedSamples:
        """All the samples, on every process."""
        harvests: list[Harvest] = []
        for harvest in self._groups(spend):
            if not harvests:
                # Only now is the size of the user's features known.
                self._leaf_bytes = harvest.samples.values[0].nbytes
                self._check_memory()
            harvests.append(harvest)
        ordered = sorted(self._workers.gather(harvests), key=lambda harvest: (harvest.stage, harvest.number))
        return WeightedSamples.merge(harvest.samples for harvest in ordered)

    def stream(self, make_bar: Callable[..., Any] | None) -> Iterator[WeightedSamples]:
        """This process's share of the groups, as they finish."""
        with nfe_bar(make_bar, self.expected_nfe, self._options.distributed) as spend:
            for harvest in self._groups(spend):
                yield harvest.samples

    def _groups(self, spend: Callable[[int], None]) -> Iterator[Harvest]:
        runner = Runner(self._checked, self._seed, self._options.features, self._workers, spend, self._checkpoint)
        if self._pilot is not None:
            yield from self._run_pilot(runner, self._pilot)
        if self._plan is None:
            self._plan = self._make_plan()
            self._check_memory()
        if self._checkpoint is not None and self.allocation is not None and self._workers.rank == 0:
            self._checkpoint.save_allocation(self.allocation)
        yield from runner.run(self._plan)

    def _run_pilot(self, runner: Runner, pilot: Pilot) -> Iterator[Harvest]:
        records = []
        for harvest in runner.run(pilot.plan, pilot):
            records.append((harvest.number, harvest.record))
            yield harvest._replace(record=None)
        stored = None if self._checkpoint is None else self._workers.once(self._checkpoint.load_allocation)
        self.allocation = stored or solve(pilot, [(runner, records)])

    def _own_budget(self, needs_pilot: bool) -> int:
        """This job's share of the budget. For a batch, what as many whole paths would cost."""
        options, cost, jobs = self._options, self._checked.path_cost, self._shared_by
        if options.budget is None:
            if options.batch_size is None:
                raise TypeError("Give `budget` (NFE to spend) or `batch_size` (samples to make).")
            if options.batch_size % jobs:
                raise ValueError(f"`batch_size` must be a multiple of the {jobs} prompts, labels or starts.")
            return options.batch_size // jobs * cost
        least, what = jobs * cost, "one whole path"
        if needs_pilot:
            least += options.pilot_budget or jobs * MIN_PATHS * cost
            what = "a pilot and a tree (an allocation, or split=False, needs no pilot)"
        if options.budget < least:
            raise ValueError(f"The budget is too small for {what}. The smallest that works is {least}.")
        return options.budget // jobs

    def _choose_coupling(self) -> str:
        options = self._options
        unsplit = not options.split or (options.budget is None and options.allocation is None)
        if options.coupling == "auto" and unsplit:
            return "independent"
        per_group = min(self._paths / self._grouping.num_groups, self._grouping.group_size)
        return choose_coupling(options.coupling, self._checked.dimension, per_group)

    def _design_pilot(self) -> Pilot:
        # The paper's pilot grows as B^0.66. The coupled profile averages over the queries, so it needs less.
        scale, discount = (5, 1.0) if self._coupling == "independent" else (2, _COUPLED_PILOT_DISCOUNT)
        own = max(MIN_PATHS * self._checked.path_cost, math.floor(min(scale * self._budget**0.66, self._budget / 5)))
        budget = self._options.pilot_budget or own * self._shared_by
        return Pilot(self._checked, self._options.pilot, budget, self._grouping, self._shared_by, discount)

    def _make_plan(self) -> Plan:
        if self._options.budget is None:
            return plan_for_leaves(self.allocation, self._checked, self._paths, self._coupling, self._grouping)
        left = self._budget - (self._pilot.cost if self._pilot else 0)
        return plan_for_budget(self.allocation, self._checked, left, self._coupling, self._grouping)

    def _check_memory(self) -> None:
        if self._keep:
            leaves = self._paths if self._plan is None else self._plan.leaves
            check_result_fits(leaves * self._shared_by, self._leaf_bytes)

    def _open(self, seed: int, seed_was_given: bool) -> int:
        return seed if self._checkpoint is None else self._checkpoint.open(self._settings(), seed, seed_was_given)

    def _settings(self) -> dict[str, Any]:
        """Everything that decides the result."""
        options, checked, given, pilot = self._options, self._checked, self._options.allocation, self._pilot
        features = allocation = None
        if options.features is not None:
            points = trial_points(checked.shape).to(checked.dtype).to(checked.device)
            features = sketch(apply_features(options.features, points))
        if given is not None:
            table = None if given.variance is None else digest(given.variance.tobytes())
            allocation = digest([given.num_steps, given.split_steps, given.profile, given.coupled_profile, table])
        return checked.fingerprint() | {
            "budget": options.budget,
            "batch_size": options.batch_size,
            "distributions": self._shared_by,
            "coupling": self._coupling,
            "num_groups": self._grouping.num_groups,
            "group_size": self._grouping.group_size,
            "allocation": allocation,
            **(pilot.fingerprint() if pilot else {"pilot": None, "splits": None}),
            "features": features,
        }
