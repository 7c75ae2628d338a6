"""What a budget alone is worth where users are: at 8 to 1,000 paths, with any pilot charged.

    python -m benchmarks.small models     # the bundled digits and the 2-D neural model, beside their rivals
    python -m benchmarks.small cases      # the cases of benchmarks/cases.py
    python -m benchmarks.small family --draw 2
    python -m benchmarks.small report

Worth is the squared error of independent paths over a method's, at equal NFE. Every method is unbiased, so its squared
error is its variance between runs. That of independent paths is one sample's variance over the paths.
"""

import argparse
import math
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from pathlib import Path

import diffusers
import numpy as np
import torch
from scipy import stats
from torch import Tensor

from splitting_diffusers import (
    Process,
    SplittingPipeline,
    WeightedSamples,
    demo_digit_classifier,
    demo_model_path,
    sample,
)

from .cases import CASES
from .edm import EDM
from .families import family
from .models import cached
from .results import RESULTS, Block, Interval, Store, seeded, squared_length
from .rivals import latin_paths
from .tables import replace_section, table

SIZES = (8, 16, 64, 1000)
STATISTICS = {"mean": "Mean", "spread": "Spread", "cdf": "CDF"}
METHODS = {
    "default": {},
    "coupling": {"split": False, "coupling": "balanced"},
    "antithetic": {"split": False, "coupling": "antithetic", "num_groups": 1},
}
# The textbook methods that run beside ours on the random problems, at this many paths.
RIVALS, RIVAL_PATHS = {"antithetic": "Antithetic pairs", "latin": "Latin hypercube"}, 16
TITLES = {"default": "**Budget alone**", "coupling": "Coupling alone", "antithetic": "Antithetic pairs"}
TITLES["steps"] = "Best plain step count"
DIGITS, DIGIT_STEPS, FEWER_STEPS, PARTS = "Bundled digits, 15 steps of SDE-DPM++", 15, (3, 4, 6, 8, 10), 10

# Maps a number of paths and options to samples.
Draw = Callable[..., WeightedSamples]


class Judge:
    """The statistics of a case, and what one independent sample's variance is for each."""

    def __init__(self, reference: Tensor, has_classes: bool = False) -> None:
        flat = reference.reshape(len(reference), -1).double()
        self.shape, self.has_classes = reference.shape[1:], has_classes
        self.mean, self.deciles = flat.mean(0), flat.quantile(torch.arange(1, 10).double() / 10, dim=0)
        means = self.estimates(WeightedSamples(reference))
        self.single = {name: torch.zeros(len(flat)).double() for name in means}
        for rows in torch.arange(len(flat)).split(200):
            for name, values in self._values(flat[rows]):
                self.single[name][rows] = (values - means[name]).square().sum(1)

    def estimates(self, samples: WeightedSamples) -> dict[str, Tensor]:
        flat, totals = samples.values.reshape(len(samples), -1), {}
        for part, weights in zip(flat.split(200), samples.weights.split(200), strict=True):
            for name, values in self._values(part.double()):
                totals[name] = totals.get(name, 0) + weights @ values
        return totals

    def variance(self, values: Tensor, name: str) -> float:
        """Of one of `values`, which may follow another law."""
        return float(dict(self._values(values.flatten(1).double()))[name].var(0).sum())

    def worth(self, found: list[dict[str, Tensor]], paths: int) -> Block:
        """Each statistic's worth, from the `estimates` of runs, with the relative half-width of its 90% interval."""
        block = {}
        for name, single in self.single.items():
            estimates = torch.stack([each[name] for each in found])
            errors = (estimates - estimates.mean(0)).square().sum(1).numpy() * len(found) / (len(found) - 1)
            relative = math.hypot(*(stats.sem(x) / max(x.mean(), 1e-300) for x in (errors, single.numpy())))
            value = float(single.mean()) / paths / max(errors.mean(), 1e-300)
            block[name] = [min(value, 1e6), relative * stats.t.ppf(0.95, len(found) - 1)]
        return block | {"runs": len(found)}

    def _values(self, flat: Tensor) -> Iterator[tuple[str, Tensor]]:
        yield "mean", flat
        yield "spread", (flat - self.mean).square()
        yield "cdf", (flat[:, None] <= self.deciles).flatten(1).double()
        if self.has_classes:
            yield "shares", torch.eye(10).double()[demo_digit_classifier()(flat.view(-1, *self.shape)).argmax(1)]


def of_process(process: Process) -> Draw:
    def draw(paths: int, method: Callable[..., WeightedSamples] = sample, **options: object) -> WeightedSamples:
        return method(process, paths * sum(process.costs), **options)

    return draw


