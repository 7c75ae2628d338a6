"""Setting a scheduler up for one run.

`Schedule` makes a private copy and sets its timesteps. It learns how that behaves from a *trial*, a run on two tiny
rows with a denoiser that returns zeros: which calls make up a step, which steps are random, and whether its tables
may stay on the CPU. `scheduler_identity` describes it for allocations and run folders.
"""

import copy
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import count
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...basics.checks import warn
from ...basics.devices import plain_cpu, to_device
from ...basics.keywords import parameters_of
from ...basics.memory import blocks, empty, is_large
from ..interception import Draw
from .catalogue import is_a, refusal
from .stepping import Stepper, fork_scheduler, step_parameters, with_tensors
from .stock_step import draws_plainly
from .variants import warn_of_no_noise

# As in diffusers' own pipelines, these may be given with any scheduler and reach those that take them.
_COMMON_OPTIONS = {"eta", "s_churn", "s_noise", "s_tmin", "s_tmax", "use_clipped_model_output"}
_OURS = {
    *("self", "model_output", "timestep", "sample", "generator", "return_dict", "variance_noise"),
    *("prev_timestep", "device", "num_inference_steps"),
}
_MOST_REMEMBERED = 32
# A solver of up to this order has shown all its branches after as many calls.
_DEVICE_CALLS = 4
_VALUES_AT_ONCE = 2**18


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
        for_step = step_parameters(scheduler)
        for_setup = parameters_of(scheduler.set_timesteps)
        step_options = {key: value for key, value in options.items() if key in for_step}
        setup = {key: value for key, value in options.items() if key in for_setup}
        self.options = step_options | setup
        if is_a(scheduler, "SCMScheduler") and num_inference_steps != 2:
            # Its default suits two steps only.
            setup = {"intermediate_timesteps": None} | setup
        if is_a(scheduler, "HeliosScheduler") and scheduler.config.stages > 1 and "stage_index" not in setup:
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
        # Of diffusers' own schedulers, only these read other entries of a sample than the one that they move.
        reads_others = found.keeps_history or found.takes_variance or getattr(ready, "config", {}).get("thresholding")
        self._is_entrywise = draws_plainly(ready) and not reads_others
        self.model_timesteps = _moved(self.timesteps, device)

    def steps_in_blocks(self, sample: Tensor) -> bool:
        """Whether `step_in_blocks` may move these samples, and is quicker."""
        return self._is_entrywise and is_large(sample, sample.shape)

    def step_in_blocks(
        self, scheduler: Any, output: Tensor, sample: Tensor, call: int, draw: Draw, rows: Tensor
    ) -> Tensor:
        """`step` for `output[rows]` and `sample[rows]`, a block of their entries at a time.

        The scheduler's intermediate results then stay in the cache, and take no new memory. Every block gets its part
        of draws that are made once for all.
        """
        shape, ones = (len(rows), *sample.shape[1:]), (1,) * (sample.ndim - 2)
        tables = self._used(output, sample).flatten(1), sample.flatten(1)
        draws: list[Tensor] = []

        def own_part(block: tuple[slice, slice], numbers: Iterator[int], size: Sequence[int]) -> Tensor:
            if (number := next(numbers)) == len(draws):
                draws.append(draw(shape).flatten(1))
            return draws[number][block].reshape(size)

        result = empty(sample, shape)
        each = list(blocks(len(rows), math.prod(shape[1:]), _VALUES_AT_ONCE))
        for block in each:
            # The scheduler itself takes the last block, and so counts one call.
            own = scheduler if block is each[-1] else fork_scheduler(scheduler, sample.shape)
            parts = (table[:, block[1]].index_select(0, rows[block[0]]).unflatten(1, (-1, *ones)) for table in tables)
            moved = self.step(own, next(parts), next(parts), call, partial(own_part, block, count()))
            result.flatten(1)[block] = moved.flatten(1)
        return result

    def warn_if_deterministic(self, is_guided: bool = False) -> None:
        if not any(self.random_steps):
            warn_of_no_noise(self.scheduler, is_guided)

    def _check_range(self, stepper: Stepper) -> None:
        config = getattr(stepper.scheduler, "config", {})
        if not hasattr(stepper.scheduler, "alphas_cumprod") or not len(stepper.timesteps):
            return
        first = float(stepper.timesteps[0])
        total = len(stepper.scheduler.alphas_cumprod)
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


