"""Stand-in values, for running a pipeline's loop without its denoisers."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ....basics.devices import to_device
from ..nested import map_tensors, tensors

# Made-up numbers repeat after this many, a prime, so that a large tensor of them is cheap.
_PERIOD = 1021


def template_of(nest: Any) -> Any:
    """`nest` with tensors of the same shapes that take no memory."""
    return map_tensors(lambda t: t.new_zeros(()).expand(t.shape) if _is_replaced(t) else t.detach().clone(), nest)


def filled(template: Any, value: float, copies: int) -> Any:
    """What `template` stands for, for `copies` times as many particles, with `value` everywhere."""
    return map_tensors(lambda t: t.new_full((copies * len(t), *t.shape[1:]), value) if _is_replaced(t) else t, template)


def made_up(shape: Sequence[int], device: torch.device, *seed: int) -> Tensor:
    """Numbers that look like normal draws, and depend on `seed` alone."""
    count = torch.Size(shape).numel()
    pattern = np.random.default_rng(seed).standard_normal(min(count, _PERIOD), np.float32)
    return to_device(torch.from_numpy(pattern), device).repeat(-(-count // _PERIOD))[:count].view(tuple(shape))


def made_up_like(template: Any, *seed: int) -> Any:
    return map_tensors(lambda t: made_up(t.shape, t.device, *seed).to(t.dtype) if _is_replaced(t) else t, template)


def differentiable(output: Any, inputs: Any) -> Any:
    """`output`, with a gradient of zero in `inputs`, for a pipeline that guides by the denoiser's gradient."""
    wanted = [tensor for tensor in tensors(inputs) if tensor.requires_grad] if torch.is_grad_enabled() else []
    if not wanted:
        return output
    zero = sum((0 * tensor).sum() for tensor in wanted)
    return map_tensors(lambda tensor: tensor + zero if _is_replaced(tensor) else tensor, output)


def _is_replaced(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and tensor.ndim > 0
