"""How often 95% intervals hold the truth.

`python -m benchmarks.coverage` measures what is missing, and writes the table of docs/estimates.md.
"""

import math
from collections.abc import Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from splitting_diffusers import SDE, Allocation, Ensembles, Estimate, sample

from .results import Block, Store

BLOCKS, RUNS = 4, 250
LEVELS = (0.1, 0.5, 0.9, 0.99, 0.999, 0.9999)
STATISTICS = ("Mean", "Variance", "Probability or CDF", "Quantile", "Shortfall")

# Each with the standard deviation of its end's first coordinate, which is normal.
PROCESSES = {
    "walk": (SDE(lambda t, x: 0 * x, lambda t, x: 1.0, torch.zeros(1), t1=1.0, num_steps=8), 1.0),
    "reverting": (
        SDE(lambda t, x: -x, lambda t, x: 1.0, lambda z: z, (5,), 1.0, 4),
        math.sqrt(0.75**8 + sum(0.75 ** (2 * k) for k in range(4)) / 4),
    ),
    "start": (SDE(lambda t, x: -x, lambda t, x: 0.0, lambda z: z, (2,), 1.0, 2), 0.25),
}


def methods() -> Iterator[tuple[str, int, dict[str, Any]]]:
    for paths in (16, 64, 1000):
        yield f"`budget=` alone, {paths:,} paths", paths, {}
    yield "Independent, 16 paths", 16, {"split": False}
    for coupling in ("antithetic", "sorted", "balanced", "array-rqmc"):
        yield f'`"{coupling}"`, 4 groups, 256 paths', 256, {"split": False, "coupling": coupling, "num_groups": 4}
    yield "Independent trees, 256 paths", 256, {"allocation": Allocation.uniform(1.6, 1), "coupling": "independent"}


def laws(u: Tensor) -> Tensor:
    """From a standard normal variable: itself, a log-normal, its size, a whole number and a coin."""
    u = u.double()
    return torch.stack([u, (u / 2).exp(), u.abs(), (1.5 * u + 0.3).round(), (u > 1).double()], dim=1)


@cache
def _ordered_laws() -> Tensor:
    count = 10**6
    return laws(torch.special.ndtri((torch.arange(count, dtype=torch.float64) + 0.5) / count)).sort(0).values


def coverage(normal: Ensembles) -> Block:
    """For runs that sample a standard normal variable: the share covered, for each law and level of each statistic."""
    samples, exact = normal.map(laws), _ordered_laws()
    ranks = [round(level * len(exact)) for level in LEVELS]
    edges = exact[ranks]
    tails = torch.stack([(exact[rank:] if 2 * rank >= len(exact) else exact[:rank]).mean(0) for rank in ranks])
    below = samples.probability(lambda x: x[:, None] <= edges)
    checks = [
        (samples.mean(), exact.mean(0)),
        (samples.variance(), exact.var(0)),
        (below, (exact[:, None] <= edges).double().mean(0)),
        (samples.quantile(LEVELS), edges),
        (samples.expected_shortfall(LEVELS), tails),
    ]
    return {name: _covered(*check) for name, check in zip(STATISTICS, checks, strict=True)}


def _covered(estimate: Estimate, truth: Tensor) -> list[float]:
    low, high = estimate.interval(0.95)
    # The truths come from a grid, and the samples from float32.
    return ((low <= truth + 2e-6) & (truth - 2e-6 <= high)).double().mean(0).flatten().tolist()


def _measure(name: str, paths: int, options: dict[str, Any], generator: torch.Generator) -> Block:
    process, deviation = PROCESSES[name]
    budget = paths * sum(process.costs)
    runs = Ensembles(sample(process, budget, generator=generator, **options) for _ in range(RUNS))
    return coverage(runs.map(lambda x: x[:, 0] / deviation))


def _summary(store: Store, method: str, statistic: str) -> str:
    cases = [np.mean([block[statistic] for block in store.cells[f"{method}: {name}"]], 0) for name in PROCESSES]
    return f"{100 * np.min(cases):.0f} / {100 * np.median(cases):.0f}"


def main() -> None:
    from .report import replace_section, table

    store = Store("coverage")
    for method, paths, options in methods():
        for name in PROCESSES:
            store.fill(f"{method}: {name}", BLOCKS, partial(_measure, name, paths, options))
    rows = [[method, *(_summary(store, method, name) for name in STATISTICS)] for method, _, _ in methods()]
    replace_section(Path(__file__).parents[1] / "docs/estimates.md", "coverage", table(["Run", *STATISTICS], rows))


if __name__ == "__main__":
    main()
