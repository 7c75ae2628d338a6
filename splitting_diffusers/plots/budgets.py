"""Where the compute goes, and what it buys."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..accuracy.answer import Answer
from ..allocation.allocation import Allocation
from .canvas import new_figure


def profile(allocation: Allocation) -> Figure:
    """The particles per root along the path, over the variance that each segment adds."""
    figure, axes = new_figure(xlabel="step", ylabel="particles per root", yscale="log", xlim=(0, allocation.num_steps))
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
    figure, axes = new_figure(xlabel="budget (NFE)", ylabel="mean error", xscale="log", yscale="log")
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
    figure, axes = new_figure(xlabel="steps", ylabel=f"error at {answer.nfe:,} NFE", xscale="log", yscale="log")
    axes.plot(steps, np.where(np.array(bias) > 0, bias, np.nan), "o--", label="plain paths: bias")
    axes.plot(steps, stderr, "s--", label="plain paths: sampling error")
    axes.plot(steps, np.hypot(bias, stderr), linewidth=2, label="plain paths: both")
    axes.axhline(own_error, color="black", label="this answer: both")
    axes.set_xticks(steps, [f"{count:,}" for count in steps], rotation=45 * (len(steps) > 9))
    axes.set_xticks([], minor=True)
    axes.legend()
    return figure
