"""A call that our own loop around one UNet runs.

This route serves pipelines that are made from parts, and options that no stock class has. `make_process` reads the
call's arguments. Its `UNetProcess` runs as a `Process`, or as the plain loop of a stock pipeline, draw for draw.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor, nn

from ...basics.checks import one_of, optional_whole_number, whole_number
from ...basics.devices import Batches, default_batch_size
from ...basics.fingerprints import module_fingerprint, sketch
from ...basics.keywords import keyword_only_names
from ...process.checked import CheckedProcess
from ...process.protocol import Noise
from ...run.memory import check_result_fits
from ...run.options import check_generators
from ..loop import Denoiser, DenoisingLoop, Particles, StepCallback
from ..placement import is_compiled, make_room
from ..replay.stock_call import Interrupted
from ..schedulers.schedule import Schedule, scheduler_identity, scheduler_keywords
from ..schedulers.variants import law_of, random_twin, twin_setting, warn_of_guided_twin
from ..tuning import Tuner
from .components import UNetPipeline, model_identity
from .interface import DryRun, PlainResult, Route, blacked_out
from .unet_io import Decoder, latent_shape, make_conditioning, repeat_to


class UNetRoute(Route):
    """The route through `process`, our own loop."""

    def __init__(self, pipe: UNetPipeline, process: "UNetProcess", per_condition: int) -> None:
        self._pipe = pipe
        self._process = process
        self.per_condition = per_condition

    def plain(self, batch_size: int | None, generator: Any, progress: Callable[..., Any]) -> PlainResult:
        process = self._process
        count = batch_size or max(process.num_conditions, process.denoiser.conditioning.count * self.per_condition)
        check_generators(generator, count)
        check_result_fits(count, math.prod(process.shape) * process.dtype.itemsize)
        process.warn_if_guided_twin()
        values, nfe = process.run_unsplit(count, generator, progress)
        return PlainResult(self.fields(values), values, nfe, process.denoiser.conditioning.count, process.law)

    def dry_run(self) -> DryRun:
        return DryRun(sum(self._process.costs), self._process.shape, self._field, self._process.num_conditions)

    def splittable(self, wants_splits: bool) -> CheckedProcess:
        self._process.check_splittable()
        self._process.warn_if_guided_twin()
        if wants_splits:
            self._process.schedule.warn_if_deterministic(self._process.is_guided)
        return CheckedProcess(self._process)

    def fields(self, values: Tensor) -> dict[str, Any]:
        flags = {"nsfw_content_detected": blacked_out(values)} if self._process.decoder.checks_safety else {}
        return {self._field: self._process.decoder.format(values), **flags}

    def close(self) -> None:
        self._pipe.maybe_free_model_hooks()

    @property
    def _field(self) -> str:
        return "audios" if type(self._pipe).__name__ == "DanceDiffusionPipeline" else "images"


class UNetProcess(DenoisingLoop):
    """The denoising loop of a pipeline's UNet.

    Each prompt, label or start in `latents` is a condition. `modules` are the ones that shape the result.
    """

    def __init__(
        self,
        denoiser: Denoiser,
        schedule: Schedule,
        latent_shape: tuple[int, ...],
        dtype: torch.dtype,
        device: torch.device,
        callback: StepCallback | None,
        *,
        decoder: Decoder,
        latents: Tensor | None,
        identity: dict[str, Any],
        modules: Mapping[str, nn.Module],
    ) -> None:
        super().__init__(denoiser, schedule, latent_shape, dtype, device, callback)
        self.decoder = decoder
        self.shape = decoder.shape
        self.latents = latents
        self._identity, self._modules = identity, modules
        self.is_guided = denoiser.conditioning.negative is not None or "timestep_cond" in denoiser.conditioning.positive
        self.law = law_of(schedule.scheduler, schedule.options, self.is_guided)

    @property
    def num_conditions(self) -> int:
        return max(self.denoiser.conditioning.count, 1 if self.latents is None else len(self.latents))

    @property
    def decode_size(self) -> int | None:
        return self.decoder.batch_size

    def warn_if_guided_twin(self) -> None:
        if self.law is not None and self.is_guided:
            warn_of_guided_twin(self.schedule.scheduler)

    def check_splittable(self) -> None:
        if self.schedule.has_foreign_noise:
            raise ValueError(f"{self.schedule.name} cannot be split: it draws its noise by other means than randn.")
        if self.latents is not None and not any(self.random_steps):
            raise ValueError(f"From given `latents`, {self.schedule.name} makes one and the same sample every time.")
        self._rows(self.num_conditions)
        if self.latents is not None:
            self._starts(self.latents, self.num_conditions)

    def start_under(self, conditions: Tensor, noise: Noise) -> Particles:
        rows = self._rows(self.num_conditions)[conditions]
        if self.latents is None:
            return super().start_under(rows, noise)
        return self.begin(self._starts(self.latents, self.num_conditions)[conditions], rows)

    def decode(self, sample: Tensor) -> Tensor:
        return self.decoder(sample)

    def finish(self, state: Particles) -> Tensor:
        return self.decoder.censored(super().finish(state))

    def identity(self) -> dict[str, Any]:
        return self._identity

    def fingerprint(self) -> dict[str, Any]:
        return {key: value for key, value in self._identity.items() if key != "model_id"} | {
            "guidance_scale": self.denoiser.conditioning.guidance_scale,
            "callback": self.callback is not None,
            "decoded": self.decoder.makes_images,
            "components": sorted(self._modules),
            **{name: module_fingerprint(module) for name, module in self._modules.items()},
        }

    def condition_fingerprint(self, condition: int) -> dict[str, Any]:
        conditioning, count = self.denoiser.conditioning, self.num_conditions
        halves = {"": conditioning.positive, "negative ": conditioning.negative or {}}
        row = condition * conditioning.count // count
        return {
            "conditioning": {
                side + name: _row_fingerprint(table[row])
                for side, half in halves.items()
                for name, table in half.items()
            },
            "latents": None if self.latents is None else sketch(self.latents[condition * len(self.latents) // count]),
        }

    @torch.no_grad()
    def run_unsplit(
        self, count: int, generator: Any, progress: Callable[[Iterable[int]], Iterable[int]]
    ) -> tuple[Tensor, int]:
        """`count` independent samples with the very draws that a stock pipeline takes, and their NFE."""
        rows = self._rows(count)
        if self.latents is not None:
            start = self._starts(self.latents, count)
        else:
            # Like DDPMPipeline, draw on the CPU for MPS, where draws are not reproducible.
            where = torch.device("cpu") if self.device.type == "mps" else self.device
            start = randn_tensor((count, *self.latent_shape), generator, where, self.dtype).to(self.device)
        state = self.begin(start, rows)
        for step in progress(range(len(self.schedule.steps))):
            for _ in self.schedule.steps[step]:
                sample = self.schedule.stock_step(*self.step_arguments(state), generator)
                try:
                    state = self.moved(state, step, sample)
                except Interrupted as stop:
                    spent = (state.call + 1) * self.denoiser.conditioning.rows_per_particle
                    return self.finish(state._replace(sample=stop.args[0])), count * spent
        return self.finish(state), count * sum(self.costs)

    def _rows(self, count: int) -> Tensor:
        return repeat_to(
            "prompt` or `class_labels", torch.arange(self.denoiser.conditioning.count, device="cpu"), count
        )

    def _starts(self, latents: Tensor, count: int) -> Tensor:
        return repeat_to("latents", latents, count).to(self.device, self.dtype)


def _row_fingerprint(row: Tensor) -> Any:
    # Labels are exact: the labels 998 and 999 differ by no more than rounding moves an embedding.
    return sketch(row) if row.is_floating_point() else row.tolist()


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
    """Our own loop for a call of `pipe`. `others` are the keywords of `make_conditioning` and of the scheduler.

    An `unsplit` run takes its whole batch at once by default, as a stock pipeline does.
    """
    device = pipe._execution_device
    steps = whole_number("num_inference_steps", num_inference_steps, most=10**6)
    shape = latent_shape(pipe, latents, height, width, length)
    batch_size = optional_whole_number("max_batch_size", max_batch_size)
    batch_size = batch_size or (2**31 if unsplit and not fast else default_batch_size(math.prod(shape), device))
    conditions = {name: others.pop(name) for name in keyword_only_names(make_conditioning) & others.keys()}
    scheduler = random_twin(pipe.scheduler, stochastic)
    schedule = Schedule(scheduler, steps, others, shape, device)
    twin = {} if scheduler is pipe.scheduler else {"stochastic": twin_setting(scheduler)}
    conditioning = make_conditioning(pipe, device, **conditions)
    tuner = _tuner(pipe, fast, shape, batch_size)
    network = partial(_with_room, pipe, partial(_plain_call, pipe.unet) if tuner is None else tuner.network())
    # A size that the user chose may suit the hardware, or a UNet that they compiled, so it is kept to.
    batches = Batches(
        batch_size, even=max_batch_size is None and tuner is None, standard=not unsplit and is_compiled(pipe.unet)
    )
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


def process_keywords(pipe: UNetPipeline) -> set[str]:
    """The keywords that `make_process` takes for this pipeline."""
    return keyword_only_names(make_process) | keyword_only_names(make_conditioning) | scheduler_keywords(pipe.scheduler)


def _plain_call(unet: Any, sample: Tensor, timestep: Tensor, **arguments: Tensor) -> Tensor:
    # A copy, because a CUDA graph writes its next output to the same place.
    return unet(sample, timestep, **arguments).sample.clone()


def _with_room(pipe: UNetPipeline, network: Callable[..., Tensor], /, *args: Tensor, **arguments: Tensor) -> Tensor:
    make_room(pipe, pipe.unet)
    return network(*args, **arguments)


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
