"""Supplying a call's normal draws, and noticing any other use of random numbers."""

import random
from typing import Any

import numpy as np
import torch
from torch.overrides import TorchFunctionMode

from ...schedulers.supplied_noise import Draw


class SuppliedDraws(TorchFunctionMode):
    """Answers each `torch.randn` that would use `generator` or the global one. It acts on one thread only.

    A pipeline that seeds a generator of its own wants the same numbers in every call, and gets them.
    """

    def __init__(self, draw: Draw, generator: torch.Generator) -> None:
        super().__init__()
        self._draw, self._generator = draw, generator

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if (func is torch.randn or func is torch.randn_like) and kwargs.get("generator") in (None, self._generator):
            like = args[0] if func is torch.randn_like else torch.empty(0)
            if func is torch.randn_like:
                shape = like.shape
            else:
                shape = kwargs["size"] if "size" in kwargs else args if isinstance(args[0], int) else args[0]
            draws = self._draw(shape).to(kwargs.get("device") or like.device, kwargs.get("dtype") or like.dtype)
            return draws.requires_grad_(kwargs.get("requires_grad", False))
        return func(*args, **kwargs)


def random_state(generator: torch.Generator, device: torch.device) -> object:
    """Changes when anything draws from `generator`, or from the global state of torch, NumPy or Python."""
    states = [generator.get_state(), torch.get_rng_state()]
    if device.type in ("cuda", "mps", "xpu"):
        states.append(torch.get_device_module(device).get_rng_state(device))
    _, key, position, *_ = np.random.get_state()
    return *(state.numpy().tobytes() for state in states), np.asarray(key).tobytes(), position, random.getstate()
