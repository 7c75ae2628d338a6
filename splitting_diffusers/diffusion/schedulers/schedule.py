"""A private copy of a scheduler, set up for one run."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ...basics.checks import warn
from ...basics.devices import plain_cpu, to_device
from . import catalogue
from .forking import with_tensors
from .stepping import Stepper, parameters_of, step_parameters
from .trial import try_out
from .twins import warn_of_no_noise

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
    return (_COMMON_OPTIONS | step_parameters(scheduler) | parameters_of(scheduler.set_timesteps)) - _OURS


class Schedule(Stepper):
    """A `Stepper` for samples of `shape` on `device`. A *step* is one call, or two for a solver of second order.

    The scheduler's tables stay on the CPU wherever it works so, because looking them up on a GPU makes the host wait.

    Attributes:
        options: Those of the given options that the scheduler takes.
        model_timesteps: The timestep of each call, on `device`, for the model.
        steps: The calls that make up each step.
        random_steps: Whether the noise of each step changes its result.
        has_foreign_noise: Whether `step` draws random numbers that we cannot supply.
    """

    def __init__(
        self,
        scheduler: Any,
        num_inference_steps: int,
        options: Mapping[str, Any],
        shape: Sequence[int],
        device: torch.device | str = "cpu",
    ) -> None:
        self.name, device = type(scheduler).__name__, torch.device(device)
        for_step, for_setup = step_parameters(scheduler), parameters_of(scheduler.set_timesteps)
        step_options = {key: value for key, value in options.items() if key in for_step}
        setup = {key: value for key, value in options.items() if key in for_setup}
        self.options = step_options | setup
        if catalogue.is_a(scheduler, "SCMScheduler") and num_inference_steps != 2:
            # Its default suits two steps only.
            setup = {"intermediate_timesteps": None} | setup
        if catalogue.is_a(scheduler, "HeliosScheduler") and scheduler.config.stages > 1 and "stage_index" not in setup:
            raise ValueError(f"{self.name} has several stages: give `stage_index`, or set stages=1 in its config.")
        try:
            with plain_cpu():
                on_cpu = Stepper(_set_up(scheduler, num_inference_steps, setup), step_options)
                self._check_range(on_cpu)
                found = try_out(on_cpu, shape, device)
        except (ArithmeticError, AssertionError, LookupError, RuntimeError, TypeError, ValueError) as error:
            raise ValueError(f"{self.name} fails with num_inference_steps={num_inference_steps}: {error}") from error
        ready = on_cpu.scheduler
        if found.needs_device and "device" in for_setup:
            try:
                ready = _set_up(scheduler, num_inference_steps, setup | {"device": device})
            except TypeError:  # Its tables are float64, which MPS lacks.
                ready = with_tensors(ready, lambda table: _moved(table, device))
        super().__init__(ready, step_options, found.takes_variance)
        self.steps, self.random_steps = list(found.steps), list(found.random_steps)
        self.has_foreign_noise = found.has_foreign_noise
        self.model_timesteps = _moved(self.timesteps, device)

    def warn_if_deterministic(self) -> None:
        if not any(self.random_steps):
            warn_of_no_noise(self.scheduler)

    def _check_range(self, stepper: Stepper) -> None:
        config = getattr(stepper.scheduler, "config", {})
        if not hasattr(stepper.scheduler, "alphas_cumprod") or not len(stepper.timesteps):
            return
        first, total = float(stepper.timesteps[0]), len(stepper.scheduler.alphas_cumprod)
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


def _set_up(scheduler: Any, num_inference_steps: int, setup: Mapping[str, Any]) -> Any:
    # Earlier use in a stock pipeline may have left tables on its device.
    own = copy.deepcopy(with_tensors(scheduler, Tensor.cpu))
    setup = {key: value.cpu() if isinstance(value, Tensor) else value for key, value in setup.items()}
    own.set_timesteps(None if "timesteps" in setup or "sigmas" in setup else num_inference_steps, **setup)
    return own


def _moved(table: Tensor, device: torch.device) -> Tensor:
    try:
        return to_device(table, device)
    except TypeError:  # MPS has no float64.
        return to_device(table.float(), device)
