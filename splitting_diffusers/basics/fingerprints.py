"""Short descriptions that tell whether two runs used the same model and settings.

A fingerprint is a JSON object. Its lists of floats are measurements and may differ by rounding.
"""

import hashlib
import json
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import partial
from typing import Any

import numpy as np
import torch
from safetensors import safe_open
from torch import Tensor, nn

from .devices import plain_cpu

_LIBRARIES = ("torch", "diffusers", "transformers", "peft")
# These attention processors differ in speed and memory alone.
_PLAIN_ATTENTION = ("AttnProcessor", "AttnProcessor2_0", "XFormersAttnProcessor", "SlicedAttnProcessor")
# How strongly, and whether, a layer's LoRA adapters apply.
_ADAPTER_STATE = ("scaling", "active_adapters", "disable_adapters", "merged_adapters")


def digest(content: Any) -> str:
    """A short hash of bytes or of anything that JSON can hold."""
    data = content if isinstance(content, bytes) else json.dumps(content, sort_keys=True).encode()
    return hashlib.sha256(data).hexdigest()[:16]


def tensor_digest(*tensors: torch.Tensor) -> str:
    state = hashlib.sha256()
    for tensor in tensors:
        state.update(f"{tensor.dtype}{tuple(tensor.shape)}".encode())
        state.update(tensor.detach().cpu().contiguous().reshape(-1).view(torch.uint8).numpy().data)
    return state.hexdigest()[:16]


@plain_cpu()
def sketch(values: torch.Tensor) -> list[float]:
    """Four fixed projections of `values`, which change when almost any entry does."""
    flat = values.detach().cpu().double().reshape(-1).nan_to_num(0.0, 0.0, 0.0)
    phase = torch.arange(1, len(flat) + 1, dtype=torch.float64)
    return [float(flat @ torch.sin(phase * frequency)) for frequency in (0.7, 1.3, 2.1, 2.9)]


def trial_points(shape: tuple[int, ...]) -> torch.Tensor:
    """Fixed inputs on which to fingerprint a user's function: half in the unit cube, half spread widely."""
    rng = np.random.default_rng(0)
    return torch.from_numpy(np.concatenate([rng.random((4, *shape)), rng.lognormal(0.0, 2.0, (4, *shape))]))


def differences(old: Mapping[str, Any], new: Mapping[str, Any], tolerance: float) -> list[str]:
    """The keys of both fingerprints on which they disagree."""
    return [key for key in new if key in old and not _agree(old[key], new[key], tolerance)]


def _agree(old: Any, new: Any, tolerance: float) -> bool:
    if isinstance(old, dict) and isinstance(new, dict):
        return not differences(old, new, tolerance)
    if _is_measurement(old) and _is_measurement(new) and len(old) == len(new):
        return bool(np.linalg.norm(np.subtract(old, new)) <= tolerance * np.linalg.norm(new))
    return bool(old == new)


def _is_measurement(value: Any) -> bool:
    return isinstance(value, list) and all(isinstance(entry, float) for entry in value)


def nearly_equal(old: torch.Tensor, new: torch.Tensor, tolerance: float) -> bool:
    """Whether two results of one function differ by at most `tolerance`: in norm, or in the share of their entries."""
    if old.shape != new.shape:
        return False
    if not old.is_floating_point():
        return bool((old.cpu() != new.cpu()).sum() <= tolerance * old.numel())
    tolerance = max(tolerance, 4 * torch.finfo(old.dtype).eps)
    old, new = old.cpu().double(), new.cpu().double()
    return bool((old - new).norm() <= tolerance * old.norm())


