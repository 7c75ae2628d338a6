"""Stored measurements, and the intervals that are computed from them.

A cell is one method on one case. It holds blocks of runs; the runs of a block share a pilot, and blocks are
independent. Each block is written as it finishes, so a benchmark resumes where it stopped.
"""

import hashlib
import json
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats

RESULTS = Path(__file__).with_name("results")

Block = dict[str, Any]


class Interval(NamedTuple):
    """A value with the half-width of its 90% interval."""

    value: float
    half: float

    def percent(self) -> str:
        return f"{100 * self.value:.1f} ± {100 * self.half:.1f}"


class Store:
    def __init__(self, name: str, folder: Path = RESULTS) -> None:
        self.name, self.path = name, folder / f"{name}.json"
        self.cells: dict[str, list[Block]] = json.loads(self.path.read_text()) if self.path.exists() else {}

    def fill(self, cell: str, blocks: int, measure: Callable[[torch.Generator], Block]) -> None:
        """Measure until `cell` has `blocks` blocks. A block's seed is fixed by its place, so none can be picked."""
        done = self.cells.setdefault(cell, [])
        while len(done) < blocks:
            done.append(measure(seeded(self.name, cell, len(done))))
            self.save()

    def save(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        rounded = json.loads(json.dumps(self.cells), parse_float=lambda text: float(f"{float(text):.5g}"))
        rows = [f"{json.dumps(cell)}: {json.dumps(blocks, separators=(',', ':'))}" for cell, blocks in rounded.items()]
        partial = self.path.with_suffix(".partial")
        partial.write_text("{\n" + ",\n".join(rows) + "\n}\n")
        partial.replace(self.path)

    def values(self, cell: str, metric: str) -> np.ndarray:
        """The mean of each block."""
        return np.array([np.mean(block[metric]) for block in self.cells[cell] if metric in block])

    def runs(self, cell: str, metric: str) -> int:
        return sum(np.size(block[metric]) for block in self.cells[cell])

    def reduction(self, cell: str, metric: str, baseline: str = "independent") -> Interval:
        value, half = ratio(self.values(cell, metric), self.values(baseline, metric))
        return Interval(1 - value, half)


def seeded(*place: object) -> torch.Generator:
    return torch.Generator().manual_seed(int(hashlib.sha256(repr(place).encode()).hexdigest()[:8], 16))


def mean(values: Any) -> Interval:
    if len(values) < 2:
        return Interval(float(np.mean(values)), float("nan"))
    return Interval(float(np.mean(values)), float(stats.sem(values) * stats.t.ppf(0.95, len(values) - 1)))


def ratio(top: np.ndarray, bottom: np.ndarray) -> Interval:
    """The ratio of two independent means, by the delta method."""
    a, b = mean(top), mean(bottom)
    return Interval(a.value / b.value, a.value / b.value * float(np.hypot(a.half / a.value, b.half / b.value)))


def squared_length(estimates: np.ndarray, parts: np.ndarray) -> float:
    """The squared length of what independent `estimates` estimate: the mean product of two different ones."""
    products = (estimates @ estimates.T)[np.ix_(parts, parts)]
    return float(products[parts[:, None] != parts].mean())
