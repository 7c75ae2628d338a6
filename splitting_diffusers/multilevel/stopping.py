"""What `estimate` is asked for, and the stopping rule. It knows nothing of where the samples come from.

The rule is Chow and Robbins' (1965): draw in rounds until the 95% interval is within the tolerance. On its own that
stops at once on samples that happen to look alike, such as those of a rare payoff. So the samples must also have *shown
their scatter*. For their deviations d from the mean,

    m = (Σ d²)² / Σ d⁴

is the number of samples that carry the variance: n over the kurtosis, or the number of hits of a rare event. The
variance is known to about 1/√m, and the rule waits for m ≥ 10 (Giles, 2015, section 3.3). Samples of only two values
have shown how far apart those lie as soon as each has come twice. Neither condition depends on the units.
"""

import os
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from typing_extensions import TypedDict

from ..basics.checks import flag, fraction, optional_whole_number, real_number
from ..rare.tail import Tail
from ..run.options import CouplingName, Generators
from ..splitting.allocation import Allocation
from .tuning import TUNING

# Below this, one sample carries the variance, and the next one may dwarf it.
_LONE_CARRIER = 1.5


class AccuracyOptions(TypedDict, total=False):
    """
    Args:
        tolerance: Stop once the 95% interval reaches no further than this from the value, in every coordinate.
        budget: The most NFE to spend. Without a tolerance, all of it is spent.
        relative: The tolerance is a share of each coordinate's value.
        quantile: Estimate this quantile of each coordinate, instead of its mean.
        exact: Correct all the way up to the steps that were set. The result is unbiased for that sampler.
        focus: A `Tail` that holds the rare event which `fn` is about. Only the steps that were set then run.
        allocation: Where to split, as `fit` gives it. Without one, each large batch runs a small pilot.
        coupling: How the particles of a group share their noise.
        output_dir: Write each finished group here. The same call resumes an interrupted run.
        distributed: Under `accelerate launch` or torchrun, share the work. Every process must then make the call.
        progress: Show a bar with the projected cost. Default: in a terminal or a notebook.
    """

    tolerance: float | None
    budget: int | None
    relative: bool
    quantile: float | None
    exact: bool
    focus: Tail | None
    allocation: Allocation | None
    coupling: CouplingName
    output_dir: str | os.PathLike[str] | None
    distributed: bool
    progress: bool


class EstimateOptions(AccuracyOptions, total=False):
    """
    Args:
        generator: Makes the result repeatable. Default: torch's global one.
    """

    generator: Generators


class Scatter(NamedTuple):
    """What `paths` samples show of their own scatter. The arrays have an entry for each coordinate.

    Attributes:
        carriers: m, or zero where all samples are equal.
        is_bounded: Where the range of the values is known anyway, as that of booleans is.
    """

    paths: float
    carriers: np.ndarray
    has_two_values: np.ndarray
    is_bounded: np.ndarray

    @property
    def is_shown(self) -> np.ndarray:
        return (self.carriers >= TUNING.carriers) | (self.has_two_values & ~self.is_unknown) | self.is_bounded

    @property
    def is_unknown(self) -> np.ndarray:
        """Where the samples give no hint of how far off the others lie, so that no interval can be given."""
        return (self.carriers < _LONE_CARRIER) & ~self.is_bounded


@dataclass(frozen=True)
class Goal:
    """The checked options that say what to estimate, and when to stop."""

    tolerance: float | None
    budget: int | None
    relative: bool = False
    exact: bool = False
    quantile: float | None = None

    @classmethod
    def of(cls, options: EstimateOptions) -> "Goal":
        tolerance = options.get("tolerance")
        budget = optional_whole_number("budget", options.get("budget"))
        relative = flag("relative", options.get("relative", False))
        exact = flag("exact", options.get("exact", False))
        quantile = options.get("quantile")
        if tolerance is None and budget is None:
            raise TypeError("Give `tolerance` (how far the answer may be off), `budget` (NFE to spend), or both.")
        if tolerance is not None and (tolerance := real_number("tolerance", tolerance)) <= 0:
            raise ValueError(f"`tolerance` must be positive, got {tolerance}.")
        if relative and tolerance is None:
            raise TypeError("`relative` says how to read a `tolerance`, but there is none.")
        return cls(tolerance, budget, relative, exact, None if quantile is None else fraction("quantile", quantile))

    def left(self, spent: float) -> float:
        return np.inf if self.budget is None else self.budget - spent

    def excess(self, value: np.ndarray, half_width: np.ndarray, hopeful: bool = False) -> np.ndarray:
        """Each half-width over what the tolerance allows.

        Args:
            hopeful: For planning, take a value that is still within noise of zero to be as large as that noise.
        """
        assert self.tolerance is not None
        size = np.maximum(np.abs(value), half_width) if hopeful else np.abs(value)
        allowed = self.tolerance * (size if self.relative else 1.0)
        with np.errstate(all="ignore"):
            return np.where(half_width > 0, np.nan_to_num(half_width / allowed, nan=np.inf, posinf=np.inf), 0.0)

    def is_met(self, value: np.ndarray, half_width: np.ndarray, scatter: Scatter) -> np.ndarray:
        """For each coordinate, whether it needs no more samples."""
        if self.tolerance is None:
            return np.zeros(value.shape, bool)
        return (self.excess(value, half_width) <= 1) & ~self.waits_for(scatter)

    def waits_for(self, scatter: Scatter) -> np.ndarray:
        """Where the run goes on until the scatter shows. A value may be truly constant, so that needs an end."""
        is_patient = self.budget is not None or scatter.paths < TUNING.patience
        return ~scatter.is_shown & is_patient & (self.tolerance is not None)

    def round_size(self, needed: float, spent: float) -> float:
        """What the next round spends, if `needed` more NFE are expected to meet the tolerance.

        Rounds grow geometrically, so that no large one rests on a rough variance.
        """
        least, most = (spent * factor for factor in TUNING.growth)
        left = self.left(spent)
        if self.tolerance is None and left < TUNING.last_growth * spent:
            return left
        # Large batches couple better, and their credit for unseen jumps falls fast, so a long way is overrated.
        expected = min(needed, spent * max(TUNING.sure_growth, (1 + needed / spent) ** TUNING.caution - 1))
        return min(float(np.clip(expected, least, most)), left)

    def refuse_if_hopeless(self, value: np.ndarray, deviation: np.ndarray, cost: int, speed: float) -> None:
        """For paths of this `deviation` and `cost`. `speed` is in NFE per second, or zero if it is not known."""
        if self.budget is not None:
            return
        deviation = np.where(np.isfinite(deviation), deviation, 0.0)
        paths = min(self.excess(np.maximum(np.abs(value), deviation), 2 * deviation).max(), 1e100) ** 2
        # Coupling and coarser steps may save this much, and hardly more.
        least = cost * paths ** (1 / (1 + TUNING.coupling_exponent)) / 4
        days = least / speed / 86_400 if speed else 0.0
        if least > TUNING.hopeless_nfe or days > TUNING.hopeless_days:
            wait = f", or {days:,.0f} days at this speed" if speed else ""
            raise ValueError(
                f"`tolerance` is out of reach: it needs {least:.0e} NFE or more{wait}. Twice the tolerance "
                "costs about a quarter as much. With a `budget`, the run goes on and returns the best that it can."
            )
