"""Pictures of an estimated distribution."""

import numpy as np
from matplotlib.figure import Figure

from ..basics.checks import fraction
from ..basics.features import Features
from ..samples.weighted import WeightedSamples, with_values
from .canvas import new_figure


def cdf(samples: WeightedSamples, fn: Features | None = None, *, level: float = 0.95) -> Figure:
    """The weighted CDF of one number for each sample, with its pointwise confidence band if it has error bars."""
    numbers = _one_number_each(samples, fn)
    grid = _grid(numbers, *numbers.quantile([0.001, 0.999]).value.tolist())
    estimate, label = numbers.cdf(grid), _band_label(level)
    figure, axes = new_figure(xlabel="x", ylabel="P(X ≤ x)")
    if estimate.has_error_bar:
        axes.fill_between(grid, *estimate.interval(level), alpha=0.3, linewidth=0, label=label)
    axes.plot(grid, estimate.value, linewidth=1, label=f"estimate from {samples.nfe:,} NFE")
    axes.legend(loc="lower right")
    return figure


def exceedance(
    samples: WeightedSamples, fn: Features | None = None, *, lower: bool = False, level: float = 0.95
) -> Figure:
    """P(X > x) on a log scale, or P(X < x) if `lower`, with its pointwise confidence band if it has error bars."""
    numbers = _one_number_each(samples, fn)
    grid = _grid(numbers, -np.inf, np.inf)
    flipped = with_values(numbers, -numbers.values.double()) if not lower else numbers
    # Each is the CDF just short of the threshold, which keeps the digits of a tiny probability.
    estimate = flipped.cdf(np.nextafter(grid if lower else -grid, -np.inf))
    reached, label = (estimate.value > 0).numpy(), _band_label(level)
    figure, axes = new_figure(xlabel="x", ylabel="P(X < x)" if lower else "P(X > x)", yscale="log")
    if estimate.has_error_bar:
        low, high = (end.numpy()[reached] for end in estimate.interval(level))
        axes.fill_between(grid[reached], low, high, alpha=0.3, linewidth=0, label=label)
    shares = estimate.value.numpy()[reached]
    axes.plot(grid[reached], shares, linewidth=1, label=f"estimate from {samples.nfe:,} NFE")
    axes.set_ylim(shares.min(initial=1) / 10, 1.5)
    axes.legend(loc="lower right" if lower else "lower left")
    return figure


def _one_number_each(samples: WeightedSamples, fn: Features | None) -> WeightedSamples:
    if not isinstance(samples, WeightedSamples):
        raise TypeError(f"`samples` must be one WeightedSamples, got {type(samples).__name__}.")
    numbers = samples if fn is None else samples.map(fn)
    if numbers.values[0].numel() != 1:
        raise ValueError(f"`fn` must give one number for each sample, got shape {tuple(numbers.values.shape)}.")
    return with_values(numbers, numbers.values.flatten().clone())


def _grid(numbers: WeightedSamples, low: float, high: float) -> np.ndarray:
    """A little more than the range from `low` to `high`, or than the finite samples where those are infinite."""
    finite = numbers.values[numbers.values.isfinite()].double()
    if not len(finite):
        raise ValueError("There is nothing to draw: every sample is infinite.")
    low, high = np.clip([low, high], float(finite.min()), float(finite.max()))
    margin = (high - low) / 20 or abs(low) / 20 or 1.0
    return np.linspace(low - margin, high + margin, 200)


def _band_label(level: float) -> str:
    return f"{100 * fraction('level', level):.10g}% band, pointwise"
