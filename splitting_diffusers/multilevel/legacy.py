"""Estimate folders of version 1: the names of their samplers, and their pilots.

Those pilots ran several samplers on the same paths, and kept their samples.
"""

from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..particles.plan import MIN_GROUPS
from ..run.signature import refuse_other_run
from ..samples.ensembles import Ensembles
from ..samples.weighted import WeightedSamples
from .levels import Batch, Hierarchy, Level
from .statistics import BatchResult, Mean

if TYPE_CHECKING:
    from .batches import BatchRunner


def renamed_rounds(rounds: Any, hierarchy: Hierarchy) -> Any:
    """The stored `rounds`, with today's name for the user's own sampler.

    If a call did not state its steps, version 1 ran no other sampler and no pilot, and named that one for the steps of
    its process. Those are more than the scheduler's for an ensemble, and fewer for a call that starts from an image.
    """
    unstated = {"kind": "level", "samplers": [[hierarchy.checked.num_steps, False]]}
    if not all({**batch, **unstated} == batch for batches in rounds for batch in batches):
        return rounds
    return [[{**batch, "samplers": [hierarchy.own]} for batch in batches] for batches in rounds]


def old_pilot(runner: "BatchRunner", batch: Batch, number: int, folder: Path) -> tuple[dict[Level, BatchResult], int]:
    """The levels that its finished groups measure, and what those cost."""
    checked = runner.hierarchy.checked
    refuse_other_run(folder.parent, [] if isinstance(runner.statistic, Mean) else ["quantile"], "an estimate")
    nfe = sum(WeightedSamples.load(path).nfe for path in folder.rglob("group-*.safetensors"))
    try:
        parts = Ensembles.load(folder) if checked.gives_list else [WeightedSamples.load(folder)]
    except FileNotFoundError:
        return {}, nfe
    paths = min(map(len, parts))
    if len(parts) < checked.num_conditions or paths < MIN_GROUPS:
        return {}, nfe
    values = [runner.values(part.values.to(checked.device)) for part in parts]
    runner.shape = tuple(values[0].shape[2:])
    own = sorted(sampler for sampler in batch.samplers if not sampler.second_order)
    links = [(own[-1], sampler) for sampler in batch.samplers if sampler.second_order]
    results: dict[Level, BatchResult] = {}
    for level in [(own[-1],), *pairwise(own[::-1]), *links]:
        columns = [batch.samplers.index(sampler) for sampler in level]
        rows = [each[:, columns].reshape(len(each), 1, len(level), -1).numpy() for each in values]
        groups = {c: [(1.0, Mean().keep(row, np.ones(1))) for row in each] for c, each in enumerate(rows)}
        results[level] = BatchResult(number, 0 if results else nfe, paths, groups)
    return results, nfe
