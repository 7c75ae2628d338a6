"""The stock pipelines whose loop we have ourselves, and the class that a pipeline made from parts is saved as."""

from collections.abc import Collection, Mapping
from typing import Any

from .unet_pipeline import CHECKER_PARTS, OPTIONAL_PARTS, UNetPipeline

STABLE_DIFFUSION = "StableDiffusionPipeline"
# These are a bare loop around a UNet. Ours does the same, and needs no checks.
BARE = ("DDPMPipeline", "DDIMPipeline", "PNDMPipeline", "LDMPipeline")
# For a class with the call of one of these, ours stands in when it is given an option that theirs lacks, like `fast`.
REPLACEABLE = (
    *(STABLE_DIFFUSION, "LDMTextToImagePipeline", "LatentConsistencyModelPipeline"),
    *("ConsistencyModelPipeline", "DanceDiffusionPipeline", *BARE),
)
# Ours stands in for these when they are given no image.
NEED_AN_IMAGE = ("StableDiffusionImg2ImgPipeline", "StableDiffusionInpaintPipeline")
# These stock pipelines replace whatever scheduler they are given.
_FORCED_SCHEDULERS = {"DDIMPipeline": "DDIMScheduler", "PNDMPipeline": "PNDMScheduler"}


def author_of_call(pipeline_class: Any) -> str | None:
    """The name of the class in diffusers whose `__call__` this one has. None if a user wrote it."""
    if pipeline_class is None:
        return None
    author = next((base for base in pipeline_class.__mro__ if "__call__" in vars(base)), object)
    return author.__name__ if author.__module__.startswith("diffusers.") else None


def check_components(source: Any, present: Collection[str]) -> None:
    """Refuse parts that our own loop could only run or save in part."""
    if unknown := sorted(set(present) - {"unet", "scheduler", *OPTIONAL_PARTS}):
        raise ValueError(
            f"{source} is not supported: it is no class of diffusers, and without one nothing would use its "
            f"{', '.join(unknown)}. Give the class as `pipeline_class`."
        )
    if missing := [name for name in ("unet", "scheduler") if name not in present]:
        raise ValueError(f"{source} is not supported: it has no {missing[0]}.")


def components_in(index: Mapping[str, Any]) -> set[str]:
    return {name for name, entry in index.items() if name[0] != "_" and isinstance(entry, list) and entry[0]}


def forced_scheduler(source: str | None) -> str | None:
    return _FORCED_SCHEDULERS.get(source or "")


def class_for_saving(pipe: UNetPipeline) -> str:
    """The name of the stock pipeline that can load the components of `pipe`."""
    source = pipe.wrapping.source
    if source is not None and forced_scheduler(source) in (None, type(pipe.scheduler).__name__):
        return source
    if pipe.bert is not None:
        return "LDMTextToImagePipeline"
    if pipe.vae is not None and pipe.text_encoder is not None:
        return STABLE_DIFFUSION
    if pipe.vae is not None or pipe.text_encoder is not None:
        return type(pipe).__name__
    return "DDPMPipeline" if pipe.vqvae is None else "LDMPipeline"


def model_index(config: Mapping[str, Any], class_name: str) -> dict[str, Any]:
    """`config` without the empty slots that the stock class does not know."""
    kept = (*CHECKER_PARTS, "requires_safety_checker") if class_name.startswith("StableDiffusion") else ()
    index = {
        name: entry
        for name, entry in config.items()
        if name in kept or (entry != [None, None] and name not in ("requires_safety_checker", "_name_or_path"))
    }
    return index | {"_class_name": class_name}


def default_steps(pipe: UNetPipeline) -> int:
    """The stock pipeline's default, but no more than the scheduler was trained with."""
    stock = 1000 if (pipe.wrapping.source or class_for_saving(pipe)) == "DDPMPipeline" else 50
    return min(stock, getattr(pipe.scheduler, "config", {}).get("num_train_timesteps", stock))
