"""Tables, and the shares and medians that fill them."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np
from scipy import stats

from ..tables import table

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def markdown(self) -> str:
        return f"**{self.title}**\n\n{table(self.header, self.rows)}"

    def text(self) -> str:
        """With aligned columns, for a terminal."""
        rows = [self.header, *self.rows]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
        return "\n".join([self.title, "", *lines])


def grouped(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def share(flags: Iterable[np.ndarray | bool | float]) -> float:
    """The mean of all the entries, or NaN if there are none."""
    arrays = [np.ravel(each) for each in flags]
    return float(np.concatenate(arrays).mean()) if arrays else math.nan


def median(values: Iterable[float]) -> float:
    """That of the values that are not NaN."""
    known = [value for value in values if not math.isnan(value)]
    return float(np.median(known)) if known else math.nan


def percent(value: float) -> str:
    return "" if math.isnan(value) else f"{100 * value:.1f}%"


def number(value: float) -> str:
    if math.isnan(value):
        return ""
    return f"{value:,.0f}" if 100 <= value < 1e6 else f"{value:.3g}"


def clustered_percent(clusters: Iterable[Iterable[np.ndarray]]) -> str:
    """The mean of all entries with its 95% interval, when only the clusters are independent.

    This is the ratio estimator Σ totals / Σ counts, with the standard error of its residuals.
    """
    entries = [np.concatenate([np.ravel(each) for each in cluster]) for cluster in clusters]
    if len(entries) < 2:
        return percent(share(entries))
    mean = share(entries)
    counts = np.array([len(cluster) for cluster in entries])
    residuals = np.array([cluster.sum() for cluster in entries]) - mean * counts
    half = stats.t.ppf(0.975, len(entries) - 1) * stats.sem(residuals) / counts.mean()
    return f"{100 * mean:.1f} ± {100 * half:.1f}%"
