"""A diffusers pipeline that carries an allocation through saving, loading and the Hub."""

import json
import os
from pathlib import Path
from typing import Any, Self

import diffusers
import torch
from diffusers import DiffusionPipeline
from huggingface_hub.errors import LocalEntryNotFoundError

from ...allocation import hub, storage
from ...allocation.allocation import Allocation
from ...basics.notices import warn
from . import stock_classes


class PipelineWithAllocation(DiffusionPipeline):
    """The allocation is a side folder and not a component, so that stock pipelines still load what is saved."""

    _optional_components = [  # noqa: RUF012
        *("vae", "vqvae", "text_encoder", "bert", "tokenizer"),
        *("safety_checker", "feature_extractor", "image_encoder"),
    ]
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
        self.allocation: Allocation | None = None
        self._source: str | None = None
        self._tuners: dict[Any, Any] = {}

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "allocation" and not isinstance(value, Allocation | None):
            raise TypeError(f"`allocation` must be an Allocation or None, got {value!r}.")
        super().__setattr__(name, _unwrapped(value) if name == "unet" else value)

    @classmethod
    def from_pretrained(
        cls,
        pretrained_model_name_or_path: str | os.PathLike[str],
        *,
        allocation: Allocation | str | os.PathLike[str] | bool = True,
        allocation_revision: str | None = None,
        **kwargs: Any,
    ) -> Self:
        """Load a DDPM, DDIM, LDM or Stable Diffusion pipeline. `kwargs` are those of `DiffusionPipeline`.

        Args:
            allocation: True takes the one saved beside the model, if there is one, and False takes none.
                Or an Allocation, or the folder or repository of one.
            allocation_revision: The revision of that repository. `revision` applies to the model's alone.
        """
        name = os.fspath(pretrained_model_name_or_path)
        if not os.path.isdir(name) and not hub.is_repo_id(name):
            raise FileNotFoundError(f"{name} is neither a folder nor the id of a Hub repository.")
        options = {key: kwargs[key] for key in hub.HUB_OPTIONS if kwargs.get(key) is not None}
        index = cls.load_config(name, **options)
        source = index.get("_class_name") if isinstance(index.get("_class_name"), str) else None
        present = stock_classes.components_in(index) | (kwargs.keys() & {"unet", "scheduler"})
        stock_classes.check_components(source or name, present, cls._get_signature_keys(cls)[0])
        if allocation is True:
            found = _allocation_beside(name, options)
        elif isinstance(allocation, str | os.PathLike):
            found = Allocation.from_pretrained(allocation, **options | {"revision": allocation_revision})
        else:
            found = allocation or None
        pipe = super().from_pretrained(name, **kwargs)
        if (forced := stock_classes.forced_scheduler(source)) and "scheduler" not in kwargs:
            pipe.scheduler = getattr(diffusers, forced).from_config(pipe.scheduler.config)
        pipe.allocation, pipe._source = found, source
        return pipe

    @classmethod
    def from_pipe(cls, pipeline: DiffusionPipeline, **kwargs: Any) -> Self:
        """Share the components of `pipeline`. Keywords replace components; `dtype` casts them, also in the source."""
        dtype = kwargs.pop("dtype", kwargs.pop("torch_dtype", None))
        components = {name: part for name, part in (pipeline.components | kwargs).items() if part is not None}
        required = components.pop("requires_safety_checker", pipeline.config.get("requires_safety_checker", False))
        stock_classes.check_components(type(pipeline).__name__, components, cls._get_signature_keys(cls)[0])
        pipe = cls(**components, requires_safety_checker=required)
        if isinstance(pipeline, PipelineWithAllocation):
            pipe.allocation, pipe._source = pipeline.allocation, pipeline._source
        elif getattr(diffusers, type(pipeline).__name__, None) is type(pipeline):
            pipe._source = type(pipeline).__name__
        if "_name_or_path" in pipeline.config:
            pipe.register_to_config(_name_or_path=pipeline.config["_name_or_path"])
        return pipe if dtype is None else pipe.to(dtype=dtype)

    def save_pretrained(self, save_directory: str | os.PathLike[str], *args: Any, **kwargs: Any) -> None:
        """Save as the stock pipeline would, with the allocation in the side folder `allocation`."""
        super().save_pretrained(os.fspath(save_directory), *args, **kwargs)

    def save_config(self, save_directory: str | os.PathLike[str], *args: Any, **kwargs: Any) -> None:
        # Saving and both ways of pushing come through here.
        if self.allocation is None:
            storage.remove(Path(save_directory) / storage.FOLDER)
        else:
            self.allocation.save_pretrained(save_directory)
        super().save_config(save_directory, *args, **kwargs)

    def to_json_string(self) -> str:
        class_name = stock_classes.stock_class(self, self._source)
        index = stock_classes.model_index(json.loads(super().to_json_string()), class_name)
        return json.dumps(index, indent=2, sort_keys=True) + "\n"


def _unwrapped(unet: Any) -> Any:
    # DistributedDataParallel only matters for training, and hides the model's config.
    return unet.module if isinstance(unet, torch.nn.parallel.DistributedDataParallel | torch.nn.DataParallel) else unet


def _allocation_beside(name: str, options: dict[str, Any]) -> Allocation | None:
    try:
        folder = hub.locate(name, **options)
    except LocalEntryNotFoundError:
        if not hub.is_offline(options):
            raise
        warn(f"Offline, and the cache does not tell whether {name} has an allocation.")
        return None
    return None if folder is None else Allocation.from_pretrained(folder)
