"""A pipeline that is ours and a stock one at once, so that every attribute and method of the stock one works."""

import inspect
from collections.abc import Mapping
from functools import cache
from typing import Any

from diffusers import DiffusionPipeline

from .stock_classes import NEED_AN_IMAGE, REPLACEABLE, author_of_call
from .unet_pipeline import OPTIONAL_PARTS, UNetPipeline

_DESCRIBES_PARTS = ("__init__", "_optional_components", "model_cpu_offload_seq", "_exclude_from_cpu_offload")
_OUR_ATTRIBUTES = ("allocation", "wrapping")


def grafted(own_class: Any, stock: DiffusionPipeline) -> Any:
    """A pipeline with the attributes of `stock`, whose class inherits from `own_class` and from that of `stock`."""
    pipe = _blank(ungrafted_class(own_class), type(stock))
    vars(pipe).update(vars(stock))
    return pipe


def ungrafted_class(own_class: Any) -> Any:
    return own_class if own_class.stock_class is None else own_class.__bases__[0]


def stock_view(pipe: UNetPipeline) -> DiffusionPipeline:
    """The stock pipeline in a grafted one: a new object with the same components."""
    stock = object.__new__(pipe.stock_class)
    vars(stock).update({name: value for name, value in vars(pipe).items() if name not in _OUR_ATTRIBUTES})
    return stock


def with_replacements(stock: DiffusionPipeline, replacements: Mapping[str, Any]) -> DiffusionPipeline:
    """`stock` made anew with other components or settings, since its constructor derives things from them."""
    parameters = list(inspect.signature(type(stock)).parameters)
    for name in replacements.keys() - parameters:
        raise ValueError(f"{type(stock).__name__} has no component or setting {name!r}.")
    known = {**stock.config, **vars(stock), **replacements}
    made = type(stock)(**{name: known[name] for name in parameters if name in known})
    made.register_to_config(**{name: value for name, value in stock.config.items() if name == "_name_or_path"})
    return made


def _blank(own_class: Any, stock_class: Any) -> Any:
    return object.__new__(_grafted_class(own_class, stock_class))


@cache
def _grafted_class(own_class: Any, stock_class: Any) -> Any:
    def reduce(pipe: UNetPipeline, protocol: int) -> tuple[Any, ...]:
        return _blank, (own_class, stock_class), vars(pipe)

    members = {name: getattr(stock_class, name) for name in _DESCRIBES_PARTS}
    members |= {"stock_class": stock_class, "__reduce_ex__": reduce, "__module__": own_class.__module__}
    if author_of_call(stock_class) in (*REPLACEABLE, *NEED_AN_IMAGE):
        members |= dict.fromkeys(OPTIONAL_PARTS)
    # It has the stock name, which diffusers saves as the class to load and reads to tell kinds of pipeline apart.
    return type(stock_class.__name__, (own_class, stock_class), members)
