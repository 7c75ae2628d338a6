"""From a pipeline and the arguments of a call to a `UNetProcess`."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor

from ...basics.batching import Batches, default_batch_size
from ...basics.checks import one_of, optional_whole_number, suggestion, whole_number
from ...run.options import SampleOptions
from ...run.request import Request
from ..network.denoiser import Denoiser
from ..network.tuning import Tuner
from ..schedulers.schedule import Schedule, scheduler_keywords
from .conditioning import make_conditioning
from .decoding import Decoder, latent_shape
from .identity import identify
from .stock_classes import default_steps
from .unet_process import UNetProcess


def prepare(
    pipe: Any, steps: int | None, output_type: str | None, keywords: Mapping[str, Any], may_be_stock: bool = True
) -> tuple[UNetProcess, Request]:
    """The process and the options of a call, with the pipeline's allocation and steps as the defaults."""
    for_process, for_run = _sort_keywords(pipe, keywords)
    budget, options = for_run.pop("budget", None), cast(SampleOptions, {"allocation": pipe.allocation} | for_run)
    run = Request.of(budget, options, for_process.get("max_batch_size"))
    if steps is None:
        allocation = run.allocation or pipe.allocation
        fitted = allocation and allocation.fitted_for.get("num_inference_steps")
        steps = fitted or default_steps(pipe, pipe._source)
    return make_process(pipe, steps, output_type, may_be_stock and run.is_stock, **for_process), run


def _sort_keywords(pipe: Any, keywords: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The keywords for `make_process`, and those for the run's `Request`. Any other is an error."""
    for_process = _keyword_only(make_process) | _keyword_only(make_conditioning) | scheduler_keywords(pipe.scheduler)
    for_run = SampleOptions.__annotations__.keys() - {"progress"} | {"budget"}
    for name in keywords.keys() - for_process - for_run:
        hint = suggestion(name, for_process | for_run | {"num_inference_steps", "output_type", "generator"})
        raise TypeError(f"Unknown option {name!r}: neither the pipeline nor its scheduler takes it.{hint}")
    run = {name: value for name, value in keywords.items() if name in for_run}
    return {name: value for name, value in keywords.items() if name not in run}, run


def make_process(
    pipe: Any,
    num_inference_steps: int,
    output_type: str | None,
    unsplit: bool,
    *,
    max_batch_size: int | None = None,
    latents: Tensor | None = None,
    height: int | None = None,
    width: int | None = None,
    length: int | None = None,
    callback_on_step_end: Callable[..., Any] | None = None,
    callback_on_step_end_tensor_inputs: Sequence[str] = ("latents",),
    fast: bool | str = False,
    **others: Any,
) -> UNetProcess:
    """An `unsplit` run takes its whole batch at once by default, as a stock pipeline does."""
    device = pipe._execution_device
    steps = whole_number("num_inference_steps", num_inference_steps, most=10**6)
    shape = latent_shape(pipe, latents, height, width, length)
    batch_size = optional_whole_number("max_batch_size", max_batch_size)
    batch_size = batch_size or (2**31 if unsplit and not fast else default_batch_size(math.prod(shape), device))
    conditions = {name: others.pop(name) for name in _keyword_only(make_conditioning) & others.keys()}
    schedule = Schedule(pipe.scheduler, steps, others, shape, device)
    conditioning = make_conditioning(pipe, device, **conditions)
    tuner = _tuner(pipe, fast, shape, batch_size)
    network = partial(_plain_call, pipe.unet) if tuner is None else tuner.network()
    # A size that the user chose may suit the hardware, or a UNet that they compiled, so it is kept to.
    batches = Batches(batch_size, even=max_batch_size is None and tuner is None)
    return UNetProcess(
        denoiser=Denoiser(network, conditioning, batches),
        schedule=schedule,
        decoder=Decoder(pipe, shape, output_type, batch_size),
        latent_shape=shape,
        dtype=pipe.unet.dtype,
        device=device,
        latents=latents,
        callback=_callback(pipe, callback_on_step_end, callback_on_step_end_tensor_inputs),
        identity=identify(pipe, steps, schedule.options),
        modules={name: part for name, part in pipe.components.items() if isinstance(part, torch.nn.Module)},
    )


def _keyword_only(function: Callable[..., Any]) -> set[str]:
    return set(inspect.getfullargspec(function).kwonlyargs)


def _plain_call(unet: Any, sample: Tensor, timestep: Tensor, **arguments: Tensor) -> Tensor:
    return unet(sample, timestep, **arguments).sample


def _tuner(pipe: Any, fast: bool | str, shape: tuple[int, ...], batch_size: int) -> Tuner | None:
    """The pipeline keeps its tuner, so that later calls need not time or compile again."""
    if fast is False:
        return None
    if fast is not True and fast != "compile":
        raise ValueError(f"`fast` must be True, False or 'compile', got {fast!r}.")
    device: torch.device = pipe._execution_device
    key = (id(pipe.unet), pipe.unet.dtype, device, shape, batch_size, fast)
    if key not in pipe._tuners:
        pipe._tuners = {key: Tuner(pipe.unet, device, batch_size, compile_at_once=fast == "compile")}
    return pipe._tuners[key]


def _callback(pipe: Any, callback: Any, inputs: Sequence[str]) -> Callable[[int, Tensor, Tensor], Tensor] | None:
    if callback is None:
        return None
    for name in getattr(callback, "tensor_inputs", inputs):
        one_of("callback_on_step_end_tensor_inputs", name, ("latents",))

    def on_step_end(call: int, timestep: Tensor, sample: Tensor) -> Tensor:
        changed = (callback(pipe, call, timestep, {"latents": sample}) or {}).get("latents", sample)
        if changed.shape != sample.shape:
            raise ValueError(f"The callback changed the latents' shape from {sample.shape} to {changed.shape}.")
        return changed

    return on_step_end
