"""How a SplittingPipeline relates to the stock pipeline that it was loaded from and is saved as."""

from collections.abc import Collection, Mapping
from typing import Any

_STABLE_DIFFUSION = "StableDiffusionPipeline"
_STABLE_DIFFUSION_KEYS = ("safety_checker", "feature_extractor", "image_encoder", "requires_safety_checker")
# These stock pipelines replace whatever scheduler they are given.
_FORCED_SCHEDULERS = {"DDIMPipeline": "DDIMScheduler", "PNDMPipeline": "PNDMScheduler"}


def check_components(source: Any, present: Collection[str], known: Collection[str]) -> None:
    """Refuse a pipeline that we could only run or save in part."""
    if unknown := sorted(set(present) - set(known)):
        raise ValueError(f"{source} is not supported: SplittingPipeline has no use for its {', '.join(unknown)}.")
    if missing := [name for name in ("unet", "scheduler") if name not in present]:
        raise ValueError(f"{source} is not supported: it has no {missing[0]}.")


def components_in(index: Mapping[str, Any]) -> set[str]:
    return {name for name, entry in index.items() if name[0] != "_" and isinstance(entry, list) and entry[0]}


def forced_scheduler(source: str | None) -> str | None:
    return _FORCED_SCHEDULERS.get(source or "")


def stock_class(pipe: Any, source: str | None) -> str:
    """The name of the stock pipeline that can load the components of `pipe`."""
    if source is not None and forced_scheduler(source) in (None, type(pipe.scheduler).__name__):
        return source
    if pipe.bert is not None:
        return "LDMTextToImagePipeline"
    if pipe.vae is not None and pipe.text_encoder is not None:
        return _STABLE_DIFFUSION
    if pipe.vae is not None or pipe.text_encoder is not None:
        return type(pipe).__name__
    return "DDPMPipeline" if pipe.vqvae is None else "LDMPipeline"


def model_index(config: Mapping[str, Any], class_name: str) -> dict[str, Any]:
    """`config` without the empty slots that the stock class does not know."""
    kept = _STABLE_DIFFUSION_KEYS if class_name.startswith("StableDiffusion") else ()
    index = {
        name: entry
        for name, entry in config.items()
        if name in kept or (entry != [None, None] and name not in ("requires_safety_checker", "_name_or_path"))
    }
    return index | {"_class_name": class_name}


def default_steps(pipe: Any, source: str | None) -> int:
    """The stock pipeline's default, but no more than the scheduler was trained with."""
    stock = 1000 if (source or stock_class(pipe, None)) == "DDPMPipeline" else 50
    return min(stock, getattr(pipe.scheduler, "config", {}).get("num_train_timesteps", stock))
