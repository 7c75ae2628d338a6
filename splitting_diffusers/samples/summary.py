"""A statistic of one block of conditions and coordinates, and joining such blocks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .estimate import Bounds

Join = Callable[[Sequence[Tensor]], Tensor]


class Summary(NamedTuple):
    """`deviation` is the standard error that one independent sample would have. `bounds` works only when asked."""

    value: Tensor
    stderr: Tensor
    deviation: Tensor
    bounds: Bounds


def combined(parts: Sequence[Summary], join: Join) -> Summary:
    values, stderrs, deviations, bounds = zip(*parts, strict=True)
    return Summary(join(values), join(stderrs), join(deviations), partial(_combined_bounds, bounds, join))


def stacked(parts: Sequence[Summary]) -> Summary:
    """One part (c, k) for each threshold or level, as (c, parts, k)."""
    return combined(parts, partial(torch.stack, dim=1))


def _combined_bounds(parts: Sequence[Bounds], join: Join, level: float) -> tuple[Tensor, Tensor]:
    lows, highs = zip(*(bounds(level) for bounds in parts), strict=True)
    return join(lows), join(highs)
