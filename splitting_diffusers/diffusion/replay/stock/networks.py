"""A pipeline's networks: which are denoisers, how many rows they get, and which may be on the device.

A *denoiser* is a network that takes a timestep, or that a call uses between two steps. A ControlNet is one.
"""

import inspect
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

from diffusers import DiffusionPipeline
from torch import Tensor, nn

from ..nested import Arguments, tensors


def networks(pipe: Any) -> Iterator[tuple[str, nn.Module]]:
    """The networks of a pipeline, and of the pipelines that it holds."""
    for name, value in vars(pipe).items():
        if isinstance(value, nn.Module):
            yield name, value
        elif isinstance(value, DiffusionPipeline):
            yield from ((f"{name}/{inner}", network) for inner, network in networks(value))


def takes_timestep(network: Any) -> bool:
    network = getattr(network, "__self__", network)
    network = getattr(network, "_orig_mod", network)
    kind: type = network.__class__
    return isinstance(network, nn.Module) and _has_timestep(kind)


@cache
def _has_timestep(network_class: Any) -> bool:
    names = () if hasattr(network_class, "decode") else inspect.signature(network_class.forward).parameters
    return any(name.startswith("timestep") or name in ("t", "time", "sigma") for name in names)


def rows_in(arguments: Arguments) -> int:
    args, kwargs = arguments
    main = args[0] if args else kwargs.get("hidden_states", kwargs.get("sample", kwargs.get("x")))
    if isinstance(main, list) or (isinstance(main, Tensor) and main.ndim):
        return len(main)
    return next((len(tensor) for tensor in tensors(arguments) if tensor.ndim > 1), 1)


def with_step_cache(pipe: Any) -> str | None:
    """The name of a network that keeps results from one step for the next, if there is one."""
    for name, network in networks(pipe):
        registries = (vars(layer).get("_diffusers_hook") for layer in network.modules())
        hooks = (hook for registry in registries if registry for hook in registry.hooks.values())
        if getattr(network, "is_cache_enabled", False) or any(getattr(hook, "_is_stateful", False) for hook in hooks):
            return name
    return None


@contextmanager
def counting_rows(pipe: Any) -> Iterator[list[int]]:
    """Gives a list that, after the block, holds the rows that each denoiser got.

    Where no network takes a timestep, the one that was called most often is the denoiser.
    """
    rows: Counter[nn.Module] = Counter()
    calls: Counter[nn.Module] = Counter()

    def count(network: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        rows[network] += rows_in((args, kwargs))
        calls[network] += 1

    everything = {network for _, network in networks(pipe)}
    timed = set(filter(takes_timestep, everything))
    totals: list[int] = []
    with ExitStack() as stack:
        for network in timed or everything:
            stack.enter_context(network.register_forward_pre_hook(count, with_kwargs=True))
        yield totals
    totals.extend(rows[network] for network in timed or dict(calls.most_common(1)))


def make_room(pipe: Any, function: Callable[..., Any]) -> None:
    """Move to the CPU what a stock call would not have on the device while it runs `function`.

    `enable_model_cpu_offload` expects each network to be used once, in a fixed order, which a replay does not keep to.
    """
    network = getattr(function, "__self__", function)
    for hook in getattr(pipe, "_all_hooks", ()):
        weight = next(hook.model.parameters(), None)
        # Denoisers take turns within a step, and their own hooks know which of them may stay.
        may_stay = hook.model is network or (takes_timestep(network) and takes_timestep(hook.model))
        if weight is not None and not weight.is_cpu and not may_stay:
            hook.offload()