def module_fingerprint(module: nn.Module, own_settings: bool = True) -> dict[str, Any]:
    """An exact fingerprint of what a module computes, whatever its device, offloading or compilation.

    It has digests of all the weights, and of the layers with their settings. It reads every weight once.

    Args:
        own_settings: Also read the numbers, flags and names kept on layers of the user's own classes.
    """
    weights, layers, on_disk = [], [], weights_on_disk(module)
    for layer in module.modules():
        if hasattr(layer, "_orig_mod"):
            continue
        with _with_its_weights(layer):
            own = [*layer.named_parameters(recurse=False), *_lasting_buffers(layer)]
            own = [(name, on_disk[id(tensor)]() if id(tensor) in on_disk else tensor) for name, tensor in own]
            weights += [(name, _weight_digest(tensor)) for name, tensor in own]
        layers.append(_settings(layer, own_settings))
    return {"weights": digest(weights), "layers": digest(layers), "config": _config(module)}


def _config(module: nn.Module) -> dict[str, str]:
    """Entry by entry, so that one which a later library adds is no difference."""
    config = getattr(module, "config", None)
    if not isinstance(config, Mapping):
        return {}
    plain = {key: value for key, value in config.items() if isinstance(value, int | float | str | list | tuple | None)}
    return {key: json.dumps(value, default=lambda _: None) for key, value in plain.items() if key[0] != "_"}


def _with_its_weights(layer: nn.Module) -> AbstractContextManager[Any]:
    if not getattr(getattr(layer, "_hf_hook", None), "offload", False):
        return nullcontext()
    from accelerate.utils import align_module_device

    return align_module_device(layer, torch.device("cpu"))


def _lasting_buffers(layer: nn.Module) -> list[tuple[str, Tensor]]:
    """The other buffers are caches, which a call may replace."""
    caches = vars(layer)["_non_persistent_buffers_set"]
    return [(name, buffer) for name, buffer in layer.named_buffers(recurse=False) if name not in caches]


def _weight_digest(tensor: Tensor) -> str:
    if tensor.is_meta or nn.parameter.is_lazy(tensor):
        return "unread"
    # Each library's quantised tensors refuse what they lack with errors of their own.
    with suppress(Exception):
        return tensor_digest(tensor)
    with suppress(Exception):
        return tensor_digest(tensor.to_dense() if tensor.is_sparse else tensor.dequantize())
    return tensor_digest(*held_tensors(tensor))


def weights_on_disk(module: nn.Module) -> dict[int, Callable[[], Tensor]]:
    """Readers for the weights that group offloading keeps on disk, by their ids. In memory they are left empty."""

    def read(path: str, key: str) -> Tensor:
        with safe_open(path, "pt") as file:
            return file.get_tensor(key)

    registries = filter(None, (vars(layer).get("_diffusers_hook") for layer in module.modules()))
    groups = (hook.group for registry in registries for hook in registry.hooks.values() if hasattr(hook, "group"))
    return {
        id(tensor): partial(read, group.safetensors_file_path, key)
        for group in groups
        if getattr(group, "_is_offloaded_to_disk", False)
        for tensor, key in group.tensor_to_key.items()
    }


def held_tensors(weight: Tensor) -> list[Tensor]:
    """The ordinary tensors in a quantised weight, such as its integers and scales, or else `weight` itself."""
    if not hasattr(weight, "__tensor_flatten__"):
        return [weight]
    return [tensor for name in weight.__tensor_flatten__()[0] for tensor in held_tensors(getattr(weight, name))]


def _settings(layer: nn.Module, own_settings: bool) -> list[Any]:
    # Whole numbers are left out: they are sizes, which the weights show, or counters.
    from_library = type(layer).__module__.partition(".")[0] in _LIBRARIES
    kinds = (float,) if from_library else (float, bool, str) if own_settings else ()
    plain = {
        name: repr(value)
        for name, value in vars(layer).items()
        if isinstance(value, kinds) and not name.startswith("_") and name != "training"
    }
    adapters = {name: repr(getattr(layer, name, None)) for name in _ADAPTER_STATE if hasattr(layer, "base_layer")}
    processor = vars(layer).get("processor")
    attention = None if processor is None else type(processor).__name__.removeprefix("Fused")
    ip_scale = repr(vars(layer).get("scale")) if isinstance(vars(layer).get("scale"), list) else None
    return [type(layer).__name__, plain, adapters, None if attention in _PLAIN_ATTENTION else attention, ip_scale]