def scheduler_keywords(scheduler: Any) -> set[str]:
    """The options that a call may pass on to `scheduler`. Refuses a class that cannot run."""
    if reason := refusal(type(scheduler)):
        raise ValueError(f"{type(scheduler).__name__} is not supported: {reason}.")
    return (_COMMON_OPTIONS | step_parameters(scheduler) | set(parameters_of(scheduler.set_timesteps))) - _OURS


def scheduler_identity(scheduler: Any, num_inference_steps: int | None, options: Mapping[str, Any]) -> dict[str, Any]:
    """The scheduler and its settings as JSON values. Stored allocations and runs are compared with these."""
    return {
        "num_inference_steps": num_inference_steps,
        "scheduler": type(scheduler).__name__,
        "scheduler_config": as_json(getattr(scheduler, "config", {})),
        "scheduler_options": json.dumps(as_json(options), sort_keys=True),
    }


def as_json(config: Mapping[str, Any]) -> dict[str, Any]:
    """The public entries of `config`, as values that JSON can hold."""

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else getattr(value, "__qualname__", type(value).__name__)

    text = json.dumps({key: value for key, value in config.items() if not key.startswith("_")}, default=plain)
    return dict(json.loads(text, parse_constant=str))


class Behaviour(NamedTuple):
    """What a trial has shown. The first four are `Schedule`'s attributes.

    `needs_device` tells that `step` refuses tables on the CPU, or copies from them each time. `keeps_history` tells
    that it holds anything of the samples from one call to the next.
    """

    takes_variance: bool
    steps: tuple[range, ...]
    random_steps: tuple[bool, ...]
    has_foreign_noise: bool
    needs_device: bool
    keeps_history: bool


_remembered: dict[tuple[object, ...], Behaviour] = {}


def try_out(stepper: Stepper, shape: Sequence[int], device: torch.device) -> Behaviour:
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


def _trial(stepper: Stepper, zeros: Tensor, device: torch.device) -> Behaviour:
    with torch.random.fork_rng(devices=[]):
        before = torch.get_rng_state()
        stepper = Stepper(stepper.scheduler, stepper.step_options, _learns_variance(stepper, zeros))
        steps, random_steps, keeps_history = _find_steps(stepper, zeros)
        foreign = not torch.equal(before, torch.get_rng_state())
    needs_device = device.type != "cpu" and not _steps_on(stepper, zeros.new_zeros(zeros.shape, device=device))
    return Behaviour(stepper.takes_variance, tuple(steps), tuple(random_steps), foreign, needs_device, keeps_history)


def _find_steps(stepper: Stepper, zeros: Tensor) -> tuple[list[range], list[bool], bool]:
    """Only the second row gets noise, so a step is random if it parts the rows. They are then made equal again."""
    scheduler, sample = stepper.begin(zeros)
    output, quiet = _output(stepper, zeros), torch.zeros(2, dtype=torch.long)
    steps: list[range] = []
    random_steps = []
    held: list[Tensor] = []

    def note(tensor: Tensor) -> Tensor:
        if tensor.ndim > 1:
            held.append(tensor)
        return tensor

    for call in range(len(stepper.timesteps)):
        stepper.model_input(scheduler, sample, call)
        sample = stepper.step(scheduler, output, sample, call, _second_row)
        with_tensors(scheduler, note)
        values = sample.detach().numpy()
        if not np.isfinite(values).all():
            variance_type = getattr(scheduler, "config", {}).get("variance_type")
            hint = f" Check variance_type={variance_type!r}." if variance_type else ""
            raise ValueError(f"it gives NaN or infinity in step {len(steps)}, whatever the model.{hint}")
        if getattr(scheduler, "state_in_first_order", True) or call == len(stepper.timesteps) - 1:
            steps.append(range(steps[-1].stop if steps else 0, call + 1))
            random_steps.append(bool(np.abs(values[0] - values[1]).max() > 1e-7))
            scheduler = fork_scheduler(scheduler, sample.shape, quiet)
            sample = sample[quiet]
    if not steps:
        raise ValueError("it has no timesteps.")
    return steps, random_steps, bool(held)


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


def _steps_on(stepper: Stepper, zeros: Tensor) -> bool:
    """Whether the scheduler steps samples on the device of `zeros` while its tables stay on the CPU."""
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
