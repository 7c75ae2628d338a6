"""`estimate`, for any process: rounds of batches until the stopping rule is met."""

import time
from dataclasses import replace
from functools import partial
from itertools import count
from typing import Any, NamedTuple, Unpack, cast

import numpy as np
from tqdm.auto import tqdm

from ..basics.checks import describe, warn
from ..basics.features import Features
from ..basics.keywords import lists_options, refuse_unknown
from ..particles.strategy import choose_coupling
from ..process.checked import CheckedProcess
from ..process.protocol import Needs, Process, StepFamily
from ..process.purity import check_purity
from ..run.api import admit
from ..run.options import Request, SampleOptions, check_generators
from ..run.workers import GrowingBar, MakeBar, Workers, growing_bar
from . import planner
from .answer import Answer, Finished, conclude
from .assessment import Assessment, Measurements, assess, drop_blown_up
from .batches import BatchLog, BatchRunner, Failure
from .legacy import old_pilot
from .levels import Batch, Hierarchy
from .shared_noise import SamplerFailed
from .statistics import Mean, Quantile
from .stopping import EstimateOptions, Goal
from .tuning import TUNING

# A round must last this many seconds to tell the speed.
_TIMED_SECONDS = 5.0


@lists_options
def estimate(process: Process[Any], fn: Features | None = None, **options: Unpack[EstimateOptions]) -> Answer:
    """The mean of `fn` over the samples of `process`, to a `tolerance` or for a `budget`, with the steps chosen too.

    The target is the law of the sampler as it was set up or, for an `SDE`, the law in continuous time.

    Args:
        fn: Maps a batch of samples to a tensor with one row for each. Default: the samples themselves.
    """
    refuse_unknown(options, EstimateOptions.__annotations__)
    goal = Goal.of(options)
    is_focused = options.get("focus") is not None
    needs = Needs(goal.budget, previews=is_focused, is_focused=is_focused)
    checked = admit(process, options, wants_splits=False, needs=needs)
    check_purity(checked, splits=True)
    return run_estimate(checked, checked.step_family(), fn, goal, options, partial(tqdm, disable=None))


def run_estimate(
    checked: CheckedProcess,
    family: StepFamily | None,
    fn: Features | None,
    goal: Goal,
    options: EstimateOptions,
    make_bar: MakeBar,
    max_batch_size: int | None = None,
) -> Answer:
    """Check everything that can be checked, and then run rounds until no more are needed."""
    if fn is not None and not callable(fn):
        raise TypeError(f"`fn` must be a function of a batch of samples, got {describe(fn)}.")
    for_runs = {name: value for name, value in options.items() if name in SampleOptions.__annotations__}
    request = Request.of(None, cast(SampleOptions, for_runs), max_batch_size)
    check_generators(request.generator)
    choose_coupling(checked, request, "balanced")
    hierarchy = Hierarchy(checked, family, goal.exact, only_own=request.focus is not None)
    if goal.left(0) < (least := checked.setup_nfe + planner.least_budget(hierarchy, goal, checked.num_conditions)):
        raise ValueError(f"The budget is too small for an error bar. The smallest that works is {least}.")
    if goal.budget is not None:
        goal = replace(goal, budget=goal.budget - checked.setup_nfe)
    if "progress" in options:
        make_bar = partial(tqdm, disable=not options["progress"])
    workers = Workers.join(request.distributed)
    with growing_bar(make_bar, workers) as bar:
        answer, trouble = _Estimation(hierarchy, fn, goal, request, workers, bar).run()
    answer.explanation = checked.explained(answer.explanation)
    answer.check_nfe = checked.check_nfe
    if trouble:
        warn(trouble)
    return answer


class _Decision(NamedTuple):
    """The next round's batches, or none to end the run, and the cost that the whole run is expected to have."""

    batches: list[Batch]
    projected: float = 0.0


