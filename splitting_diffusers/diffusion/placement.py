"""Networks that are offloaded or compiled, when they are used in another order and batch size than in a stock call."""

from collections.abc import Iterator
from typing import Any

from diffusers import DiffusionPipeline
from torch import nn

from .interception import takes_timestep


def make_room(pipe: Any, network: Any) -> None:
    """Move to the CPU what a stock call would not have on the device while it runs `network`.

    `enable_model_cpu_offload` expects to use the networks of its sequence once each, in order. Only a denoiser outside
    that sequence, such as a ControlNet, takes turns with another and stays beside it.
    """
    hooks = list(_offload_hooks(pipe))
    in_sequence = {id(hook.model) for hook, is_listed in hooks if is_listed}
    for hook, _ in hooks:
        weight = next(hook.model.parameters(), None)
        if hook.model is network or weight is None or weight.is_cpu:
            continue
        are_denoisers = takes_timestep(network) and takes_timestep(hook.model)
        if not are_denoisers or {id(network), id(hook.model)} <= in_sequence:
            hook.offload()


def load(pipe: Any, network: nn.Module) -> None:
    """Put `network` where running it would, under `enable_model_cpu_offload`."""
    for hook, _ in _offload_hooks(pipe):
        if hook.model is network:
            make_room(pipe, network)
            hook.hook.pre_forward(network)


def _offload_hooks(pipe: Any) -> Iterator[tuple[Any, bool]]:
    """Those of `pipe` and of the pipelines that it holds, each with whether its network is in their sequence."""
    listed = [getattr(pipe, name, None) for name in (pipe.model_cpu_offload_seq or "").split("->")]
    for hook in getattr(pipe, "_all_hooks", ()):
        yield hook, any(hook.model is each for each in listed)
    for part in vars(pipe).values():
        if isinstance(part, DiffusionPipeline):
            yield from _offload_hooks(part)


def is_compiled(network: Any) -> bool:
    """Whether `torch.compile` was applied to a function, to a module, or to any of its layers."""
    if not isinstance(network, nn.Module):
        return hasattr(network, "_torchdynamo_orig_callable")
    return any(
        "_compiled_call_impl" in vars(layer) or hasattr(layer, "_orig_mod") or is_compiled(vars(layer).get("forward"))
        for layer in network.modules()
    )
