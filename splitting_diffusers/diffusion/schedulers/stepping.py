"""One step of any scheduler, whatever its `step` takes, with noise that we supply.

A scheduler keeps a history for each sample, so every batch of particles steps a copy of its own (`fork_scheduler`).
Before a step, `forecast` gives the predicted clean sample, by which the couplings rank particles.
"""

import copy
import math
from collections import deque
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ...basics.keywords import method_parameters, parameters_of
from ..interception import Draw, SuppliedDraws
from .catalogue import stock_traits, traits
from .formulas import CleanFormula
from .stock_step import draws_plainly, step_drawing

_PLAIN = frozenset({int, float, bool, str, type(None)})


class Stepper:
    """Steps copies of a scheduler whose timesteps are set. A *call* is one use of the denoiser and of `step`.

    Attributes:
        scheduler: The original, which never takes a step itself.
        timesteps: The timestep of each call, on the CPU.
        takes_variance: Whether the model must predict a variance as well, in as many channels again.
    """

    def __init__(self, scheduler: Any, step_options: Mapping[str, Any], takes_variance: bool = False) -> None:
        self.scheduler = scheduler
        self.step_options = step_options
        self.takes_variance = takes_variance
        self._accepted = step_parameters(scheduler)
        known = traits(type(scheduler))
        self._timestep_for_each_row = known.timestep_per_row
        own: Tensor = scheduler.timesteps[:-1] if known.lists_end else scheduler.timesteps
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
        if draws_plainly(scheduler):
            return self._step(step_drawing(scheduler, draw), output, sample, call, None)[0]
        with supplying_noise(scheduler, sample, draw):
            return self._step(scheduler.step, output, sample, call, None)[0]

    def stock_step(self, scheduler: Any, output: Tensor, sample: Tensor, call: int, generator: Any) -> Tensor:
        """The next sample, with the noise that the scheduler itself draws from `generator`."""
        if generator is not None and getattr(scheduler, "noise_sampler_seed", 0) is None:
            # This scheduler takes no generator, and would otherwise draw its seed from the global one.
            scheduler.noise_sampler_seed = _seeds(generator)
        return self._step(scheduler.step, output, sample, call, generator)[0]

    def forecast(self, scheduler: Any, output: Tensor, sample: Tensor, call: int) -> Tensor:
        """The predicted clean sample."""
        timestep = self.timesteps[call]
        timestep = timestep.expand(len(sample)) if self._timestep_for_each_row else timestep
        return forecast(scheduler, self._used(output, sample), timestep, sample, **self._options(call))

    def _step(self, step: Callable[..., Any], output: Tensor, sample: Tensor, call: int, generator: Any) -> Any:
        timestep, options = self._own_timesteps[call], self._options(call)
        if self._timestep_for_each_row:
            timestep = timestep.expand(len(sample))
        if "generator" in self._accepted:
            options["generator"] = generator
        return step(self._used(output, sample), timestep, sample, **options)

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


def step_parameters(scheduler: Any) -> set[str]:
    """What `step` takes. One that passes `**kwargs` on, or whose decorator does, takes what its parent does."""
    return set(method_parameters(type(scheduler), "step", follow_wrapped=False))


@contextmanager
def supplying_noise(scheduler: Any, sample: Tensor, draw: Draw) -> Iterator[None]:
    """Within this context, each `torch.randn` and `torch.randn_like` returns `draw` of its shape."""
    if hasattr(scheduler, "noise_sampler"):
        # Copies of a Brownian tree would hand identical noise to all the clones of a particle.
        scheduler.noise_sampler = lambda start, end: _brownian(scheduler, sample, float(start), float(end))
    with SuppliedDraws(draw):
        yield


def _brownian(scheduler: Any, sample: Tensor, start: float, end: float) -> Tensor:
    """The increment of a Brownian motion from `start` to `end`, scaled to unit variance.

    A two-stage solver asks for a first part of an interval and then for all of it, so the last increment is
    remembered. It is kept on the scheduler, where it is forked with the rest of the history. If that part is
    the share p of the interval and had the draw ξ₁, the whole gets √p·ξ₁ + √(1 − p)·ξ₂.
    """
    noise = torch.randn_like(sample)  # Intercepted, like any other draw inside `step`.
    last_start, last_end, last_noise = getattr(scheduler, "_last_increment", (math.nan, math.nan, noise))
    if start == last_start and abs(last_end - start) <= abs(end - start) != 0:
        shared = (last_end - start) / (end - start)
        noise = math.sqrt(shared) * last_noise + math.sqrt(1 - shared) * noise
    scheduler._last_increment = (start, end, noise)
    return noise


