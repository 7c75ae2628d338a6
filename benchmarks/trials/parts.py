"""The parts of the trials, and running one on a draw."""

import math
import multiprocessing
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

import torch
from tqdm.auto import tqdm

from . import estimates, estimates_tables, statistics, statistics_tables, tails, tails_tables
from .events import EVENTS
from .families import ESTIMATE_FAMILIES, FAMILIES
from .outcomes import Finding
from .places import Place
from .summaries import Table


@dataclass(frozen=True)
class Part:
    """`run` gives the records of one problem, and a full draw has `problems` of them in each family."""

    families: Sequence[str]
    problems: int
    run: Callable[..., list[Any]]
    tables: Callable[[Sequence[Any]], list[Table]]
    findings: Callable[[Sequence[Any]], Iterable[Finding]]


PARTS = {
    "statistics": Part(list(FAMILIES), 6, statistics.run, statistics_tables.tables, statistics_tables.findings),
    "estimate": Part(list(ESTIMATE_FAMILIES), 16, estimates.run, estimates_tables.tables, estimates_tables.findings),
    "tails": Part(list(EVENTS), 5, tails.run, tails_tables.tables, tails_tables.findings),
}


def run_part(name: str, draw: int, families: Sequence[str], size: float, workers: int) -> list[Any]:
    """The records of all problems. They do not depend on the workers, and a smaller size gives the first of them."""
    part = PARTS[name]
    problems = range(math.ceil(size * part.problems))
    places = [Place(name, draw, family, problem) for problem in problems for family in families]

    def gather(results: Iterable[list[Any]]) -> list[Any]:
        return [record for records in tqdm(results, name, len(places), disable=None) for record in records]

    if workers == 1:
        return gather(map(part.run, places))
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"), torch.set_num_threads, (1,)) as pool:
        return gather(pool.map(part.run, places))
