"""The modes in which `fast=` can run a UNet. None of them changes the user's model."""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass

import torch
from torch import Tensor, nn

Weights = dict[str, Tensor]

# Not their subclasses, which may use their weights in other ways.
_CAST = (nn.Conv1d, nn.Conv2d, nn.Linear)


@dataclass(frozen=True)
class Mode:
    """A memory layout, a 16-bit type to compute in, and whether `torch.compile` is used."""

    channels_last: bool = False
    autocast: torch.dtype | None = None
    compiled: bool = False

    def run(
        self, call: Callable[..., Tensor], weights: Weights, sample: Tensor, timestep: Tensor, **arguments: Tensor
    ) -> Tensor:
        """`call` is `call_with_weights` of the UNet, compiled or not."""
        # A fresh copy has the same strides and base whichever slice it came from, so it causes no recompile.
        sample = sample.clone(memory_format=self._layout(sample))
        with nullcontext() if self.autocast is None else torch.autocast(sample.device.type, self.autocast):
            return call(weights, sample, timestep.clone(), **arguments).to(sample.dtype).contiguous()

    def cast_weights(self, unet: nn.Module) -> Weights:
        """The weights that autocast would otherwise cast in every call, which is slow on a CPU."""
        modules = dict(unet.named_modules())
        # An offloading hook puts its own weights in place.
        hooked = any(hasattr(module, hook) for module in modules.values() for hook in ("_hf_hook", "_diffusers_hook"))
        if self.autocast is None or hooked:
            return {}
        return {
            f"{name}.weight": module.weight.detach().to(self.autocast, memory_format=self._layout(module.weight))
            for name, module in modules.items()
            if isinstance(module, _CAST) and type(module) in _CAST and module.weight.is_cpu
        }

    def _layout(self, tensor: Tensor) -> torch.memory_format:
        return torch.channels_last if self.channels_last and tensor.ndim == 4 else torch.contiguous_format


def call_with_weights(
    unet: nn.Module, weights: Weights, sample: Tensor, timestep: Tensor, **arguments: Tensor
) -> Tensor:
    if not weights:
        return unet(sample, timestep, **arguments).sample
    return torch.func.functional_call(unet, weights, (sample, timestep), arguments).sample


def half_precision(device: torch.device) -> torch.dtype | None:
    """The 16-bit type that the device computes in natively, if any."""
    if device.type == "cuda":
        return torch.bfloat16 if torch.cuda.is_bf16_supported(including_emulation=False) else torch.float16
    if device.type == "cpu":
        native = torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()
        return torch.bfloat16 if native else None
    return torch.float16
