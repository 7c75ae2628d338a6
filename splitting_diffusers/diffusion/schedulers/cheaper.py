"""Cheaper ways to sample the law of a scheduler: fewer of its steps, or a solver of second order."""

from collections.abc import Mapping
from typing import Any

from diffusers import DPMSolverMultistepScheduler

from .stepping import parameters_of

# These solve the reverse SDE or the probability flow ODE on a table of betas, to first order or on coarser steps.
_STOCHASTIC = ("DDPMScheduler", "DDPMParallelScheduler", "EulerAncestralDiscreteScheduler")
_DETERMINISTIC = ("EulerDiscreteScheduler", "HeunDiscreteScheduler", "LMSDiscreteScheduler", "PNDMScheduler")
_BY_ETA = ("DDIMScheduler", "DDIMParallelScheduler")
_KEPT = (
    *("num_train_timesteps", "beta_start", "beta_end", "beta_schedule", "trained_betas", "prediction_type"),
    *("rescale_betas_zero_snr", "thresholding", "dynamic_thresholding_ratio", "sample_max_value"),
)
_LISTS = ("timesteps", "sigmas")


def listed_steps(options: Mapping[str, Any]) -> int | None:
    """How many steps the options list one by one, if they do."""
    return next((len(options[name]) for name in _LISTS if options.get(name) is not None), None)


def thinned(options: Mapping[str, Any], steps: int) -> dict[str, Any]:
    """`options` with `steps` entries of any list of timesteps or sigmas, evenly spaced. A final zero stays."""
    fewer = dict(options)
    for name in _LISTS:
        if options.get(name) is not None:
            values = [each.item() if hasattr(each, "item") else each for each in options[name]]
            end = values[-1:] if name == "sigmas" and values[-1] == 0 else []
            fewer[name] = [values[k * (len(values) - len(end)) // steps] for k in range(steps)] + end
    return fewer


def second_order(scheduler: Any, options: Mapping[str, Any]) -> DPMSolverMultistepScheduler | None:
    """DPM-Solver++ for the equation that `scheduler` solves with the `options` of a call. None if that is unknown."""
    kind = scheduler.__class__
    name, config, eta = kind.__name__, getattr(scheduler, "config", {}), options.get("eta") or 0
    is_known = name in (*_STOCHASTIC, *_DETERMINISTIC) or (name in _BY_ETA and eta in (0, 1))
    if not is_known or not kind.__module__.startswith("diffusers.") or options.get("s_churn") or listed_steps(options):
        return None
    # A config also keeps the settings of the class that it was made from, which this one ignores.
    own = {key: config[key] for key in parameters_of(kind.__init__) if key in config}
    if own.get("variance_type", "").startswith("learned") or own.get("timestep_type", "discrete") != "discrete":
        return None
    if own.get("sigma_max") or own.get("beta_schedule") not in ("linear", "scaled_linear", "squaredcos_cap_v2"):
        return None
    settings = {key: own[key] for key in _KEPT if key in own}
    if own.get("clip_sample") and not own.get("thresholding"):
        if own.get("clip_sample_range", 1.0) != 1.0:
            return None
        settings |= {"thresholding": True, "sample_max_value": 1.0}  # That clips to the same range.
    is_random = name in _STOCHASTIC or (name in _BY_ETA and eta == 1)
    algorithm = "sde-dpmsolver++" if is_random else "dpmsolver++"
    return DPMSolverMultistepScheduler(**settings, algorithm_type=algorithm, timestep_spacing="trailing")
