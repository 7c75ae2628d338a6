"""What only run folders of version 1 need.

That version ran Stable Diffusion and its like in our own loop, and stored that loop's fingerprint. The same call is
now replayed, so its fingerprint also holds the entries that the loop would have had.
"""

from collections.abc import Mapping
from typing import Any

from .pipelines.components import REPLACEABLE, UNetPipeline, author_of_call
from .pipelines.unet_route import UNetProcess, make_process, process_keywords


class Version1Fingerprint:
    """Those entries, for a call of `pipe` with the arguments `given`. `defaults` are the stock call's."""

    def __init__(self, pipe: UNetPipeline, given: Mapping[str, Any], defaults: Mapping[str, Any]) -> None:
        self._loop = _own_loop(pipe, given, defaults)

    def of_run(self) -> dict[str, Any]:
        if self._loop is None:
            # A call that version 1 cannot describe must disagree with it, on an entry that it always has.
            return {"callback": "among the arguments"}
        return self._loop.fingerprint()

    def of_condition(self, condition: int) -> dict[str, Any]:
        return {} if self._loop is None else self._loop.condition_fingerprint(condition)


def _own_loop(pipe: UNetPipeline, given: Mapping[str, Any], defaults: Mapping[str, Any]) -> UNetProcess | None:
    """Our own loop for the same call. None if that cannot run it."""
    if author_of_call(pipe.stock_class) not in REPLACEABLE:
        return None
    arguments = {name: defaults[name] for name in ("guidance_scale", "num_inference_steps") if name in defaults}
    arguments |= {name: value for name, value in given.items() if value is not None}
    steps = arguments.pop("num_inference_steps")
    output_type = arguments.pop("output_type", "pt")
    try:
        if arguments.keys() <= process_keywords(pipe):
            return make_process(pipe, steps, output_type, False, **arguments)
    except (ValueError, TypeError):
        pass
    return None
