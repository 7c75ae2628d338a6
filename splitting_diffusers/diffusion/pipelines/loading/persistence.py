"""A diffusers pipeline that carries an allocation through saving, loading and the Hub."""

import json
import os
import warnings
from pathlib import Path
from typing import Any, Self

import diffusers
from diffusers import DiffusionPipeline

from ....basics.checks import warn
from ....splitting import hub, storage
from ....splitting.allocation import Allocation
from . import stock_classes
from .grafting import grafted, stock_view, ungrafted_class, with_replacements
from .single_file import class_of_checkpoint
from .unet_pipeline import UNetPipeline

Location = str | os.PathLike[str]


class PipelineWithAllocation(UNetPipeline):
    """The allocation is a side folder and not a component, so that stock pipelines still load what is saved."""

    allocation: Allocation | None = None

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "allocation" and not isinstance(value, Allocation | None):
            raise TypeError(f"`allocation` must be an Allocation or None, got {value!r}.")
        super().__setattr__(name, value)

    @classmethod
    def from_pretrained(
        cls,
        pretrained_model_name_or_path: Location,
        *,
        allocation: Allocation | Location | bool = True,
        allocation_revision: str | None = None,
        pipeline_class: type[DiffusionPipeline] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Load any diffusers pipeline. `kwargs` are those of `DiffusionPipeline.from_pretrained`.

        Args:
            allocation: True takes the one saved beside the model, if there is one, and False takes none.
                Or an Allocation, or the folder or repository of one.
            allocation_revision: The revision of that repository. `revision` applies to the model's alone.
            pipeline_class: The class to load with, such as `AutoPipelineForInpainting`. Default: the saved one.
        """
        name = os.fspath(pretrained_model_name_or_path)
        if not os.path.isdir(name) and not hub.is_repo_id(name):
            raise FileNotFoundError(f"{name} is neither a folder nor the id of a Hub repository.")
        options = {key: kwargs[key] for key in hub.HUB_OPTIONS if kwargs.get(key) is not None}
        if allocation is True:
            folder = hub.beside_model(name, kwargs)
            found = None if folder is None else Allocation.from_pretrained(folder)
        elif isinstance(allocation, str | os.PathLike):
            found = Allocation.from_pretrained(allocation, **options | {"revision": allocation_revision})
        else:
            found = allocation or None
        with warnings.catch_warnings():
            # `load_config` passes the Hub's client an argument that it has dropped.
            warnings.filterwarnings("ignore", ".*local_dir_use_symlinks")
            index = cls.load_config(name, **options)
        if pipeline_class is not None or kwargs.get("custom_pipeline") or _has_own_call(index.get("_class_name")):
            pipe = cls.from_pipe((pipeline_class or DiffusionPipeline).from_pretrained(name, **kwargs))
        else:
            pipe = _from_parts(ungrafted_class(cls), name, index, kwargs)
        pipe.allocation = found
        return pipe

    @classmethod
    def from_single_file(
        cls,
        pretrained_model_link_or_path: Location,
        *,
        pipeline_class: type[DiffusionPipeline] | None = None,
        **kwargs: Any,
    ) -> Self:
        """Load a checkpoint that is one file. `kwargs` are those of a stock pipeline's `from_single_file`."""
        path = os.fspath(pretrained_model_link_or_path)
        return cls.from_pipe((pipeline_class or class_of_checkpoint(path, kwargs)).from_single_file(path, **kwargs))

    @classmethod
    def from_pipe(cls, pipeline: DiffusionPipeline, **kwargs: Any) -> Self:
        """Share the components of `pipeline`. Keywords replace components; `dtype` casts them, also in the source."""
        if not isinstance(pipeline, DiffusionPipeline):
            raise TypeError(f"`from_pipe` takes a DiffusionPipeline, got {type(pipeline).__name__}.")
        dtype = kwargs.pop("dtype", kwargs.pop("torch_dtype", None))
        ours = isinstance(pipeline, PipelineWithAllocation)
        stock = stock_view(pipeline) if ours and pipeline.stock_class else pipeline
        if isinstance(stock, UNetPipeline) or _is_bare(type(stock)):
            parts = {name: part for name, part in (stock.components | kwargs).items() if part is not None}
            required = parts.pop("requires_safety_checker", stock.config.get("requires_safety_checker", False))
            stock_classes.check_components(type(stock).__name__, parts)
            pipe = ungrafted_class(cls)(**parts, requires_safety_checker=required)
            pipe.register_to_config(**{key: name for key, name in stock.config.items() if key == "_name_or_path"})
            pipe.wrapping.source = pipeline.wrapping.source if ours else type(stock).__name__
        else:
            pipe = grafted(cls, with_replacements(stock, kwargs) if kwargs else stock)
            if hasattr(pipe, "unet"):
                pipe.unet = pipe.unet  # This takes it out of DistributedDataParallel.
        pipe.allocation = pipeline.allocation if ours else None
        return pipe if dtype is None else pipe.to(dtype=dtype)

    @classmethod
    def download(cls, pretrained_model_name: str, **kwargs: Any) -> str | os.PathLike[str]:
        """Fetch a model into the cache, with its allocation, and return its folder."""
        hub.beside_model(pretrained_model_name, kwargs)
        return DiffusionPipeline.download(pretrained_model_name, **kwargs)

    def save_pretrained(self, save_directory: Location, *args: Any, **kwargs: Any) -> None:
        """Save as the stock pipeline would, with the allocation in the side folder `allocation`."""
        super().save_pretrained(os.fspath(save_directory), *args, **kwargs)

    def save_config(self, save_directory: Location, *args: Any, **kwargs: Any) -> None:
        # Saving and both ways of pushing come through here.
        if self.allocation is None:
            storage.remove(Path(save_directory) / storage.FOLDER)
        else:
            self.allocation.save_pretrained(save_directory)
        super().save_config(save_directory, *args, **kwargs)

    def to_json_string(self) -> str:
        if self.stock_class is not None:
            return super().to_json_string()
        index = stock_classes.model_index(json.loads(super().to_json_string()), stock_classes.class_for_saving(self))
        return json.dumps(index, indent=2, sort_keys=True) + "\n"


def _from_parts(cls: Any, name: str, index: dict[str, Any], kwargs: dict[str, Any]) -> Any:
    """Load the components for our own loop."""
    source = index.get("_class_name")
    present = stock_classes.components_in(index) | (kwargs.keys() & {"unet", "scheduler"})
    stock_classes.check_components(source or name, present)
    if source not in (None, cls.__name__, "SplittingPipeline", *stock_classes.BARE):
        warn(f"{source} is no class of diffusers, so a plain denoising loop runs. Give it as `pipeline_class`.")
    # Our own `download` would look for an allocation again.
    folder = name if os.path.isdir(name) else super(PipelineWithAllocation, cls).download(name, **kwargs)
    pipe = super(PipelineWithAllocation, cls).from_pretrained(folder, **kwargs)
    pipe.register_to_config(_name_or_path=name)
    if (forced := stock_classes.forced_scheduler(source)) and "scheduler" not in kwargs:
        pipe.scheduler = getattr(diffusers, forced).from_config(pipe.scheduler.config)
    pipe.wrapping.source = source
    return pipe


def _has_own_call(class_name: Any) -> bool:
    """Whether a model's index names a stock class that we wrap, or a file of its own code."""
    if isinstance(class_name, list):
        return True
    return isinstance(class_name, str) and class_name not in stock_classes.BARE and hasattr(diffusers, class_name)


def _is_bare(pipeline_class: type) -> bool:
    return pipeline_class.__name__ in stock_classes.BARE and pipeline_class.__module__.startswith("diffusers.")
