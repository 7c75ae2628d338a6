"""`fit`, `sample` and `stream`, for any process. Each picks a strategy, and hands it to the runner."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, Unpack, overload

from tqdm.auto import tqdm

from ..basics.keywords import lists_options, refuse_unknown
from ..particles.couplings import RANKED
from ..particles.strategy import Strategy
from ..process.checked import CheckedProcess
from ..process.protocol import ConditionalProcess, Needs, Process
from ..process.purity import check_purity
from ..rare.ensemble import choose_ensemble
from ..samples.weighted import WeightedSamples
from ..splitting.allocation import Allocation
from ..splitting.trees import asks_for_full_pilot, choose_trees, pilot_alone
from .options import FitOptions, Request, SampleOptions, check_generators, warn_if_ignored
from .runner import Run
from .store import resumed_settings
from .workers import MakeBar, nfe_bar


@lists_options
def fit(process: Process[Any], pilot_budget: int, **options: Unpack[FitOptions]) -> Allocation:
    """Spend at most `pilot_budget` on pilot paths, and learn from them where to split."""
    refuse_unknown(options, FitOptions.__annotations__)
    request = Request.of(None, {**options, "pilot_budget": pilot_budget})
    needs = Needs(request.pilot_budget, ranks=False, previews=_regresses(request))
    checked = admit(process, options, wants_splits=True, needs=needs)
    check_purity(checked, splits=True)
    return fit_allocation(checked, request, _bar(options))


# Whether such a process gives a list depends on its conditions, which its type does not tell.
@overload
def sample(process: ConditionalProcess, budget: int | None = None, **options: Unpack[SampleOptions]) -> Any: ...


@overload
def sample(process: Process[Any], budget: int | None = None, **options: Unpack[SampleOptions]) -> WeightedSamples: ...


@lists_options
def sample(process: Any, budget: int | None = None, **options: Unpack[SampleOptions]) -> Any:
    """Draw `WeightedSamples` of `process` for at most `budget`.

    A process with conditions gives `Ensembles`, a list with the samples of each. They share the budget equally.
    """
    return _start(process, budget, options, keep=True).collect(_bar(options))


@lists_options
def stream(
    process: Process[Any], budget: int | None = None, **options: Unpack[SampleOptions]
) -> Iterator[WeightedSamples]:
    """`sample` in flat memory: one finished group at a time or, with conditions, one finished condition at a time.

    `WeightedSamples.merge` joins the groups, or `group.map(fn)` of each, with their right weights. Each process of a
    launch yields its own share.
    """
    return _start(process, budget, options, keep=False).stream(_bar(options))


def _start(process: Process[Any], budget: int | None, options: SampleOptions, keep: bool) -> Run:
    warn_if_ignored(options)
    request = Request.of(budget, options)
    may_split = request.split and (budget is not None or request.allocation is not None)
    checked = admit(
        process, options, wants_splits=may_split and request.focus is None, needs=_needs(request, may_split)
    )
    strategy = _strategy(checked, request)
    check_purity(checked, may_split)
    return Run(checked, request, strategy, keep)


def _needs(request: Request, may_split: bool) -> Needs:
    is_focused = request.focus is not None
    ranks = request.coupling in RANKED or (request.coupling == "auto" and may_split)
    previews = is_focused or (asks_for_full_pilot(request) and _regresses(request))
    return Needs(request.budget, may_split, ranks, previews, is_focused)


def _regresses(request: Request) -> bool:
    """Whether a full pilot would regress on previews."""
    return request.pilot is None or request.pilot.objective == "ks"


def admit(
    process: Process[Any], options: Mapping[str, Any], wants_splits: bool, needs: Needs | None = None
) -> CheckedProcess:
    """A user's process, for a call with these `options`. It is for `check_purity` to run it."""
    return CheckedProcess.prepared(process, needs or Needs()).for_call(wants_splits, resumed_settings(options))


def start_run(checked: CheckedProcess, request: Request, keep: bool) -> Run:
    """The run for a call, before any work. `keep` says whether all its samples will be held in memory at once."""
    return Run(checked, request, _strategy(checked, request), keep)


def _strategy(checked: CheckedProcess, request: Request) -> Strategy:
    return choose_trees(checked, request) if request.focus is None else choose_ensemble(checked, request, request.focus)


def fit_allocation(checked: CheckedProcess, request: Request, make_bar: MakeBar | None) -> Allocation:
    """One allocation for all the conditions of the process."""
    if request.pilot_budget is None:
        raise TypeError("`pilot_budget` is required: the NFE to spend on the pilot.")
    if not checked.can_split:
        check_generators(request.generator)
        flat = Allocation.from_variance([[0.0]], split_steps=(), num_steps=checked.num_steps)
        return replace(flat, fitted_for=checked.identity())
    trees = pilot_alone(checked, request, request.pilot_budget)
    run = Run(checked, request, trees, keep=False)
    with nfe_bar(make_bar, request.pilot_budget, run.workers) as spend:
        for _ in run.groups(spend):
            pass
    assert trees.allocation is not None
    return trees.allocation


def _bar(options: FitOptions) -> MakeBar | None:
    return tqdm if options.get("progress") else None
