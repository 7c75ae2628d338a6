"""The pilot of a focused run, and its guide in the run's folder."""

from dataclasses import fields
from typing import Any, NamedTuple

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from ..basics import files
from ..basics.checks import warn
from ..basics.fingerprints import nearly_equal
from ..particles.engine import grow, waves
from ..particles.plan import Group, Grouping, Plan, Stage
from ..rare.design import Scouts
from ..rare.guide import Guide, fit_guide
from ..rare.tail import Tail, final_heights, heights
from .fitting import share_of
from .growing import Grower
from .workers import Workers

_FILE = "guide.safetensors"
_WITNESSES = 8
# What another device's rounding may do to a score.
_TOLERANCE = 1e-2


class _Record(NamedTuple):
    condition: int
    number: int
    clues: np.ndarray
    finals: np.ndarray
    witnesses: Tensor


class _Learned(NamedTuple):
    """A guide, with a few finished samples and their heights, by which its score is recognised again."""

    guide: Guide
    samples: Tensor
    heights: Tensor


def clues(grower: Grower, tail: Tail, with_coordinates: bool, state: Any, count: int) -> np.ndarray:
    """The height of each particle's preview, and perhaps its coordinates."""
    previews = grower.checked.preview(state, count)
    own = heights(tail, previews, grower.request.max_batch_size)
    return np.column_stack([own, *([previews.reshape(count, -1).cpu().double().numpy()] if with_coordinates else [])])


def learn_guide(grower: Grower, tail: Tail, scouts: Scouts, grouping: Grouping, workers: Workers) -> Guide:
    """From the run's folder if it is there, else from the pilot. Every process must call this."""
    learned = stored = workers.once(lambda: _load(grower))
    if learned is None:
        plan = Plan((), Stage.PILOT, "independent", grouping)
        own = waves(share_of(scouts.groups, workers), grower.checked.batch_size, grouping.group_size)
        records = workers.gather([record for wave in own for record in _scout(grower, tail, scouts, plan, wave)])
        learned = workers.once(lambda: _save(grower, _fit(scouts, sorted(records, key=lambda record: record[:2]))))
    else:
        grower.spend(scouts.paths * grower.checked.path_cost // workers.count)
    if stored is not None or workers.count > 1:
        again = heights(tail, learned.samples.to(grower.checked.device), grower.request.max_batch_size)
        if any(workers.gather([not nearly_equal(learned.heights, torch.from_numpy(again), _TOLERANCE)])):
            other = "another process" if stored is None else f"the run in {grower.request.output_dir}"
            raise ValueError(f"This call has other settings (score) than {other}.")
    return learned.guide


@torch.no_grad()
def _scout(grower: Grower, tail: Tail, scouts: Scouts, plan: Plan, wave: list[Group]) -> list[_Record]:
    ends, seen = np.cumsum([group.roots for group in wave]), []
    count = int(ends[-1])

    def watch(step: int, state: Any) -> None:
        if step in scouts.looks:
            seen.append(clues(grower, tail, scouts.with_coordinates, state, count))

    samples = grower.checked.finish(grow(grower.checked, plan, wave, grower.seed, grower.spend, watch), count)
    finals, table = final_heights(tail, samples, grower.request.max_batch_size), np.stack(seen, 1)
    records = []
    for group, end in zip(wave, ends.tolist(), strict=True):
        rows = slice(end - group.roots, end)
        witnesses = samples[rows][: _WITNESSES * (group.condition == group.index == 0)].to("cpu", copy=True)
        records.append(_Record(group.condition, group.index, table[rows], finals[rows], witnesses))
    return records


def _fit(scouts: Scouts, records: list[_Record]) -> _Learned:
    conditions = np.repeat([record.condition for record in records], [len(record.finals) for record in records])
    finals = np.concatenate([record.finals for record in records])
    guide = fit_guide(scouts.looks, np.concatenate([record.clues for record in records]), finals, conditions)
    samples = records[0].witnesses
    # A score is no more exact than the samples that it reads, and `nearly_equal` allows for the dtype.
    dtype = torch.bfloat16 if samples.element_size() == 2 else torch.float32
    return _Learned(guide, samples, torch.from_numpy(finals[: len(samples)]).to(dtype))


def _save(grower: Grower, learned: _Learned) -> _Learned:
    if grower.folder is not None:
        arrays = {name: torch.from_numpy(array.copy()) for name, array in vars(learned.guide).items()}
        tensors = arrays | {"samples": learned.samples.contiguous(), "heights": learned.heights}
        files.write_atomically(grower.folder.path / _FILE, safetensors.torch.save(tensors))
    return learned


def _load(grower: Grower) -> _Learned | None:
    if grower.folder is None or not (path := grower.folder.path / _FILE).exists():
        return None
    try:
        tensors, names = files.read_tensors(path)[0], [field.name for field in fields(Guide)]
        if missing := {*names, "samples", "heights"} - tensors.keys():
            raise files.FormatError(f"Cannot load {path}: it lacks {', '.join(sorted(missing))}.")
    except files.FormatError as error:
        warn(f"{error} It is computed again.")
        return None
    return _Learned(Guide(*(tensors[name].numpy() for name in names)), tensors["samples"], tensors["heights"])
