"""Pictures of forecasts."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
from torch import Tensor

from ..basics.checks import fraction
from ..basics.transfers import plain_cpu
from ..metrics import forecasts
from ..metrics.forecasts import Forecasts
from ..samples.weighted import WeightedSamples
from .canvas import new_figure

_MOST_PANELS, _MOST_SERIES = 12, 10


def rank_histogram(samples: Forecasts, outcomes: Tensor | ArrayLike, bins: int | None = None) -> Figure:
    """`metrics.rank_histogram` as bars. A U shape means too little spread, a dome too much, and a slope a bias."""
    shares = forecasts.rank_histogram(samples, outcomes, bins).numpy()
    figure, axes = new_figure(xlabel="rank of the outcome in its ensemble", ylabel="share of outcomes", xlim=(0, 1))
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
        outcomes: What happened, drawn as dots, in the shape that `metrics.crps` takes. NaN leaves a gap.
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
            axes.plot(positions, observed.reshape(panels, -1, length)[panel].T.numpy(), "k.", label="outcome")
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
