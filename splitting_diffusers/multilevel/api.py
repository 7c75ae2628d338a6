"""`estimate`, for any process: rounds of batches until the goal is met."""

import time
from functools import partial
from itertools import count
from typing import Any, Unpack, cast

from tqdm.auto import tqdm

from ..basics.checks import describe
from ..basics.features import Features
from ..basics.keywords import lists_options, refuse_unknown
from ..process.checked import CheckedProcess
from ..process.protocol import Process, StepFamily
from ..process.purity import check_purity
from ..run.api import admit
from ..run.options import Request, SampleOptions, check_generators
from ..run.workers import GrowingBar, MakeBar, Workers, growing_bar
from .answer import Answer, conclude
from .batches import BatchLog, BatchRunner, Failure
from .goal import EstimateOptions, Goal
from .levels import Batch, Hierarchy, Measurements
from .planner import NextBatches, least_budget, next_round
from .shared_noise import SamplerFailed

# Without a budget, a tolerance is refused if it needs more NFE or more days than these.
_HOPELESS_NFE, _HOPELESS_DAYS = 1e12, 2.0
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
    goal, checked = Goal.of(options), admit(process, options, wants_splits=False)
    check_purity(checked, splits=True)
    disable = not options["progress"] if "progress" in options else None
    return run_estimate(checked, checked.step_family(), fn, goal, options, partial(tqdm, disable=disable))


def run_estimate(
    checked: CheckedProcess,
    family: StepFamily | None,
    fn: Features | None,
    goal: Goal,
    options: EstimateOptions,
    make_bar: MakeBar,
    max_batch_size: int | None = None,
) -> Answer:
    """Plan and run rounds of batches until the planner asks for no more."""
    if fn is not None and not callable(fn):
        raise TypeError(f"`fn` must be a function of a batch of samples, got {describe(fn)}.")
    for_runs = {name: value for name, value in options.items() if name in SampleOptions.__annotations__}
    request = Request.of(None, cast(SampleOptions, for_runs), max_batch_size)
    check_generators(request.generator)
    hierarchy = Hierarchy(checked, family, goal.exact)
    workers = Workers.join(request.distributed)
    if goal.left(0) < (least := least_budget(hierarchy, goal.exact)):
        raise ValueError(f"The budget is too small for an error bar. The smallest that works is {least}.")
    log = BatchLog.open(hierarchy, goal, request, workers)
    runner = BatchRunner(hierarchy, fn, request, workers, log.seed)
    measured = Measurements(hierarchy)
    with growing_bar(make_bar, workers) as bar:
        speed = 0.0
        for number in count():
            if number == len(log.rounds):
                planned = workers.once(partial(_planned, measured, goal, speed))
                if not planned.batches:
                    break
                log.rounds.append(planned.batches)
                log.save()
                bar.expect(planned.projected)
            began, spent = time.monotonic(), measured.spent
            _run_round(number, log, runner, measured, bar)
            seconds = time.monotonic() - began
            speed = (measured.spent - spent) / seconds if seconds > _TIMED_SECONDS else 0.0
    answer = conclude(measured, goal)
    answer.explanation, answer.check_nfe = checked.explained(answer.explanation), checked.check_nfe
    return answer


def _planned(measured: Measurements, goal: Goal, speed: float) -> NextBatches:
    planned = next_round(measured, goal)
    days = planned.at_least / speed / 86_400 if speed else 0.0
    if goal.budget is None and (planned.at_least > _HOPELESS_NFE or days > _HOPELESS_DAYS):
        wait = f", or {days:,.0f} days at this speed" if speed else ""
        raise ValueError(
            f"`tolerance` is out of reach: it needs {planned.at_least:.0e} NFE or more{wait}. Twice the tolerance "
            "costs about a quarter as much. With a `budget`, the run goes on and returns the best that it can."
        )
    return planned


def _run_round(number: int, log: BatchLog, runner: BatchRunner, measured: Measurements, bar: GrowingBar) -> None:
    batches, first = log.rounds[number], sum(map(len, log.rounds[:number]))
    for place, batch in enumerate(batches, first):
        if measured.hierarchy.has(batch.samplers) and place not in log.failures:
            _run_batch(batch, place, log, runner, measured, bar)
        if (failure := log.failures.get(place)) is not None:
            measured.spent += failure.nfe
            measured.drop(failure.sampler)
    if batches[0].kind == "level":
        measured.rounds += 1


def _run_batch(
    batch: Batch, place: int, log: BatchLog, runner: BatchRunner, measured: Measurements, bar: GrowingBar
) -> None:
    """Too few steps can make a sampler unstable. That count is then given up, and what it cost stays charged."""
    before = bar.spent
    try:
        measured.add(batch, runner.measure(batch, place, bar.spend))
    except SamplerFailed as error:
        sampler, hierarchy = batch.samplers[error.member], measured.hierarchy
        if not sampler.quick and sampler >= hierarchy.own:
            raise FloatingPointError(str(error)) from error
        log.failures[place] = Failure(sampler, sum(runner.workers.gather([bar.spent - before])))
        log.save()
