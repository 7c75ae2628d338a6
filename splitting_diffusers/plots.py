"""Pictures. Each function returns a matplotlib `Figure`, which `figure.savefig(path)` writes without a display."""

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnnotationBbox, OffsetImage
from numpy.typing import ArrayLike
from torch import Tensor

from .basics.checks import fraction, whole_number
from .basics.devices import plain_cpu
from .basics.features import Features
from .metrics import forecasts
from .metrics.forecasts import Forecasts
from .multilevel.answer import Answer
from .samples.weighted import WeightedSamples, with_values
from .splitting.allocation import Allocation

__all__ = ["cdf", "error_by_budget", "error_by_steps", "exceedance", "fan_chart", "profile", "rank_histogram", "trees"]


def _new_figure(**settings: Any) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(6.4, 3.8), layout="constrained")
    return figure, figure.add_subplot(**settings)


def profile(allocation: Allocation) -> Figure:
    """The particles per root along the path, over the variance that each segment adds."""
    figure, axes = _new_figure(xlabel="step", ylabel="particles per root", yscale="log", xlim=(0, allocation.num_steps))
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


def error_by_budget(budgets: Sequence[int], errors: Mapping[str, Any]) -> Figure:
    """`errors[method]` has an error for each budget, or a row of repeated runs. Bars are ±2 standard errors."""
    figure, axes = _new_figure(xlabel="budget (NFE)", ylabel="mean error", xscale="log", yscale="log")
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


def error_by_steps(answer: Answer) -> Figure:
    """The bias and the sampling error of plain paths at each step count, for the NFE that `answer` cost."""
    if not isinstance(answer, Answer):
        raise TypeError(f"`answer` must be a result of `estimate`, got a {type(answer).__name__}.")
    steps, bias, stderr, own_error = answer.by_steps
    if len(steps) < 2:
        raise ValueError("This answer ran one step count only, so it knows nothing of the others.")
    figure, axes = _new_figure(xlabel="steps", ylabel=f"error at {answer.nfe:,} NFE", xscale="log", yscale="log")
    axes.plot(steps, np.where(np.array(bias) > 0, bias, np.nan), "o--", label="plain paths: bias")
    axes.plot(steps, stderr, "s--", label="plain paths: sampling error")
    axes.plot(steps, np.hypot(bias, stderr), linewidth=2, label="plain paths: both")
    axes.axhline(own_error, color="black", label="this answer: both")
    axes.set_xticks(steps, [f"{count:,}" for count in steps], rotation=45 * (len(steps) > 9))
    axes.set_xticks([], minor=True)
    axes.legend()
    return figure


def cdf(samples: WeightedSamples, fn: Features | None = None, *, level: float = 0.95) -> Figure:
    """The weighted CDF of one number for each sample, with its pointwise confidence band if it has error bars."""
    numbers = _one_number_each(samples, fn)
    grid = _grid(numbers, *numbers.quantile([0.001, 0.999]).value.tolist())
    estimate, label = numbers.cdf(grid), _band_label(level)
    figure, axes = _new_figure(xlabel="x", ylabel="P(X ≤ x)")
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
    flipped = with_values(numbers, numbers.values.double() if lower else -numbers.values.double())
    # Each is the CDF just short of the threshold, which keeps the digits of a tiny probability.
    estimate = flipped.cdf(np.nextafter(grid if lower else -grid, -np.inf))
    reached, label = (estimate.value > 0).numpy(), _band_label(level)
    figure, axes = _new_figure(xlabel="x", ylabel="P(X < x)" if lower else "P(X > x)", yscale="log")
    if estimate.has_error_bar:
        low, high = (end.numpy()[reached] for end in estimate.interval(level))
        low, high = _falling(low, high, is_reversed=lower)
        axes.fill_between(grid[reached], low, high, alpha=0.3, linewidth=0, label=label)
    shares = estimate.value.numpy()[reached]
    axes.plot(grid[reached], shares, linewidth=1, label=f"estimate from {samples.nfe:,} NFE")
    axes.set_ylim(shares.min(initial=1) / 10, 1.5)
    axes.legend(loc="lower right" if lower else "lower left")
    return figure


def _falling(low: np.ndarray, high: np.ndarray, is_reversed: bool) -> tuple[np.ndarray, np.ndarray]:
    """A band that never rises along the tail. A tail is no likelier than a nearer one, whose upper end it may take.

    Likewise it takes the lower end of a further one, if that is higher.
    """
    order = slice(None, None, -1 if is_reversed else 1)
    return np.maximum.accumulate(low[order][::-1])[::-1][order], np.minimum.accumulate(high[order])[order]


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


_MOST_PANELS, _MOST_SERIES = 12, 10


