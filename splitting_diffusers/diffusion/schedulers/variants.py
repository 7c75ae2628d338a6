"""Other samplers made from a scheduler: a random one, and cheaper ones.

The *random twin* takes the same steps through the same marginals, with fresh noise in each, so that paths can split.
`thinned` takes fewer of the scheduler's steps, and `second_order` solves its equation to a higher order.
"""

import copy
import inspect
import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import torch
from diffusers import DPMSolverMultistepScheduler
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor

from ...basics.checks import real_number, warn
from ...basics.keywords import parameters_of
from .catalogue import is_a, stock_traits, traits
from .formulas import NoiseLevel
from .stepping import lookalike

# The settings that define the equation, which a solver of second order takes over.
_KEPT = (
    *("num_train_timesteps", "beta_start", "beta_end", "beta_schedule", "trained_betas", "prediction_type"),
    *("rescale_betas_zero_snr", "thresholding", "dynamic_thresholding_ratio", "sample_max_value"),
)
_LISTS = ("timesteps", "sigmas")


def random_twin(scheduler: Any, stochastic: bool | float, generator: Any = None) -> Any:
    """A copy of `scheduler` that replaces part of the noise at each step, or `scheduler` if it needs no change.

    The strength is DDIM's η (Song, Meng and Ermon, 2021). The twin draws from `generator` when its `step` is given
    none.
    """
    strength = strength_of(stochastic)
    known = traits(type(scheduler))
    if not strength or known.always_random:
        return scheduler
    if getattr(scheduler, "config", {}).get("algorithm_type", "").startswith("sde-"):
        return scheduler
    if known.levels is None:
        raise ValueError(
            f"`stochastic` knows no random twin of {type(scheduler).__name__}. Use a scheduler that has one, such as "
            "DDIMScheduler or FlowMatchEulerDiscreteScheduler, or one that is random itself."
        )
    twin = copy.deepcopy(scheduler)
    if "twin_strength" not in vars(twin):
        twin.__class__ = _twin_class(scheduler.__class__)
    if twin.config.get("stochastic_sampling"):
        # That setting replaces all of the noise at each step, which shrinks the law however many steps there are.
        twin.register_to_config(stochastic_sampling=False)
    twin.twin_strength, twin.twin_generator = strength, generator
    return twin


def strength_of(stochastic: bool | float) -> float:
    """The option `stochastic` as a number from 0 to 1."""
    strength = float(stochastic) if isinstance(stochastic, bool) else real_number("stochastic", stochastic)
    if not 0 <= strength <= 1:
        raise ValueError(f"`stochastic` must be True, False or a strength from 0 to 1, got {stochastic}.")
    return strength


def warn_of_no_noise(scheduler: Any) -> None:
    """Say that `scheduler` cannot split, and what would let it."""
    known = traits(type(scheduler))
    twin = "" if known.levels is None else "stochastic=True, or "
    setting = known.random_with or "a stochastic scheduler such as DDPMScheduler"
    warn(
        f"{type(scheduler).__name__} adds no noise with these settings, so clones would be duplicates and paths are "
        f"not split; only the starting noise is coupled. To split, use {twin}{setting}."
    )


def renoised(
    start: Tensor, end: Tensor, before: NoiseLevel, after: NoiseLevel, strength: float, noise: Tensor
) -> Tensor:
    """The random version of a deterministic step from x = `start` at (α, σ) to x′ = `end` at (α′, σ′).

    Any such step can be written x′ = α′D + (σ′/σ)(x − αD), which defines D, the clean sample that it aims at.
    With r = η·√(1 − (σ′α / σα′)²), the result is α′D + √(1 − r²)·(x′ − α′D) + rσ′·noise. At η = 1 this turns
    DDIM into DDPM, Euler into ancestral Euler, and DPM-Solver++ into SDE-DPM-Solver++.
    """
    shrink = after.noise / before.noise
    ratio = shrink * before.signal / after.signal
    fresh = strength * math.sqrt(1 - ratio**2)
    signal = (end - shrink * start) / (1 - ratio)
    return torch.lerp(signal, end, math.sqrt(1 - fresh**2)) + fresh * after.noise * noise


