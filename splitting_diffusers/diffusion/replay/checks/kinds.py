"""When two calls are of one kind: they differ only in their text, in the values of their images, or in their seed."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
from PIL import Image

from ..lanes.trace import precision
from ..nested import PLAIN, is_scheduler, outline
from ..stock.call import StockCall, is_prompt
from ..stock.networks import networks


def model_kind(call: StockCall) -> object:
    parts = tuple((name, id(network), type(network), network.training) for name, network in networks(call.pipe))
    return call.function, parts, precision(call.device)


def call_kind(call: StockCall, arguments: Mapping[str, Any]) -> object:
    attributes = vars(call.pipe)
    schedulers = [
        (type(each), repr(getattr(each, "config", None))) for each in filter(is_scheduler, attributes.values())
    ]
    settings = [(name, value) for name, value in attributes.items() if isinstance(value, PLAIN) and name[0] != "_"]
    given = [
        (name, outline(value) if is_prompt(name) or "label" in name else outline(value, _describe))
        for name, value in sorted(arguments.items())
    ]
    return model_kind(call), *schedulers, *settings, *given


def _describe(value: Any) -> object:
    if isinstance(value, Image.Image):
        return value.size, value.mode
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype
    # An object of any other class could hold anything, so it is like no other.
    return value if isinstance(value, Hashable) and not isinstance(value, bytes) else object()
