"""Supplying the Gaussian draws that a scheduler makes inside `step`, without patching anything global."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# Maps a shape, batch dimension included, to standard normal draws.
Draw = Callable[[Sequence[int]], Tensor]


@contextmanager
def supplying_noise(scheduler: Any, sample: Tensor, draw: Draw) -> Iterator[None]:
    """Within this context, each `torch.randn` and `torch.randn_like` returns `draw` of its shape."""
    if hasattr(scheduler, "noise_sampler"):
        # Copies of a Brownian tree would hand identical noise to all the clones of a particle.
        scheduler.noise_sampler = lambda start, end: _brownian(scheduler, sample, float(start), float(end))
    with _Interception(draw):
        yield


class _Interception(TorchFunctionMode):
    def __init__(self, draw: Draw) -> None:
        super().__init__()
        self._draw = draw

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func is torch.randn:
            shape = kwargs.get("size") or (args if isinstance(args[0], int) else args[0])
            # With a generator on the CPU, diffusers draws there and then moves the draws to where ours lie already.
            device = None if kwargs.get("generator") else kwargs.get("device") or torch.get_default_device()
            return self._draw(shape).to(device, kwargs.get("dtype") or torch.get_default_dtype())
        if func is torch.randn_like:
            return self._draw(args[0].shape).to(kwargs.get("dtype") or args[0].dtype)
        return func(*args, **kwargs)


def _brownian(scheduler: Any, sample: Tensor, start: float, end: float) -> Tensor:
    """The increment of a Brownian motion from `start` to `end`, scaled to unit variance.

    A two-stage solver asks for a first part of an interval and then for all of it, so the last increment is
    remembered. It is kept on the scheduler, where it is forked with the rest of the history. If that part is
    the share p of the interval and had the draw ξ₁, the whole gets √p·ξ₁ + √(1 − p)·ξ₂.
    """
    noise = torch.randn_like(sample)  # Intercepted, like any other draw inside `step`.
    last_start, last_end, last_noise = getattr(scheduler, "_last_increment", (math.nan, math.nan, noise))
    if start == last_start and abs(last_end - start) <= abs(end - start) != 0:
        shared = (last_end - start) / (end - start)
        noise = math.sqrt(shared) * last_noise + math.sqrt(1 - shared) * noise
    scheduler._last_increment = (start, end, noise)
    return noise
