"""The denoising loop as a `Process`: x ← scheduler.step(network(x, t), t, x), with the noise that it is given."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..basics.devices import to_device
from ..process.precision import FiniteWatch
from ..process.protocol import ConditionalProcess, Noise
from .network.denoiser import Assignment, Denoiser
from .schedulers.forking import fork_scheduler
from .schedulers.noise_levels import noise_levels
from .schedulers.schedule import Schedule
from .schedulers.supplied_noise import Draw

# Maps a call's number, its timestep and the sample after it to the sample to go on with.
StepCallback = Callable[[int, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Particles:
    """Particles before the scheduler's call number `call`, with the denoiser's `output` for that call.

    Splitting here, after the denoiser and before the noise, lets clones share one more evaluation.
    """

    sample: Tensor
    output: Tensor
    assignment: Assignment
    scheduler: Any
    call: int
    watch: FiniteWatch


class DenoisingLoop(ConditionalProcess):
    """Subclasses say what the conditions are, and what becomes of the last sample."""

    def __init__(
        self,
        denoiser: Denoiser,
        schedule: Schedule,
        latent_shape: tuple[int, ...],
        dtype: torch.dtype,
        device: torch.device,
        callback: StepCallback | None = None,
    ) -> None:
        self.denoiser, self.schedule, self.latent_shape = denoiser, schedule, latent_shape
        self.dtype, self.device, self.callback = dtype, device, callback
        self.timesteps = schedule.model_timesteps

    @abstractmethod
    def decode(self, sample: Tensor) -> Tensor: ...

    @property
    def num_conditions(self) -> int:
        return self.denoiser.conditioning.count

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

    @property
    def noise_levels(self) -> list[float] | None:
        levels = noise_levels(self.schedule.scheduler, len(self.timesteps))
        return None if levels is None else [float(levels[step[0]]) for step in self.schedule.steps]

    def start_under(self, conditions: Tensor, noise: Noise) -> Particles:
        precise = torch.promote_types(self.dtype, torch.float32)
        zeros = torch.zeros(len(conditions), *self.latent_shape, dtype=precise, device=self.device)
        return self.begin(noise(zeros).to(self.dtype), conditions)

    def advance(self, state: Particles, step: int, noise: Noise) -> Particles:
        # The engine's noise tells when it ignores the keys, which saves the forecast.
        ranked = getattr(noise, "ranked", True)
        for _ in self.schedule.steps[step]:
            draw: Draw = state.sample.new_zeros
            if self.random_steps[step]:
                keys = self.schedule.forecast(*self.step_arguments(state)) if ranked else state.sample
                draw = partial(_ranked_draw, noise, keys.to(torch.promote_types(keys.dtype, torch.float32)))
            state = self.moved(state, step, self.schedule.step(*self.step_arguments(state), draw))
        return state

    def fork(self, state: Particles, index: Tensor) -> Particles:
        index = to_device(index, self.device)
        return replace(
            state,
            sample=state.sample[index],
            output=state.output[index],
            assignment=state.assignment._replace(rows=state.assignment.rows[index]),
            scheduler=fork_scheduler(state.scheduler, state.sample.shape, index),
        )

    def preview(self, state: Particles) -> Tensor:
        return self.decode(self.schedule.forecast(*self.step_arguments(state)).to(self.dtype))

    def finish(self, state: Particles) -> Tensor:
        state.watch.check()
        return self.decode(state.sample)

    def begin(self, noise: Tensor, rows: Tensor) -> Particles:
        """Particles that start from standard normal `noise`, each under its row of the conditioning."""
        scheduler, sample = self.schedule.begin(noise)
        watch = FiniteWatch(f"The model gave NaN or infinity in step {{step}} of {len(self.schedule.steps)}.")
        assignment = self.denoiser.assign(rows, self.device)
        return self._evaluated(Particles(sample, sample, assignment, scheduler, 0, watch), 0)

    def step_arguments(self, state: Particles) -> tuple[Any, Tensor, Tensor, int]:
        return state.scheduler, state.output, state.sample, state.call

    def moved(self, state: Particles, step: int, sample: Tensor) -> Particles:
        """The particles once the scheduler's call has made `sample` of them."""
        sample = sample.to(self.dtype)
        if self.callback is not None:
            sample = self.callback(state.call, self.schedule.timesteps[state.call], sample)
        state = replace(state, sample=sample, call=state.call + 1)
        if state.call == len(self.timesteps):
            state.watch.see(sample, step)
            return state
        return self._evaluated(state, step if state.call in self.schedule.steps[step] else step + 1)

    def _evaluated(self, state: Particles, step: int) -> Particles:
        model_input = self.schedule.model_input(state.scheduler, state.sample, state.call)
        output = self.denoiser(model_input, self.timesteps[state.call], state.assignment)
        channels, *size = self.latent_shape
        allowed = [(2 * channels, *size)] + ([] if self.schedule.takes_variance else [self.latent_shape])
        if output.shape[1:] not in allowed:
            raise ValueError(
                f"The UNet returned samples of shape {tuple(output.shape[1:])}, but {self.schedule.name} needs "
                f"{allowed[-1]}. Check `out_channels`, the sample size and the scheduler's `variance_type`."
            )
        state.watch.see(output, step)
        return replace(state, output=output)


def _ranked_draw(noise: Noise, keys: Tensor, shape: Sequence[int]) -> Tensor:
    return noise(keys, shape[1:])
