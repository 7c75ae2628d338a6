"""What we know of particular scheduler classes. Running one needs none of it: this is for refusals and hints."""

import inspect
from typing import Any

_TOKENS = "it samples discrete tokens, not continuous values with Gaussian noise"
_INVERSE = "it runs from a sample back to noise"
_REFUSALS = {
    "AmusedScheduler": _TOKENS,
    "BlockRefinementScheduler": _TOKENS,
    "DiscreteDDIMScheduler": _TOKENS,
    "EntropyBoundScheduler": _TOKENS,
    "VQDiffusionScheduler": _TOKENS,
    "DDIMInverseScheduler": _INVERSE,
    "DPMSolverMultistepInverseScheduler": _INVERSE,
    "HeliosDMDScheduler": "its `step` needs the noise and the stage tables of its own pipeline",
    "PiflowScheduler": "its model returns a policy for several substeps, not one prediction",
    "RFD4ProteinaScheduler": "it samples protein structures, and its `step` needs their masks",
    "ScoreSdeVeScheduler": "it has a predictor and a corrector instead of `step`",
}
_ALWAYS_RANDOM = (
    *("DDPMScheduler", "DDPMParallelScheduler", "DDPMWuerstchenScheduler", "UnCLIPScheduler", "RePaintScheduler"),
    *("EulerAncestralDiscreteScheduler", "KDPM2AncestralDiscreteScheduler", "LTXEulerAncestralRFScheduler"),
    *("DPMSolverSDEScheduler", "CosineDPMSolverMultistepScheduler", "CogVideoXDPMScheduler", "SASolverScheduler"),
    *("CMStochasticIterativeScheduler", "LCMScheduler", "FlowMatchLCMScheduler", "SCMScheduler", "TCDScheduler"),
)
_SDE_SOLVER = 'algorithm_type="sde-dpmsolver++" in its config'
_RANDOM_WITH = {
    "DDIMScheduler": "eta=1.0 in the call",
    "DDIMParallelScheduler": "eta=1.0 in the call",
    "TCDScheduler": "eta=0.3 in the call",
    "EulerDiscreteScheduler": "s_churn=10.0 in the call",
    "EDMEulerScheduler": "s_churn=10.0 in the call",
    "FlowMatchHeunDiscreteScheduler": "s_churn=10.0 in the call",
    "DPMSolverMultistepScheduler": _SDE_SOLVER,
    "DPMSolverSinglestepScheduler": _SDE_SOLVER,
    "EDMDPMSolverMultistepScheduler": _SDE_SOLVER,
    "LTXEulerAncestralRFScheduler": "eta=1.0 in its config",
    "SASolverScheduler": "a positive tau_func in its config",
}


def refusal(scheduler_class: type) -> str | None:
    """Why the class cannot run in a denoising loop, or None if it can."""
    if reason := _inherited(_REFUSALS, scheduler_class):
        return reason
    if not all(hasattr(scheduler_class, name) for name in ("step", "set_timesteps")):
        return "it lacks `step` or `set_timesteps`"
    parameters = list(inspect.signature(scheduler_class.step).parameters.values())[4:]  # type: ignore[attr-defined]
    needed = [p.name for p in parameters if p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)]
    return f"its `step` takes other inputs ({', '.join(f'`{name}`' for name in needed)})" if needed else None


def random_with(scheduler_class: type) -> str | None:
    """The class's own setting that makes it stochastic and keeps its marginals, if it has one."""
    return _inherited(_RANDOM_WITH, scheduler_class)


def is_always_random(scheduler: Any) -> bool:
    """Whether adding noise is the scheduler's own way of sampling, so that it needs no twin."""
    algorithm = getattr(scheduler, "config", {}).get("algorithm_type", "")
    return is_a(scheduler, *_ALWAYS_RANDOM) or algorithm.startswith("sde-")


def is_a(scheduler: Any, *names: str) -> bool:
    # By name, because some classes exist only in some versions of diffusers, or only beside torchsde.
    return any(base.__name__ in names for base in type(scheduler).__mro__)


def _inherited(table: dict[str, str], scheduler_class: type) -> str | None:
    return next((table[base.__name__] for base in scheduler_class.__mro__ if base.__name__ in table), None)
