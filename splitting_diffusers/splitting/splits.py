"""Where splits may sit."""

from collections.abc import Sequence

import numpy as np

from ..basics.checks import one_of, whole_number
from ..process.checked import CheckedProcess

Splits = int | Sequence[int] | str

_EVEN_SEGMENTS = 20
_MAX_SPLITS = 2000


def split_steps(splits: Splits, checked: CheckedProcess) -> np.ndarray:
    """The steps before which a split may happen: "auto", "all", a count of evenly spaced ones, or a list."""
    steps = checked.num_steps
    if isinstance(splits, str):
        wanted = np.arange(steps) if one_of("splits", splits, ("auto", "all")) == "all" else _finer_at_the_end(steps)
    elif np.ndim(splits) == 0:
        segments = min(whole_number("splits", splits, least=0) + 1, steps)
        wanted = np.arange(segments) * steps / segments
    else:
        wanted = np.array([whole_number("splits", step, most=steps - 1) for step in np.asarray(splits).tolist()])
    rounded = np.floor(wanted + 0.5)
    moved = np.unique(checked.next_splittable(rounded[rounded > 0]))
    moved = moved[moved < steps]
    # Of splits with no cost between them, or before them, only the last can matter.
    moved = moved[checked.segment_costs(moved)[:-1] > 0]
    if len(moved) > _MAX_SPLITS:
        raise ValueError(f"`splits` asks for {len(moved):,} splits, over the limit of {_MAX_SPLITS:,}.")
    return moved


def _finer_at_the_end(steps: int) -> np.ndarray:
    """Even segments, then ever shorter ones: whether a sample falls in a set is settled in the last steps."""
    left = [float(steps)]
    while left[-1] > 1:
        left.append(max(left[-1] - steps / _EVEN_SEGMENTS, left[-1] / 1.5))
    return steps - np.array(left)
