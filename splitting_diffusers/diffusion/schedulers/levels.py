"""Where a deterministic scheduler stands between noise and data."""

from collections.abc import Callable
from typing import Any, NamedTuple


class Level(NamedTuple):
    """At this level a sample is x = signal·x₀ + noise·ε, for a clean sample x₀ and standard normal ε."""

    signal: float
    noise: float


# Maps a scheduler that is about to take `step` at a timestep to the levels before and after that call.
LevelReader = Callable[[Any, Any], tuple[Level, Level]]


def level_reader(scheduler: Any) -> LevelReader | None:
    """None for a class whose conventions we do not know."""
    return next((_READERS[base.__name__] for base in type(scheduler).__mro__ if base.__name__ in _READERS), None)


def _from_alphas(scheduler: Any, timestep: Any) -> tuple[Level, Level]:
    now = int(timestep)
    then = now - scheduler.config.num_train_timesteps // scheduler.num_inference_steps
    before, after = (
        float(scheduler.alphas_cumprod[t] if t >= 0 else scheduler.final_alpha_cumprod) for t in (now, then)
    )
    return Level(before**0.5, (1 - before) ** 0.5), Level(after**0.5, (1 - after) ** 0.5)


def _from_sigmas(scheduler: Any, timestep: Any) -> tuple[Level, Level]:
    before, after = _sigmas(scheduler, timestep)
    return Level(1.0, before), Level(1.0, after)


def _from_solver(scheduler: Any, timestep: Any) -> tuple[Level, Level]:
    before, after = _sigmas(scheduler, timestep)
    if scheduler.config.get("use_flow_sigmas"):
        return Level(1 - before, before), Level(1 - after, after)
    first, second = (1 + before**2) ** -0.5, (1 + after**2) ** -0.5
    return Level(first, first * before), Level(second, second * after)


def _from_flow(scheduler: Any, timestep: Any) -> tuple[Level, Level]:
    before, after = _sigmas(scheduler, timestep)
    if scheduler.config.get("invert_sigmas"):
        before, after = 1 - before, 1 - after
    return Level(1 - before, before), Level(1 - after, after)


def _sigmas(scheduler: Any, timestep: Any) -> list[float]:
    index = scheduler.step_index
    if index is None:
        index = scheduler.index_for_timestep(timestep) if scheduler.begin_index is None else scheduler.begin_index
    # The two calls of a second-order step lie at either end of one interval.
    index -= not getattr(scheduler, "state_in_first_order", True)
    return scheduler.sigmas[index : index + 2].tolist()


_FAMILIES: dict[LevelReader, tuple[str, ...]] = {
    _from_alphas: ("DDIMScheduler", "DDIMParallelScheduler", "CogVideoXDDIMScheduler", "PNDMScheduler"),
    _from_sigmas: (
        *("EulerDiscreteScheduler", "HeunDiscreteScheduler", "KDPM2DiscreteScheduler", "LMSDiscreteScheduler"),
        *("EDMEulerScheduler", "EDMDPMSolverMultistepScheduler"),
    ),
    _from_solver: (
        *("DPMSolverMultistepScheduler", "DPMSolverSinglestepScheduler"),
        *("DEISMultistepScheduler", "UniPCMultistepScheduler"),
    ),
    _from_flow: ("FlowMatchEulerDiscreteScheduler", "FlowMatchHeunDiscreteScheduler", "MiniMaxH3Scheduler"),
}
_READERS = {name: reader for reader, names in _FAMILIES.items() for name in names}
