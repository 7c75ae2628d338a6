"""What `estimate` is asked for."""

import os
from dataclasses import dataclass

import numpy as np
from typing_extensions import TypedDict

from ..basics.checks import flag, optional_whole_number, real_number
from ..run.options import CouplingName, Generators


class AccuracyOptions(TypedDict, total=False):
    """
    Args:
        tolerance: Stop once the 95% interval reaches no further than this from the value, in every coordinate.
        budget: The most NFE to spend. Without a tolerance, all of it is spent.
        relative: The tolerance is a share of each coordinate's value.
        exact: Correct all the way up to the steps that were set. The result is unbiased for that sampler.
        coupling: How the particles of a group share their noise.
        output_dir: Write each finished group here. The same call resumes an interrupted run.
        distributed: Under `accelerate launch` or torchrun, share the work. Every process must then make the call.
    """

    tolerance: float | None
    budget: int | None
    relative: bool
    exact: bool
    coupling: CouplingName
    output_dir: str | os.PathLike[str] | None
    distributed: bool


class EstimateOptions(AccuracyOptions, total=False):
    """
    Args:
        generator: Makes the result repeatable. Default: torch's global one.
        progress: Show a bar with the projected cost. Default: in a terminal or a notebook.
    """

    generator: Generators
    progress: bool


@dataclass(frozen=True)
class Goal:
    """The checked options that say when to stop, and for which law."""

    tolerance: float | None
    budget: int | None
    relative: bool
    exact: bool

    @classmethod
    def of(cls, options: EstimateOptions) -> "Goal":
        tolerance = options.get("tolerance")
        budget = optional_whole_number("budget", options.get("budget"))
        relative = flag("relative", options.get("relative", False))
        exact = flag("exact", options.get("exact", False))
        if tolerance is None and budget is None:
            raise TypeError("Give `tolerance` (how far the answer may be off), `budget` (NFE to spend), or both.")
        if tolerance is not None and (tolerance := real_number("tolerance", tolerance)) <= 0:
            raise ValueError(f"`tolerance` must be positive, got {tolerance}.")
        if relative and tolerance is None:
            raise TypeError("`relative` says how to read a `tolerance`, but there is none.")
        return cls(tolerance, budget, relative, exact)

    @property
    def groups(self) -> int:
        """Of each batch. A stop that the error bars decide needs steadier ones."""
        return 5 if self.tolerance is None else 12

    def left(self, spent: int) -> float:
        return np.inf if self.budget is None else self.budget - spent

    def allowed(self, value: np.ndarray) -> np.ndarray:
        """The half-width that each coordinate may have."""
        assert self.tolerance is not None
        return self.tolerance * (np.abs(value) if self.relative else np.ones_like(value))
