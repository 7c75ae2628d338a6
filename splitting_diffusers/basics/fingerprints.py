"""Short descriptions that tell whether two runs used the same model and settings.

A fingerprint is a JSON object. Its lists of floats are measurements and may differ by rounding.
"""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from .transfers import plain_cpu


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
