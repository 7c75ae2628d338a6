"""Making a pipeline from a stock one or from files, and saving it again with its allocation.

A bare UNet and its scheduler become the components of our own class. Any other pipeline is *grafted*: it gets a class
that inherits from ours and from the stock one, so that every attribute and method of the stock one works.
"""

import json
import os
import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, Self

import diffusers
from diffusers import DiffusionPipeline
from diffusers.loaders.single_file_utils import fetch_diffusers_config, load_single_file_checkpoint

from ...basics.checks import warn
from ...basics.keywords import parameters_of
from ...splitting import hub, storage
from ...splitting.allocation import Allocation
from .components import (
    BARE,
    CHECKER_PARTS,
    NEED_AN_IMAGE,
    OPTIONAL_PARTS,
    REPLACEABLE,
    UNetPipeline,
    author_of_call,
    class_for_saving,
    forced_scheduler,
)
from .modular import adapted, is_modular, load_modular, with_components

Location = str | os.PathLike[str]
_DESCRIBES_PARTS = ("__init__", "_optional_components", "model_cpu_offload_seq", "_exclude_from_cpu_offload")
_OUR_ATTRIBUTES = ("allocation", "wrapping")


class PipelineWithAllocation(UNetPipeline):
    """A diffusers pipeline that carries an allocation through saving, loading and the Hub.

    The allocation is a side folder and not a component, so that stock pipelines still load what is saved.
    """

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
                A modular pipeline comes with its components loaded.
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
            index = _read_index(name, hub.for_model_index(name, options))
        saved_class = getattr(diffusers, str(index.get("_class_name")), None)
        if is_modular(pipeline_class or saved_class) or (pipeline_class is None and "_blocks_class_name" in index):
            pipe = cls.from_pipe(load_modular(pipeline_class or diffusers.ModularPipeline, name, kwargs))
        elif pipeline_class is not None or kwargs.get("custom_pipeline") or _has_own_call(index.get("_class_name")):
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
    def from_pipe(cls, pipeline: "DiffusionPipeline | diffusers.ModularPipeline", **kwargs: Any) -> Self:
        """Share the components of `pipeline`. Keywords replace components; `dtype` casts them, also in the source."""
        if not isinstance(pipeline, DiffusionPipeline) and not is_modular(type(pipeline)):
            raise TypeError(
                f"`from_pipe` takes a DiffusionPipeline or a ModularPipeline, got {type(pipeline).__name__}."
            )
        dtype = kwargs.pop("dtype", kwargs.pop("torch_dtype", None))
        ours = isinstance(pipeline, PipelineWithAllocation)
        stock = stock_view(pipeline) if ours and pipeline.stock_class else pipeline
        if isinstance(stock, UNetPipeline) or _is_bare(type(stock)):
            parts = {name: part for name, part in (stock.components | kwargs).items() if part is not None}
            required = parts.pop("requires_safety_checker", stock.config.get("requires_safety_checker", False))
            check_components(type(stock).__name__, parts)
            pipe = ungrafted_class(cls)(**parts, requires_safety_checker=required)
            pipe.register_to_config(**{key: name for key, name in stock.config.items() if key == "_name_or_path"})
            pipe.wrapping.source = pipeline.wrapping.source if ours else type(stock).__name__
        elif is_modular(type(stock)):
            pipe = grafted(cls, with_components(stock, kwargs))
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
        index = model_index(json.loads(super().to_json_string()), class_for_saving(self))
        return json.dumps(index, indent=2, sort_keys=True) + "\n"


