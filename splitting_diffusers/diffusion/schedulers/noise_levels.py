"""How noisy the sample is at each of a scheduler's calls."""

from typing import Any

import numpy as np
import torch


def noise_levels(scheduler: Any, calls: int) -> np.ndarray | None:
    """σ/α at each of the first `calls` timesteps, for a sample α·x₀ + σ·ε. None if the scheduler does not tell.

    The scheduler's timesteps must be set.
    """
    config, sigmas = getattr(scheduler, "config", {}), _array(getattr(scheduler, "sigmas", None))
    products, timesteps = _array(getattr(scheduler, "alphas_cumprod", None)), _array(scheduler.timesteps)
    with np.errstate(divide="ignore", invalid="ignore"):
        if len(sigmas) >= calls and sigmas[0] >= sigmas[calls - 1]:
            is_flow = config.get("use_flow_sigmas") or (not len(products) and sigmas.max() <= 1)
            levels = sigmas[:calls] / (1 - sigmas[:calls]) if is_flow else sigmas[:calls]
        elif len(products) and len(timesteps) >= calls:
            levels = np.sqrt(1 / np.interp(timesteps[:calls], np.arange(len(products)), products) - 1)
        else:
            return None
    return np.minimum.accumulate(levels.clip(max=1e6)) if (levels >= 0).all() else None


def _array(values: Any) -> np.ndarray:
    return np.zeros(0) if values is None else torch.as_tensor(values).cpu().double().flatten().numpy()