def rank_histogram(samples: Forecasts, outcomes: Tensor | ArrayLike, bins: int | None = None) -> Figure:
    """`metrics.rank_histogram` as bars. A U shape means too little spread, a dome too much, and a slope a bias."""
    shares = forecasts.rank_histogram(samples, outcomes, bins).numpy()
    figure, axes = _new_figure(xlabel="rank of the outcome in its ensemble", ylabel="share of outcomes", xlim=(0, 1))
    axes.bar(np.arange(len(shares)) / len(shares), shares, 1 / len(shares), align="edge", edgecolor="white")
    axes.axhline(1 / len(shares), color="black", linestyle="--", linewidth=1, label="calibrated")
    axes.legend(loc="lower right")
    return figure


@plain_cpu()
def fan_chart(
    samples: Forecasts,
    outcomes: Tensor | ArrayLike | None = None,
    *,
    times: Tensor | ArrayLike | None = None,
    levels: Sequence[float] = (0.5, 0.9),
) -> Figure:
    """The weighted median through time, inside central bands that hold the shares `levels` of the weight.

    Args:
        samples: Samples of one series (time,) or of several (series, time). A list gets a panel for each ensemble.
            If its samples are single numbers, the list itself is the time axis.
        outcomes: What happened, drawn as dots, in the shape that `metrics.crps` takes. A missing one leaves a gap.
        times: The horizontal positions, as numbers or dates. Default: 1, 2, ...
    """
    ensembles, observed = (
        (forecasts.as_ensembles(samples), None) if outcomes is None else forecasts.paired(samples, outcomes)
    )
    shares = sorted((fraction("levels", level) for level in levels), reverse=True)
    wanted = [0.5, *((1 + sign * share) / 2 for share in shares for sign in (-1, 1))]
    shape = tuple(ensembles[0].values.shape[1:])
    along_list = math.prod(shape) == 1
    if not along_list and (math.prod(shape[:-1]) > _MOST_SERIES or len(ensembles) > _MOST_PANELS):
        raise ValueError(
            f"A fan chart shows at most {_MOST_PANELS} ensembles of {_MOST_SERIES} series, got {len(ensembles)} of "
            f"shape {shape}. Choose some with a slice of the list, or with `map`."
        )
    panels, length = (1, len(ensembles)) if along_list else (len(ensembles), shape[-1])
    positions = (
        np.arange(1, length + 1) if times is None else np.asarray(times.cpu() if isinstance(times, Tensor) else times)
    )
    if positions.shape != (length,):
        raise ValueError(f"`times` must have {length} entries, got shape {positions.shape}.")
    quantiles = torch.stack([_quantiles(each, wanted) for each in ensembles], 1).reshape(
        len(wanted), panels, -1, length
    )
    columns = min(panels, 3)
    rows = math.ceil(panels / columns)
    figure = Figure(figsize=(3.2 + 3.2 * columns, 1.4 + 2.4 * rows), layout="constrained")
    for panel in range(panels):
        axes = figure.add_subplot(rows, columns, panel + 1)
        for series, curves in enumerate(quantiles[:, panel].unbind(1)):
            _draw_fan(axes, positions, curves.numpy(), shares, f"C{series}")
        if observed is not None:
            axes.plot(positions, observed.reshape(panels, -1, length)[panel].T.double().numpy(), "k.", label="outcome")
        if positions.dtype.kind not in "iuf":
            axes.tick_params(axis="x", labelrotation=30)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    once = dict(zip(labels[::-1], handles[::-1], strict=True))
    figure.legend(once.values(), once.keys(), loc="outside upper center", ncols=len(once), frameon=False)
    return figure


def _draw_fan(axes: Axes, positions: np.ndarray, curves: np.ndarray, shares: list[float], colour: str) -> None:
    for number, (share, low, high) in enumerate(zip(shares, curves[1::2], curves[2::2], strict=True)):
        opacity = 0.1 + 0.25 * (number + 1) / len(shares)
        axes.fill_between(positions, low, high, color=colour, alpha=opacity, linewidth=0, label=f"{100 * share:g}%")
    axes.plot(positions, curves[0], color=colour, label="median")


def _quantiles(ensemble: WeightedSamples, levels: list[float]) -> Tensor:
    return ensemble.quantile(levels).value.reshape(len(levels), -1)


if TYPE_CHECKING:
    from .pipeline import SplittingPipeline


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
    from .diffusion.pipelines.tree_pictures import grow_specimens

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


def _place(axes: Axes, image: torch.Tensor, where: tuple[float, float]) -> None:
    pixels = image.float().permute(1, 2, 0)[..., : 3 if len(image) >= 3 else 1].expand(-1, -1, 3).numpy()
    axes.add_artist(AnnotationBbox(OffsetImage(pixels, zoom=32 / max(pixels.shape[:2])), where, frameon=False))
