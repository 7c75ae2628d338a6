"""What makes an allocation valid, whether it was fitted, typed in or read from a stranger's file."""

import json
import reprlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..basics.checks import real_number, whole_number

MAX_STEPS = 10**7
MAX_SEGMENTS = 10_000
MAX_GROWTH = 2**20
MAX_TABLE_ENTRIES = 2**23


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
    lengths = np.diff([0, *split_steps, num_steps])
    if (lengths <= 0).any():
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
    if falls := np.flatnonzero(np.diff(values) < 0).tolist():
        raise ValueError(f"`{name}` must not decrease, but falls from {values[falls[0]]} to {values[falls[0] + 1]}.")
    return values


def _json_object(name: str, value: Any) -> dict[str, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(f"`{name}` must be a mapping, got {reprlib.repr(value)}.")
    try:
        return dict(json.loads(json.dumps(dict(value or {}), allow_nan=False)))
    except (TypeError, ValueError) as error:
        raise ValueError(f"`{name}` may hold only JSON values, and no NaN or infinity: {error}.") from error
