"""`fit`, `sample` and `stream`, for any process. Each picks a strategy, and hands it to the runner."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Unpack, overload

from tqdm.auto import tqdm

from ..basics.keywords import lists_options, refuse_unknown
from ..process.checked import CheckedProcess
from ..process.protocol import ConditionalProcess, Process
from ..rare.ensemble import choose_ensemble
from ..samples.weighted import WeightedSamples
from ..splitting.allocation import Allocation
from ..splitting.trees import choose_trees, pilot_alone
from .options import FitOptions, Request, SampleOptions, check_generators, warn_if_ignored
from .runner import Run
from .workers import MakeBar, nfe_bar


@lists_options
def fit(process: Process[Any], pilot_budget: int, **options: Unpack[FitOptions]) -> Allocation:
    """Spend at most `pilot_budget` on pilot paths, and learn from them where to split."""
    refuse_unknown(options, FitOptions.__annotations__)
    request = Request.of(None, {**options, "pilot_budget": pilot_budget})
    return fit_allocation(CheckedProcess(process), request, _bar(options))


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
    warn_if_ignored(options)
    return start_run(CheckedProcess(process), Request.of(budget, options), keep=True).collect(_bar(options))


@lists_options
def stream(
    process: Process[Any], budget: int | None = None, **options: Unpack[SampleOptions]
) -> Iterator[WeightedSamples]:
    """`sample` in flat memory: one finished group at a time or, with conditions, one finished condition at a time.

    `WeightedSamples.merge` joins the groups, or `group.map(fn)` of each, with their right weights. Each process of a
    launch yields its own share.
    """
    warn_if_ignored(options)
    return start_run(CheckedProcess(process), Request.of(budget, options), keep=False).stream(_bar(options))


def start_run(checked: CheckedProcess, request: Request, keep: bool) -> Run:
    """The run for a call, before any work. `keep` says whether all its samples will be held in memory at once."""
    if request.focus is None:
        return Run(checked, request, choose_trees(checked, request), keep)
    return Run(checked, request, choose_ensemble(checked, request, request.focus), keep)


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
