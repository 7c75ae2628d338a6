"""The denoising loop as a `Process`, and as the plain loop of a stock pipeline."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from ..basics.fingerprints import sketch
from ..processes.finite import FiniteWatch
from ..processes.protocol import Noise
from .network.denoiser import Denoiser
from .pipelines.conditioning import repeat_to
from .pipelines.decoding import Decoder
from .schedulers.forking import fork_scheduler
from .schedulers.schedule import Schedule
from .schedulers.supplied_noise import Draw


@dataclass(frozen=True)
class _State:
    """Particles before the scheduler's call number `call`, with the denoiser's `output` for that call.

    Splitting here, after the denoiser and before the noise, lets clones share one more evaluation.
    """

    sample: Tensor
    output: Tensor
    conditions: Tensor
    scheduler: Any
    call: int
    watch: FiniteWatch


@dataclass(frozen=True)
class DenoisingProcess:
    """Trees start from `latents` if they are given, and use row `condition` of the conditioning."""

    denoiser: Denoiser
    schedule: Schedule
    decoder: Decoder
    latent_shape: tuple[int, ...]
    dtype: torch.dtype
    device: torch.device
    timesteps: Tensor
    latents: Tensor | None
    callback: Callable[[int, Tensor, Tensor], Tensor] | None
    _identity: dict[str, Any]
    condition: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.decoder.shape

    @property
    def costs(self) -> list[int]:
        """Each step ends with the evaluation for the next, so the first step pays one more and the last one less."""
        calls = [len(step) for step in self.schedule.steps]
        calls[0] += 1
        calls[-1] -= 1
        return [count * self.denoiser.conditioning.rows_per_particle for count in calls]

    @property
    def random_steps(self) -> list[bool]:
        return self.schedule.random_steps

    @property
    def batch_size(self) -> int:
        return max(1, self.denoiser.batches.size // self.denoiser.conditioning.rows_per_particle)

    def distributions(self) -> list["DenoisingProcess"]:
        """One process for each prompt, label or start."""
        if self.schedule.has_foreign_noise:
            raise ValueError(f"{self.schedule.name} cannot be split: it draws its noise by other means than randn.")
        if self.latents is not None and not any(self.random_steps):
            raise ValueError(f"From given `latents`, {self.schedule.name} makes one and the same sample every time.")
        conditions = self._conditions(self.natural_count).tolist()
        starts = [None] * len(conditions) if self.latents is None else self._starts(len(conditions)).split(1)
        return [replace(self, condition=c, latents=start) for c, start in zip(conditions, starts, strict=True)]

    @property
    def natural_count(self) -> int:
        """The fewest samples that use every condition and every start."""
        return max(self.denoiser.conditioning.count, 1 if self.latents is None else len(self.latents))

    def start(self, count: int, noise: Noise) -> _State:
        if self.latents is None:
            start = noise(torch.zeros(count, *self.latent_shape, device=self.device)).to(self.dtype)
        else:
            start = self._starts(count)
        return self._begin(start, torch.full((count,), self.condition, device=self.device))

    def advance(self, state: _State, step: int, noise: Noise) -> _State:
        # The engine's noise tells when it ignores the keys, which saves the forecast.
        ranked = getattr(noise, "ranked", True)
        for _ in self.schedule.steps[step]:
            draw: Draw = state.sample.new_zeros
            if self.random_steps[step]:
                keys = self.schedule.forecast(*self._arguments(state)) if ranked else state.sample
                draw = partial(_ranked_draw, noise, keys.float())
            state = self._next(state, step, self.schedule.step(*self._arguments(state), draw))
        return state

    def fork(self, state: _State, index: Tensor) -> _State:
        index = index.to(self.device, non_blocking=True)
        return replace(
            state,
            sample=state.sample[index],
            output=state.output[index],
            conditions=state.conditions[index],
            scheduler=fork_scheduler(state.scheduler, state.sample.shape, index),
        )

    def preview(self, state: _State) -> Tensor:
        return self.decoder(self.schedule.forecast(*self._arguments(state)).to(self.dtype))

    def finish(self, state: _State) -> Tensor:
        state.watch.check()
        return self.decoder.censored(self.decoder(state.sample))

    def fingerprint(self) -> dict[str, Any]:
        conditioning = self.denoiser.conditioning
        halves = {"": conditioning.positive, "negative ": conditioning.negative or {}}
        return {key: value for key, value in self._identity.items() if key != "model_id"} | {
            "conditioning": {
                side + name: _condition_fingerprint(table[self.condition])
                for side, half in halves.items()
                for name, table in half.items()
            },
            "guidance_scale": conditioning.guidance_scale,
            "latents": None if self.latents is None else sketch(self.latents),
            "callback": self.callback is not None,
            "decoded": self.decoder.makes_images,
        }

    def run_unsplit(self, count: int, generator: Any, progress: Callable[[Iterable[int]], Iterable[int]]) -> Tensor:
        """`count` independent samples, with the very draws that a stock pipeline takes from `generator`."""
        conditions = self._conditions(count).to(self.device)
        if self.latents is not None:
            start = self._starts(count)
        else:
            # Like DDPMPipeline, draw on the CPU for MPS, where draws are not reproducible.
            where = torch.device("cpu") if self.device.type == "mps" else self.device
            start = randn_tensor((count, *self.latent_shape), generator, where, self.dtype).to(self.device)
        state = self._begin(start, conditions)
        for step in progress(range(len(self.schedule.steps))):
            for _ in self.schedule.steps[step]:
                state = self._next(state, step, self.schedule.stock_step(*self._arguments(state), generator))
        return self.finish(state)

    def _conditions(self, count: int) -> Tensor:
        return repeat_to("prompt` or `class_labels", torch.arange(self.denoiser.conditioning.count), count)

    def _starts(self, count: int) -> Tensor:
        assert self.latents is not None
        return repeat_to("latents", self.latents, count).to(self.device, self.dtype)

    def _arguments(self, state: _State) -> tuple[Any, Tensor, Tensor, int]:
        return state.scheduler, state.output, state.sample, state.call

    def _begin(self, noise: Tensor, conditions: Tensor) -> _State:
        scheduler, sample = self.schedule.begin(noise)
        watch = FiniteWatch(f"The model gave NaN or infinity in step {{step}} of {len(self.schedule.steps)}.")
        return self._evaluated(_State(sample, sample, conditions, scheduler, 0, watch), 0)

    def _next(self, state: _State, step: int, sample: Tensor) -> _State:
        sample = sample.to(self.dtype)
        if self.callback is not None:
            sample = self.callback(state.call, self.schedule.timesteps[state.call], sample)
        state = replace(state, sample=sample, call=state.call + 1)
        if state.call == len(self.timesteps):
            state.watch.see(sample, step)
            return state
        return self._evaluated(state, step if state.call in self.schedule.steps[step] else step + 1)

    def _evaluated(self, state: _State, step: int) -> _State:
        model_input = self.schedule.model_input(state.scheduler, state.sample, state.call)
        output = self.denoiser(model_input, self.timesteps[state.call], state.conditions)
        channels, *size = self.latent_shape
        allowed = [(2 * channels, *size)] + ([] if self.schedule.takes_variance else [self.latent_shape])
        if output.shape[1:] not in allowed:
            raise ValueError(
                f"The UNet returned samples of shape {tuple(output.shape[1:])}, but {self.schedule.name} needs "
                f"{allowed[-1]}. Check `out_channels`, the sample size and the scheduler's `variance_type`."
            )
        state.watch.see(output, step)
        return replace(state, output=output)


def _condition_fingerprint(row: Tensor) -> Any:
    # Labels are exact: the labels 998 and 999 differ by no more than rounding moves an embedding.
    return sketch(row) if row.is_floating_point() else row.tolist()


def _ranked_draw(noise: Noise, keys: Tensor, shape: Sequence[int]) -> Tensor:
    return noise(keys, shape[1:])
