"""Other samplers made from a scheduler: a random one, and cheaper ones.

The *random twin* takes the same steps with fresh noise in each, so that paths can split. With a true score it has the
same marginals in the limit of many steps. A guided score is no true score, so there it has others at any step count.
`thinned` takes fewer of the scheduler's steps, and `second_order` solves its equation to a higher order.
"""

import copy
import inspect
import json
import math
from collections.abc import Callable, Mapping
from functools import cache, wraps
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


# The strength of `stochastic=True`. The law moves with its square, and the gain grows more slowly.
_CLOSE_STRENGTH = 0.5
# A solver that extrapolates the noise would blow fresh noise up in its last steps: this many, or a quarter of all.
_QUIET_STEPS = 8


class _Resumed(float):
    """The strength of a stored run's twin, which also stood in for `stochastic_sampling`."""


def random_twin(scheduler: Any, stochastic: bool | float, generator: Any = None) -> Any:
    """A copy of `scheduler` that replaces part of the noise at each step, or `scheduler` if it needs no change.

    A number is DDIM's η (Song, Meng and Ermon, 2021), and gives a twin that drops any history of the noise. True gives
    the *close* twin: η = ½, and that history is kept. The twin draws from `generator` when its `step` is given none.
    """
    strength = strength_of(stochastic)
    known = traits(type(scheduler))
    config = getattr(scheduler, "config", {})
    if not strength or known.always_random or config.get("algorithm_type", "").startswith("sde-"):
        return scheduler
    # A config also keeps the settings of the class that it was made from, which this one may ignore.
    is_random = config.get("stochastic_sampling") and "stochastic_sampling" in parameters_of(scheduler.__init__)
    if is_random and not isinstance(stochastic, _Resumed):
        return scheduler
    if known.levels is None:
        raise ValueError(
            f"`stochastic` knows no random twin of {type(scheduler).__name__}. Use a scheduler that has one, such as "
            "DDIMScheduler or FlowMatchEulerDiscreteScheduler, or one that is random itself."
        )
    twin = copy.deepcopy(scheduler)
    if "twin_strength" not in vars(twin):
        twin.__class__ = _twin_class(scheduler.__class__)
    if config.get("stochastic_sampling"):
        twin.register_to_config(stochastic_sampling=False)
    twin.twin_is_close = stochastic is True
    twin.twin_strength = _CLOSE_STRENGTH if twin.twin_is_close else strength
    twin.twin_generator, twin.twin_calls = generator, 0
    return twin


def strength_of(stochastic: bool | float) -> float:
    """The option `stochastic` as a number from 0 to 1."""
    strength = float(stochastic) if isinstance(stochastic, bool) else real_number("stochastic", stochastic)
    if not 0 <= strength <= 1:
        raise ValueError(f"`stochastic` must be True, False or a strength from 0 to 1, got {stochastic}.")
    return strength


def twin_setting(scheduler: Any) -> float | str | None:
    """What a fingerprint records of a twin. None for any other scheduler."""
    return "close" if getattr(scheduler, "twin_is_close", False) else getattr(scheduler, "twin_strength", None)


def as_stored(stochastic: Any, settings: Mapping[str, Any]) -> Any:
    """`stochastic` for a call that resumes a run with these `settings`, so that all its groups have one law.

    Earlier releases took True for a strength of 1.
    """
    try:
        stored = settings.get("stochastic") or json.loads(settings["scheduler_options"])["stochastic"]
        stayed_random = settings["scheduler_config"].get("stochastic_sampling")
    except (LookupError, TypeError, ValueError, AttributeError):
        return stochastic
    return _Resumed(stored) if stored == strength_of(stochastic) and not stayed_random else stochastic


def law_of(scheduler: Any, options: Mapping[str, Any], is_guided: bool | None) -> str | None:
    """A line that says whose law the samples have, if `scheduler` is a twin that acts under a call's `options`.

    Args:
        is_guided: None if that is not known.
    """
    if twin_setting(scheduler) is None or options.get("eta") or options.get("s_churn"):
        return None
    name = type(scheduler).__name__
    relation = "Without guidance it tends to the scheduler's own law as the steps grow"
    if is_guided:
        relation = "Under guidance that is not the scheduler's own law, at any number of steps"
    elif is_guided is None:
        relation += ". If your network is guided, which could not be seen, it does not"
    return f"Law: that of the random twin of {name}, at strength {scheduler.twin_strength:g}. {relation}."


def warn_of_guided_twin(scheduler: Any) -> None:
    warn(
        f"Under guidance, `stochastic` samples another law than {type(scheduler).__name__} does, at any number of "
        "steps: the spread can be several times as large. The estimates are those of its random twin. To learn the "
        "law of your own sampler, leave `stochastic` out; its starting noise is still coupled."
    )


