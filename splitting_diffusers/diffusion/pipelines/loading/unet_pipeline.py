"""The components of a pipeline that is made from one UNet, and what a pipeline remembers between calls."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from diffusers import DiffusionPipeline

from ...network.tuning import Tuner
from ...replay.checks.choice import Findings

OPTIONAL_PARTS = (
    *("vae", "vqvae", "text_encoder", "bert", "tokenizer"),
    *("safety_checker", "feature_extractor", "image_encoder"),
)
# Stable Diffusion needs these, even if they are None.
CHECKER_PARTS = ("safety_checker", "feature_extractor", "image_encoder")


@dataclass
class Wrapping:
    """
    Attributes:
        source: The name of the stock class that the components came from.
        findings: What the checks have found.
        tuners: Those of `fast`, so that later calls need not time or compile again.
    """

    source: str | None = None
    findings: Findings = field(default_factory=Findings)
    tuners: dict[object, Tuner] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type, tuple[str | None]]:
        # The rest holds for these very networks, not for copies.
        return Wrapping, (self.source,)


class UNetPipeline(DiffusionPipeline):
    """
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
