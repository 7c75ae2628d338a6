"""A pipeline's components: holding them, telling which stock class they belong to, and recognising the model again."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from diffusers import DiffusionPipeline
from torch import nn

from ...basics.checks import warn
from ...basics.fingerprints import differences, held_tensors, sketch, weights_on_disk
from ...splitting.allocation import Allocation
from ...splitting.hub import is_repo_id
from ..replay.checks import CheckCache
from ..schedulers.schedule import as_json
from ..tuning import Tuner

OPTIONAL_PARTS = (
    *("vae", "vqvae", "text_encoder", "bert", "tokenizer"),
    *("safety_checker", "feature_extractor", "image_encoder"),
)
# Stable Diffusion needs these, even if they are None.
CHECKER_PARTS = ("safety_checker", "feature_extractor", "image_encoder")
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


@dataclass
class Wrapping:
    """What a pipeline remembers between calls.

    Attributes:
        source: The name of the stock class that the components came from.
        checks: What the checks have found.
        tuners: Those of `fast`, so that later calls need not time or compile again.
    """

    source: str | None = None
    checks: CheckCache = field(default_factory=CheckCache)
    tuners: dict[object, Tuner] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type, tuple[str | None]]:
        # The rest holds for these very networks, not for copies.
        return Wrapping, (self.source,)


class UNetPipeline(DiffusionPipeline):
    """A pipeline whose components are one UNet, its scheduler and their helpers, or those of a wrapped class.

    Attributes:
        stock_class: The class whose call is wrapped. None for a pipeline that only has our own loop around a UNet.
    """

    stock_class: Any = None
    _optional_components = list(OPTIONAL_PARTS)  # noqa: RUF012
    model_cpu_offload_seq = "text_encoder->bert->image_encoder->unet->vae->vqvae"
    _exclude_from_cpu_offload = ["safety_checker"]  # noqa: RUF012

    def __init__(
        self,
        unet: Any,
        scheduler: Any,
        vae: Any = None,
        vqvae: Any = None,
        text_encoder: Any = None,
        bert: Any = None,
        tokenizer: Any = None,
        safety_checker: Any = None,
        feature_extractor: Any = None,
        image_encoder: Any = None,
        requires_safety_checker: bool = False,
    ) -> None:
        super().__init__()
        if safety_checker is not None and feature_extractor is None:
            raise ValueError("A `safety_checker` needs a `feature_extractor`.")
        self.register_modules(
            unet=_unwrapped(unet),
            scheduler=scheduler,
            vae=vae,
            vqvae=vqvae,
            text_encoder=text_encoder,
            bert=bert,
            tokenizer=tokenizer,
            safety_checker=safety_checker,
            feature_extractor=feature_extractor,
            image_encoder=image_encoder,
        )
        self.register_to_config(requires_safety_checker=requires_safety_checker)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, _unwrapped(value) if name == "unet" else value)

    @cached_property
    def wrapping(self) -> Wrapping:
        return Wrapping()

    @property
    def components(self) -> dict[str, Any]:
        """Those that the stock pipeline has."""
        parts = super().components
        if self.stock_class is not None:
            return parts
        kept = CHECKER_PARTS if self.vae is not None and self.text_encoder is not None else ()
        return {name: part for name, part in parts.items() if part is not None or name in kept}


def _unwrapped(unet: Any) -> Any:
    # DistributedDataParallel only matters for training, and hides the model's config.
    return unet.module if isinstance(unet, torch.nn.parallel.DistributedDataParallel | torch.nn.DataParallel) else unet


def author_of_call(pipeline_class: Any) -> str | None:
    """The name of the class in diffusers whose `__call__` this one has. None if a user wrote it."""
    if pipeline_class is None:
        return None
    author = next((base for base in pipeline_class.__mro__ if "__call__" in vars(base)), object)
    return author.__name__ if author.__module__.startswith("diffusers.") else None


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


def default_steps(pipe: UNetPipeline) -> int:
    """The stock pipeline's default, but no more than the scheduler was trained with."""
    stock = 1000 if (pipe.wrapping.source or class_for_saving(pipe)) == "DDPMPipeline" else 50
    return min(stock, getattr(pipe.scheduler, "config", {}).get("num_train_timesteps", stock))


def model_identity(pipe: DiffusionPipeline, denoiser: nn.Module) -> dict[str, Any]:
    """What an allocation records of the model that it was fitted for: its config, its Hub id and a few weights."""
    identity: dict[str, Any] = {"model_config": config_of(denoiser)}
    source = pipe.config.get("_name_or_path")
    if isinstance(source, str) and not os.path.exists(source) and is_repo_id(source):
        identity["model_id"] = source
    parameters = [held_tensors(parameter)[0] for parameter in denoiser.parameters()]
    # Offloaded weights cannot be read here.
    if parameters and not any(parameter.is_meta for parameter in parameters) and not weights_on_disk(denoiser):
        some = parameters[:: max(1, len(parameters) // 16)]
        identity["model_weights"] = sketch(torch.cat([p.detach().flatten()[:64].cpu().float() for p in some]))
    return identity


def config_of(part: Any) -> dict[str, Any]:
    config = getattr(part, "config", None)
    return as_json(config) if isinstance(config, Mapping) else {}


def warn_if_fitted_for_another(allocation: Allocation, identity: Mapping[str, Any]) -> None:
    # The tolerance lets the same weights pass in half precision.
    changed = set(differences(allocation.fitted_for, identity, tolerance=0.03)) - {"model_id"}
    if parts := [part for part in ("scheduler", "model") if any(key.startswith(part) for key in changed)]:
        warn(
            f"The allocation was fitted for another {' and '.join(parts)}. The samples stay exact and only the gain "
            "is at risk; `fit` again to restore it."
        )
