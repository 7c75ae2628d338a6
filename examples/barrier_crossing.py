"""Return periods of a particle in a double well, up to the crossing of its barrier, beside the exact ones.

The particle starts in the left well. The return period of a position is the number of such runs that it takes, on
average, for one to end beyond it. The crossing takes about a million, and is found for the price of 2,000.
"""

import math
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from scipy import stats

from splitting_diffusers import SDE, Estimate, Tail, sample

NOISE, DURATION, STEPS, START, LEVEL = 0.2, 6.0, 40, -1.0, 0.5


def exact_exceedance(levels: np.ndarray) -> np.ndarray:
    """P(X > level) after Euler's steps, from their transfer matrix on a grid."""
    edges = np.linspace(-2, 2, 1601)
    points = np.append(START, (edges[1:] + edges[:-1]) / 2)
    step = DURATION / STEPS
    means = points + step * (points - points**3)
    transfer = -np.diff(stats.norm.sf(edges, means[:, None], NOISE * math.sqrt(step)))
    masses = transfer[0]
    for _ in range(STEPS - 1):
        masses = masses @ transfer[1:]
    return np.interp(levels, edges[:-1], masses[::-1].cumsum()[::-1])


def main(paths: int = 2000, folder: Path = Path()) -> tuple[Estimate, np.ndarray]:
    well = SDE(lambda t, x: x - x**3, NOISE, torch.tensor([START]), t1=DURATION, num_steps=STEPS)
    tail = Tail(lambda x: x[:, 0], above=LEVEL)
    samples = sample(well, paths * STEPS, focus=tail, generator=torch.Generator().manual_seed(0))

    levels = np.linspace(START, LEVEL, 61)
    exceedance = samples.probability(lambda x: x > torch.from_numpy(levels))
    low, high = exceedance.interval(0.95)
    exact = exact_exceedance(levels)
    print(samples.explanation)
    print(f"One run in {1 / exceedance.value[-1]:,.0f} crosses ({1 / high[-1]:,.0f} to {1 / low[-1]:,.0f}).")
    print(f"The exact answer is one in {1 / exact[-1]:,.0f}.")

    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    axes = figure.add_subplot(xlabel="return period (runs)", ylabel="final position", xscale="log")
    axes.fill_betweenx(levels, 1 / high, 1 / low, alpha=0.3, linewidth=0, label="95% band, pointwise")
    axes.plot(1 / exceedance.value, levels, label=f"for the price of {paths:,} runs")
    axes.plot(1 / exact, levels, "k--", linewidth=1, label="exact")
    axes.axhline(0, color="0.6", linewidth=1, label="top of the barrier")
    axes.legend(loc="upper left")
    figure.savefig(folder / "return_periods.png")
    print("return_periods.png has the return period of every position.")
    return exceedance, exact


if __name__ == "__main__":
    main()
