"""Reading a stock pipeline from outside: its call's arguments, its networks and its output.

`StockCall` rewrites the user's arguments for one sample, or for a batch. A *denoiser* is a network that takes a
timestep, or that a call uses between two steps. A ControlNet is one.
"""

import inspect
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from functools import cached_property
from typing import Any

import numpy as np
import torch
from diffusers import DiffusionPipeline
from diffusers.utils import numpy_to_pil
from PIL import Image
from torch import Tensor, nn

from ...basics.keywords import method_parameters
from ..nested import PLAIN
from ..schedulers.catalogue import is_a


class CannotSplit(ValueError):
    """`reason` finishes the sentence "It cannot be split, because ..."."""

    def __init__(self, pipeline: str, reason: str) -> None:
        super().__init__(pipeline, reason)
        self.pipeline, self.reason = pipeline, reason

    def __str__(self) -> str:
        return f"{self.pipeline} cannot be split, because {self.reason}. A plain call, without a budget, still works."


class Interrupted(RuntimeError):
    """A callback has set the pipeline's `_interrupt`."""

    def __str__(self) -> str:
        return (
            "A callback set `_interrupt`, which stops only a plain call: with trees every path must run to its end. "
            "To stop early, raise an error in the callback, or leave the loop over `stream`."
        )


class Batching(Enum):
    """How to ask a pipeline for several samples in one call. Each also sets `batch_size`, if there is one."""

    COUNT = auto()  # Raise `num_images_per_prompt` or its like.
    COUNT_AND_IMAGES = auto()  # The same, and repeat the inputs other than text.
    REPEAT = auto()  # Give every input once for each sample.
    LOCKSTEP = auto()  # Do not ask: make a call for each sample, and join the rows that they give the denoisers.


@dataclass(frozen=True)
class StockCall:
    """The call `stock_class.__call__(pipe, **arguments)`, which asks for one sample under each of its conditions.

    Attributes:
        varying: The arguments that hold an entry for each condition, such as a list of prompts.
        owner: The pipeline that the user holds, if `pipe` is a copy of it.
        needs_grad: Whether the call takes gradients without enabling them itself.
    """

    pipe: Any
    stock_class: Any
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
        return call_parameters(self.pipe, self.stock_class)

    @property
    def num_conditions(self) -> int:
        return max((len(self.arguments[name]) for name in self.varying), default=1)

    @property
    def batchings(self) -> list[Batching]:
        """The requests worth trying, the cheapest first."""
        if count_parameter(self.parameters):
            return [Batching.COUNT, Batching.COUNT_AND_IMAGES, Batching.REPEAT]
        return [Batching.COUNT, Batching.REPEAT] if "batch_size" in self.parameters else [Batching.REPEAT]

    def refusal(self, reason: str) -> CannotSplit:
        return CannotSplit(self.name, reason)

    def for_one(self, condition: int) -> dict[str, Any]:
        """The arguments for one sample under `condition`."""
        counts = {"batch_size", count_parameter(self.parameters)} & self.parameters.keys()
        arguments = {**self.arguments, **{name: 1 for name in self.parameters if name in counts}}
        for name in self.varying:
            index = condition * len(arguments[name]) // self.num_conditions
            arguments[name] = arguments[name][index : index + 1]
        # Pipelines want the prompt and the negative prompt to be of one type.
        return {name: value[0] if _is_one_text(name, value) else value for name, value in arguments.items()}

    def for_batch(self, conditions: Sequence[int], batching: Batching | None) -> dict[str, Any]:
        """The arguments for one sample under each of `conditions`. Only `Batching.REPEAT` lets them differ."""
        singles = {condition: self.for_one(condition) for condition in set(conditions)}
        arguments = singles[conditions[0]]
        if len(conditions) == 1 or batching is Batching.LOCKSTEP:
            return arguments
        repeated = {
            name: _joined(name, [singles[condition][name] for condition in conditions])
            for name in arguments
            if batching is Batching.REPEAT
            or name.endswith("latents")
            or (batching is Batching.COUNT_AND_IMAGES and "prompt" not in name)
        }
        counts = {"batch_size"} & self.parameters.keys()
        if batching is not Batching.REPEAT and (count := count_parameter(self.parameters)):
            counts.add(count)
        return arguments | repeated | dict.fromkeys(counts, len(conditions))