@cache
def _twin_class(base: Any) -> type:
    signature = inspect.signature(base.step)
    takes_generator = "generator" in signature.parameters

    def step(self: Any, *args: Any, **kwargs: Any) -> Any:
        generator = kwargs.get("generator") if takes_generator else kwargs.pop("generator", None)
        return _random_step(self, base.step, signature.bind(self, *args, **kwargs), generator or self.twin_generator)

    # Pipelines read the signature to learn what they may pass.
    added = [] if takes_generator else [inspect.Parameter("generator", inspect.Parameter.KEYWORD_ONLY, default=None)]
    parameters = sorted([*signature.parameters.values(), *added], key=lambda parameter: parameter.kind)
    vars(step)["__signature__"] = signature.replace(parameters=parameters)
    return lookalike(base, step)


def _random_step(twin: Any, step: Callable[..., Any], call: inspect.BoundArguments, generator: Any) -> Any:
    """The scheduler's own `step`, and then fresh noise if that has ended a whole step."""
    options = call.kwargs | call.arguments
    if options.get("per_token_timesteps") is not None:
        raise ValueError("`stochastic` does not work where each token has a timestep of its own.")
    if options.get("eta") or options.get("s_churn") or _is_warming_up(twin):
        return step(*call.args, **call.kwargs)
    _, output, timestep, sample, *_ = call.arguments.values()
    read_levels = traits(type(twin)).levels
    assert read_levels is not None
    before, after = read_levels(twin, timestep)
    if _is_between_steps(twin):
        twin.twin_start = (sample, before)
    _forget_noise(twin, output, call)
    result = step(*call.args, **call.kwargs)
    if not _is_between_steps(twin):
        return result
    start, before = twin.twin_start
    twin.twin_start = None
    end = result[0]
    if not after.noise or after.noise * before.signal >= before.noise * after.signal:
        return result
    wide = torch.promote_types(end.dtype, torch.float32)
    noise = randn_tensor(end.shape, generator=generator, device=end.device, dtype=wide)
    moved = renoised(start.to(wide), end.to(wide), before, after, twin.twin_strength, noise).to(end.dtype)
    if isinstance(result, tuple):
        return (moved, *result[1:])
    result.prev_sample = moved
    return result


def _forget_noise(twin: Any, output: Tensor, call: inspect.BoundArguments) -> None:
    """Drop the history that fresh noise outdates. Past predictions of the clean sample stay useful."""
    if is_a(twin, "UniPCMultistepScheduler"):
        twin.last_sample = None  # Its corrector would make the last step again from here, without the noise.
    if is_a(twin, "PNDMScheduler"):
        twin.ets = [output] * 3
    elif is_a(twin, "LMSDiscreteScheduler") and "order" in call.signature.parameters:
        call.arguments["order"] = 1
    elif twin.config.get("algorithm_type") in ("deis", "dpmsolver") or twin.config.get("predict_x0") is False:
        twin.lower_order_nums = 0


def _is_between_steps(scheduler: Any) -> bool:
    """False while a solver is in the middle of a step that takes several calls."""
    if is_a(scheduler, "DPMSolverSinglestepScheduler"):
        index = scheduler.step_index
        return index is None or index >= len(scheduler.order_list) or scheduler.order_list[index] == 1
    return getattr(scheduler, "state_in_first_order", True)


def _is_warming_up(scheduler: Any) -> bool:
    """PNDM's first calls go back over the same interval."""
    return is_a(scheduler, "PNDMScheduler") and scheduler.counter < max(2, len(scheduler.prk_timesteps))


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
    """DPM-Solver++ (Lu et al., 2022) for the equation that `scheduler` solves with the `options` of a call.

    None if that equation is unknown.
    """
    kind = scheduler.__class__
    config = getattr(scheduler, "config", {})
    equation: str | None = stock_traits(kind).solves
    if equation == "by eta":
        equation = {0: "ode", 1: "sde"}.get(options.get("eta") or 0)
    if equation is None or options.get("s_churn") or listed_steps(options):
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
    algorithm = "sde-dpmsolver++" if equation == "sde" else "dpmsolver++"
    return DPMSolverMultistepScheduler(**settings, algorithm_type=algorithm, timestep_spacing="trailing")
