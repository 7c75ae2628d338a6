"""The saved form of weighted samples: one safetensors file with a checksum. A run's shards have the same form."""

import json
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from ..basics import files
from ..basics.fingerprints import digest, tensor_digest

SHARDS = "group-*.safetensors"

_VERSION = 3
_METADATA_KEY = "splitting_diffusers"


def write(path: Path, tensors: Mapping[str, Tensor], notes: Mapping[str, Any]) -> None:
    header = files.format_header("samples", _VERSION) | {"notes": notes, "checksum": _checksum(tensors, notes)}
    own = {name: tensor.contiguous() for name, tensor in tensors.items()}
    files.write_atomically(path, safetensors.torch.save(own, {_METADATA_KEY: json.dumps(header)}))


def read(path: Path) -> tuple[dict[str, Tensor], dict[str, Any]]:
    tensors, metadata = files.read_tensors(path)
    with files.reading(path):
        header = files.parse_json(metadata.get(_METADATA_KEY, "{}"))
        files.check_format(path, header, "samples", _VERSION)
        notes = header.get("notes")
        if not isinstance(notes, dict) or header.get("checksum") != _checksum(tensors, notes):
            raise ValueError("it is damaged: its content does not match its checksum.")
        missing = {"values", "weights", "groups", "origins"} - tensors.keys() | {"nfe", "mass"} - notes.keys()
        if missing:
            raise ValueError(f"it lacks {', '.join(sorted(missing))}.")
        if notes.get("coupled"):
            return _from_version_2(tensors, notes)
    return tensors, notes


def _from_version_2(tensors: dict[str, Tensor], notes: dict[str, Any]) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """With the note `coupled`, a small run numbered its roots in `groups`, also after a merge.

    Which of those belong to one run was not stored, so they become one replicate. A group of several roots was a
    true replicate, and stays one.
    """
    groups = tensors["groups"]
    roots = tensors.get("roots", groups)
    if groups.shape != roots.shape or groups.ndim != 1:
        raise ValueError("its `groups` and `roots` must have one entry for each sample.")
    pairs = torch.stack([groups, roots]).unique(dim=1)
    labels, counts = pairs[0].unique(return_counts=True)
    replicates = groups.masked_fill(torch.isin(groups, labels[counts == 1]), -1)
    return tensors | {"groups": replicates, "roots": roots}, notes | {"roots_stand_in": True}


def _checksum(tensors: Mapping[str, Tensor], notes: Mapping[str, Any]) -> str:
    return digest([{name: tensor_digest(tensor) for name, tensor in tensors.items()}, notes])


def condition_folders(folder: Path) -> dict[int, Path]:
    """The subfolders 0, 1, ... of a run with many conditions, by number."""
    inside = folder.iterdir() if folder.is_dir() else ()
    return {int(path.name): path for path in inside if re.fullmatch("0|[1-9][0-9]{0,6}", path.name) and path.is_dir()}
