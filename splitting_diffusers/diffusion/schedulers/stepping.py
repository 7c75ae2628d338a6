"""One way to call every scheduler's `step`, whatever its signature."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from . import catalogue
from .forecast import forecast
from .forking import fork_scheduler
from .supplied_noise import Draw, supplying_noise


def parameters_of(method: Callable[..., Any]) -> set[str]:
    parameters = inspect.signature(method).parameters.values()
    return {p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}


def step_parameters(scheduler: Any) -> set[str]:
    """What `step` takes. A subclass that passes `**kwargs` on takes what its parent does."""
    names: set[str] = set()
    for base in type(scheduler).__mro__:
        if "step" in vars(base):
            names |= parameters_of(vars(base)["step"])
            if inspect.getfullargspec(vars(base)["step"]).varkw is None:
                break
    return names


class Stepper:
    """Steps copies of a scheduler whose timesteps are set. A *call* is one use of the denoiser and of `step`.

    Attributes:
        scheduler: The original, which never takes a step itself.
        timesteps: The timestep of each call, on the CPU.
        takes_variance: Whether the model must predict a variance as well, in as many channels again.
    """

    def __init__(self, scheduler: Any, step_options: Mapping[str, Any], takes_variance: bool = False) -> None:
        self.scheduler, self.step_options, self.takes_variance = scheduler, step_options, takes_variance
        self._accepted = step_parameters(scheduler)
        self._timestep_for_each_row = catalogue.is_a(scheduler, "DDPMWuerstchenScheduler")
        # These two list the end point among their timesteps.
        has_end = catalogue.is_a(scheduler, "SCMScheduler", "DDPMWuerstchenScheduler")
        own: Tensor = scheduler.timesteps[:-1] if has_end else scheduler.timesteps
        self.timesteps, self._own_timesteps = own.cpu(), own.unbind()

    def begin(self, noise: Tensor) -> tuple[Any, Tensor]:
        """A fresh scheduler, and the start sample for standard normal `noise`."""
        return fork_scheduler(self.scheduler, noise.shape), noise * getattr(self.scheduler, "init_noise_sigma", 1.0)

    def model_input(self, scheduler: Any, sample: Tensor, call: int) -> Tensor:
        if not hasattr(scheduler, "scale_model_input"):
            return sample
        return scheduler.scale_model_input(sample, self._own_timesteps[call])

    def step(self, scheduler: Any, output: Tensor, sample: Tensor, call: int, draw: Draw) -> Tensor:
        """The next sample, with the noise that `draw` supplies."""
        with supplying_noise(scheduler, sample, draw):
            return self._step(scheduler, output, sample, call, None)[0]

    def stock_step(self, scheduler: Any, output: Tensor, sample: Tensor, call: int, generator: Any) -> Tensor:
        """The next sample, with the noise that the scheduler itself draws from `generator`."""
        if generator is not None and getattr(scheduler, "noise_sampler_seed", 0) is None:
            # This scheduler takes no generator, and would otherwise draw its seed from the global one.
            scheduler.noise_sampler_seed = _seeds(generator)
        return self._step(scheduler, output, sample, call, generator)[0]

    def forecast(self, scheduler: Any, output: Tensor, sample: Tensor, call: int) -> Tensor:
        """The predicted clean sample."""
        timestep = self.timesteps[call]
        timestep = timestep.expand(len(sample)) if self._timestep_for_each_row else timestep
        return forecast(scheduler, self._used(output, sample), timestep, sample, **self._options(call))

    def _step(self, scheduler: Any, output: Tensor, sample: Tensor, call: int, generator: Any) -> Any:
        timestep, options = self._own_timesteps[call], self._options(call)
        if self._timestep_for_each_row:
            timestep = timestep.expand(len(sample))
        if "generator" in self._accepted:
            options["generator"] = generator
        return scheduler.step(self._used(output, sample), timestep, sample, **options)

    def _used(self, output: Tensor, sample: Tensor) -> Tensor:
        return output if self.takes_variance or output.shape == sample.shape else output[:, : sample.shape[1]]

    def _options(self, call: int) -> dict[str, Any]:
        if "prev_timestep" in self._accepted and call + 1 < len(self._own_timesteps):
            return {**self.step_options, "prev_timestep": self._own_timesteps[call + 1]}
        return dict(self.step_options)


def _seeds(generator: Any) -> Any:
    if isinstance(generator, list):
        return [_seeds(each) for each in generator]
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))
