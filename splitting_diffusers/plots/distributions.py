"""Pictures of an estimated distribution."""

import numpy as np
from matplotlib.figure import Figure

from ..basics.features import Features
from ..samples.weighted import WeightedSamples
from .canvas import new_figure


def cdf(samples: WeightedSamples, fn: Features | None = None, *, level: float = 0.95) -> Figure:
    """The weighted CDF of one number for each sample, with its pointwise confidence band."""
    numbers = samples if fn is None else samples.map(fn)
    if numbers.values[0].numel() != 1:
        raise ValueError(f"`fn` must give one number for each sample, got shape {tuple(numbers.values.shape)}.")
    low, high = numbers.quantile([0.001, 0.999]).value.flatten().tolist()
    grid = np.linspace(low - (high - low) / 20, high + (high - low) / 20, 200)
    estimate = numbers.cdf(grid)
    below, above = (edge.flatten().clamp(0, 1) for edge in estimate.interval(level))
    figure, axes = new_figure(xlabel="x", ylabel="P(X ≤ x)")
    axes.fill_between(grid, below, above, alpha=0.3, linewidth=0, label=f"{level:.0%} band, pointwise")
    axes.plot(grid, estimate.value.flatten(), linewidth=1, label=f"estimate from {samples.nfe:,} NFE")
    axes.legend(loc="lower right")
    return figure
