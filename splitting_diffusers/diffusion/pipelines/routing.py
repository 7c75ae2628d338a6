"""Sorting a call's arguments into ours and the model's, and choosing its route.

A wrapped stock class runs its own call, unless that has an option which only our own loop around a UNet takes.
`family_of_call` prepares the same call at other step counts, for `estimate`.
"""

import copy
import inspect
from collections.abc import Collection, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from numbers import Integral
from typing import Any, Literal, NamedTuple, cast

import torch

from ...basics.checks import suggestion, warn, whole_number
from ...basics.devices import is_out_of_memory
from ...process.protocol import Process, StepFamily
from ...run.options import Request, SampleOptions, warn_if_ignored
from ...run.store import resumed_settings
from ...splitting.allocation import Allocation
from ..replay.stock_call import call_parameters, list_lengths
from ..schedulers.variants import as_stored, listed_steps, second_order, thinned
from .components import NEED_AN_IMAGE, REPLACEABLE, STABLE_DIFFUSION, UNetPipeline, author_of_call, default_steps
from .interface import Route
from .loading import PipelineWithAllocation
from .modular import ModularCall, known_inputs, unpacked
from .stock_route import StockRoute
from .unet_route import UNetRoute, make_process, process_keywords

_POSITIONS = ("batch_size", "generator", "num_inference_steps", "output_type", "return_dict")
# Options of ours that work with every pipeline.
ANY_PIPELINES = {"num_inference_steps", "output_type", "max_batch_size", "stochastic"}


class Prepared(NamedTuple):
    """A call that is ready to run. `is_plain` tells that it needs nothing which the stock pipeline lacks."""

    route: Route
    request: Request
    is_plain: bool


def prepare(pipe: PipelineWithAllocation, keywords: Mapping[str, Any], gives: Literal["output", "samples"]) -> Prepared:
    """Check a call's options and choose its route. One that `gives` only samples is never plain."""
    keywords = as_resumed(keywords, keywords)
    for_run = SampleOptions.__annotations__.keys() - {"progress"}
    options = {"allocation": pipe.allocation} | {name: value for name, value in keywords.items() if name in for_run}
    request = Request.of(keywords.get("budget"), cast(SampleOptions, options), keywords.get("max_batch_size"))
    warn_if_ignored(keywords)
    arguments = {name: value for name, value in keywords.items() if name not in (*for_run, "budget")}
    if (gives == "samples" or request.features is not None) and arguments.get("output_type") != "latent":
        arguments["output_type"] = "pt"
    if arguments.get("num_inference_steps") is None:
        arguments.pop("num_inference_steps", None)
        fitted = _fitted_steps(request.allocation or pipe.allocation)
        if fitted and _takes_steps(pipe):
            arguments["num_inference_steps"] = fitted
    is_plain = gives == "output" and request.is_stock
    if pipe.stock_class is None or needs_our_loop(pipe, arguments, request, is_plain):
        route: Route = _unet_route(pipe, arguments, is_plain, for_run)
    else:
        is_plain = is_plain and request.max_batch_size is None
        route = _stock_route(pipe, arguments, request, is_plain, for_run)
    if route.per_condition > 1 and (request.budget, request.batch_size) != (None, None):
        raise ValueError("Give a number of samples for each prompt, `batch_size` or `budget`, but only one of them.")
    return Prepared(route, request, is_plain)


def as_resumed(keywords: Mapping[str, Any], options: Mapping[str, Any]) -> dict[str, Any]:
    """`keywords` with the random twin of the run that a call with these `options` resumes, if there is one."""
    if not keywords.get("stochastic") or options.get("output_dir") is None:
        return dict(keywords)
    return {**keywords, "stochastic": as_stored(keywords["stochastic"], resumed_settings(options))}