def forecast(scheduler: Any, output: Tensor, timestep: Any, sample: Tensor, **step_options: Any) -> Tensor:
    """The predicted clean sample, for the arguments of the scheduler's next `step`. The scheduler is not changed.

    A class without a formula here takes that step on a copy, without noise. If it reports no clean sample, the
    next sample stands in.
    """
    kind: type = type(scheduler)
    formula = _clean_formula(kind)
    # A pipeline may give each token a timestep of its own.
    per_token = step_options.get("per_token_timesteps") is not None
    factors = None if formula is None or per_token else formula(scheduler, timestep)
    if factors is None:
        return _by_stepping(scheduler, output, timestep, sample, step_options)
    config, (scale, factor) = scheduler.config, factors
    output = output if output.shape == sample.shape else output[:, : sample.shape[1]]
    if sample.itemsize < 4 or output.dtype is not sample.dtype:
        dtype = torch.promote_types(sample.dtype, torch.float32)
        sample, output = sample.to(dtype), output.to(dtype)
    clean = sample * scale
    clean = clean.addcmul_(output, factor) if isinstance(factor, Tensor) else clean.add_(output, alpha=factor)
    if config.get("thresholding") and hasattr(scheduler, "_threshold_sample"):
        return scheduler._threshold_sample(clean)
    # A config also keeps the settings of the class that it was made from, which this one may ignore.
    if config.get("clip_sample") and "clip_sample" in _settings(kind):
        return clean.clamp_(-config.get("clip_sample_range", 1.0), config.get("clip_sample_range", 1.0))
    return clean


@cache
def _clean_formula(scheduler_class: type) -> CleanFormula | None:
    """A subclass with a `step` of its own may read the output in another way, so it gets none."""
    owner = next(base for base in scheduler_class.__mro__ if "step" in vars(base))
    return stock_traits(owner).clean


@cache
def _settings(scheduler_class: type) -> frozenset[str]:
    return frozenset(parameters_of(scheduler_class))


def _by_stepping(scheduler: Any, output: Tensor, timestep: Any, sample: Tensor, options: dict[str, Any]) -> Tensor:
    spare = fork_scheduler(scheduler, sample.shape)
    options = {name: value for name, value in options.items() if name not in ("generator", "return_dict")}
    if "generator" in parameters_of(spare.step):
        options["generator"] = None
    with supplying_noise(spare, sample, sample.new_zeros):
        result = spare.step(output, timestep, sample, **options)
    for name in ("pred_original_sample", "denoised"):
        if getattr(result, name, None) is not None:
            return getattr(result, name)
    return result[0]


def fork_scheduler(scheduler: Any, shape: torch.Size, index: Tensor | None = None) -> Any:
    """A copy that can step on its own. With `index`, row j of its history is the original's row `index[j]`.

    History is any tensor of the batch's full `shape`. The first dimension alone would not do: a table of
    timesteps can be as long as the batch.
    """

    def fork(tensor: Tensor) -> Tensor:
        if tensor.shape != shape:
            return tensor
        return tensor.clone() if index is None else tensor[index]

    return with_tensors(scheduler, fork)


def with_tensors(scheduler: Any, change: Callable[[Tensor], Tensor]) -> Any:
    """A copy with containers of its own, and with `change` of each tensor in them."""

    def copied(value: Any) -> Any:
        if type(value) in _PLAIN:
            return value
        if isinstance(value, Tensor):
            return change(value)
        if type(value) in (list, tuple):
            return type(value)(map(copied, value))
        if type(value) is deque:
            return deque(map(copied, value), value.maxlen)
        if type(value) is dict:
            return {key: copied(entry) for key, entry in value.items()}
        return with_tensors(value, change) if hasattr(type(value), "set_timesteps") else value

    result = copy.copy(scheduler)
    vars(result).update(copied(vars(scheduler)))
    return result


def lookalike(base: Any, step: Callable[..., Any]) -> type:
    """It has the name of `base`, and compares equal to it: some pipelines test `type(scheduler) == SomeScheduler`."""

    def equals(cls: type, other: object) -> bool:
        return other is cls or base == other

    comparing = {"__eq__": equals, "__ne__": lambda cls, other: not equals(cls, other), "__hash__": type.__hash__}
    metaclass = type("Lookalike", (type(base),), comparing)
    return metaclass(base.__name__, (base,), {"step": step, "__module__": base.__module__})
