"""A stock call, and its arguments for one sample or for a batch of them."""

import inspect
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from ..refusal import CannotSplit


class Way(Enum):
    """How to ask a pipeline for several samples in one call. Each also sets `batch_size`, if there is one."""

    COUNT = auto()  # Raise `num_images_per_prompt` or its like.
    COUNT_AND_IMAGES = auto()  # The same, and repeat the inputs other than text.
    REPEAT = auto()  # Give every input once for each sample.


@dataclass(frozen=True)
class StockCall:
    """The call `function(pipe, **arguments)`, which asks for one sample under each of its conditions.

    Attributes:
        varying: The arguments that hold an entry for each condition, such as a list of prompts.
        owner: The pipeline that the user holds, if `pipe` is a copy of it.
        needs_grad: Whether the call takes gradients without enabling them itself.
    """

    pipe: Any
    function: Callable[..., Any]
    arguments: Mapping[str, Any]
    varying: tuple[str, ...] = ()
    owner: Any = None
    needs_grad: bool = False

    @property
    def name(self) -> str:
        return type(self.pipe).__name__

    @cached_property
    def device(self) -> torch.device:
        return torch.device(self.pipe._execution_device)

    @cached_property
    def parameters(self) -> Mapping[str, inspect.Parameter]:
        return parameters_of(self.pipe, self.function)

    @property
    def num_conditions(self) -> int:
        return max((len(self.arguments[name]) for name in self.varying), default=1)

    @property
    def ways(self) -> list[Way]:
        """Those worth trying, the cheapest first."""
        if count_parameter(self.parameters):
            return list(Way)
        return [Way.COUNT, Way.REPEAT] if "batch_size" in self.parameters else [Way.REPEAT]

    def refusal(self, reason: str) -> CannotSplit:
        return CannotSplit(self.name, reason)

    def for_one(self, condition: int) -> dict[str, Any]:
        counts = {"batch_size", count_parameter(self.parameters)} & self.parameters.keys()
        arguments = {**self.arguments, **{name: 1 for name in self.parameters if name in counts}}
        for name in self.varying:
            index = condition * len(arguments[name]) // self.num_conditions
            arguments[name] = arguments[name][index : index + 1]
        # Pipelines want the prompt and the negative prompt to be of one type.
        return {name: value[0] if _is_one_text(name, value) else value for name, value in arguments.items()}

    def for_batch(self, conditions: Sequence[int], way: Way | None) -> dict[str, Any]:
        """The arguments for one sample under each of `conditions`. Only `Way.REPEAT` lets them differ."""
        singles = {condition: self.for_one(condition) for condition in set(conditions)}
        arguments = singles[conditions[0]]
        if len(conditions) == 1:
            return arguments
        repeated = {
            name: _joined(name, [singles[condition][name] for condition in conditions])
            for name in arguments
            if way is Way.REPEAT or name.endswith("latents") or (way is Way.COUNT_AND_IMAGES and "prompt" not in name)
        }
        counts = {"batch_size"} & self.parameters.keys()
        if way is not Way.REPEAT and (count := count_parameter(self.parameters)):
            counts.add(count)
        return arguments | repeated | dict.fromkeys(counts, len(conditions))


def parameters_of(pipe: Any, function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The named parameters of `function`. A subclass that passes `**kwargs` on also takes those of its parent."""
    inherited = [vars(base)["__call__"] for base in type(pipe).__mro__ if "__call__" in vars(base)]
    found: dict[str, inspect.Parameter] = {}
    for each in inherited[inherited.index(function) :] if function in inherited else [function]:
        parameters = list(inspect.signature(each).parameters.values())[1:]
        for parameter in parameters:
            if parameter.kind not in (parameter.VAR_KEYWORD, parameter.VAR_POSITIONAL):
                found.setdefault(parameter.name, parameter)
        if not any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters):
            break
    return found


def count_parameter(parameters: Mapping[str, Any]) -> str | None:
    return next((name for name in parameters if re.fullmatch(r"num_\w+_per_prompt", name)), None)


def is_prompt(name: str) -> bool:
    """Whether an argument is text for each sample, or made from it."""
    return re.fullmatch(r"(negative_)?(pooled_)?prompts?(_\d|_embeds\w*|_attention_mask\w*)?", name) is not None


def has_entries(name: str, value: Any) -> bool:
    """Whether the first axis of an argument could run over samples."""
    if "adapter_image" in name or "callback" in name:
        return False
    if isinstance(value, Tensor | np.ndarray):
        return value.ndim >= (1 if "label" in name else 4 if re.search("(image|mask_image)$", name) else 2)
    if not isinstance(value, list) or not value:
        return False
    return "label" in name or not isinstance(value[0], int | float | tuple | dict)


def _is_one_text(name: str, value: Any) -> bool:
    return is_prompt(name) and isinstance(value, list) and len(value) == 1 and isinstance(value[0], str)


def _joined(name: str, values: list[Any]) -> Any:
    first = values[0]
    if has_entries(name, first):
        if len(first) != 1:
            return first
        if isinstance(first, list):
            return [value[0] for value in values]
        return torch.cat(values) if isinstance(first, Tensor) else np.concatenate(values)
    is_image = isinstance(first, Image.Image) or (name.endswith("image") and isinstance(first, Tensor | np.ndarray))
    is_entry = (isinstance(first, str) and is_prompt(name)) or (isinstance(first, int) and "label" in name)
    return values if is_entry or (is_image and "adapter" not in name) else first
