"""Supplying the noise of a stock scheduler's `step`, without standing between it and torch.

`SuppliedDraws` serves any code, but it sees every operation, which doubles the time of a step of a small sample. Most
of diffusers' own schedulers draw in one place only: `step` calls the global `randn_tensor`. A copy of that function
with other globals then gets our draws, and nothing that others see is changed.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from types import FunctionType, MethodType
from typing import Any

from torch import Tensor

from ..interception import Draw

_DRAWING = frozenset({"randn_tensor", "randn", "randn_like", "noise_sampler"})


def draws_plainly(scheduler: Any) -> bool:
    """Whether the scheduler and its `step` are diffusers' own, and draw by `randn_tensor` in `step` or not at all."""
    kind: type = type(scheduler)
    return _draws_plainly(kind, getattr(scheduler.step, "__func__", None))


def step_drawing(scheduler: Any, draw: Draw) -> Callable[..., Any]:
    """The `step` of a scheduler that `draws_plainly`, with `draw` for its noise."""
    step = scheduler.step.__func__
    names = step.__globals__ | {"randn_tensor": partial(_drawn, draw)}
    own = FunctionType(step.__code__, names, step.__name__, step.__defaults__, step.__closure__)
    own.__kwdefaults__ = step.__kwdefaults__
    return MethodType(own, scheduler)


def _drawn(
    draw: Draw,
    /,
    shape: Sequence[int],
    generator: Any = None,
    device: Any = None,
    dtype: Any = None,
    layout: Any = None,
) -> Tensor:
    return draw(shape).to(device, dtype)


@lru_cache(maxsize=64)
def _draws_plainly(kind: type, step: Any) -> bool:
    if not isinstance(step, FunctionType) or hasattr(step, "__wrapped__"):
        return False
    if not all(name.startswith("diffusers.schedulers.") for name in (kind.__module__, step.__globals__["__name__"])):
        return False
    methods = (each for base in kind.__mro__ for each in vars(base).values() if isinstance(each, FunctionType))
    others = {name for method in methods if method is not step for name in method.__code__.co_names}
    return not others & _DRAWING and _DRAWING.intersection(step.__code__.co_names) <= {"randn_tensor"}
