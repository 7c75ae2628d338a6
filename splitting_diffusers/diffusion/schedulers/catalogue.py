"""What we know of particular scheduler classes: one table, with one row for each.

A class without a row still runs. It has no random twin and no second-order solver, and its predicted clean sample
costs an extra step. Classes are listed by name, because some exist only in some versions of diffusers, or only beside
torchsde.
"""

from typing import Any, Literal, NamedTuple

from ...basics.keywords import parameters_of
from .formulas import (
    CleanFormula,
    LevelReader,
    clean_angular,
    clean_consistency,
    clean_continuous,
    clean_discrete,
    clean_flow,
    clean_multistep,
    clean_preconditioned,
    clean_reversed_flow,
    clean_unscaled,
    levels_from_alphas,
    levels_from_flow,
    levels_from_sigmas,
    levels_from_solver,
)


class Traits(NamedTuple):
    """One row of the table.

    Attributes:
        clean: The formula for its predicted clean sample.
        levels: The formula for its noise levels around a step, which a random twin needs.
        always_random: Whether adding noise is its own way of sampling, so that it needs no twin.
        random_with: Its own setting that makes it stochastic and keeps its marginals.
        solves: The equation that it solves on a table of betas, if DPM-Solver++ can take its place: the reverse SDE,
            the probability flow ODE, or the first at eta=1 and the second at eta=0.
        lists_end: Whether its timesteps include the end point, where no step starts.
        timestep_per_row: Whether its `step` wants a timestep for each row.
        refusal: Why it cannot run in a denoising loop.
    """

    clean: CleanFormula | None = None
    levels: LevelReader | None = None
    always_random: bool = False
    random_with: str | None = None
    solves: Literal["sde", "ode", "by eta"] | None = None
    lists_end: bool = False
    timestep_per_row: bool = False
    refusal: str | None = None


_ETA = "eta=1.0 in the call"
_CHURN = "s_churn=10.0 in the call"
_SDE_SOLVER = 'algorithm_type="sde-dpmsolver++" in its config'

TOKENS = "it samples discrete tokens, not continuous values with Gaussian noise"
_INVERSE = "it runs from a sample back to noise"

