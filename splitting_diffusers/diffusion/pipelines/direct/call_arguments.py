"""From a pipeline around one UNet, and the arguments of a call, to a `UNetProcess`."""

import inspect
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ....basics.checks import one_of, optional_whole_number, whole_number
from ....basics.devices import Batches, default_batch_size
from ...network.denoiser import Denoiser
from ...network.tuning import Tuner
from ...process import StepCallback
from ...replay.refusal import Interrupted
from ...schedulers.identity import scheduler_identity
from ...schedulers.schedule import Schedule, scheduler_keywords
from ...schedulers.twins import random_twin, strength_of
from ..identity import model_identity
from ..loading.unet_pipeline import UNetPipeline
from .conditioning import make_conditioning
from .decoding import Decoder, latent_shape
from .process import UNetProcess


def process_keywords(pipe: UNetPipeline) -> set[str]:
    """The keywords that `make_process` takes for this pipeline."""
    return _keyword_only(make_process) | _keyword_only(make_conditioning) | scheduler_keywords(pipe.scheduler)


@torch.no_grad()
def make_process(
    pipe: UNetPipeline,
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
    stochastic: bool | float = False,
    **others: Any,
) -> UNetProcess:
    """An `unsplit` run takes its whole batch at once by default, as a stock pipeline does."""
    device = pipe._execution_device
    steps = whole_number("num_inference_steps", num_inference_steps, most=10**6)
    shape = latent_shape(pipe, latents, height, width, length)
    batch_size = optional_whole_number("max_batch_size", max_batch_size)
    batch_size = batch_size or (2**31 if unsplit and not fast else default_batch_size(math.prod(shape), device))
    conditions = {name: others.pop(name) for name in _keyword_only(make_conditioning) & others.keys()}
    scheduler = random_twin(pipe.scheduler, stochastic)
    schedule = Schedule(scheduler, steps, others, shape, device)
    twin = {} if scheduler is pipe.scheduler else {"stochastic": strength_of(stochastic)}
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
        identity=scheduler_identity(scheduler, steps, schedule.options | twin) | model_identity(pipe, pipe.unet),
        modules={name: part for name, part in pipe.components.items() if isinstance(part, torch.nn.Module)},
    )


def _keyword_only(function: Callable[..., Any]) -> set[str]:
    return set(inspect.getfullargspec(inspect.unwrap(function)).kwonlyargs)


def _plain_call(unet: Any, sample: Tensor, timestep: Tensor, **arguments: Tensor) -> Tensor:
    return unet(sample, timestep, **arguments).sample


def _tuner(pipe: UNetPipeline, fast: bool | str, shape: tuple[int, ...], batch_size: int) -> Tuner | None:
    """The pipeline keeps its tuner, so that later calls need not time or compile again."""
    if fast is False:
        return None
    if fast is not True and fast != "compile":
        raise ValueError(f"`fast` must be True, False or 'compile', got {fast!r}.")
    device: torch.device = pipe._execution_device
    key = (id(pipe.unet), pipe.unet.dtype, device, shape, batch_size, fast)
    if key not in pipe.wrapping.tuners:
        pipe.wrapping.tuners = {key: Tuner(pipe.unet, device, batch_size, compile_at_once=fast == "compile")}
    return pipe.wrapping.tuners[key]


def _callback(pipe: UNetPipeline, callback: Any, inputs: Sequence[str]) -> StepCallback | None:
    if callback is None:
        return None
    for name in getattr(callback, "tensor_inputs", inputs):
        one_of("callback_on_step_end_tensor_inputs", name, ("latents",))

    def on_step_end(call: int, timestep: Tensor, sample: Tensor) -> Tensor:
        pipe._interrupt = False
        changed = (callback(pipe, call, timestep, {"latents": sample}) or {}).get("latents", sample)
        if changed.shape != sample.shape:
            raise ValueError(f"The callback changed the latents' shape from {sample.shape} to {changed.shape}.")
        if pipe._interrupt:
            raise Interrupted(changed)
        return changed

    return on_step_end
