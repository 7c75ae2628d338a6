"""Recognising a scheduler and its settings again."""

import json
from collections.abc import Mapping
from typing import Any


def scheduler_identity(scheduler: Any, num_inference_steps: int | None, options: Mapping[str, Any]) -> dict[str, Any]:
    return {
        "num_inference_steps": num_inference_steps,
        "scheduler": type(scheduler).__name__,
        "scheduler_config": as_json(getattr(scheduler, "config", {})),
        "scheduler_options": json.dumps(as_json(options), sort_keys=True),
    }


def as_json(config: Mapping[str, Any]) -> dict[str, Any]:
    """The public entries of `config`, as values that JSON can hold."""

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else getattr(value, "__qualname__", type(value).__name__)

    text = json.dumps({key: value for key, value in config.items() if not key.startswith("_")}, default=plain)
    return dict(json.loads(text, parse_constant=str))
