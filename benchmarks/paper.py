"""Run cells of the paper's tables: independent noise, with the pilot charged and its samples reused.

    python -m benchmarks.paper ou --budget 100000 --splits 9 19 39
    python -m benchmarks.paper google/ddpm-cifar10-32 --budget 50000 --splits 9 --runs 50

The command resumes, writes JSON to `--results`, and draws the paper's figures there.
"""

import argparse
import math
from functools import cache, partial
from pathlib import Path

import torch

from splitting_diffusers import Allocation, WeightedSamples, fit, sample

from .models import MODELS, make_process, true_law
from .oracle import oracle_allocation
from .results import RESULTS, Block, Store, seeded

METHODS = ("independent", "uniform", "learned-c", "learned", "oracle")
UNIFORM_FACTORS = {9: (1.1, 1.15, 1.25, 1.5), 19: (1.1, 1.15, 1.2), 39: (1.05, 1.1)}


def pilot_budget(model: str, budget: int) -> int:
    return math.floor((5 if model in ("ou", "langevin") else 10) * budget**0.66)


def run_cells(model: str, budget: int, args: argparse.Namespace) -> None:
    store, process, error = Store(f"paper-{model}-{budget}", args.results), make_process(model, budget), true_law(model)
    draw, spent = partial(sample, process, coupling="independent"), pilot_budget(model, budget)

    def fixed(allocation: Allocation | None, generator: torch.Generator) -> Block:
        run = partial(draw, budget, allocation=allocation, split=allocation is not None, generator=generator)
        return {"ks": [error(run()) for _ in range(args.block)]}

    @cache
    def fitted(splits: int, block: int) -> Allocation:
        generator = seeded(store.name, "pilot", splits, block)
        return fit(process, spent, splits=splits, num_queries=args.queries, generator=generator)

    def learned(splits: int, method: str, generator: torch.Generator) -> Block:
        allocation = fitted(splits, len(store.cells[f"{splits}/{method}"]))
        allocation = allocation.geometric() if method == "learned-c" else allocation
        errors = []
        for _ in range(args.block):
            # Each run gets pilot samples of its own, so that runs share nothing but the allocation.
            pilot = draw(spent, split=False, generator=generator)
            trees = draw(budget - pilot.nfe, allocation=allocation, generator=generator)
            errors.append(error(WeightedSamples.merge([pilot, trees])))
        return {"ks": errors, "profile": allocation.profile}

    blocks = math.ceil(args.runs / args.block)
    if "independent" in args.methods:
        store.fill("independent", 2 * blocks, partial(fixed, None))
    for splits in args.splits:
        if "uniform" in args.methods:
            for c in args.c or UNIFORM_FACTORS[splits]:
                store.fill(f"{splits}/uniform-{c}", blocks, partial(fixed, Allocation.uniform(c, splits)))
        for method in sorted({"learned", "learned-c"}.intersection(args.methods)):
            store.fill(f"{splits}/{method}", blocks, partial(learned, splits, method))
        if "oracle" in args.methods and model == "ou":
            oracle = oracle_allocation(len(process.costs), splits)
            store.fill(f"{splits}/oracle", blocks, lambda g, a=oracle: fixed(a, g) | {"profile": a.profile})


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("model", help="ou, langevin, edm, demo, or a diffusers model's id or folder")
    parser.add_argument("--budget", type=int, nargs="+", default=[100_000])
    parser.add_argument("--splits", type=int, nargs="+", default=[9, 19, 39], choices=list(UNIFORM_FACTORS))
    parser.add_argument("--methods", nargs="+", default=METHODS, choices=METHODS)
    parser.add_argument("--c", type=float, nargs="+", help="Uniform-c's factors; default: the paper's")
    parser.add_argument("--runs", type=int, default=300, help="for each cell; independent paths get twice as many")
    parser.add_argument("--block", type=int, default=10, help="runs that share one pilot (2-D models)")
    parser.add_argument("--queries", type=int, help="default: 256 in two dimensions, 4,096 for images")
    parser.add_argument("--steps", type=int, help="images: the sampler's steps; default: the paper's")
    parser.add_argument("--reference", type=int, help="images: a reference of this many 1,000-step samples")
    parser.add_argument("--results", type=Path, default=RESULTS)
    args = parser.parse_args(argv)
    args.queries = args.queries or (256 if args.model in MODELS else 4096)
    for budget in args.budget:
        if args.model in MODELS:
            run_cells(args.model, budget, args)
        else:
            from .images import run_paper_cells

            run_paper_cells(args.model, budget, pilot_budget(args.model, budget), args)
    from .figures import draw_paper_figures

    draw_paper_figures(args.results)


if __name__ == "__main__":
    main()
