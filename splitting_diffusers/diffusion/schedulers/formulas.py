"""Reading noise levels and the predicted clean sample off a scheduler, for each convention that diffusers has.

A noisy sample is x = α·x₀ + σ·ε, for a clean sample x₀ and standard normal noise ε. With r² = α² + σ², the output o
of a model that predicts

    noise, ε                   gives  x₀ = (x − σ·o) / α,
    velocity, (αε − σx₀) / r   gives  x₀ = α·x / r² − σ·o / r,
    flow, ε − x₀               gives  x₀ = (x − σ·o) / (α + σ).

Each is x₀ = a·x + b·o. The functions `clean_*` give (a, b), and `levels_*` give (α, σ) before and after a step.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...basics.devices import to_device


class NoiseLevel(NamedTuple):
    """At this level a sample is x = signal·x₀ + noise·ε, for a clean sample x₀ and standard normal ε."""

    signal: float
    noise: float


# Maps a scheduler that is about to take `step` at a timestep to the levels before and after that call.
LevelReader = Callable[[Any, Any], tuple[NoiseLevel, NoiseLevel]]
# A number stays a tensor if it lies on a GPU, where reading it would make the host wait.
Number = float | Tensor
# Maps a scheduler and its timestep to the a and b of x₀ = a·x + b·o, or to None for a setting that it does not know.
CleanFormula = Callable[[Any, Any], tuple[Number, Number] | None]


def noise_levels(scheduler: Any, calls: int) -> np.ndarray | None:
    """σ/α at each of the first `calls` timesteps, for a sample α·x₀ + σ·ε. None if the scheduler does not tell.

    The scheduler's timesteps must be set.
    """
    config = getattr(scheduler, "config", {})
    sigmas = _array(getattr(scheduler, "sigmas", None))
    products = _array(getattr(scheduler, "alphas_cumprod", None))
    timesteps = _array(scheduler.timesteps)
    with np.errstate(divide="ignore", invalid="ignore"):
        if len(sigmas) >= calls and sigmas[0] >= sigmas[calls - 1]:
            is_flow = config.get("use_flow_sigmas") or (not len(products) and sigmas.max() <= 1)
            levels = sigmas[:calls] / (1 - sigmas[:calls]) if is_flow else sigmas[:calls]
        elif len(products) and len(timesteps) >= calls:
            levels = np.sqrt(1 / np.interp(timesteps[:calls], np.arange(len(products)), products) - 1)
        else:
            return None
    return np.minimum.accumulate(levels.clip(max=1e6)) if (levels >= 0).all() else None


def _array(values: Any) -> np.ndarray:
    return np.zeros(0) if values is None else torch.as_tensor(values).cpu().double().flatten().numpy()


def clean_discrete(scheduler: Any, timestep: Any) -> tuple[Number, Number] | None:
    """α² = ᾱ and σ² = 1 − ᾱ, from the table of betas."""
    table = scheduler.alphas_cumprod
    kept: Number
    if isinstance(timestep, Tensor) and not timestep.is_cpu:
        kept = to_device(table.float(), timestep.device)[timestep.reshape(-1)[:1].long()]
    else:
        kept = _number(table[int(timestep)])
    return _factors(scheduler.config.prediction_type, kept**0.5, (1 - kept) ** 0.5)


def clean_continuous(scheduler: Any, timestep: Tensor) -> tuple[Number, Number] | None:
    """The same for a model of the noise, with ᾱ a function of the time."""
    kept = _number(scheduler._alpha_cumprod(timestep.reshape(-1)[:1], timestep.device))
    return _factors("epsilon", kept**0.5, (1 - kept) ** 0.5)


def clean_unscaled(scheduler: Any, timestep: Any) -> tuple[Number, Number] | None:
    """α = 1, and σ from the table."""
    return _factors(scheduler.config.prediction_type, 1.0, _number(_sigma(scheduler, timestep)))


def clean_multistep(scheduler: Any, timestep: Any) -> tuple[Number, Number] | None:
    """The solver's own α and σ for the table's entry."""
    signal, noise = scheduler._sigma_to_alpha_sigma_t(_number(_sigma(scheduler, timestep)))
    return _factors(scheduler.config.prediction_type, signal, noise)


def clean_preconditioned(scheduler: Any, timestep: Any) -> tuple[Number, Number]:
    """EDM's a = c_skip(σ) and b = c_out(σ) (Karras et al., 2022)."""
    sigma = _number(_sigma(scheduler, timestep))
    return scheduler.precondition_outputs(1.0, 0.0, sigma), scheduler.precondition_outputs(0.0, 1.0, sigma)


