"""When our own loop around a UNet stands in for a stock class: for the options that only it has."""

from collections.abc import Mapping
from typing import Any

from ....basics.checks import warn
from ....run.options import Request
from ...replay.stock.call import parameters_of
from ..loading.stock_classes import NEED_AN_IMAGE, REPLACEABLE, STABLE_DIFFUSION, author_of_call
from ..loading.unet_pipeline import UNetPipeline
from ..wrapped.plain_arguments import list_lengths
from .call_arguments import process_keywords

# Options of ours that work with every pipeline.
ANY_PIPELINES = {"num_inference_steps", "output_type", "max_batch_size", "stochastic"}


def needs_our_loop(pipe: UNetPipeline, arguments: Mapping[str, Any], request: Request, is_plain: bool) -> bool:
    author = author_of_call(pipe.stock_class)
    given = {name for name, value in arguments.items() if value is not None and value is not False} - ANY_PIPELINES
    if author in NEED_AN_IMAGE and given & {"prompt", "prompt_embeds"} and not given & {"image", "mask_image"}:
        warn(f"{author} got no `image`, so it samples from the prompt alone.")
        return True
    if author not in REPLACEABLE:
        return False
    stock_lacks = (
        given - parameters_of(pipe, pipe.stock_class.__call__).keys(),
        arguments.get("output_type") == "latent" and author not in (STABLE_DIFFUSION, "LatentConsistencyModelPipeline"),
        author == STABLE_DIFFUSION and len(given & {"height", "width"}) == 1,
        is_plain and (request.max_batch_size is not None or _needs_repeating(arguments, request.batch_size)),
    )
    return any(stock_lacks) and given <= process_keywords(pipe) | {"num_images_per_prompt"}


def _needs_repeating(arguments: Mapping[str, Any], batch_size: int | None) -> bool:
    """Whether an argument has another number of entries than the stock class wants."""
    lengths = list_lengths(arguments)
    prompt, negative = arguments.get("prompt"), arguments.get("negative_prompt")
    if isinstance(prompt, tuple) or (None not in (prompt, negative) and type(prompt) is not type(negative)):
        return True
    if arguments.get("class_labels") is not None:
        lengths.setdefault("class_labels", 1)
    prompts = lengths.get("prompt", lengths.get("prompt_embeds", 1))
    samples = batch_size or prompts * (arguments.get("num_images_per_prompt") or 1)
    wanted = {
        "latents": samples,
        "class_labels": samples,
        "negative_prompt": prompts,
        "negative_prompt_embeds": prompts,
    }
    return any(lengths.get(name, count) != count for name, count in wanted.items())
