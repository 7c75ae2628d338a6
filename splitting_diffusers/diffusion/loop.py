"""The denoising loop as a `Process`, with the noise z that it is given:

    x ← scheduler.step(network(x, t, **conditions), t, x; z)

`DenoisingLoop` moves the particles, and `Denoiser` evaluates the network for them: in batches, each under its own
condition, and with guidance.
"""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..basics.devices import Batches, to_device
from ..basics.memory import taken, zeros
from ..process.precision import FiniteWatch
from ..process.protocol import ConditionalProcess, Noise
from .interception import Draw
from .schedulers.formulas import noise_levels
from .schedulers.schedule import Schedule
from .schedulers.stepping import fork_scheduler

# Maps a call's number, its timestep and the sample after it to the sample to go on with.
StepCallback = Callable[[int, Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Conditioning:
    """A network's keyword arguments, with one row for each condition.

    Under guidance the output is f(negative) + guidance_scale · (f(positive) − f(negative)).
    """

    positive: Mapping[str, Tensor]
    negative: Mapping[str, Tensor] | None = None
    guidance_scale: float = 1.0

    @property
    def count(self) -> int:
        return max([1, *map(len, self.positive.values())])

    @property
    def rows_per_particle(self) -> int:
        return 1 if self.negative is None else 2


class Assignment(NamedTuple):
    """The arguments of the `size` conditions in a batch, on the device. Particle j has row `rows[j]` of them."""

    arguments: Mapping[str, Tensor]
    size: int
    rows: Tensor


class Denoiser:
    """A network as a function of any number of particles: (particles, *shape) and one timestep in, its output out.

    Guidance is classifier-free (Ho and Salimans, 2022), and costs two rows for each particle.
    """

    def __init__(self, network: Callable[..., Tensor], conditioning: Conditioning, batches: Batches) -> None:
        self.conditioning = conditioning
        self.batches = batches
        self._network = network

    def assign(self, conditions: Tensor, device: torch.device) -> Assignment:
        """Only the rows in use go to the device, so its memory does not grow with the number of conditions."""
        used, rows = conditions.unique(return_inverse=True)
        halves = [half for half in (self.conditioning.negative, self.conditioning.positive) if half is not None]

        def argument(name: str) -> Tensor:
            table = torch.cat([half[name][to_device(used, half[name].device)] for half in halves])
            return to_device(table, device) if table.is_cpu else table.to(device)

        arguments = {name: argument(name) for name in self.conditioning.positive}
        return Assignment(arguments, len(used), to_device(rows, device))

    def __call__(self, sample: Tensor, timestep: Tensor, assignment: Assignment) -> Tensor:
        guided, rows = self.conditioning.negative is not None, assignment.rows
        if guided:
            sample = torch.cat([sample, sample])
            rows = torch.cat([rows, rows + assignment.size])

        count = sample.shape[0]

        def run(part: slice) -> Tensor:
            arguments = {name: table[rows[part]] for name, table in assignment.arguments.items()}
            is_whole = part.stop - part.start == count
            return self._network(sample if is_whole else sample[part], timestep, **arguments)

        output = self.batches.map(run, count)
        if not guided:
            return output
        negative, positive = output.chunk(2)
        return negative + self.conditioning.guidance_scale * (positive - negative)


class Particles(NamedTuple):
    """Particles before the scheduler's call number `call`, with the denoiser's `output` for that call.

    Splitting here, after the denoiser and before the noise, lets clones share one more evaluation. Large clones share
    their memory too: with `parents`, particle j has the row `parents[j]` of `sample` and of `output`.
    """

    sample: Tensor
    output: Tensor
    assignment: Assignment
    scheduler: Any
    call: int
    watch: FiniteWatch
    parents: Tensor | None = None

    def for_each(self, rows: Tensor) -> Tensor:
        """`rows` like those of `sample`, with one for each particle."""
        return rows if self.parents is None else taken(rows, self.parents)


class DenoisingLoop(ConditionalProcess):
    """A `Process` whose step is one step of the scheduler. Subclasses say what becomes of the last sample.

    Args:
        latent_shape: The shape of one sample as the network sees it.
        callback: Runs after each call of the scheduler.
    """

    def __init__(
        self,
        denoiser: Denoiser,
        schedule: Schedule,
        latent_shape: tuple[int, ...],
        dtype: torch.dtype,
        device: torch.device,
        callback: StepCallback | None = None,
    ) -> None:
        self.denoiser = denoiser
        self.schedule = schedule
        self.latent_shape = latent_shape
        self.dtype = dtype
        self.device = device
        self.callback = callback
        self.timesteps = schedule.model_timesteps

    @abstractmethod
    def decode(self, sample: Tensor) -> Tensor:
        """From (particles, *latent_shape) to finished samples, (particles, *shape)."""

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
        like = zeros(torch.empty(0, dtype=precise, device=self.device), (len(conditions), *self.latent_shape))
        return self.begin(noise(like).to(self.dtype), conditions)

    def advance(self, state: Particles, step: int, noise: Noise) -> Particles:
        for _ in self.schedule.steps[step]:
            state = self.moved(state, step, self._next_sample(state, step, noise))
        return state

    def fork(self, state: Particles, index: Tensor) -> Particles:
        index = to_device(index, self.device)
        assignment = state.assignment._replace(rows=state.assignment.rows[index])
        scheduler = fork_scheduler(state.scheduler, state.sample.shape, index)
        state = state._replace(assignment=assignment, scheduler=scheduler)
        if self.schedule.steps_in_blocks(state.sample):
            return state._replace(parents=index if state.parents is None else state.parents[index])
        return state._replace(sample=state.sample[index], output=state.output[index])

    def preview(self, state: Particles) -> Tensor:
        return self.decode(state.for_each(self.schedule.forecast(*self.step_arguments(state))).to(self.dtype))

    def finish(self, state: Particles) -> Tensor:
        state.watch.check()
        return self.decode(state.for_each(state.sample))

    def begin(self, noise: Tensor, rows: Tensor) -> Particles:
        """Particles that start from standard normal `noise`, each under its row of the conditioning."""
        scheduler, sample = self.schedule.begin(noise)
        watch = FiniteWatch(f"The model gave NaN or infinity in step {{step}} of {len(self.schedule.steps)}.")
        assignment = self.denoiser.assign(rows, self.device)
        return self._evaluated(Particles(sample, sample, assignment, scheduler, 0, watch), 0)

    def step_arguments(self, state: Particles) -> tuple[Any, Tensor, Tensor, int]:
        """What the schedule's `step`, `stock_step` and `forecast` take first."""
        return state.scheduler, state.output, state.sample, state.call

    def moved(self, state: Particles, step: int, sample: Tensor) -> Particles:
        """The particles once the scheduler's call has made `sample` of them."""
        sample = sample if sample.dtype is self.dtype else sample.to(self.dtype)
        if self.callback is not None:
            sample = self.callback(state.call, self.schedule.timesteps[state.call], sample)
        state = state._replace(sample=sample, call=state.call + 1, parents=None)
        if state.call == len(self.timesteps):
            state.watch.see(sample, step)
            return state._replace(output=sample)  # The last output is let go.
        return self._evaluated(state, step if state.call in self.schedule.steps[step] else step + 1)

    def _next_sample(self, state: Particles, step: int, noise: Noise) -> Tensor:
        arguments = self.step_arguments(state)
        draw: Draw = partial(zeros, state.sample)
        if self.random_steps[step]:
            # The engine's noise tells when it ignores the keys, which saves the forecast.
            keys = self.schedule.forecast(*arguments) if getattr(noise, "ranked", True) else state.sample
            draw = partial(_ranked_draw, noise, state, keys if keys.itemsize >= 4 else keys.float())
        if not self.schedule.steps_in_blocks(state.sample):
            return self.schedule.step(*arguments, draw)
        rows = torch.arange(len(state.sample), device=self.device) if state.parents is None else state.parents
        return self.schedule.step_in_blocks(*arguments, draw, rows)

    def _evaluated(self, state: Particles, step: int) -> Particles:
        model_input = self.schedule.model_input(state.scheduler, state.sample, state.call)
        output = self.denoiser(model_input, self.timesteps[state.call], state.assignment)
        channels, *size = self.latent_shape
        with_variance = (2 * channels, *size)
        allowed = [with_variance] if self.schedule.takes_variance else [with_variance, self.latent_shape]
        if output.shape[1:] not in allowed:
            raise ValueError(
                f"The UNet returned samples of shape {tuple(output.shape[1:])}, but {self.schedule.name} needs "
                f"{allowed[-1]}. Check `out_channels`, the sample size and the scheduler's `variance_type`."
            )
        state.watch.see(output, step)
        return state._replace(output=output)


def _ranked_draw(noise: Noise, state: Particles, keys: Tensor, shape: Sequence[int]) -> Tensor:
    return noise(state.for_each(keys), shape[1:])