def clean_consistency(scheduler: Any, timestep: Any) -> tuple[Number, Number]:
    """A consistency model's c_skip(σ) and c_out(σ) (Song et al., 2023)."""
    return scheduler.get_scalings_for_boundary_condition(_number(_sigma(scheduler, timestep)))


def clean_flow(scheduler: Any, timestep: Any) -> tuple[Number, Number]:
    """One straight step to the end of the flow: a = 1 and b = −σ, or 1 − σ if the table runs upwards."""
    end = 1.0 if scheduler.config.get("invert_sigmas") else 0.0
    return 1.0, end - _number(_sigma(scheduler, timestep))


def clean_reversed_flow(scheduler: Any, timestep: Any) -> tuple[Number, Number]:
    """For a model of x₀ − ε: a = 1 and b = σ."""
    return 1.0, _number(_sigma(scheduler, timestep))


def clean_angular(scheduler: Any, timestep: Any) -> tuple[Number, Number] | None:
    """α = cos(πt/2) and σ = sin(πt/2), for a model of the velocity."""
    angle = torch.as_tensor(timestep) * math.pi / 2
    return _factors("v_prediction", _number(angle.cos()), _number(angle.sin()))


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


def _sigma(scheduler: Any, timestep: Any) -> Tensor:
    """The entry of the scheduler's `sigmas` at which its next step starts."""
    index = scheduler.step_index
    if index is None:
        index = getattr(scheduler, "begin_index", None)
    if index is not None:
        return scheduler.sigmas[index]
    table = scheduler.timesteps
    now = torch.as_tensor(timestep).reshape(-1)[0]
    nearest = (table - (float(now) if now.is_cpu or table.is_cpu else now)).abs().argmin(0, keepdim=True)
    return to_device(scheduler.sigmas, table.device)[nearest]


def _number(value: Tensor) -> Number:
    return float(value) if value.is_cpu else value


def levels_from_alphas(scheduler: Any, timestep: Any) -> tuple[NoiseLevel, NoiseLevel]:
    """α = √ᾱ and σ = √(1 − ᾱ), at DDIM's evenly spaced timesteps."""
    now = int(timestep)
    then = now - scheduler.config.num_train_timesteps // scheduler.num_inference_steps
    before, after = (
        float(scheduler.alphas_cumprod[t] if t >= 0 else scheduler.final_alpha_cumprod) for t in (now, then)
    )
    return NoiseLevel(before**0.5, (1 - before) ** 0.5), NoiseLevel(after**0.5, (1 - after) ** 0.5)


def levels_from_sigmas(scheduler: Any, timestep: Any) -> tuple[NoiseLevel, NoiseLevel]:
    """α = 1, and σ from the table."""
    before, after = _sigmas_around(scheduler, timestep)
    return NoiseLevel(1.0, before), NoiseLevel(1.0, after)


def levels_from_solver(scheduler: Any, timestep: Any) -> tuple[NoiseLevel, NoiseLevel]:
    """α = 1/√(1 + s²) and σ = s·α for the table's s, or those of a flow."""
    before, after = _sigmas_around(scheduler, timestep)
    if scheduler.config.get("use_flow_sigmas"):
        return NoiseLevel(1 - before, before), NoiseLevel(1 - after, after)
    first, second = (1 + before**2) ** -0.5, (1 + after**2) ** -0.5
    return NoiseLevel(first, first * before), NoiseLevel(second, second * after)


def levels_from_flow(scheduler: Any, timestep: Any) -> tuple[NoiseLevel, NoiseLevel]:
    """α = 1 − σ. A table that goes beyond 1, as Cosmos's does, is one for samples x₀ + σ·ε."""
    before, after = _sigmas_around(scheduler, timestep)
    if float(scheduler.sigmas[0]) > 1.001:
        return NoiseLevel(1.0, before), NoiseLevel(1.0, after)
    if scheduler.config.get("invert_sigmas"):
        before, after = 1 - before, 1 - after
    return NoiseLevel(1 - before, before), NoiseLevel(1 - after, after)


def _sigmas_around(scheduler: Any, timestep: Any) -> list[float]:
    index = scheduler.step_index
    if index is None:
        index = scheduler.index_for_timestep(timestep) if scheduler.begin_index is None else scheduler.begin_index
    # The two calls of a second-order step lie at either end of one interval.
    index -= not getattr(scheduler, "state_in_first_order", True)
    return scheduler.sigmas[index : index + 2].tolist()