def by_name(pipe: PipelineWithAllocation, args: Sequence[Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """All of a call's arguments as keywords. Positions are the stock pipeline's, or `(batch_size, generator, ...)`."""
    names: Sequence[str] = _POSITIONS
    if args and not _starts_with_batch_size(pipe, args):
        names = ["prompt"] if pipe.stock_class is None else list(_parameters(pipe))
        names = names[:2] if isinstance(pipe, ModularCall) else names
    if len(args) > len(names):
        raise TypeError(f"The call takes at most {len(names)} positional arguments, got {len(args)}.")
    for name in keywords.keys() & names[: len(args)]:
        raise TypeError(f"The call got multiple values for argument {name!r}.")
    return dict(zip(names, args, strict=False)) | dict(keywords)


def _starts_with_batch_size(pipe: PipelineWithAllocation, args: Sequence[Any]) -> bool:
    if pipe.stock_class is None:
        return not isinstance(args[0], str | list)
    second = args[1] if len(args) > 1 else None
    generators = second if isinstance(second, list) else [second]
    is_count = isinstance(args[0], int) or (args[0] is None and second is not None)
    # A user's own class may start with a number that means something else.
    may_be = author_of_call(pipe.stock_class) or next(iter(_parameters(pipe)), None) == "prompt"
    return bool(may_be) and is_count and all(isinstance(each, torch.Generator | None) for each in generators)


def with_amount(request: Request, route: Route, conditions: int) -> Request:
    """A call with neither a budget nor a batch size makes what the stock call would."""
    has_amount = (request.budget, request.batch_size) != (None, None)
    return request if has_amount else replace(request, batch_size=conditions * route.per_condition)


def needs_our_loop(pipe: UNetPipeline, arguments: Mapping[str, Any], request: Request, is_plain: bool) -> bool:
    """Whether our own loop stands in for the stock class, because the call has something that only ours takes."""
    author = author_of_call(pipe.stock_class)
    given = {name for name, value in arguments.items() if value is not None and value is not False} - ANY_PIPELINES
    if author in NEED_AN_IMAGE and given & {"prompt", "prompt_embeds"} and not given & {"image", "mask_image"}:
        warn(f"{author} got no `image`, so it samples from the prompt alone.")
        return True
    if author not in REPLACEABLE:
        return False
    stock_lacks = (
        given - _parameters(pipe).keys(),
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


def _unet_route(
    pipe: PipelineWithAllocation, arguments: dict[str, Any], is_plain: bool, ours: Collection[str]
) -> Route:
    steps = arguments.pop("num_inference_steps", None)
    output_type = arguments.pop("output_type", "pil")
    count = whole_number("num_images_per_prompt", arguments.pop("num_images_per_prompt", 1))
    if pipe.stock_class is not None:
        usual = _parameters(pipe)
        steps = usual["num_inference_steps"].default if steps is None else steps
        arguments = {name: value for name, value in arguments.items() if value is not None}
        if "guidance_scale" in usual:
            arguments.setdefault("guidance_scale", usual["guidance_scale"].default)
    _refuse_unknown(arguments, process_keywords(pipe), ours)
    process = make_process(pipe, default_steps(pipe) if steps is None else steps, output_type, is_plain, **arguments)
    process.decoder.check_format()
    return UNetRoute(pipe, process, count)


def _stock_route(
    pipe: PipelineWithAllocation, arguments: dict[str, Any], request: Request, is_plain: bool, ours: Collection[str]
) -> Route:
    function = pipe.stock_class.__call__
    parameters = _parameters(pipe)
    stochastic = arguments.pop("stochastic", False)
    fast = arguments.pop("fast", False)
    arguments.pop("max_batch_size", None)
    if fast is not False:
        raise ValueError(
            f"`fast` tunes our own loop around a plain UNet, which cannot run this call of {type(pipe).__name__}. "
            "Load the pipeline in half precision, or use torch.compile on its denoiser."
        )
    if isinstance(pipe, ModularCall):
        arguments = known_inputs(pipe, arguments, [*ours, *ANY_PIPELINES, "budget"])
        arguments = arguments if is_plain else unpacked(pipe, arguments)
    else:
        _refuse_unknown(arguments, {*parameters, "output_type", *_further_keywords(function, arguments, ours)}, ours)
    return StockRoute(pipe, arguments, stochastic, request.max_batch_size)


def _further_keywords(function: Any, names: Collection[str], ours: Collection[str]) -> list[str]:
    """Those that `**kwargs` may be meant for. A stock class would swallow a misspelt option in silence."""
    code = inspect.unwrap(function).__code__
    if not code.co_flags & inspect.CO_VARKEYWORDS:
        return []
    if function.__module__.startswith("diffusers."):
        return [name for name in names if name in code.co_consts]
    return [name for name in names if not suggestion(name, [*ours, "budget"])]


def _refuse_unknown(names: Collection[str], known: Collection[str], ours: Collection[str]) -> None:
    for name in set(names) - set(known):
        hint = suggestion(name, {*known, *ours, *ANY_PIPELINES, "budget"})
        raise TypeError(f"Unknown option {name!r}: neither the pipeline nor its scheduler takes it.{hint}")


def family_of_call(
    pipe: PipelineWithAllocation, keywords: Mapping[str, Any], own: Route, routes: ExitStack
) -> StepFamily | None:
    """The call whose route is `own` at other step counts, or None if it has no steps to change.

    Closing `routes` ends whatever the family's processes have begun.
    """
    stated = unpacked(pipe, keywords) if isinstance(pipe, ModularCall) else keywords
    steps = listed_steps(stated) or steps_of_call(pipe, stated) or (own.steps if _takes_steps(pipe) else None)
    # A callback may act at a step's number, and would then act elsewhere.
    if steps is None or any(name.startswith("callback") and keywords[name] is not None for name in keywords):
        return None

    def at_steps(source: PipelineWithAllocation, count: int) -> Process[Any]:
        route = prepare(source, thinned(keywords, count) | {"num_inference_steps": count}, "samples").route
        routes.enter_context(route.closing())
        try:
            return route.splittable(wants_splits=False).process
        except Exception as error:
            if is_out_of_memory(error):
                raise
            # Such as a count of which `strength` leaves no step. Pipelines fail on that in many ways.
            raise ValueError(f"This call cannot run with {count} steps: {error}") from error

    if (solver := second_order(getattr(pipe, "scheduler", None), keywords)) is None:
        return StepFamily(steps, partial(at_steps, pipe))
    other: Any = copy.copy(pipe)
    vars(other)["scheduler"] = solver
    return StepFamily(steps, partial(at_steps, pipe), partial(at_steps, other))


def steps_of_call(pipe: PipelineWithAllocation, keywords: Mapping[str, Any]) -> int | None:
    """The `num_inference_steps` that a call would take. None if it takes none, or does not say how many."""
    if not _takes_steps(pipe):
        return None
    usual = default_steps(pipe) if pipe.stock_class is None else _parameters(pipe)["num_inference_steps"].default
    steps = keywords.get("num_inference_steps") or _fitted_steps(pipe.allocation) or usual
    return int(steps) if isinstance(steps, Integral) else None


def _fitted_steps(allocation: Allocation | None) -> Any:
    return allocation and allocation.fitted_for.get("num_inference_steps")


def _takes_steps(pipe: PipelineWithAllocation) -> bool:
    return pipe.stock_class is None or "num_inference_steps" in _parameters(pipe)


def _parameters(pipe: UNetPipeline) -> dict[str, inspect.Parameter]:
    return call_parameters(pipe, pipe.stock_class)