# By class name, less its ending "Scheduler".
_TABLE = {
    # Timesteps that index a table of betas.
    "CogVideoXDDIM": Traits(clean_discrete, levels_from_alphas),
    "CogVideoXDPM": Traits(always_random=True),
    "DDIM": Traits(clean_discrete, levels_from_alphas, random_with=_ETA, solves="by eta"),
    "DDIMParallel": Traits(clean_discrete, levels_from_alphas, random_with=_ETA, solves="by eta"),
    "DDPM": Traits(clean_discrete, always_random=True, solves="sde"),
    "DDPMParallel": Traits(clean_discrete, always_random=True, solves="sde"),
    "LCM": Traits(clean_discrete, always_random=True),
    "PNDM": Traits(clean_discrete, levels_from_alphas, solves="ode"),
    "RePaint": Traits(always_random=True),
    "TCD": Traits(clean_discrete, always_random=True, random_with="eta=0.3 in the call"),
    "UnCLIP": Traits(clean_discrete, always_random=True),
    # Samples x₀ + σ·ε.
    "CMStochasticIterative": Traits(clean_consistency, always_random=True),
    "CosineDPMSolverMultistep": Traits(clean_preconditioned, always_random=True),
    "DPMSolverSDE": Traits(always_random=True),
    "EDMDPMSolverMultistep": Traits(clean_preconditioned, levels_from_sigmas, random_with=_SDE_SOLVER),
    "EDMEuler": Traits(clean_preconditioned, levels_from_sigmas, random_with=_CHURN),
    "EulerAncestralDiscrete": Traits(clean_unscaled, always_random=True, solves="sde"),
    "EulerDiscrete": Traits(clean_unscaled, levels_from_sigmas, random_with=_CHURN, solves="ode"),
    "HeunDiscrete": Traits(clean_unscaled, levels_from_sigmas, solves="ode"),
    "KDPM2AncestralDiscrete": Traits(always_random=True),
    "KDPM2Discrete": Traits(levels=levels_from_sigmas),
    "LMSDiscrete": Traits(clean_unscaled, levels_from_sigmas, solves="ode"),
    # Exponential integrators.
    "DEISMultistep": Traits(clean_multistep, levels_from_solver),
    "DPMSolverMultistep": Traits(clean_multistep, levels_from_solver, random_with=_SDE_SOLVER),
    "DPMSolverSinglestep": Traits(clean_multistep, levels_from_solver, random_with=_SDE_SOLVER),
    "SASolver": Traits(clean_multistep, always_random=True, random_with="a positive tau_func in its config"),
    "UniPCMultistep": Traits(clean_multistep, levels_from_solver),
    # Flows.
    "FlowMapEulerDiscrete": Traits(clean_flow),
    "FlowMatchEulerDiscrete": Traits(clean_flow, levels_from_flow),
    "FlowMatchHeunDiscrete": Traits(clean_flow, levels_from_flow, random_with=_CHURN),
    "FlowMatchLCM": Traits(clean_flow, always_random=True),
    "Helios": Traits(clean_flow),
    "LTXEulerAncestralRF": Traits(clean_flow, always_random=True, random_with="eta=1.0 in its config"),
    "MiniMaxH3": Traits(clean_reversed_flow, levels_from_flow),
    # Continuous time on a cosine schedule.
    "DDPMWuerstchen": Traits(clean_continuous, always_random=True, lists_end=True, timestep_per_row=True),
    "IPNDM": Traits(clean_angular),
    "SCM": Traits(always_random=True, lists_end=True),
    # Not samplers of this kind.
    "Amused": Traits(refusal=TOKENS),
    "BlockRefinement": Traits(refusal=TOKENS),
    "DDIMInverse": Traits(refusal=_INVERSE),
    "DiscreteDDIM": Traits(refusal=TOKENS),
    "DPMSolverMultistepInverse": Traits(refusal=_INVERSE),
    "EntropyBound": Traits(refusal=TOKENS),
    "HeliosDMD": Traits(refusal="its `step` needs the noise and the stage tables of its own pipeline"),
    "Piflow": Traits(refusal="its model returns a policy for several substeps, not one prediction"),
    "RFD4Proteina": Traits(refusal="it samples protein structures, and its `step` needs their masks"),
    "ScoreSdeVe": Traits(refusal="it has a predictor and a corrector instead of `step`"),
    "VQDiffusion": Traits(refusal=TOKENS),
}
_BY_CLASS_NAME = {f"{name}Scheduler": row for name, row in _TABLE.items()}


def traits(scheduler_class: type) -> Traits:
    """The row of the class, or of its nearest base that has one."""
    names = (base.__name__ for base in scheduler_class.__mro__)
    return next((_BY_CLASS_NAME[name] for name in names if name in _BY_CLASS_NAME), Traits())


def stock_traits(scheduler_class: type) -> Traits:
    """The row of a class of diffusers itself. Any other class gets an empty one."""
    return traits(scheduler_class) if scheduler_class.__module__.startswith("diffusers.") else Traits()


def refusal(scheduler_class: Any) -> str | None:
    """Why the class cannot run in a denoising loop, or None if it can."""
    if reason := traits(scheduler_class).refusal:
        return reason
    if not all(hasattr(scheduler_class, name) for name in ("step", "set_timesteps")):
        return "it lacks `step` or `set_timesteps`"
    # The first four are the scheduler, the model's output, the timestep and the sample.
    further = list(parameters_of(scheduler_class.step).values())[4:]
    needed = [f"`{each.name}`" for each in further if each.default is each.empty]
    return f"its `step` takes other inputs ({', '.join(needed)})" if needed else None


def is_a(scheduler: Any, name: str) -> bool:
    """`isinstance`, by the name of the class."""
    return any(base.__name__ == name for base in type(scheduler).__mro__)