def of_digits(steps: int, solver: bool) -> Draw:
    pipe = SplittingPipeline.from_pretrained(demo_model_path())
    pipe.set_progress_bar_config(disable=True)
    if solver:
        config = pipe.scheduler.config
        pipe.scheduler = diffusers.DPMSolverMultistepScheduler.from_config(config, algorithm_type="sde-dpmsolver++")
    return lambda paths, **options: (
        pipe(budget=paths * steps, num_inference_steps=steps, output_type="pt", **options).samples
    )


def digits_reference(store: Store) -> Tensor:
    def independent() -> Tensor:
        return of_digits(DIGIT_STEPS, True)(2000, split=False, generator=seeded(store.name, DIGITS)).values

    return cached(f"{store.name}-{''.join(filter(str.isalnum, DIGITS))}", independent)


def measure(
    store: Store, title: str, draw: Draw, cells: dict[tuple[int, str], tuple[int, int]], reference: int
) -> None:
    """`cells` has the fewest and the most runs for each number of paths and method.

    The runs double until every interval is within ±15%, or lies wholly above 2.
    """

    @cache
    def judge() -> Judge:
        if title == DIGITS:
            return Judge(digits_reference(store), has_classes=True)
        return Judge(draw(reference, split=False, generator=seeded(store.name, title)).values)

    def block(paths: int, method: str, fewest: int, most: int, generator: torch.Generator) -> Block:
        found, options = [], {"method": latin_paths} if method == "latin" else METHODS[method]
        while True:
            more = range(min(len(found) or fewest, most - len(found)))
            found += [judge().estimates(draw(paths, generator=generator, **options)) for _ in more]
            result = judge().worth(found, paths)
            worths = [result[name] for name in STATISTICS]
            if len(found) == most or all(relative <= 0.15 or value * (1 - relative) > 2 for value, relative in worths):
                return result

    for (paths, method), runs in cells.items():
        store.fill(f"{title}/{paths}/{method}", 1, partial(block, paths, method, *runs))


def best_plain_count(store: Store) -> None:
    """Independent paths of fewer steps, at the count that is best in hindsight, with their bias."""
    reference = digits_reference(store)
    judge, rng = Judge(reference, has_classes=True), np.random.default_rng(0)

    def parts(values: Tensor) -> list[dict[str, Tensor]]:
        return [judge.estimates(WeightedSamples(part)) for part in values.chunk(PARTS)]

    truths, errors = parts(reference), {}
    for steps in FEWER_STEPS:
        values = of_digits(steps, True)(len(reference), split=False, generator=seeded(store.name, steps)).values
        for name in judge.single:
            gaps = np.stack(
                [(own[name] - truth[name]).numpy() for own, truth in zip(parts(values), truths, strict=True)]
            )
            errors[steps, name] = judge.variance(values, name) * steps / DIGIT_STEPS, gaps

    def worth(name: str, paths: int, chosen: np.ndarray) -> tuple[float, int]:
        own = float(judge.single[name].mean()) / paths
        listed = ((steps, *errors[steps, name]) for steps in FEWER_STEPS)
        rivals = [(own / (v / paths + max(squared_length(gaps, chosen), 0)), steps) for steps, v, gaps in listed]
        return max((1.0, DIGIT_STEPS), *rivals)

    for paths in (16, 64):
        block: Block = {"runs": ""}
        for name in judge.single:
            value, steps = worth(name, paths, np.arange(PARTS))
            spread = np.std([worth(name, paths, rng.choice(PARTS, PARTS))[0] for _ in range(200)])
            block |= {name: [value, 1.83 * spread / value], f"{name} steps": steps}
        store.cells[f"{DIGITS}/{paths}/steps"] = [block]
    store.save()


def run_models(args: argparse.Namespace) -> None:
    store = Store("small-models", args.results)
    cells = {(paths, method): (60, 60) if paths == 16 else (30, 30) for paths in (16, 64) for method in METHODS}
    measure(store, DIGITS, of_digits(DIGIT_STEPS, True), cells, 2000)
    best_plain_count(store)
    measure(
        store, "2-D neural model, 40 steps", of_process(EDM(40)), {(16, name): (200, 200) for name in METHODS}, 20_000
    )


