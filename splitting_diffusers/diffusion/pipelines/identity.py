"""Recognising the model that an allocation was fitted for."""

import os
from collections.abc import Mapping
from typing import Any

import torch
from diffusers import DiffusionPipeline
from torch import nn

from ...basics.checks import warn
from ...basics.fingerprints import differences, sketch
from ...splitting.allocation import Allocation
from ...splitting.hub import is_repo_id
from ..schedulers.identity import as_json


def model_identity(pipe: DiffusionPipeline, denoiser: nn.Module) -> dict[str, Any]:
    identity: dict[str, Any] = {"model_config": config_of(denoiser)}
    source = pipe.config.get("_name_or_path")
    if isinstance(source, str) and not os.path.exists(source) and is_repo_id(source):
        identity["model_id"] = source
    parameters = list(denoiser.parameters())
    # Offloaded weights cannot be read here.
    if parameters and not any(parameter.is_meta for parameter in parameters):
        some = parameters[:: max(1, len(parameters) // 16)]
        identity["model_weights"] = sketch(torch.cat([p.detach().flatten()[:64].cpu().float() for p in some]))
    return identity


def warn_if_fitted_for_another(allocation: Allocation, identity: Mapping[str, Any]) -> None:
    # The tolerance lets the same weights pass in half precision.
    changed = differences(allocation.fitted_for, identity, tolerance=0.03)
    if parts := [part for part in ("scheduler", "model") if any(_concerns(key, part) for key in changed)]:
        warn(
            f"The allocation was fitted for another {' and '.join(parts)}. The samples stay exact and only the gain "
            "is at risk; `fit` again to restore it."
        )


def _concerns(key: str, part: str) -> bool:
    return key.startswith(part) and key != "model_id"


def config_of(part: Any) -> dict[str, Any]:
    config = getattr(part, "config", None)
    return as_json(config) if isinstance(config, Mapping) else {}
