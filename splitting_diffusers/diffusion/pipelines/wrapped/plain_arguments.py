"""A plain call's arguments: what `batch_size` means to a pipeline that lacks it, and which samples belong together."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ...replay.stock.call import StockCall, Way, count_parameter, has_entries, is_prompt


def for_batch_size(call: StockCall, batch_size: int | None) -> dict[str, Any]:
    """The arguments that make `batch_size` samples in all. Without it, they are those that were given."""
    arguments = dict(call.arguments)
    if batch_size is None:
        return arguments
    if "batch_size" in call.parameters:
        return arguments | {"batch_size": batch_size}
    lengths, count = list_lengths(arguments), count_parameter(call.parameters)
    conditions = _prompts(lengths) or (1 if count else max(lengths.values(), default=1))
    if batch_size % conditions:
        raise ValueError(f"`batch_size` must be a multiple of the {conditions} prompts, labels or starts.")
    if count is not None:
        return arguments | {count: batch_size // conditions}
    varying = tuple(name for name, length in lengths.items() if length == conditions and name != "latents")
    each = [number * conditions // batch_size for number in range(batch_size)]
    return replace(call, varying=varying).for_batch(each, Way.REPEAT)


def conditions_in(arguments: Mapping[str, Any], samples: int, per_condition: int) -> int:
    """How many distributions the `samples` of a plain call come from."""
    lengths = list_lengths(arguments)
    images = (length for name, length in lengths.items() if name != "latents" and length * per_condition == samples)
    count = _prompts(lengths) or next(images, 1)
    return 1 if samples % count else count


def list_lengths(arguments: Mapping[str, Any]) -> dict[str, int]:
    """For each argument that could hold an entry for each sample, how many it has."""
    return {name: len(value) for name, value in arguments.items() if has_entries(name, value)}


def _prompts(lengths: Mapping[str, int]) -> int:
    return max((length for name, length in lengths.items() if is_prompt(name) or name == "class_labels"), default=0)
