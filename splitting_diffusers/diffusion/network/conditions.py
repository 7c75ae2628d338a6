"""The conditions that a user gives for their own network, checked."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...basics.checks import describe


def checked_conditions(conditions: Mapping[str, Any]) -> dict[str, Tensor]:
    """Tensors with equally many rows. Tensors are not copied, and arrays keep their dtype."""
    if not isinstance(conditions, Mapping) or not conditions or not all(isinstance(name, str) for name in conditions):
        raise TypeError(
            '`conditions` must map the network\'s keywords to tensors, as in {"history": histories}; '
            f"got {describe(conditions)}."
        )
    tables = {name: _table(name, value) for name, value in conditions.items()}
    if len({len(table) for table in tables.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(table):,}" for name, table in tables.items())
        raise ValueError(
            f"The `conditions` have unequal lengths, but each needs one row for each condition: {lengths}."
        )
    return tables


def _table(name: str, value: Any) -> Tensor:
    try:
        if isinstance(value, list | tuple) and value and all(isinstance(row, Tensor) for row in value):
            value = torch.stack(list(value))
        table = value.detach() if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    except (TypeError, ValueError, RuntimeError) as error:
        raise ValueError(
            f"`conditions[{name!r}]` must be a tensor of numbers whose rows have equal length; pad them if need be "
            f"({error})."
        ) from error
    if table.ndim == 0 or not len(table):
        raise ValueError(f"`conditions[{name!r}]` must have one row for each condition, got {describe(table)}.")
    return table
