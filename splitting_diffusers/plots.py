"""Pictures. Each function returns a matplotlib `Figure`, which `figure.savefig(path)` writes without a display."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnnotationBbox, OffsetImage

from .allocation.allocation import Allocation
from .checks import whole_number
from .features import Features
from .samples.weighted import WeightedSamples

if TYPE_CHECKING:
    from .pipeline import SplittingPipeline

__all__ = ["cdf", "error_by_budget", "profile", "trees"]


def profile(allocation: Allocation) -> Figure:
    """The particles per root along the path, over the variance that each segment adds."""
    figure, axes = _figure(xlabel="step", ylabel="particles per root", yscale="log", xlim=(0, allocation.num_steps))
    edges = np.array([0, *allocation.split_steps, allocation.num_steps])
    axes.stairs(allocation.profile, edges, baseline=None, linewidth=2, label="for independent noise")
    axes.stairs(allocation.coupled_profile, edges, baseline=None, linewidth=2, label="for coupled noise")
    axes.legend(loc="upper left")
    if allocation.variance is not None and allocation.variance.any():
        shares = 100 * allocation.variance.sum(0) / allocation.variance.sum()
        behind = axes.twinx()
        behind.bar(edges[:-1], shares, np.diff(edges), align="edge", color="0.85", edgecolor="white", linewidth=0.5)
        behind.set_ylabel("variance added by the segment (%, bars)")
        axes.set_zorder(1)
        axes.patch.set_visible(False)
    return figure


def cdf(samples: WeightedSamples, fn: Features | None = None, *, level: float = 0.95) -> Figure:
    """The weighted CDF of one number for each sample, with its pointwise confidence band."""
    numbers = samples if fn is None else samples.map(fn)
    if numbers.values[0].numel() != 1:
        raise ValueError(f"`fn` must give one number for each sample, got shape {tuple(numbers.values.shape)}.")
    low, high = numbers.quantile([0.001, 0.999]).value.flatten().tolist()
    grid = np.linspace(low - (high - low) / 20, high + (high - low) / 20, 200)
    estimate = numbers.cdf(grid)
    below, above = (edge.flatten().clamp(0, 1) for edge in estimate.interval(level))
    figure, axes = _figure(xlabel="x", ylabel="P(X ≤ x)")
    axes.fill_between(grid, below, above, alpha=0.3, linewidth=0, label=f"{level:.0%} band, pointwise")
    axes.plot(grid, estimate.value.flatten(), linewidth=1, label=f"estimate from {samples.nfe:,} NFE")
    axes.legend(loc="lower right")
    return figure


def error_by_budget(budgets: Sequence[int], errors: Mapping[str, Any]) -> Figure:
    """`errors[method]` has an error for each budget, or a row of repeated runs. Bars are ±2 standard errors."""
    figure, axes = _figure(xlabel="budget (NFE)", ylabel="mean error", xscale="log", yscale="log")
    lines = []
    for method, measured in errors.items():
        if len(measured) != len(budgets):
            raise ValueError(f"{method!r} has errors for {len(measured)} budgets, but there are {len(budgets)}.")
        runs = np.asarray(measured, dtype=float).reshape(len(budgets), -1)
        bars = 2 * runs.std(1, ddof=1) / np.sqrt(runs.shape[1]) if runs.shape[1] > 1 else None
        lines.append(axes.errorbar(budgets, runs.mean(1), bars, marker="o", capsize=3))
    for text in axes.legend(lines, list(errors)).get_texts():
        text.set_parse_math(False)
    return figure


def trees(
    pipe: "SplittingPipeline",
    count: int = 3,
    depth: int = 3,
    *,
    generator: torch.Generator | None = None,
    **options: Any,
) -> Figure:
    """Grow `count` trees with the first `depth` doublings of `pipe.allocation`, and draw them.

    A node shows the clean image that the model predicts there, and a leaf its sample. `options` are the call's.
    """
    from .diffusion.specimens import grow_specimens

    count, depth = whole_number("count", count, most=8), whole_number("depth", depth, most=5)
    levels = grow_specimens(pipe, count, depth, generator, options)
    leaves = len(levels[-1].images) // count
    figure = Figure(figsize=(count * 0.85 * (len(levels) + 0.4), 0.52 * leaves + 0.7), layout="constrained")
    for root, axes in enumerate(figure.subplots(1, count, squeeze=False)[0]):
        for column, (_, images) in enumerate(levels):
            for row, image in enumerate(images.chunk(count)[root]):
                height = (row + 0.5) / 2**column
                if column:
                    axes.plot([column - 1, column], [(row // 2 + 0.5) / 2 ** (column - 1), height], color="C0")
                _place(axes, image, (column, height))
        axes.set(xlim=(-0.4, len(levels) - 0.6), ylim=(1, 0), yticks=[], xlabel="step")
        axes.set_xticks(range(len(levels)), [str(level.step) for level in levels])
        axes.spines[["left", "top", "right"]].set_visible(False)
    return figure


def _figure(**settings: Any) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    return figure, figure.add_subplot(**settings)


def _place(axes: Axes, image: torch.Tensor, where: tuple[float, float]) -> None:
    pixels = image.float().permute(1, 2, 0)[..., : 3 if len(image) >= 3 else 1].expand(-1, -1, 3).numpy()
    axes.add_artist(AnnotationBbox(OffsetImage(pixels, zoom=32 / max(pixels.shape[:2])), where, frameon=False))
