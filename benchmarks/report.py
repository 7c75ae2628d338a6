"""Write the tables of the docs from the stored results: `python -m benchmarks.report`.

published.csv holds the figures that Gupta and Juneja report for the same cells.
"""

import csv
import math
from collections.abc import Sequence
from pathlib import Path

from .cases import CASES
from .figures import metric_of
from .results import Interval, Store, mean, ratio
from .tables import plain, replace_section, table

METHODS = {
    "independent": "Independent paths",
    "default": "**Defaults**",
    "saved-mmd": '**Saved `"mmd"` allocation**',
    "splitting": "Splitting alone",
    "coupling": "Coupling alone",
    "antithetic": "Antithetic pairs alone",
    "sobol": "Sobol noise alone",
    "sobol-rotated": "Sobol noise, rotated",
    **{f"steps-{steps}": f"Independent paths of {steps} steps" for steps in (25, 50, 100)},
}


def compute_factor(store: Store, cell: str, metric: str) -> str:
    """Sampling error falls as the square root of the budget."""
    value, half = ratio(store.values("independent", metric), store.values(cell, metric))
    return plain(Interval(value**2, 2 * value * half), unit="×")


def paper_table(models: Sequence[tuple[str, str]], budget: int) -> str:
    """A dagger marks Uniform-c outside the joint interval, or a learned cell over 3 points below the paper."""
    with Path(__file__).with_name("published.csv").open() as file:
        published = {(r["model"], int(r["budget"]), r["cell"]): r for r in csv.DictReader(file)}
    stores = {theirs: Store(f"paper-{ours}-{budget}") for ours, theirs in models}
    rows = []
    for cell in sorted({c for store in stores.values() for c in store.cells} - {"independent"}, key=_cell_order):
        row = cell.split("/")
        for name, store in stores.items():
            if cell not in store.cells:
                row += ["", ""]
                continue
            ours, paper, mark = store.reduction(cell, metric_of(store)), published.get((name, budget, cell)), ""
            if paper and name != "cifar10":
                gap, joint = 100 * ours.value - float(paper["reduction"]), (100 * ours.half, float(paper["half_width"]))
                mark = " †" * (abs(gap) > math.hypot(*joint) if "uniform" in cell else gap < -3)
            row += [ours.percent() + mark, f"{paper['reduction']} ± {paper['half_width']}" if paper else ""]
        rows.append(row)
    return table(
        ["Splits", "Method", *(title for ours, theirs in models for title in (ours, f"paper, {theirs}"))], rows
    )


def _cell_order(cell: str) -> tuple[int, str]:
    return int(cell.split("/")[0]), cell


def rivals(name: str, metrics: dict[str, str], sampling: str) -> str:
    store, rows = Store(f"beyond-{name}"), []
    for cell in (cell for cell in METHODS if store.cells.get(cell)):
        gains = [store.reduction(cell, metric).percent() for metric in metrics] + [
            compute_factor(store, cell, sampling)
        ]
        if cell == "independent":
            gains = [f"error {plain(mean(store.values(cell, metric)))}" for metric in metrics] + ["1×"]
        rows.append([METHODS[cell], len(store.cells[cell]), *gains])
    return table(["Method", "Runs", *metrics.values(), "Compute"], rows)


def sde_rivals(names: Sequence[str]) -> str:
    titles = {"ks": "KS, true law", "sampling": "KS, sampler's law", "shortfall": "2.5% shortfall"}
    sections = []
    for name in names:
        measured = Store(f"beyond-{name}").cells["default"][0]
        metrics = {metric: title for metric, title in titles.items() if metric in measured}
        sections.append(f"**{CASES[name].title}**\n\n{rivals(name, metrics, 'sampling')}")
    return "\n\n".join(sections)


