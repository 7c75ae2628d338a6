"""What `estimate` is worth on the total error on fixed cases. The trials judge its intervals. Everything is charged.

    python -m benchmarks.accuracy laws ddim ddpm report

Each part resumes. `report` writes its tables into the docs.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from splitting_diffusers import Process, estimate, sample

from .accuracy_digits import DIGITS, STATISTICS
from .cases import CASES
from .edm import EDM
from .models import true_points
from .results import Store, mean
from .tables import plain, replace_section, table, with_range

LAW_RUNS = 20
LAW_BUDGET, GRID = 100_000, 16


class _ScheduledEDM(EDM):
    """It declares its noise schedule, so `estimate` may stop short of its steps."""

    declared_members = ("noise_levels",)

    @property
    def noise_levels(self) -> list[float]:
        return self.sigmas[:-1]

    def with_num_steps(self, num_steps: int) -> EDM:
        return _ScheduledEDM(num_steps)


# EDM's steps are finite, so its target is the sampler at 16 times the paper's.
LAWS: dict[str, Process] = {"langevin": CASES["langevin"].process, "edm": _ScheduledEDM(640)}
PLAIN_STEPS = {"langevin": (130, 65, 195, 260), "edm": (40, 20, 60, 80)}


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
            runs = LAW_RUNS if cell == "estimate" else 15 * LAW_RUNS
            store.fill(f"{name}/{cell}", runs, lambda g, m=method, t=truth: {"ks": float((m(g) - t).abs().max())})


def _estimated(process: Process, fn: Callable[[Tensor], Tensor], generator: torch.Generator) -> Tensor:
    return estimate(process, fn, budget=LAW_BUDGET, generator=generator, progress=False).value


def _sampled(process: Process, fn: Callable[[Tensor], Tensor], generator: torch.Generator) -> Tensor:
    return fn(sample(process, LAW_BUDGET, split=False, generator=generator).values).double().mean(0)


def run_digits(name: str, store: Store) -> None:
    for statistic in STATISTICS:
        store.cells[f"{name}/{statistic}"] = [DIGITS[name].worth(statistic)]
        store.save()


def write_tables(store: Store) -> None:
    rows = []
    for name, digits in DIGITS.items():
        for statistic, title in STATISTICS.items():
            (block,) = store.cells[f"{name}/{statistic}"]
            worths = with_range(block["own"]), f"{with_range(block['best'])}, at {block['steps']} steps"
            rows.append([digits.title, title, *worths, f"{block['covered']:.0%}"])
    header = ["Sampler and budget", "Statistic", "Against its own steps", "Against the best count", "Covered"]
    replace_section("digits", table(header, rows))
    rows = []
    for name, counts in PLAIN_STEPS.items():
        best = min(counts, key=lambda n: store.values(f"{name}/{n}", "ks").mean())
        gains = [store.reduction(f"{name}/estimate", "ks", f"{name}/{n}").percent() for n in (counts[0], best)]
        error = plain(mean(store.values(f"{name}/estimate", "ks")))
        rows.append([CASES[name].title, error, f"{gains[0]} ({counts[0]} steps)", f"{gains[1]} ({best} steps)"])
    header = ["Case", "Our error", "Less than at the paper's steps (%)", "Less than at the best count (%)"]
    replace_section("laws", table(header, rows))


def main(argv: list[str] | None = None) -> None:
    parts = {"laws": run_laws, "report": write_tables}
    parts |= {name: partial(run_digits, name) for name in DIGITS}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    warnings.filterwarnings("ignore", "The bias does not fall")
    for part in parser.parse_args(argv).parts:
        parts[part](Store("accuracy"))


if __name__ == "__main__":
    main()
