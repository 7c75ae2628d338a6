"""What `estimate` is worth on the total error, and whether its intervals hold. Everything is charged.

    python -m benchmarks.accuracy coverage laws heston ddim ddpm report

Each part resumes. `report` writes the tables of docs/accuracy.md.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from splitting_diffusers import Process, estimate, sample

from .accuracy_digits import DIGITS, STATISTICS
from .cases import CASES
from .closed_forms import Question, heston_call, questions
from .edm import EDM
from .giles import giles_call
from .models import true_points
from .report import ROOT, plain, replace_section, table
from .results import Block, Interval, Store, mean, ratio

COVERAGE_RUNS, LAW_RUNS, HESTON_RUNS = 60, 60, 20
LAW_BUDGET, GRID = 100_000, 16
# EDM's steps are finite, so its target is the sampler at 16 times the paper's.
LAWS: dict[str, Process] = {"langevin": CASES["langevin"].process, "edm": EDM(640)}
PLAIN_STEPS = {"langevin": (130, 65, 195, 260), "edm": (40, 20, 60, 80)}
TOLERANCES = (4e-3, 2e-3, 1e-3)


def _answer(question: Question, generator: torch.Generator) -> Block:
    answer = estimate(question.process, question.fn, tolerance=question.tolerance, generator=generator, progress=False)
    error, half = answer.value.numpy() - question.truth, (answer.interval()[1] - answer.value).numpy()
    worst = float(np.abs(error).max())
    return {
        "met": worst <= question.tolerance,
        "covered": np.mean(abs(error) <= half),
        "error": worst,
        "nfe": answer.nfe,
    }


def run_coverage(store: Store) -> None:
    for name, question in questions().items():
        store.fill(f"coverage/{name}", COVERAGE_RUNS, partial(_answer, question))


def run_laws(store: Store) -> None:
    for name, process in LAWS.items():
        points = true_points(name).double()
        edges = points.quantile(torch.arange(1, GRID + 1).double() / GRID, dim=0)
        edges[-1] = torch.inf

        def below(x: Tensor, edges: Tensor = edges) -> Tensor:
            return (x[:, 0, None, None] <= edges[:, 0, None]) & (x[:, 1, None, None] <= edges[:, 1])

        truth = sum(below(part).sum(0) for part in points.split(10_000)) / len(points)
        methods: dict[str, Callable[..., Tensor]] = {"estimate": partial(_estimated, process, below)}
        methods |= {str(n): partial(_sampled, process.with_num_steps(n), below) for n in PLAIN_STEPS[name]}
        for cell, method in methods.items():
            runs = LAW_RUNS if cell == "estimate" else 5 * LAW_RUNS
            store.fill(f"{name}/{cell}", runs, lambda g, m=method, t=truth: {"ks": float((m(g) - t).abs().max())})


def _estimated(process: Process, fn: Callable[[Tensor], Tensor], generator: torch.Generator) -> Tensor:
    return estimate(process, fn, budget=LAW_BUDGET, generator=generator, progress=False).value


def _sampled(process: Process, fn: Callable[[Tensor], Tensor], generator: torch.Generator) -> Tensor:
    return fn(sample(process, LAW_BUDGET, split=False, generator=generator).values).double().mean(0)


def run_heston(store: Store) -> None:
    def theirs(tolerance: float, generator: torch.Generator) -> Block:
        # A 95% interval of ± tolerance goes with a root mean squared error of tolerance / 1.96.
        value, nfe = giles_call(tolerance / 1.96, np.random.default_rng(generator.initial_seed()))
        return {"error": abs(value - heston_call()), "nfe": nfe}

    for tolerance in TOLERANCES:
        call = Question(
            "", CASES["heston"].process, lambda x: (x[:, 0].exp() - 1).clamp(min=0), heston_call(), tolerance
        )
        store.fill(f"heston/{tolerance}/estimate", HESTON_RUNS, partial(_answer, call))
        store.fill(f"heston/{tolerance}/giles", 10 * HESTON_RUNS, partial(theirs, tolerance))


def run_digits(name: str, store: Store) -> None:
    for statistic in STATISTICS:
        store.cells[f"{name}/{statistic}"] = [DIGITS[name].worth(statistic)]
        store.save()


def with_range(figures: list[float]) -> str:
    value, low, high = (f"{each:.1f}" if each < 10 else f"{each:.0f}" for each in figures)
    return f"{value} ({low} to {high})"


def write_tables(store: Store) -> None:
    page, rows = ROOT / "docs" / "accuracy.md", []
    for name, digits in DIGITS.items():
        for statistic, title in STATISTICS.items():
            (block,) = store.cells[f"{name}/{statistic}"]
            worths = with_range(block["own"]), f"{with_range(block['best'])}, at {block['steps']} steps"
            rows.append([digits.title, title, *worths, f"{block['covered']:.0%}"])
    header = ["Sampler and budget", "Statistic", "Against its own steps", "Against the best count", "Covered"]
    replace_section(page, "digits", table(header, rows))
    rows = []
    for name, counts in PLAIN_STEPS.items():
        best = min(counts, key=lambda n: store.values(f"{name}/{n}", "ks").mean())
        gains = [store.reduction(f"{name}/estimate", "ks", f"{name}/{n}").percent() for n in (counts[0], best)]
        error = plain(mean(store.values(f"{name}/estimate", "ks")))
        rows.append([CASES[name].title, error, f"{gains[0]} ({counts[0]} steps)", f"{gains[1]} ({best} steps)"])
    header = ["Case", "Our error", "Less than at the paper's steps (%)", "Less than at the best count (%)"]
    replace_section(page, "laws", table(header, rows))
    header = ["Tolerance", "Our NFE", "Giles' NFE", "Ratio", "Our RMS error", "Giles' RMS error", "Worth"]
    replace_section(page, "heston", table(header, [_heston_row(store, tolerance) for tolerance in TOLERANCES]))
    cells = {question.title: [f"coverage/{name}"] for name, question in questions().items()}
    rows = []
    for title, own in (cells | {"**All**": [cell for (cell,) in cells.values()]}).items():
        met, covered = (np.concatenate([store.values(cell, metric) for cell in own]) for metric in ("met", "covered"))
        rows.append([title, len(met), f"{met.mean():.0%}", f"{covered.mean():.0%}"])
    replace_section(page, "coverage", table(["Question", "Runs", "Within the tolerance", "Interval covers"], rows))


def _heston_row(store: Store, tolerance: float) -> list[str]:
    cells = [f"heston/{tolerance}/{name}" for name in ("estimate", "giles")]
    costs, squares = [store.values(cell, "nfe") for cell in cells], [store.values(cell, "error") ** 2 for cell in cells]
    cheaper, closer = ratio(costs[1], costs[0]), ratio(squares[1], squares[0])
    worth = cheaper.value * closer.value
    half = worth * float(np.hypot(cheaper.half / cheaper.value, closer.half / closer.value))
    spent, errors = [f"{each.mean() / 1000:,.0f}k" for each in costs], [f"{each.mean() ** 0.5:.5f}" for each in squares]
    return [str(tolerance), *spent, plain(cheaper), *errors, plain(Interval(worth, half))]


def main(argv: list[str] | None = None) -> None:
    parts = {"coverage": run_coverage, "laws": run_laws, "heston": run_heston, "report": write_tables}
    parts |= {name: partial(run_digits, name) for name in DIGITS}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    warnings.filterwarnings("ignore", "The bias does not fall")
    for part in parser.parse_args(argv).parts:
        parts[part](Store("accuracy"))


if __name__ == "__main__":
    main()
