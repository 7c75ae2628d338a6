"""The commands and their help. Each imports its work only when it runs."""

import json as json_module
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from cyclopts import App, CycloptsError

from .. import __version__
from .arguments import Budget, Coupling, Flag, ModelOptions, Objective, OptionalBudget, Report, flags_of, one_line

app = App(
    name="splitting-diffusers",
    help="Learn the distribution of a diffusion model's output with less compute.",
    version=__version__,
    help_format="plaintext",
)

_DEFAULTS = ModelOptions()


@app.command
def demo(*, output: Path = Path("demo_output"), budget: Budget = 30_000, seed: int = 0, json: Flag = False) -> None:
    """Ask the bundled model of digits for an ensemble, a number to a tolerance and a rare event.

    Args:
        output: The folder for the allocation and the pictures.
        budget: The most NFE for each run.
        seed: The random seed.
        json: Print the result as JSON.
    """
    from .demo import run_demo

    _show(run_demo(output, budget, seed), json)


@app.command
def fit(
    model: str,
    /,
    *,
    output: Path,
    pilot_budget: OptionalBudget = None,
    objective: Objective = "ks",
    json: Flag = False,
    options: ModelOptions = _DEFAULTS,
) -> None:
    """Learn where to split a model's paths, and save the allocation.

    Args:
        model: A Hub id, a folder, or "demo" for the bundled model.
        output: The allocation goes into OUTPUT/allocation. Give the model's folder to keep it with the model.
        pilot_budget: NFE to spend, as 20000, 20_000, 20k or 2e4. Default: the cost of 100 paths.
        objective: The error to aim at.
        json: Print the result as JSON.
    """
    from .allocations import run_fit

    _show(run_fit(model, output, pilot_budget, objective, options), json)


@app.command
def sample(
    model: str,
    /,
    *,
    budget: Budget,
    output: Path,
    allocation: str | None = None,
    coupling: Coupling = "auto",
    split: bool = True,
    json: Flag = False,
    options: ModelOptions = _DEFAULTS,
) -> None:
    """Write weighted samples and a summary. The same command resumes an interrupted run.

    Args:
        model: A Hub id, a folder, or "demo" for the bundled model.
        budget: NFE to spend, as 50000, 50_000, 50k or 5e4.
        output: The folder for the samples, weights.csv, summary.json and the run's shards.
        allocation: A folder or Hub id. Default: the model's own, else it is learned inside the budget.
        coupling: How particles share their noise.
        split: With --no-split, whole paths only.
        json: Print the summary as JSON.
    """
    from .sampling import run_sample

    _show(run_sample(model, budget, output, allocation, coupling, split, options), json)


@app.command
def estimate(
    model: str,
    /,
    *,
    tolerance: float | None = None,
    budget: OptionalBudget = None,
    of: str = "mean",
    quantile: float | None = None,
    relative: Flag = False,
    exact: Flag = False,
    allocation: str | None = None,
    output: Path | None = None,
    json: Flag = False,
    options: ModelOptions = _DEFAULTS,
) -> None:
    """Find a mean or a quantile to a stated accuracy, with as few steps as are safe for it.

    Args:
        model: A Hub id, a folder, or "demo" for the bundled model.
        tolerance: Stop once the 95% interval reaches no further than this from the value, in every coordinate.
        budget: The most NFE to spend, as 50000, 50_000, 50k or 5e4. Give this, a tolerance, or both.
        of: "mean" (of all of a sample's values), "sample" (each value), "digits" (the bundled classifier's shares),
            or your function of a batch of samples, as FILE.py:NAME or MODULE:NAME.
        quantile: Estimate this quantile of each value, instead of its mean.
        relative: The tolerance is a share of the value.
        exact: Correct all the way up to the model's own steps, so that the answer is unbiased.
        allocation: A folder or Hub id with an allocation. Default: the model's own, if it has one.
        output: A folder for answer.json, steps.png and the run's shards. The same command resumes from it.
        json: Print the answer as JSON.
    """
    from .estimating import run_estimate

    asked = {"tolerance": tolerance, "budget": budget, "relative": relative, "exact": exact, "quantile": quantile}
    _show(run_estimate(model, of, asked, allocation, output, options), json)


@app.command
def inspect(source: str, /, *, plot: Path | None = None, json: Flag = False) -> None:
    """Show an allocation's split factors, predicted gain and settings.

    Args:
        source: A folder or Hub id with an allocation, alone or beside a model.
        plot: Also draw the profile into this image file.
        json: Print the allocation as JSON.
    """
    from .allocations import run_inspect

    _show(run_inspect(source, plot), json)


@app.command
def compare(
    model: str,
    /,
    *,
    budget: OptionalBudget = None,
    runs: int = 8,
    pilot_budget: OptionalBudget = None,
    allocation: str | None = None,
    json: Flag = False,
    options: ModelOptions = _DEFAULTS,
) -> None:
    """Is it worth it on my model? Measure the gain over independent sampling, and when the pilot pays back.

    Args:
        model: A Hub id, a folder, or "demo" for the bundled model.
        budget: NFE for each run. Default: the cost of 32 paths.
        runs: Independent runs, whose spread gives the error.
        pilot_budget: NFE for a fit before the runs, unless there is an allocation already. Default: no fit.
        allocation: A folder or Hub id. Default: the model's own, if it has one.
        json: Print the result as JSON.
    """
    from .comparison import run_compare

    _show(run_compare(model, budget, runs, pilot_budget, allocation, options), json)


def _show(report: Report | None, as_json: bool) -> None:
    if report is not None:
        print(json_module.dumps(report.data, indent=2, allow_nan=False) if as_json else report.text)


def main(argv: Sequence[str] | None = None) -> int:
    flags: dict[str, str] = {}

    def complain(kind: str, message: object) -> None:
        print(f"{kind}: {one_line(message, flags)}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_, **__: complain("warning", message)
        try:
            command, bound, _ = app.parse_args(argv, exit_on_error=False, print_error=False)
            flags = flags_of(command)
            command(*bound.args, **bound.kwargs)
        except (CycloptsError, ValueError, TypeError, OSError, ImportError, FloatingPointError, MemoryError) as error:
            complain("error", error)
            return 2
        except KeyboardInterrupt:
            complain("interrupted", "finished groups in the output folder are kept, and the same command resumes.")
            return 130
    return 0
