"""The clean sample that a model's output predicts, which is what particles are ranked by.

A noisy sample is x = α·x₀ + σ·ε, for a clean sample x₀ and standard normal noise ε. With r² = α² + σ², the output o
of a model that predicts

    noise, ε                   gives  x₀ = (x − σ·o) / α,
    velocity, (αε − σx₀) / r   gives  x₀ = α·x / r² − σ·o / r,
    flow, ε − x₀               gives  x₀ = (x − σ·o) / (α + σ).
"""

import inspect
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import torch
from torch import Tensor

from ...basics.devices import to_device
from .forking import fork_scheduler
from .supplied_noise import supplying_noise

# A number stays a tensor if it lies on a GPU, where reading it would make the host wait.
Number = float | Tensor
# Maps a scheduler and its timestep to the a and b of x₀ = a·x + b·o, or to None for a setting that it does not know.
_Rule = Callable[[Any, Any], tuple[Number, Number] | None]


def forecast(scheduler: Any, output: Tensor, timestep: Any, sample: Tensor, **step_options: Any) -> Tensor:
    """The predicted clean sample, for the arguments of the scheduler's next `step`. The scheduler is not changed.

    A class without a formula here takes that step on a copy, without noise. If it reports no clean sample, the
    next sample stands in.
    """
    kind: type = type(scheduler)
    rule = _rule(kind)
    # A pipeline may give each token a timestep of its own.
    factors = None if rule is None or step_options.get("per_token_timesteps") is not None else rule(scheduler, timestep)
    if factors is None:
        return _by_stepping(scheduler, output, timestep, sample, step_options)
    dtype, config = torch.promote_types(sample.dtype, torch.float32), scheduler.config
    clean = sample.to(dtype) * factors[0] + output[:, : sample.shape[1]].to(dtype) * factors[1]
    if config.get("thresholding") and hasattr(scheduler, "_threshold_sample"):
        return scheduler._threshold_sample(clean)
    # A config also keeps the settings of the class that it was made from, which this one may ignore.
    if config.get("clip_sample") and "clip_sample" in _settings(kind):
        return clean.clamp_(-config.get("clip_sample_range", 1.0), config.get("clip_sample_range", 1.0))
    return clean


def _by_stepping(scheduler: Any, output: Tensor, timestep: Any, sample: Tensor, options: dict[str, Any]) -> Tensor:
    spare = fork_scheduler(scheduler, sample.shape)
    options = {name: value for name, value in options.items() if name not in ("generator", "return_dict")}
    if "generator" in inspect.signature(spare.step).parameters:
        options["generator"] = None
    with supplying_noise(spare, sample, sample.new_zeros):
        result = spare.step(output, timestep, sample, **options)
    for name in ("pred_original_sample", "denoised"):
        if getattr(result, name, None) is not None:
            return getattr(result, name)
    return result[0]


def _factors(prediction: str, signal: Number, noise: Number) -> tuple[Number, Number] | None:
    if prediction == "epsilon":
        signal = signal + 1e-12  # Some schedules start with no signal at all.
        return 1 / signal, -noise / signal
    if prediction == "v_prediction":
        square = signal**2 + noise**2
        return signal / square, -noise / square**0.5
    if prediction == "flow_prediction":
        return 1 / (signal + noise), -noise / (signal + noise)
    return (0.0, 1.0) if prediction in ("sample", "original_sample") else None


def _number(value: Tensor) -> Number:
    return float(value) if value.is_cpu else value


def _sigma(scheduler: Any, timestep: Any) -> Tensor:
    index = scheduler.step_index
    if index is None:
        index = getattr(scheduler, "begin_index", None)
    if index is not None:
        return scheduler.sigmas[index]
    table = scheduler.timesteps
    now = torch.as_tensor(timestep).reshape(-1)[0]
    nearest = (table - (float(now) if now.is_cpu or table.is_cpu else now)).abs().argmin(0, keepdim=True)
    return to_device(scheduler.sigmas, table.device)[nearest]


