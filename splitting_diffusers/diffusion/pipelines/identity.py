"""Recognising a model and its scheduler again."""

import json
import os
from collections.abc import Mapping
from typing import Any

import torch

from ...allocation.allocation import Allocation
from ...allocation.hub import is_repo_id
from ...basics.fingerprints import differences, sketch
from ...basics.notices import warn


def scheduler_identity(scheduler: Any, num_inference_steps: int, options: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "num_inference_steps": num_inference_steps,
        "scheduler": type(scheduler).__name__,
        "scheduler_config": _public(getattr(scheduler, "config", {})),
        "scheduler_options": json.dumps(_public(options), sort_keys=True),
    }


def identify(pipe: Any, num_inference_steps: int, scheduler_options: Mapping[str, Any]) -> dict[str, Any]:
    identity = scheduler_identity(pipe.scheduler, num_inference_steps, scheduler_options) | {
        "model_config": _public(pipe.unet.config),
    }
    source = pipe.config.get("_name_or_path")
    if isinstance(source, str) and not os.path.exists(source) and is_repo_id(source):
        identity["model_id"] = source
    parameters = list(pipe.unet.parameters())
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


def _public(config: Mapping[str, Any]) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else getattr(value, "__qualname__", type(value).__name__)

    text = json.dumps({key: value for key, value in config.items() if not key.startswith("_")}, default=plain)
    return dict(json.loads(text, parse_constant=str))
