"""Learning how a scheduler behaves, by running it on two tiny rows with a denoiser that returns zeros."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .forking import fork_scheduler
from .stepping import Stepper

_MOST_REMEMBERED = 32
# A solver of up to this order has shown all its branches after as many calls.
_DEVICE_CALLS = 4


class Findings(NamedTuple):
    """See `Schedule`. `needs_device` tells that `step` refuses tables on the CPU, or copies from them each time."""

    takes_variance: bool
    steps: tuple[range, ...]
    random_steps: tuple[bool, ...]
    has_foreign_noise: bool
    needs_device: bool


_remembered: dict[tuple[object, ...], Findings] = {}


def try_out(stepper: Stepper, shape: Sequence[int], device: torch.device) -> Findings:
    """A trial costs as much as a run's own scheduler steps, so it is not repeated for a scheduler in the same state."""
    zeros = torch.zeros(2, shape[0], *[2] * (len(shape) - 1), dtype=torch.float32)
    try:
        key = _content([stepper.scheduler, stepper.step_options]), zeros.shape, device
    except _Opaque:
        return _trial(stepper, zeros, device)
    found = _remembered.get(key) or _trial(stepper, zeros, device)
    if len(_remembered) >= _MOST_REMEMBERED:
        _remembered.clear()
    _remembered[key] = found
    return found


def _trial(stepper: Stepper, zeros: Tensor, device: torch.device) -> Findings:
    with torch.random.fork_rng(devices=[]):
        before = torch.get_rng_state()
        stepper = Stepper(stepper.scheduler, stepper.step_options, _learns_variance(stepper, zeros))
        steps, random_steps = _run(stepper, zeros)
        foreign = not torch.equal(before, torch.get_rng_state())
    needs_device = device.type != "cpu" and not _steps_on(stepper, zeros.new_zeros(zeros.shape, device=device))
    return Findings(stepper.takes_variance, tuple(steps), tuple(random_steps), foreign, needs_device)


def _run(stepper: Stepper, zeros: Tensor) -> tuple[list[range], list[bool]]:
    """Only the second row gets noise, so a step is random if it parts the rows. They are then made equal again."""
    scheduler, sample = stepper.begin(zeros)
    output, quiet = _output(stepper, zeros), torch.zeros(2, dtype=torch.long)
    steps: list[range] = []
    random_steps = []
    for call in range(len(stepper.timesteps)):
        stepper.model_input(scheduler, sample, call)
        sample = stepper.step(scheduler, output, sample, call, _second_row)
        values = sample.detach().numpy()
        if not np.isfinite(values).all():
            variance_type = getattr(scheduler, "config", {}).get("variance_type")
            hint = f" Check variance_type={variance_type!r}." if variance_type else ""
            raise ValueError(f"it gives NaN or infinity in step {len(steps)}, whatever the model.{hint}")
        if getattr(scheduler, "state_in_first_order", True) or call == len(stepper.timesteps) - 1:
            steps.append(range(steps[-1].stop if steps else 0, call + 1))
            random_steps.append(bool(np.abs(values[0] - values[1]).max() > 1e-7))
            scheduler, sample = fork_scheduler(scheduler, sample.shape, quiet), sample[quiet]
    if not steps:
        raise ValueError("it has no timesteps.")
    return steps, random_steps


def _steps_on(stepper: Stepper, zeros: Tensor) -> bool:
    try:
        scheduler, sample = stepper.begin(zeros)
        with _NoUploads():
            for call in range(min(_DEVICE_CALLS, len(stepper.timesteps))):
                stepper.model_input(scheduler, sample, call)
                sample = stepper.step(scheduler, _output(stepper, zeros), sample, call, zeros.new_zeros)
    except (RuntimeError, TypeError):
        return False
    return True


class _NoUploads(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if func is Tensor.to and args[0].is_cpu and not result.is_cpu:
            raise RuntimeError("The host would wait for this copy in every step.")
        return result


def _learns_variance(stepper: Stepper, zeros: Tensor) -> bool:
    """Whether `step` uses the second half of a model's doubled output channels. Others get the first half."""
    if getattr(stepper.scheduler, "config", {}).get("variance_type") not in ("learned", "learned_range"):
        return False
    whole = Stepper(stepper.scheduler, stepper.step_options, takes_variance=True)
    outputs = [torch.cat([zeros, zeros + variance], dim=1) for variance in (0.25, 0.75)]
    try:
        low, high = (whole.step(whole.begin(zeros)[0], output, zeros, 0, _second_row) for output in outputs)
    except RuntimeError:
        return False
    return low.shape == zeros.shape and not torch.equal(low, high)


def _output(stepper: Stepper, zeros: Tensor) -> Tensor:
    return torch.cat([zeros, zeros], dim=1) if stepper.takes_variance else zeros


def _second_row(shape: Sequence[int]) -> Tensor:
    draws = np.zeros(shape, np.float32)
    draws[1] = 1
    return torch.from_numpy(draws)


class _Opaque(Exception):
    """The scheduler holds or runs something whose effect cannot be told by looking at it."""


def _content(value: Any) -> tuple[object, ...]:
    """Equal for values that a scheduler cannot tell apart."""
    if value is None or isinstance(value, int | float | str | np.number):
        return type(value), value
    if isinstance(value, Tensor):
        return value.dtype, value.shape, value.detach().cpu().double().numpy().tobytes()
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    if isinstance(value, list | tuple):
        return tuple(map(_content, value))
    if isinstance(value, Mapping):
        return tuple((key, _content(entry)) for key, entry in value.items())
    # Others' code may depend on anything, such as a global variable.
    if hasattr(value, "set_timesteps") and _is_stock(type(value)) and _is_stock(value.step):
        return type(value), _content(vars(value))
    raise _Opaque


def _is_stock(code: object) -> bool:
    package = getattr(code, "__module__", "").partition(".")[0]
    return package in ("diffusers", __name__.partition(".")[0]) and not hasattr(code, "__wrapped__")