def warn_of_unseen_guidance(scheduler: Any) -> None:
    warn(
        "Whether `network` is guided cannot be seen from outside. If it is, `stochastic` samples another law than "
        f"{type(scheduler).__name__} does, at any number of steps, so leave it out. If it is not, all is well."
    )


def warn_of_no_noise(scheduler: Any, is_guided: bool = False) -> None:
    """Say that `scheduler` cannot split, and what would let it."""
    known = traits(type(scheduler))
    twin = "" if known.levels is None or twin_setting(scheduler) else "stochastic=True, or "
    setting = known.random_with or "a stochastic scheduler such as DDPMScheduler"
    advice = f"To split, use {twin}{setting}. Under guidance, that changes the law."
    if is_guided:
        advice = "Under guidance a random sampler has another law, so keep this one if its law is what you want."
    warn(
        f"{type(scheduler).__name__} adds no noise with these settings, so clones would be duplicates and paths are "
        f"not split; only the starting noise is coupled. {advice}"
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
    twin.twin_calls += 1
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
    if not twin.twin_is_close:
        _forget_noise(twin, output, call)
    result = step(*call.args, **call.kwargs)
    if not _is_between_steps(twin):
        return result
    start, before = twin.twin_start
    twin.twin_start = None
    end = result[0]
    if not after.noise or after.noise * before.signal >= before.noise * after.signal:
        return result
    if twin.twin_is_close and _noise_history(twin) and _is_near_the_end(twin):
        return result
    wide = torch.promote_types(end.dtype, torch.float32)
    noise = randn_tensor(end.shape, generator=generator, device=end.device, dtype=wide)
    moved = renoised(start.to(wide), end.to(wide), before, after, twin.twin_strength, noise).to(end.dtype)
    if twin.twin_is_close:
        _shift_history(twin, (moved - end) / after.noise, before)
    if isinstance(result, tuple):
        return (moved, *result[1:])
    result.prev_sample = moved
    return result


def _noise_history(scheduler: Any) -> str | None:
    """The name of the list in which a solver keeps its past predictions of the noise, if it does."""
    if is_a(scheduler, "PNDMScheduler"):
        return "ets"
    if is_a(scheduler, "LMSDiscreteScheduler"):
        return "derivatives"
    config = scheduler.config
    keeps_noise = config.get("algorithm_type") in ("deis", "dpmsolver") or config.get("predict_x0") is False
    return "model_outputs" if keeps_noise and hasattr(scheduler, "model_outputs") else None


def _shift_history(twin: Any, change: Tensor, before: NoiseLevel) -> None:
    """Move a solver's history to the path that has the same clean samples, and whose noise ε is larger by `change`.

    Every past x = α·x₀ + σ·ε moves by σ·change. A velocity moves by α·change, for which the latest α stands in.
    """
    if is_a(twin, "UniPCMultistepScheduler"):
        twin.last_sample = twin.last_sample + before.noise * change
    if name := _noise_history(twin):
        scale = before.signal if name == "ets" and twin.config.prediction_type == "v_prediction" else 1.0
        setattr(twin, name, [None if past is None else past + scale * change for past in getattr(twin, name)])


def _is_near_the_end(twin: Any) -> bool:
    """Whether the call that has just been made is one of the `_QUIET_STEPS`."""
    total = len(twin.timesteps)
    done = twin.counter if is_a(twin, "PNDMScheduler") else twin.step_index
    return total - done < min(_QUIET_STEPS, max(total // 4, 2))


def _forget_noise(twin: Any, output: Tensor, call: inspect.BoundArguments) -> None:
    """Drop the history that fresh noise outdates. Past predictions of the clean sample stay useful."""
    if is_a(twin, "UniPCMultistepScheduler"):
        twin.last_sample = None  # Its corrector would make the last step again from here, without the noise.
    name = _noise_history(twin)
    if name == "ets":
        twin.ets = [output] * 3
    elif name == "derivatives" and "order" in call.signature.parameters:
        call.arguments["order"] = 1
    elif name == "model_outputs":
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


class _WithFloatTimesteps(DPMSolverMultistepScheduler):
    """Gives a network its timesteps in float32, as Euler's schedulers do."""

    @wraps(DPMSolverMultistepScheduler.set_timesteps)
    def set_timesteps(self, *args: Any, **kwargs: Any) -> None:
        super().set_timesteps(*args, **kwargs)
        self.timesteps: Tensor = self.timesteps.float()


# Stored estimates know the solver by its name.
_WithFloatTimesteps.__name__ = DPMSolverMultistepScheduler.__name__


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
    takes_floats = isinstance(scheduler.timesteps, Tensor) and scheduler.timesteps.is_floating_point()
    solver = _WithFloatTimesteps if takes_floats else DPMSolverMultistepScheduler
    return solver(**settings, algorithm_type=algorithm, timestep_spacing="trailing")
