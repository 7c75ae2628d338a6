"""A private copy of a scheduler, set up for one run, and what a trial run reveals about it."""

import copy
import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...basics.notices import warn
from . import catalogue
from .forking import fork_scheduler
from .supplied_noise import Draw, supplying_noise

# As in diffusers' own pipelines, these may be given with any scheduler and reach those that take them.
_COMMON_OPTIONS = {"eta", "s_churn", "s_noise", "s_tmin", "s_tmax", "use_clipped_model_output"}
_OURS = {
    *("self", "model_output", "timestep", "sample", "generator", "return_dict", "variance_noise"),
    *("prev_timestep", "device", "num_inference_steps"),
}


def scheduler_keywords(scheduler: Any) -> set[str]:
    """The options that a call may pass on to `scheduler`. Refuses a class that cannot run."""
    if reason := catalogue.refusal(type(scheduler)):
        raise ValueError(f"{type(scheduler).__name__} is not supported: {reason}.")
    return (_COMMON_OPTIONS | _step_parameters(scheduler) | _parameters(scheduler.set_timesteps)) - _OURS


def _parameters(method: Callable[..., Any]) -> set[str]:
    parameters = inspect.signature(method).parameters.values()
    return {p.name for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}


def _step_parameters(scheduler: Any) -> set[str]:
    """What `step` takes. A subclass that passes `**kwargs` on takes what its parent does."""
    names: set[str] = set()
    for base in type(scheduler).__mro__:
        if "step" in vars(base):
            names |= _parameters(vars(base)["step"])
            if inspect.getfullargspec(vars(base)["step"]).varkw is None:
                break
    return names


