"""`fit`, `sample` and `stream`, for any process."""

from collections.abc import Iterator
from typing import Any, Unpack, overload

from tqdm.auto import tqdm

from ..basics.keywords import lists_options, refuse_unknown
from ..process.checked import CheckedProcess
from ..process.protocol import ConditionalProcess, Process
from ..samples.weighted import WeightedSamples
from ..splitting.allocation import Allocation
from .fitting import fit_allocation
from .focused import start_run
from .options import FitOptions, Request, SampleOptions
from .progress import MakeBar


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
    return start_run(CheckedProcess(process), Request.of(budget, options), keep=True).collect(_bar(options))


@lists_options
def stream(
    process: Process[Any], budget: int | None = None, **options: Unpack[SampleOptions]
) -> Iterator[WeightedSamples]:
    """`sample` in flat memory: one finished group at a time or, with conditions, one finished condition at a time.

    `WeightedSamples.merge` joins the groups, or `group.map(fn)` of each, with their right weights. Each process of a
    launch yields its own share.
    """
    return start_run(CheckedProcess(process), Request.of(budget, options), keep=False).stream(_bar(options))


def _bar(options: FitOptions) -> MakeBar | None:
    return tqdm if options.get("progress") else None