def _read_index(name: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """The model's index, or its modular one if it has no other."""
    try:
        return DiffusionPipeline.load_config(name, **options)
    except OSError:
        with suppress(OSError):
            return _ModularIndex.load_config(name, **options)
        raise


class _ModularIndex(diffusers.ConfigMixin):
    config_name = hub.MODULAR_INDEX


def _from_parts(cls: Any, name: str, index: dict[str, Any], kwargs: dict[str, Any]) -> Any:
    """Load the components for our own loop."""
    source = index.get("_class_name")
    present = components_in(index) | (kwargs.keys() & {"unet", "scheduler"})
    check_components(source or name, present)
    if source not in (None, cls.__name__, "SplittingPipeline", *BARE):
        warn(f"{source} is no class of diffusers, so a plain denoising loop runs. Give it as `pipeline_class`.")
    # Our own `download` would look for an allocation again.
    folder = name if os.path.isdir(name) else super(PipelineWithAllocation, cls).download(name, **kwargs)
    pipe = super(PipelineWithAllocation, cls).from_pretrained(folder, **kwargs)
    pipe.register_to_config(_name_or_path=name)
    if (forced := forced_scheduler(source)) and "scheduler" not in kwargs:
        pipe.scheduler = getattr(diffusers, forced).from_config(pipe.scheduler.config)
    pipe.wrapping.source = source
    return pipe


def _has_own_call(class_name: Any) -> bool:
    """Whether a model's index names a stock class that we wrap, or a file of its own code."""
    if isinstance(class_name, list):
        return True
    return isinstance(class_name, str) and class_name not in BARE and hasattr(diffusers, class_name)


def _is_bare(pipeline_class: type) -> bool:
    return pipeline_class.__name__ in BARE and pipeline_class.__module__.startswith("diffusers.")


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


def model_index(config: Mapping[str, Any], class_name: str) -> dict[str, Any]:
    """`config` without the empty slots that the stock class does not know."""
    kept = (*CHECKER_PARTS, "requires_safety_checker") if class_name.startswith("StableDiffusion") else ()
    index = {
        name: entry
        for name, entry in config.items()
        if name in kept or (entry != [None, None] and name not in ("requires_safety_checker", "_name_or_path"))
    }
    return index | {"_class_name": class_name}


def class_of_checkpoint(path: str, keywords: Mapping[str, Any]) -> Any:
    """The class in the index of the model that diffusers takes its configuration from."""
    options = {key: keywords[key] for key in hub.HUB_OPTIONS if keywords.get(key) is not None}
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


def grafted(own_class: Any, stock: DiffusionPipeline) -> Any:
    """A pipeline with the attributes of `stock`, whose class inherits from `own_class` and from that of `stock`."""
    pipe = _blank(ungrafted_class(own_class), type(stock))
    vars(pipe).update(vars(stock))
    return pipe


def _blank(own_class: Any, stock_class: Any) -> Any:
    return object.__new__(_grafted_class(own_class, stock_class))


@cache
def _grafted_class(own_class: Any, source_class: Any) -> Any:
    stock_class = adapted(source_class) if is_modular(source_class) else source_class

    def reduce(pipe: UNetPipeline, protocol: int) -> tuple[Any, ...]:
        return _blank, (own_class, source_class), vars(pipe)

    members = {name: getattr(stock_class, name) for name in _DESCRIBES_PARTS}
    members |= {"stock_class": stock_class, "__reduce_ex__": reduce, "__module__": own_class.__module__}
    if author_of_call(stock_class) in (*REPLACEABLE, *NEED_AN_IMAGE):
        members |= dict.fromkeys(OPTIONAL_PARTS)
    # It has the stock name, which diffusers saves as the class to load and reads to tell kinds of pipeline apart.
    return type(stock_class.__name__, (own_class, stock_class), members)


def ungrafted_class(own_class: Any) -> Any:
    return own_class if own_class.stock_class is None else own_class.__bases__[0]


def stock_view(pipe: UNetPipeline) -> DiffusionPipeline:
    """The stock pipeline in a grafted one: a new object with the same components."""
    stock = object.__new__(pipe.stock_class)
    vars(stock).update({name: value for name, value in vars(pipe).items() if name not in _OUR_ATTRIBUTES})
    return stock


def with_replacements(stock: DiffusionPipeline, replacements: Mapping[str, Any]) -> DiffusionPipeline:
    """`stock` made anew with other components or settings, since its constructor derives things from them."""
    parameters = list(parameters_of(type(stock)))
    for name in replacements.keys() - parameters:
        raise ValueError(f"{type(stock).__name__} has no component or setting {name!r}.")
    known = {**stock.config, **vars(stock), **replacements}
    made = type(stock)(**{name: known[name] for name in parameters if name in known})
    made.register_to_config(**{name: value for name, value in stock.config.items() if name == "_name_or_path"})
    return made