class _Estimation:
    """Every process runs the batches, and the first alone decides on them."""

    def __init__(
        self, hierarchy: Hierarchy, fn: Features | None, goal: Goal, request: Request, workers: Workers, bar: GrowingBar
    ) -> None:
        self._goal, self._request, self._workers, self._bar = goal, request, workers, bar
        statistic = Mean() if goal.quantile is None else Quantile(goal.quantile)
        self._log = BatchLog.open(hierarchy, goal, request, workers)
        self._runner = BatchRunner(hierarchy, fn, statistic, request, workers, self._log.seed)
        conditions = tuple(range(hierarchy.checked.num_conditions))
        self._measured = Measurements(hierarchy, statistic, conditions, is_focused=request.focus is not None)
        self._finished: list[Finished] = []
        self._speed = 0.0
        self._assessment: Assessment | None = None

    def run(self) -> tuple[Answer, str]:
        log = self._log
        for number in count():
            if number == len(log.rounds):
                decision = self._workers.once(self._decide)
                if not decision.batches:
                    break
                has_allocation = self._request.allocation is not None
                log.rounds.append([batch._replace(allocated=has_allocation) for batch in decision.batches])
                log.save()
                self._bar.expect(decision.projected)
            self._run_round(number)
        return self._workers.once(self._conclude)

    def _decide(self) -> _Decision:
        measured, goal = self._measured, self._goal
        if batches := planner.pilot(measured, goal, goal.left(0) if goal.tolerance is None else 0):
            return _Decision(batches, goal.budget or measured.spent + sum(batch.nfe for batch in batches))
        now = self._assess()
        if now.is_stalled and (batches := planner.pursuit(measured, goal)):
            return _Decision(batches, goal.budget or measured.spent + batches[0].nfe)
        is_met = goal.is_met(now.solution.value, now.solution.half_width(), now.scatter)
        self._refuse_a_zero(now, is_met)
        if is_met.all():
            return _Decision([])
        if done := [c for c, own in zip(measured.conditions, is_met, strict=True) if own.all()]:
            self._retire(done, now)
            now = self._assess()
        goal.refuse_if_hopeless(
            now.solution.value, now.solution.deviation, measured.cost(now.combination.main), self._speed
        )
        batches, needed = planner.next_round(measured, goal, now)
        return _Decision(batches, min(goal.left(0), measured.spent + max(needed, sum(batch.nfe for batch in batches))))

    def _assess(self) -> Assessment:
        if not any(len(level) == 1 for level in self._measured.usable()):
            raise FloatingPointError("The budget went to step counts that failed. Give a larger `budget`.")
        self._assessment = self._assessment or assess(self._measured, self._goal)
        return self._assessment

    def _retire(self, conditions: list[int], now: Assessment) -> None:
        measured = self._measured
        rows = [row for row, condition in enumerate(measured.conditions) if condition in conditions]
        self._finished.append(Finished(conditions, rows, now))
        measured.conditions = tuple(condition for condition in measured.conditions if condition not in conditions)
        self._assessment = None

    def _refuse_a_zero(self, now: Assessment, is_met: np.ndarray) -> None:
        goal, paths = self._goal, now.scatter.paths
        is_unsigned = ~is_met & (now.solution.half_width() >= np.abs(now.solution.value))
        if goal.relative and goal.budget is None and paths >= TUNING.patience / 2 and is_unsigned.any():
            row, column = np.argwhere(is_unsigned)[0]
            place = [self._measured.conditions[row]] if self._measured.hierarchy.checked.gives_list else []
            place += [int(index) for index in np.unravel_index(column, self._runner.shape)]
            raise ValueError(
                f"After {paths:,.0f} paths the value{f' at {place}' if place else ''} cannot be told from zero, so no "
                "relative `tolerance` is in reach. Use an absolute one, give a `budget`, or aim at a rare event with "
                "focus=Tail(...)."
            )

    def _conclude(self) -> tuple[Answer, str]:
        measured, runner = self._measured, self._runner
        checked = measured.hierarchy.checked
        last = Finished(list(measured.conditions), list(range(len(measured.conditions))), self._assess())
        shape = (checked.num_conditions, *runner.shape) if checked.gives_list else runner.shape
        troubles = [each.text for each in runner.diagnoses.values() if each is not None and each.is_trouble][:1]
        return conclude(measured, self._goal, [*self._finished, last], shape, troubles)

    def _run_round(self, number: int) -> None:
        measured, log = self._measured, self._log
        batches = log.rounds[number]
        active = batches[0].conditions or measured.conditions
        if done := [condition for condition in measured.conditions if condition not in active]:
            self._retire(done, self._assess())
        began, spent = time.monotonic(), measured.spent
        for place, batch in enumerate(batches, sum(map(len, log.rounds[:number]))):
            if measured.hierarchy.has(batch.samplers) and place not in log.failures:
                self._run_batch(batch, place)
            if (failure := log.failures.get(place)) is not None:
                measured.spent += failure.nfe
                measured.hierarchy.drop(failure.sampler, failure.reason)
        seconds = time.monotonic() - began
        self._speed = (measured.spent - spent) / seconds if seconds > _TIMED_SECONDS else 0.0
        measured.is_boolean = self._runner.is_boolean and self._goal.quantile is None
        diagnoses = self._runner.diagnoses.items()
        measured.doubted = frozenset(condition for condition, each in diagnoses if each and each.is_trouble)
        measured.is_deterministic = self._runner.samples_differ is False
        drop_blown_up(measured)
        self._assessment = None

    def _run_batch(self, batch: Batch, place: int) -> None:
        """A sampler that the user did not choose may fail. It is then given up, and what it cost stays charged."""
        measured, before = self._measured, self._bar.spent
        try:
            if batch.groups:
                results = self._runner.measure(batch, place, self._bar.spend)
                nfe = results[batch.samplers].nfe
            else:
                assert self._request.output_dir is not None
                folder = self._request.output_dir / f"batch-{place:04d}"
                results, nfe = self._workers.once(partial(old_pilot, self._runner, batch, place, folder))
        except SamplerFailed as failed:
            sampler = batch.samplers[failed.member]
            if not sampler.second_order and sampler >= measured.hierarchy.own:
                raise failed.original() from None
            cost = sum(self._workers.gather([self._bar.spent - before]))
            self._log.failures[place] = Failure(sampler, cost, str(failed))
            self._log.save()
            return
        measured.spent += nfe
        for level, result in results.items():
            measured.results.setdefault(level, []).append(result)