def run_sweep(name: str, processes: Iterator[tuple[str, Process]], args: argparse.Namespace) -> None:
    store = Store(name, args.results)
    for title, process in processes:
        dimension = math.prod(process.shape)
        # The most runs take about equally long at every size.
        most = {n: int(np.clip(4e7 / (n * (dimension + 20) * len(process.costs)), 8, 256)) for n in args.sizes}
        cells = {(n, method): (min(most[n], 8 if n == 1000 else 24), most[n]) for n in most for method in args.methods}
        if not hasattr(process, "noise_levels"):
            # Without a schedule, a small default run is the coupling alone.
            cells = {cell: runs for cell, runs in cells.items() if cell[1] == "default" or cell[0] == 1000}
        if name != "small-cases" and (RIVAL_PATHS, "default") in cells:
            cells |= {(RIVAL_PATHS, rival): cells[RIVAL_PATHS, "default"] for rival in RIVALS}
        measure(store, title, of_process(process), cells, 1000 if dimension > 100 else 4000)


def stored_worth(store: Store, cell: str, name: str) -> Interval:
    value, relative = store.cells[cell][0][name]
    return Interval(value, value * relative)


def _text(worth: Interval) -> str:
    digits = 1 if worth.value < 10 else 0
    return "over 100" if worth.value > 100 else f"{worth.value:.{digits}f} ± {worth.half:.{digits}f}"


def models_table() -> str:
    store, rows, names = Store("small-models"), [], (*STATISTICS, "shares")
    for cell, (block,) in store.cells.items():
        title, paths, method = cell.rsplit("/", 2)
        worths = [_text(stored_worth(store, cell, name)) if name in block else "" for name in names]
        if method == "steps":
            worths = [f"{text} at {block[f'{name} steps']}" for text, name in zip(worths, names, strict=True)]
        rows.append([title, paths, TITLES[method], block["runs"], *worths])
    rows.sort(key=lambda row: (row[0] != DIGITS, int(row[1])))
    return table(["Case", "Paths", "Method", "Runs", *STATISTICS.values(), "Class shares"], rows)


def sweep_table(name: str) -> str:
    store, rows = Store(name), []
    for paths in SIZES:
        cells = [cell for cell in store.cells if cell.endswith(f"/{paths}/default")]
        for statistic, title in STATISTICS.items():
            ours = [stored_worth(store, cell, statistic) for cell in cells]
            alone = [cell.replace("/default", "/coupling") for cell in cells]
            rivals = [
                (a, stored_worth(store, b, statistic)) for a, b in zip(ours, alone, strict=True) if b in store.cells
            ]
            behind = sum(b.value < 100 and b.value - a.value > math.hypot(a.half, b.half) for a, b in rivals)
            median = np.median([each.value for each in ours])
            middle = "over 100" if median > 100 else f"{median:.1f}"
            losses = sum(each.value + each.half < 1 for each in ours)
            rows.append([paths, title, len(cells), _text(min(ours)), middle, losses, behind])
    return table(["Paths", "Statistic", "Cases", "Lowest", "Median", "Below 1", "Below coupling alone"], rows)


def over_rivals(store: Store, statistic: str, rivals: Iterable[str] = RIVALS) -> list[float]:
    """For each problem, our worth over that of the best of `rivals`."""
    problems = [cell.removesuffix("default") for cell in store.cells if cell.endswith(f"/{RIVAL_PATHS}/default")]
    return [
        stored_worth(store, f"{problem}default", statistic).value
        / max(stored_worth(store, problem + rival, statistic).value for rival in rivals)
        for problem in problems
    ]


def rivals_table(name: str) -> str:
    store, rows = Store(name), []
    for rival, title in RIVALS.items():
        worths = [over_rivals(store, statistic, [rival]) for statistic in STATISTICS]
        rows.append([title, *(f"{np.median(each):.2g} ({min(each):.2g})" for each in worths)])
    return table(["Our worth over: the median (the lowest)", *STATISTICS.values()], rows)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=["models", "cases", "family", "report"])
    parser.add_argument("--draw", type=int, default=2, help="which random family; the defaults have seen 0 and 1")
    parser.add_argument("--sizes", type=int, nargs="+", default=SIZES, choices=SIZES)
    parser.add_argument("--methods", nargs="+", default=["default", "coupling"], choices=list(METHODS))
    parser.add_argument("--results", type=Path, default=RESULTS)
    args = parser.parse_args(argv)
    if args.part == "models":
        run_models(args)
    elif args.part == "family":
        run_sweep(f"small-family-{args.draw}", family(args.draw), args)
    elif args.part == "cases":
        run_sweep("small-cases", ((case.title, case.process) for case in CASES.values()), args)
    else:
        replace_section("models", models_table())
        replace_section("cases", sweep_table("small-cases"))
        replace_section("family", sweep_table(f"small-family-{args.draw}"))
        replace_section("family-rivals", rivals_table(f"small-family-{args.draw}"))


if __name__ == "__main__":
    main()