class Schedule:
    """A *call* is one use of the denoiser and of `scheduler.step`. A *step* is one call, or two for a solver
    of second order.

    Attributes:
        timesteps: The timestep of each call.
        steps: The calls that make up each step.
        random_steps: Whether the noise of each step changes its result.
        takes_variance: Whether the model must predict a variance as well.
        has_foreign_noise: Whether `step` draws random numbers that we cannot supply.
    """

    def __init__(
        self, scheduler: Any, num_inference_steps: int, options: Mapping[str, Any], shape: Sequence[int]
    ) -> None:
        self.name = type(scheduler).__name__
        self._scheduler = scheduler = copy.deepcopy(scheduler)
        self._accepted = _step_parameters(scheduler)
        self._step_options = {key: value for key, value in options.items() if key in self._accepted}
        setup = {key: value for key, value in options.items() if key in _parameters(scheduler.set_timesteps)}
        self.options = self._step_options | setup
        self._channels = shape[0]
        if catalogue.is_a(scheduler, "SCMScheduler") and num_inference_steps != 2:
            # Its default suits two steps only.
            setup = {"intermediate_timesteps": None} | setup
        if catalogue.is_a(scheduler, "HeliosScheduler") and scheduler.config.stages > 1 and "stage_index" not in setup:
            raise ValueError(f"{self.name} has several stages: give `stage_index`, or set stages=1 in its config.")
        try:
            scheduler.set_timesteps(None if "timesteps" in setup or "sigmas" in setup else num_inference_steps, **setup)
            # These two list the end point among their timesteps.
            has_end = catalogue.is_a(scheduler, "SCMScheduler", "DDPMWuerstchenScheduler")
            self.timesteps: Tensor = scheduler.timesteps[:-1] if has_end else scheduler.timesteps
            self._check_range()
            self._try_out(torch.zeros(2, shape[0], *[2] * (len(shape) - 1)))
        except (ArithmeticError, AssertionError, LookupError, RuntimeError, TypeError, ValueError) as error:
            raise ValueError(f"{self.name} fails with num_inference_steps={num_inference_steps}: {error}") from error

    def begin(self, noise: Tensor) -> tuple[Any, Tensor]:
        """A fresh scheduler, and the start sample for standard normal `noise`."""
        return fork_scheduler(self._scheduler, noise.shape), noise * getattr(self._scheduler, "init_noise_sigma", 1.0)

    def model_input(self, scheduler: Any, sample: Tensor, call: int) -> Tensor:
        if not hasattr(scheduler, "scale_model_input"):
            return sample
        return scheduler.scale_model_input(sample, self.timesteps[call])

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
        """The predicted clean sample where the scheduler gives one, else the next sample without its noise."""
        spare = fork_scheduler(scheduler, sample.shape)
        with supplying_noise(spare, sample, sample.new_zeros):
            result = self._step(spare, output, sample, call, None)
        for name in ("pred_original_sample", "denoised"):
            if getattr(result, name, None) is not None:
                return getattr(result, name)
        return result[0]

    def warn_if_deterministic(self) -> None:
        if not any(self.random_steps):
            setting = catalogue.random_with(type(self._scheduler)) or "a stochastic scheduler such as DDPMScheduler"
            warn(
                f"{self.name} adds no noise with these settings, so clones would be duplicates and paths are not "
                f"split; only the starting noise is coupled. To split, use {setting}."
            )

    def _step(self, scheduler: Any, output: Tensor, sample: Tensor, call: int, generator: Any) -> Any:
        if output.shape != sample.shape and not self.takes_variance:
            output = output[:, : self._channels]
        timestep = self.timesteps[call]
        if catalogue.is_a(scheduler, "DDPMWuerstchenScheduler"):
            timestep = timestep.expand(len(sample)).to(sample.device)
        extra = {"generator": generator} if "generator" in self._accepted else {}
        if "prev_timestep" in self._accepted and call + 1 < len(self.timesteps):
            extra["prev_timestep"] = self.timesteps[call + 1]
        return scheduler.step(output, timestep, sample, **self._step_options, **extra)

    def _check_range(self) -> None:
        config = getattr(self._scheduler, "config", {})
        if not hasattr(self._scheduler, "alphas_cumprod") or not len(self.timesteps):
            return
        first, total = float(self.timesteps[0]), len(self._scheduler.alphas_cumprod)
        if first >= total and config.get("steps_offset"):
            raise ValueError(
                f"steps_offset={config['steps_offset']} puts its first timestep at {first:.0f}, but the last one "
                f"trained is {total - 1}. Use fewer steps, or steps_offset=0."
            )
        if 0 < first < 0.8 * total and config.get("timestep_spacing") == "leading" and "timesteps" not in self.options:
            warn(
                f'With timestep_spacing="leading", these steps start at timestep {first:.0f} of {total}, far from '
                'pure noise, which biases the samples. Set timestep_spacing="trailing" in the scheduler\'s config.'
            )

    def _try_out(self, zeros: Tensor) -> None:
        """Run two rows of zeros with a denoiser that returns zeros. Only the second row gets noise."""

        def draw(shape: Sequence[int]) -> Tensor:
            return torch.arange(2.0).view(2, *[1] * (len(shape) - 1)).expand(*shape).clone()

        scheduler, sample = self.begin(zeros)
        self.takes_variance = self._learns_variance(zeros, draw)
        output = torch.cat([zeros, zeros], dim=1) if self.takes_variance else zeros
        self.steps: list[range] = []
        self.random_steps: list[bool] = []
        with torch.random.fork_rng(devices=[]):
            before = torch.get_rng_state()
            for call in range(len(self.timesteps)):
                self.model_input(scheduler, sample, call)
                sample = self.step(scheduler, output, sample, call, draw)
                if not sample.isfinite().all():
                    variance_type = getattr(scheduler, "config", {}).get("variance_type")
                    hint = f" Check variance_type={variance_type!r}." if variance_type else ""
                    raise ValueError(f"it gives NaN or infinity in step {len(self.steps)}, whatever the model.{hint}")
                if getattr(scheduler, "state_in_first_order", True) or call == len(self.timesteps) - 1:
                    self.steps.append(range(self.steps[-1].stop if self.steps else 0, call + 1))
                    self.random_steps.append(bool((sample[0] - sample[1]).abs().max() > 1e-7))
                    quiet = torch.zeros(2, dtype=torch.long)
                    scheduler, sample = fork_scheduler(scheduler, sample.shape, quiet), sample[quiet]
            self.has_foreign_noise = not torch.equal(before, torch.get_rng_state())
        if not self.steps:
            raise ValueError("it has no timesteps.")

    def _learns_variance(self, zeros: Tensor, draw: Draw) -> bool:
        """Whether `step` uses the second half of a model's doubled output channels. Others get the first half."""
        if getattr(self._scheduler, "config", {}).get("variance_type") not in ("learned", "learned_range"):
            return False
        self.takes_variance = True
        step = partial(self.step, sample=zeros, call=0, draw=draw)
        try:
            low, high = (step(self.begin(zeros)[0], torch.cat([zeros, zeros + v], dim=1)) for v in (0.25, 0.75))
        except RuntimeError:
            return False
        return low.shape == zeros.shape and not torch.equal(low, high)


def _seeds(generator: Any) -> Any:
    if isinstance(generator, list):
        return [_seeds(each) for each in generator]
    return int(torch.randint(2**62, (), generator=generator, device=generator.device))
