"""The saved form of an allocation: a JSON index, and a variance table named after its content.

The index is replaced last and in one step, so a reader finds the old allocation or the new one, never a mix.
`checked_fields` says what makes an allocation valid, whether it was fitted, typed in or read from a stranger's file.
"""

import json
import math
import re
import reprlib
from collections.abc import Mapping
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy

from ..basics import files
from ..basics.checks import real_number, whole_number
from ..basics.fingerprints import digest

FOLDER = "allocation"
INDEX = "allocation.json"
TABLES = "variance-*.safetensors"
_VERSION = 1
_REQUIRED = ("num_steps", "split_steps", "profile")
_OPTIONAL = ("coupled_profile", "costs", "settings", "fitted_for")
MAX_STEPS = 10**7
MAX_SEGMENTS = 10_000
MAX_GROWTH = 2**20
MAX_TABLE_ENTRIES = 2**23
MAX_TABLE_BYTES = 8 * MAX_TABLE_ENTRIES + 2**16


def write(folder: Path, fields: Mapping[str, Any], predicted_gain: float | None) -> None:
    """Replace the allocation in `folder` with the one that has these `fields`."""
    table = None
    if fields["variance"] is not None:
        content = safetensors.numpy.save({"variance": fields["variance"]})
        table = TABLES.replace("*", digest(content))
        files.write_atomically(folder / table, content)
    index = files.format_header("allocation", _VERSION) | {"predicted_gain": predicted_gain, "variance_file": table}
    files.write_json(folder / INDEX, index | {name: fields[name] for name in _REQUIRED + _OPTIONAL})
    _remove_tables(folder, keep=table)


def remove(folder: Path) -> None:
    """Delete the allocation's files in `folder`, and nothing else."""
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


def checked_fields(
    *,
    num_steps: Any,
    split_steps: Any,
    profile: Any,
    coupled_profile: Any = (),
    costs: Any = (),
    variance: Any = None,
    settings: Any = None,
    fitted_for: Any = None,
) -> dict[str, Any]:
    """The fields of an `Allocation` in their canonical types, with defaults filled in."""
    num_steps = whole_number("num_steps", num_steps, most=MAX_STEPS)
    split_steps = tuple(whole_number("split_steps", step) for step in _numbers("split_steps", split_steps))
    lengths = [end - start for start, end in pairwise([0, *split_steps, num_steps])]
    if min(lengths) <= 0:
        raise ValueError(f"`split_steps` must increase strictly and stay below `num_steps` ({num_steps}).")
    profile = _profile("profile", _numbers("profile", profile), len(lengths))
    costs = _per_segment("costs", _numbers("costs", costs) or tuple(map(float, lengths)), len(lengths))
    if not 1e-9 <= min(costs) <= max(costs) <= 1e15:
        raise ValueError("`costs` must be positive, between 1e-9 and 1e15.")
    coupled_profile = _numbers("coupled_profile", coupled_profile) or profile
    return {
        "num_steps": num_steps,
        "split_steps": split_steps,
        "profile": profile,
        "coupled_profile": _profile("coupled_profile", coupled_profile, len(lengths)),
        "costs": costs,
        "variance": None if variance is None else checked_table(variance, len(lengths)),
        "settings": _json_object("settings", settings),
        "fitted_for": _json_object("fitted_for", fitted_for),
    }


def checked_table(variance: Any, segments: int) -> np.ndarray:
    """`variance` as a read-only float64 array (queries, segments)."""
    table = np.asarray(variance, dtype=np.float64).copy()
    if table.ndim != 2 or table.shape[1] != segments or not len(table):
        raise ValueError(f"`variance` must have shape (queries, {segments}) to match the profile, got {table.shape}.")
    if table.size > MAX_TABLE_ENTRIES:
        raise ValueError(f"`variance` has {table.size:,} entries, over the limit of {MAX_TABLE_ENTRIES:,}.")
    if not ((table >= 0) & (table <= 1e100)).all():
        raise ValueError("`variance` holds NaN, infinity, or a number that is negative or over 1e100.")
    table.flags.writeable = False
    return table


def _numbers(name: str, values: Any) -> tuple[float, ...]:
    values = values.tolist() if hasattr(values, "tolist") else values
    if not isinstance(values, list | tuple | range):
        raise TypeError(f"`{name}` must be a list of numbers, got {reprlib.repr(values)}.")
    if len(values) > MAX_SEGMENTS:
        raise ValueError(f"`{name}` has {len(values):,} entries, over the limit of {MAX_SEGMENTS:,}.")
    if all(type(value) is float for value in values) and math.isfinite(sum(values)):
        return tuple(values)
    return tuple(real_number(f"{name}[{position}]", value) for position, value in enumerate(values))


def _per_segment(name: str, values: tuple[float, ...], segments: int) -> tuple[float, ...]:
    if len(values) != segments:
        raise ValueError(f"`{name}` has {len(values)} entries, but `split_steps` makes {segments} segments.")
    return values


def _profile(name: str, values: tuple[float, ...], segments: int) -> tuple[float, ...]:
    if _per_segment(name, values, segments)[0] != 1:
        raise ValueError(f"`{name}` must start at 1, got {values[0]}.")
    if max(values) > MAX_GROWTH:
        raise ValueError(f"`{name}` reaches {max(values):.3g} leaves per root, over the limit of {MAX_GROWTH:,}.")
    for before, after in pairwise(values):
        if after < before:
            raise ValueError(f"`{name}` must not decrease, but falls from {before} to {after}.")
    return values


def _json_object(name: str, value: Any) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(f"`{name}` must be a mapping, got {reprlib.repr(value)}.")
    try:
        return dict(json.loads(json.dumps(dict(value), allow_nan=False))) if value else {}
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` may hold only JSON values, and no NaN or infinity: {error}.") from error
