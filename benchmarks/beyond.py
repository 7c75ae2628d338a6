"""Measure the defaults beside their rivals, at equal budget.

    python -m benchmarks.beyond ou langevin --runs 100
    python -m benchmarks.beyond digits --runs 8

Every run is independent, and makes its own pilot. The command resumes.
"""

import argparse
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch

from splitting_diffusers import WeightedSamples, sample

from .cases import CASES, Case
from .images import ImageRuns, Method
from .results import RESULTS, Block, Store
from .rivals import sobol_images, sobol_paths

SAVED_PILOT = 10_000
FEWER_STEPS = (25, 50, 100)


def run_case(name: str, case: Case, args: argparse.Namespace) -> None:
    draw = partial(sample, case.process, case.budget)
    methods: dict[str, Callable[..., WeightedSamples]] = {
        "independent": partial(draw, split=False),
        "default": draw,
        "splitting": partial(draw, coupling="independent"),
        "coupling": partial(draw, split=False, coupling="balanced"),
        "antithetic": partial(draw, split=False, coupling="antithetic"),
        "sobol": partial(sobol_paths, case.process, case.budget),
        "sobol-rotated": partial(sobol_paths, case.process, case.budget, rotate=True),
    }

    def measure(method: Callable[..., WeightedSamples], generator: torch.Generator) -> Block:
        samples = method(generator=generator)
        return {metric: error(samples) for metric, error in case.errors().items()}

    store = Store(f"beyond-{name}", args.results)
    for cell in args.methods or methods:
        store.fill(cell, args.runs, partial(measure, methods[cell]))


def run_digits(args: argparse.Namespace) -> None:
    runs = ImageRuns("demo", 50_000)

    def saved(generator: torch.Generator) -> tuple[WeightedSamples, Block]:
        allocation = runs.pipe.fit(SAVED_PILOT, num_inference_steps=runs.steps, objective="mmd", generator=generator)
        return runs.sample(generator, allocation=allocation)

    methods: dict[str, Method] = {
        "independent": partial(runs.sample, split=False),
        "default": runs.sample,
        "saved-mmd": saved,
        "splitting": partial(runs.sample, coupling="independent"),
        "coupling": partial(runs.sample, split=False, coupling="balanced"),
        "antithetic": partial(runs.sample, split=False, coupling="antithetic"),
        "sobol": lambda generator: (sobol_images(runs.pipe, runs.budget, runs.steps, generator), {}),
    }
    methods |= {f"steps-{n}": partial(runs.sample, split=False, num_inference_steps=n) for n in FEWER_STEPS}
    for cell in args.methods or methods:
        runs.fill(cell, args.runs, methods[cell])
    runs.score(Store("beyond-digits", args.results), args.methods or list(methods))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("cases", nargs="+", choices=[*CASES, "digits"])
    parser.add_argument("--methods", nargs="+")
    parser.add_argument("--runs", type=int, default=100, help="fill each cell up to this many runs")
    parser.add_argument("--results", type=Path, default=RESULTS)
    args = parser.parse_args(argv)
    for name in args.cases:
        if name == "digits":
            run_digits(args)
        else:
            run_case(name, CASES[name], args)


if __name__ == "__main__":
    main()
