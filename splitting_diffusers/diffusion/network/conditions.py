"""The conditions that a user gives for their own network, checked."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ...basics.arrays import MaskedError, as_tensor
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
        table = as_tensor(f"conditions[{name!r}]", value)
    except TypeError as error:
        raise ValueError(
            f"{error} Encode it as a tensor first. What all conditions share can be bound to the network instead, "
            f"as in `functools.partial(network, {name}=...)`."
        ) from error
    except MaskedError as error:
        raise ValueError(f"{error} The mask can be a condition of its own.") from error
    except ValueError as error:
        raise ValueError(f"{error} Pad them if need be.") from error
    if table.ndim == 0 or not len(table):
        raise ValueError(f"`conditions[{name!r}]` must have one row for each condition, got {describe(table)}.")
    return table
