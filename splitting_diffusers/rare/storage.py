"""What the pilots of a focused run have learned, and its file in the run's folder."""

import json
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from ..basics import files
from ..basics.checks import whole_number
from .branching import Importance
from .gauge import Gauge
from .importance import ImportanceFunction

FILE = "importance.safetensors"
# An earlier release kept another kind of importance function here. Only its probe is still read.
EARLIER_FILE = "guide.safetensors"
_KIND, _VERSION = "importance", 1
_METADATA_KEY = "splitting_diffusers"
_PARTS = {"importance": ImportanceFunction, "gauge": Gauge}
# The header's keys, and the fields of `Learned` that they hold.
_COUNTS = {"depth": "horizon"} | {name: name for name in ("moves", "plain_paths", "nfe", "score_rows", "seed")}


class Probe(NamedTuple):
    """A few finished samples and their signed scores, to recognise the score again."""

    samples: Tensor
    scores: Tensor


@dataclass
class Learned:
    """
    Attributes:
        probe: None if the budget allowed no pilot.
        importances: For each condition that ran a pilot ensemble.
        directions: For each condition whose start is stratified.
        horizon, moves: Of the start. Zero if it does not move.
        plain_paths: Those of the first pilot.
        nfe, score_rows: What all the pilots cost, and the rows that they gave the score.
        seed: That of the groups which it serves.
    """

    probe: Probe | None
    importances: dict[int, Importance]
    directions: dict[int, np.ndarray] = field(default_factory=dict)
    horizon: int = 0
    moves: int = 0
    plain_paths: int = 0
    nfe: int = 0
    score_rows: int = 0
    seed: int = 0

    def importance(self, condition: int) -> Importance:
        return self.importances.get(condition, Importance())


def write(learned: Learned, path: Path) -> None:
    tensors = (
        {} if learned.probe is None else {name: each.contiguous() for name, each in learned.probe._asdict().items()}
    )
    for condition, importance in learned.importances.items():
        for part, content in zip(_PARTS, importance, strict=True):
            arrays = {} if content is None else vars(content)
            tensors |= {f"{condition}.{part}.{name}": torch.from_numpy(array.copy()) for name, array in arrays.items()}
    tensors |= {f"{condition}.direction": torch.from_numpy(each) for condition, each in learned.directions.items()}
    header = files.format_header(_KIND, _VERSION) | {key: getattr(learned, name) for key, name in _COUNTS.items()}
    files.write_atomically(path, safetensors.torch.save(tensors, {_METADATA_KEY: json.dumps(header)}))


def read(path: Path) -> Learned:
    tensors, metadata = files.read_tensors(path)

    def take(name: str) -> Tensor:
        if name not in tensors:
            raise ValueError(f"it lacks {name}.")
        return tensors[name]

    def part(condition: int, name: str) -> Any:
        keys = [f"{condition}.{name}.{each.name}" for each in fields(_PARTS[name])]
        return _PARTS[name](*(take(key).numpy() for key in keys)) if keys[0] in tensors else None

    with files.reading(path):
        header = files.parse_json(metadata.get(_METADATA_KEY, "{}"))
        files.check_format(path, header, _KIND, _VERSION)
        counts = {name: whole_number(key, header.get(key), least=0) for key, name in _COUNTS.items()}
        conditions = {int(key.split(".")[0]) for key in tensors if "." in key}
        importances = {condition: Importance(*(part(condition, name) for name in _PARTS)) for condition in conditions}
        directions = {each: tensors[key].numpy() for each in conditions if (key := f"{each}.direction") in tensors}
        probe = Probe(take("samples"), take("scores")) if counts["plain_paths"] else None
        return Learned(probe, importances, directions, **counts)


def read_earlier_probe(path: Path) -> Probe:
    tensors, _ = files.read_tensors(path)
    if missing := {"samples", "heights"} - tensors.keys():
        raise files.FormatError(f"Cannot load {path}: it lacks {', '.join(sorted(missing))}.")
    return Probe(tensors["samples"], tensors["heights"])