def call_parameters(pipe: Any, stock_class: Any) -> dict[str, inspect.Parameter]:
    """The named parameters of the stock call. Those of a modular pipeline depend on its blocks."""
    if hasattr(stock_class, "modular_class"):
        return pipe.call_parameters()
    return method_parameters(stock_class, "__call__")


def count_parameter(parameters: Mapping[str, Any]) -> str | None:
    """The name of `num_images_per_prompt` or its like, if the call has one."""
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


def list_lengths(arguments: Mapping[str, Any]) -> dict[str, int]:
    """For each argument that could hold an entry for each sample, how many it has."""
    return {name: len(value) for name, value in arguments.items() if has_entries(name, value)}


def _is_one_text(name: str, value: Any) -> bool:
    return is_prompt(name) and isinstance(value, list) and len(value) == 1 and isinstance(value[0], str)


def _joined(name: str, values: list[Any]) -> Any:
    """One argument for a batch, from its value for each sample. One that cannot differ by sample is given once."""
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


def networks(pipe: Any) -> Iterator[tuple[str, nn.Module]]:
    """The networks of a pipeline, and of the pipelines that it holds."""
    for name, value in vars(pipe).items():
        if isinstance(value, nn.Module):
            yield name, value
        elif isinstance(value, DiffusionPipeline):
            yield from ((f"{name}/{inner}", network) for inner, network in networks(value))


def guiders(pipe: Any) -> dict[str, str]:
    """The class and the settings of each guider that a pipeline holds, as text."""

    def described(guider: Any) -> str:
        public = {name: value for name, value in vars(guider).items() if name[0] != "_" and isinstance(value, PLAIN)}
        config = {name: value for name, value in guider.config.items() if name[0] != "_"}
        return repr([type(guider).__name__, sorted((config | public).items()), vars(guider).get("_enabled")])

    return {name: described(part) for name, part in vars(pipe).items() if is_a(part, "BaseGuidance")}


def with_step_cache(pipe: Any) -> str | None:
    """The name of a network that keeps results from one step for the next, if there is one."""
    for name, network in networks(pipe):
        registries = (vars(layer).get("_diffusers_hook") for layer in network.modules())
        hooks = (hook for registry in registries if registry for hook in registry.hooks.values())
        if getattr(network, "is_cache_enabled", False) or any(getattr(hook, "_is_stateful", False) for hook in hooks):
            return name
    return None


def fields_of(output: Any) -> dict[str, Any]:
    """What the output holds, by name. The first field has the samples."""
    if isinstance(output, dict):
        return dict(output)
    return {"images": output[0] if isinstance(output, tuple) else output}


def as_tensor(samples: Any) -> Tensor | None:
    """The samples with their channels before height and width, as "pt" has them. None if they are not numbers."""
    if isinstance(samples, Tensor):
        return samples.detach()
    if isinstance(samples, Image.Image):
        pixels = torch.from_numpy(np.atleast_3d(np.array(samples)))
        return pixels.movedim(-1, 0) / (255 if pixels.dtype == torch.uint8 else 1)
    if isinstance(samples, np.ndarray) and samples.dtype.kind in "fiub":
        values = torch.from_numpy(np.ascontiguousarray(samples))
        return values.movedim(-1, -3) if values.ndim >= 4 else values
    if not isinstance(samples, list | tuple) or not samples:
        return None
    if all(isinstance(each, np.ndarray) and each.shape == samples[0].shape for each in samples):
        return as_tensor(np.stack(samples))
    parts = [part for part in map(as_tensor, samples) if part is not None]
    return torch.stack(parts) if len(parts) == len(samples) and len({part.shape for part in parts}) == 1 else None


def formatted(values: Tensor, output_type: str | None) -> Any:
    """`values` as a stock pipeline returns them for `output_type`."""
    if output_type not in ("pil", "np", "numpy", None):
        return values
    values = values.cpu().float() if values.is_floating_point() else values.cpu()
    if values.ndim < 4:
        return values.numpy()
    array = values.movedim(-3, -1).numpy()
    if output_type != "pil":
        return array
    return numpy_to_pil(array) if array.ndim == 4 else [numpy_to_pil(frames) for frames in array]