def _discrete(scheduler: Any, timestep: Any) -> tuple[Number, Number] | None:
    table = scheduler.alphas_cumprod
    kept: Number
    if isinstance(timestep, Tensor) and not timestep.is_cpu:
        kept = to_device(table.float(), timestep.device)[timestep.reshape(-1)[:1].long()]
    else:
        kept = _number(table[int(timestep)])
    return _factors(scheduler.config.prediction_type, kept**0.5, (1 - kept) ** 0.5)


def _continuous(scheduler: Any, timestep: Tensor) -> tuple[Number, Number] | None:
    kept = _number(scheduler._alpha_cumprod(timestep.reshape(-1)[:1], timestep.device))
    return _factors("epsilon", kept**0.5, (1 - kept) ** 0.5)


def _unscaled(scheduler: Any, timestep: Any) -> tuple[Number, Number] | None:
    return _factors(scheduler.config.prediction_type, 1.0, _number(_sigma(scheduler, timestep)))


def _multistep(scheduler: Any, timestep: Any) -> tuple[Number, Number] | None:
    signal, noise = scheduler._sigma_to_alpha_sigma_t(_number(_sigma(scheduler, timestep)))
    return _factors(scheduler.config.prediction_type, signal, noise)


def _preconditioned(scheduler: Any, timestep: Any) -> tuple[Number, Number]:
    sigma = _number(_sigma(scheduler, timestep))
    return scheduler.precondition_outputs(1.0, 0.0, sigma), scheduler.precondition_outputs(0.0, 1.0, sigma)


def _consistency(scheduler: Any, timestep: Any) -> tuple[Number, Number]:
    return scheduler.get_scalings_for_boundary_condition(_number(_sigma(scheduler, timestep)))


def _flow(scheduler: Any, timestep: Any) -> tuple[Number, Number]:
    end = 1.0 if scheduler.config.get("invert_sigmas") else 0.0
    return 1.0, end - _number(_sigma(scheduler, timestep))


def _reversed_flow(scheduler: Any, timestep: Any) -> tuple[Number, Number]:
    return 1.0, _number(_sigma(scheduler, timestep))


def _angular(scheduler: Any, timestep: Any) -> tuple[Number, Number] | None:
    angle = torch.as_tensor(timestep) * math.pi / 2
    return _factors("v_prediction", _number(angle.cos()), _number(angle.sin()))


_RULES: dict[_Rule, str] = {
    _discrete: "DDPM DDPMParallel DDIM DDIMParallel CogVideoXDDIM LCM TCD PNDM UnCLIP",
    _continuous: "DDPMWuerstchen",
    _unscaled: "EulerDiscrete EulerAncestralDiscrete HeunDiscrete LMSDiscrete",
    _multistep: "DPMSolverMultistep DPMSolverSinglestep DEISMultistep UniPCMultistep SASolver",
    _preconditioned: "EDMEuler EDMDPMSolverMultistep CosineDPMSolverMultistep",
    _consistency: "CMStochasticIterative",
    _flow: "FlowMatchEulerDiscrete FlowMatchHeunDiscrete FlowMatchLCM FlowMapEulerDiscrete LTXEulerAncestralRF Helios",
    _reversed_flow: "MiniMaxH3",
    _angular: "IPNDM",
}


@cache
def _rule(scheduler_class: type) -> _Rule | None:
    """A subclass with a `step` of its own may read the output in another way, so it gets none."""
    owner = next(base for base in scheduler_class.__mro__ if "step" in vars(base))
    name = owner.__name__.removesuffix("Scheduler") if owner.__module__.startswith("diffusers.") else None
    return next((rule for rule, names in _RULES.items() if name in names.split()), None)


@cache
def _settings(scheduler_class: type) -> frozenset[str]:
    return frozenset(inspect.signature(scheduler_class).parameters)
