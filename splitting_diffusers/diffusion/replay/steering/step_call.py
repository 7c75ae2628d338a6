"""Reading the arguments of `scheduler.step`, whatever its signature."""

import inspect
from functools import cache
from typing import Any

from torch import Tensor

from ...schedulers.forecast import forecast
from ..nested import Arguments, tensors
from .private_copy import unhooked

_USUAL = ["model_output", "timestep", "sample"]


def sample_in(scheduler: Any, arguments: Arguments) -> Tensor:
    """The noisy sample that the step starts from."""
    sample = _named(scheduler, arguments).get("sample")
    return sample if isinstance(sample, Tensor) else max(reversed(tensors(arguments)), key=Tensor.numel)


def clean_sample(scheduler: Any, arguments: Arguments) -> Tensor:
    """The clean sample that the step's arguments predict. With an unusual `step`, the noisy one stands in."""
    named, sample = _named(scheduler, arguments), sample_in(scheduler, arguments).detach()
    if _names(scheduler.__class__)[:3] != _USUAL or not named.keys() >= set(_USUAL):
        return sample.clone()
    output, timestep, _ = (named.pop(name) for name in _USUAL)
    clean = forecast(unhooked(scheduler), output.detach(), timestep, sample, **named)
    return clean if clean.shape == sample.shape else sample.clone()


def _named(scheduler: Any, arguments: Arguments) -> dict[str, Any]:
    return dict(zip(_names(scheduler.__class__), arguments[0], strict=False)) | arguments[1]


@cache
def _names(scheduler_class: Any) -> list[str]:
    """The positional parameters of `step`. A subclass that only passes `*args` on has its parent's."""
    for base in scheduler_class.__mro__:
        if "step" in vars(base):
            parameters = list(inspect.signature(vars(base)["step"]).parameters.values())[1:]
            if parameters[0].kind is not inspect.Parameter.VAR_POSITIONAL:
                return [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
    return []
