"""Keeping to `enable_model_cpu_offload`, which expects each network to be used once, in a fixed order."""

from collections.abc import Callable
from typing import Any

from .denoisers import takes_timestep


def make_room(pipe: Any, function: Callable[..., Any]) -> None:
    """Move to the CPU what a stock call would not have on the device while it runs `function`."""
    network = getattr(function, "__self__", function)
    for hook in getattr(pipe, "_all_hooks", ()):
        weight = next(hook.model.parameters(), None)
        # Denoisers take turns within a step, and their own hooks know which of them may stay.
        may_stay = hook.model is network or (takes_timestep(network) and takes_timestep(hook.model))
        if weight is not None and not weight.is_cpu and not may_stay:
            hook.offload()
