"""Finding the pipeline class for a checkpoint that is one file."""

from collections.abc import Mapping
from typing import Any

import diffusers
from diffusers import DiffusionPipeline
from diffusers.loaders.single_file_utils import fetch_diffusers_config, load_single_file_checkpoint

from ....splitting.hub import HUB_OPTIONS


def class_of_checkpoint(path: str, keywords: Mapping[str, Any]) -> Any:
    """The class in the index of the model that diffusers takes its configuration from."""
    options = {key: keywords[key] for key in HUB_OPTIONS if keywords.get(key) is not None}
    config = keywords.get("config")
    if config is None:
        config = fetch_diffusers_config(load_single_file_checkpoint(path, **options))["pretrained_model_name_or_path"]
    try:
        name = DiffusionPipeline.load_config(config, **options)["_class_name"]
        found = getattr(diffusers, name)
    except (OSError, KeyError, AttributeError, TypeError) as error:
        raise ValueError(f"{config} does not tell which pipeline {path} is for. Give `pipeline_class`.") from error
    if not hasattr(found, "from_single_file"):
        raise ValueError(f"{name} cannot be loaded from a single file.")
    return found
