"""The saved form of an allocation: a JSON index, and a variance table named after its content.

The index is replaced last and in one step, so a reader finds the old allocation or the new one, never a mix.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import safetensors.numpy

from ..basics import files
from ..basics.fingerprints import digest
from .validation import MAX_TABLE_ENTRIES, checked_fields, checked_table

FOLDER = "allocation"
INDEX = "allocation.json"
TABLES = "variance-*.safetensors"
MAX_TABLE_BYTES = 8 * MAX_TABLE_ENTRIES + 2**16

_VERSION = 1
_REQUIRED = ("num_steps", "split_steps", "profile")
_OPTIONAL = ("coupled_profile", "costs", "settings", "fitted_for")


def write(folder: Path, fields: Mapping[str, Any], predicted_gain: float | None) -> None:
    table = None
    if fields["variance"] is not None:
        content = safetensors.numpy.save({"variance": fields["variance"]})
        table = TABLES.replace("*", digest(content))
        files.write_atomically(folder / table, content)
    index = files.format_header("allocation", _VERSION) | {"predicted_gain": predicted_gain, "variance_file": table}
    files.write_json(folder / INDEX, index | {name: fields[name] for name in _REQUIRED + _OPTIONAL})
    _remove_tables(folder, keep=table)


def remove(folder: Path) -> None:
    (folder / INDEX).unlink(missing_ok=True)
    _remove_tables(folder, keep=None)


def read(folder: Path) -> dict[str, Any]:
    """The checked fields of the allocation in `folder`."""
    fields, table = read_index(folder / INDEX)
    if table is not None:
        path = folder / table
        if not path.is_file():
            raise files.FormatError(f"Cannot load {folder / INDEX}: its variance table {table} is missing.")
        tensors, _ = files.read_tensors(path, MAX_TABLE_BYTES)
        with files.reading(path):
            if "variance" not in tensors or not tensors["variance"].is_floating_point():
                raise ValueError("it holds no floating-point tensor named `variance`.")
            fields["variance"] = checked_table(tensors["variance"].double().numpy(), len(fields["profile"]))
    return fields


def read_index(path: Path) -> tuple[dict[str, Any], str | None]:
    """The checked fields in an index, and the name of its table."""
    index = files.read_json(path)
    files.check_format(path, index, "allocation", _VERSION)
    with files.reading(path):
        if missing := [name for name in _REQUIRED if name not in index]:
            raise ValueError(f"it lacks {', '.join(f'`{name}`' for name in missing)}.")
        table = index.get("variance_file")
        if table is not None and not (isinstance(table, str) and re.fullmatch(r"\w[\w.-]{0,99}\.safetensors", table)):
            raise ValueError("`variance_file` must be the name of a .safetensors file in the same folder.")
        return checked_fields(**{name: index[name] for name in _REQUIRED + _OPTIONAL if name in index}), table


def _remove_tables(folder: Path, keep: str | None) -> None:
    for path in folder.glob(TABLES):
        if path.name != keep:
            path.unlink(missing_ok=True)
