"""Run folders of the first format describe a call of Stable Diffusion as our own loop sees it."""

from collections.abc import Mapping
from typing import Any

from ..direct.call_arguments import make_process, process_keywords
from ..direct.process import UNetProcess
from ..loading.stock_classes import REPLACEABLE, author_of_call
from ..loading.unet_pipeline import UNetPipeline


def in_first_format(pipe: UNetPipeline, given: Mapping[str, Any], defaults: Mapping[str, Any]) -> UNetProcess | None:
    """Our own loop for the same call, whose fingerprint has the entries of that format. None if it has no such loop."""
    if author_of_call(pipe.stock_class) not in REPLACEABLE:
        return None
    arguments = {name: defaults[name] for name in ("guidance_scale", "num_inference_steps") if name in defaults}
    arguments |= {name: value for name, value in given.items() if value is not None}
    steps, output_type = arguments.pop("num_inference_steps"), arguments.pop("output_type", "pt")
    try:
        if arguments.keys() <= process_keywords(pipe):
            return make_process(pipe, steps, output_type, False, **arguments)
    except (ValueError, TypeError):
        pass
    return None
