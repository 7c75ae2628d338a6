"""`estimate`, for any process: rounds of orders until the goal is met."""

import time
from dataclasses import asdict, replace
from functools import partial
from itertools import count
from typing import Any, Unpack, cast

from tqdm.auto import tqdm

from ..basics.checks import describe
from ..basics.features import Features
from ..basics.keywords import lists_options, refuse_unknown
from ..process.checked import CheckedProcess
from ..process.protocol import Process, StepFamily
from ..run.identity import Settings, all_conditions
from ..run.options import Request, SampleOptions, check_generators, draw_seed
from ..run.progress import GrowingBar, MakeBar, growing_bar
from ..run.workers import Workers
from .answer import Answer
from .conclusion import conclude
from .evidence import Evidence
from .goal import EstimateOptions, Goal
from .journal import Failure, Journal
from .ladder import Ladder
from .measuring import Measurer
from .orders import Order
from .rounds import Round, next_round
from .shared_noise import SamplerFailed
from .survey import least_budget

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
    goal, checked = Goal.of(options), CheckedProcess(process)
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
    if fn is not None and not callable(fn):
        raise TypeError(f"`fn` must be a function of a batch of samples, got {describe(fn)}.")
    for_runs = {name: value for name, value in options.items() if name in SampleOptions.__annotations__}
    request = Request.of(None, cast(SampleOptions, for_runs), max_batch_size)
    check_generators(request.generator)
    ladder, workers = Ladder(checked, family, goal.exact), Workers.join(request.distributed)
    if goal.left(0) < (least := least_budget(ladder, goal.exact)):
        raise ValueError(f"The budget is too small for an error bar. The smallest that works is {least}.")
    journal = _journal(ladder, goal, request, workers)
    measurer, evidence = Measurer(ladder, fn, request, workers, journal.seed), Evidence(ladder)
    with growing_bar(make_bar, workers) as bar:
        speed = 0.0
        for number in count():
            if number == len(journal.rounds):
                planned = workers.once(partial(_planned, evidence, goal, speed))
                if not planned.orders:
                    break
                journal.rounds.append(planned.orders)
                journal.save()
                bar.expect(planned.projected)
            began, spent = time.monotonic(), evidence.spent
            _run_round(number, journal, measurer, evidence, bar)
            seconds = time.monotonic() - began
            speed = (evidence.spent - spent) / seconds if seconds > _TIMED_SECONDS else 0.0
    return conclude(evidence, goal)


def _journal(ladder: Ladder, goal: Goal, request: Request, workers: Workers) -> Journal:
    """The first process keeps it in the folder."""
    checked, settings = ladder.checked, Settings()
    if request.output_dir is not None or workers.count > 1:
        # As text, which is compared to its last digit.
        asked = {name: repr(value) for name, value in asdict(goal).items()} | {"coupling": request.coupling}
        settings = checked.fingerprint | asked | {"distributions": checked.num_conditions}
    workers.check_agreement(lambda: settings | all_conditions(checked) | {"output_dir": request.output_dir is not None})
    fresh = Journal(request.output_dir, settings, draw_seed(request.generator))
    journal = workers.once(lambda: fresh.claimed(ladder, seed_is_fixed=request.generator is not None))
    return replace(journal, path=None) if workers.rank else journal


def _planned(evidence: Evidence, goal: Goal, speed: float) -> Round:
    planned = next_round(evidence, goal)
    days = planned.at_least / speed / 86_400 if speed else 0.0
    if goal.budget is None and (planned.at_least > _HOPELESS_NFE or days > _HOPELESS_DAYS):
        wait = f", or {days:,.0f} days at this speed" * bool(speed)
        raise ValueError(
            f"`tolerance` is out of reach: it needs {planned.at_least:.0e} NFE or more{wait}. Twice the tolerance "
            "costs about a quarter as much. With a `budget`, the run goes on and returns the best that it can."
        )
    return planned


def _run_round(number: int, journal: Journal, measurer: Measurer, evidence: Evidence, bar: GrowingBar) -> None:
    orders, first = journal.rounds[number], sum(map(len, journal.rounds[:number]))
    for place, order in enumerate(orders, first):
        if evidence.ladder.has(order.samplers) and place not in journal.failures:
            _run_order(order, place, journal, measurer, evidence, bar)
        if (failure := journal.failures.get(place)) is not None:
            evidence.spent += failure.nfe
            evidence.drop(failure.sampler)
    evidence.rounds += orders[0].kind == "level"


def _run_order(
    order: Order, place: int, journal: Journal, measurer: Measurer, evidence: Evidence, bar: GrowingBar
) -> None:
    """Too few steps can make a sampler unstable. That count is then given up, and what it cost stays charged."""
    before = bar.spent
    try:
        evidence.add(order, measurer.measure(order, place, bar.spend))
    except SamplerFailed as error:
        sampler, ladder = order.samplers[error.member], evidence.ladder
        if not sampler.quick and sampler >= ladder.own:
            raise FloatingPointError(str(error)) from error
        journal.failures[place] = Failure(sampler, sum(measurer.workers.gather([bar.spent - before])))
        journal.save()