def speed() -> str:
    store = Store("speed")

    def level(cell: str, unit: str, scale: float = 1.0) -> str:
        return plain(mean(scale * store.values(cell, "value")), unit=unit)

    def against(top: str, bottom: str) -> str:
        # Rivals alternate, so each round gives a ratio of its own.
        return plain(mean(store.values(top, "value") / store.values(bottom, "value")), unit="×")

    def best_stock(part: str) -> str:
        cells = [cell for cell in store.cells if cell.startswith(f"{part}/stock")]
        return min(cells, key=lambda cell: store.values(cell, "value").mean())

    rows = [
        ("fit", "Default fit, OU, pilot of B = 100k", level("fit/ou-100000", " s")),
        ("fit", "Default fit, OU, pilot of B = 5M", level("fit/ou-5000000", " s")),
        ("fit", "Fit at the CIFAR-10 sizes, no network", level("fit/cifar-seconds", " s")),
        ("fit", "Its peak memory", level("fit/cifar-mb", " MB")),
        ("ks", "Exact KS, 50,000 points against a prepared million", level("ks/seconds", " s")),
        ("sde", "Speed over torchsde's Euler, 1,000 paths", against("sde/theirs-1000", "sde/ours-1000")),
        ("sde", "The same, 100,000 paths", against("sde/theirs-100000", "sde/ours-100000")),
        ("sde", "Time of a default run over independent paths, OU at 100k", against("sde/default", "sde/independent")),
        ("demo", "Time per NFE over stock, bundled model", against("demo/ours", best_stock("demo"))),
        ("demo", "The same for a small budget", against("demo/small", best_stock("demo"))),
        ("demo", "Share of our time outside the UNet", level("demo/outside", "%", 100)),
        ("demo", "Speed of `fast=True` over our default", against("demo/ours", "demo/fast")),
        ("cifar", "Time per NFE over stock, CIFAR-10 architecture", against("cifar/ours", best_stock("cifar"))),
        ("cifar", "Share of our time outside the UNet", level("cifar/outside", "%", 100)),
        ("tuned", "Speed of `fast=True` over stock, before it compiles", against(best_stock("tuned"), "tuned/eager")),
        ("tuned", "The same once compiled", against(best_stock("tuned"), "tuned/compiled")),
        ("tuned", "The four warm-up calls, uncompiled", level("tuned/warm-up-eager", " s")),
        ("tuned", "The same with compiling, from an empty cache", level("tuned/warm-up-compiled", " s")),
        (
            "precision",
            "MMD of bfloat16 from float32, over sampling noise",
            against("precision/mmd-half", "precision/mmd-noise"),
        ),
        ("precision", "The same for the mean image", against("precision/mean-half", "precision/mean-noise")),
        ("memory", "Streamed peak memory at ten times the budget", against("memory/mb-200000", "memory/mb-20000")),
        ("memory", "Time at ten times the budget", against("memory/seconds-200000", "memory/seconds-20000")),
        ("processes", "Speed of two single-thread processes over one", against("processes/one", "processes/two")),
        ("longer", "The same at five times the budget", against("longer/one", "longer/two")),
        ("ensembles", "A call of 16 paths over stock", against("ensembles/one", "ensembles/one-stock")),
        ("ensembles", "32 labels of 16 paths over one batch", against("ensembles/labels", "ensembles/labels-plain")),
        (
            "conditions",
            "Time at ten times the conditions",
            against("conditions/seconds-5000", "conditions/seconds-500"),
        ),
        ("conditions", "Their streamed peak memory", against("conditions/mb-5000", "conditions/mb-500")),
        ("help", "`--help`", level("help/seconds", " s")),
    ]
    return table(["Part", "Measurement", "Result"], rows)


def main() -> None:
    models = [(name, name) for name in ("ou", "langevin", "edm")]
    digits = {"mmd": "MMD", "mean": "Mean image", "spread": "Spread", "shares": "Class shares"}
    for name, text in [
        ("tuned", sde_rivals(("ou", "ou-1m", "langevin", "edm"))),
        ("bundled", rivals("digits", digits, "mmd")),
        ("untuned", sde_rivals(("heston", "lorenz", "chaos", "quiet"))),
        ("100k", paper_table(models, 100_000)),
        ("1m", paper_table(models, 1_000_000)),
        ("images", paper_table([("demo", "cifar10")], 50_000)),
        ("speed", speed()),
    ]:
        replace_section(name, text)


if __name__ == "__main__":
    main()
