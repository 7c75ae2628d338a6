"""An estimate with its error bar."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..basics.checks import fraction
from ..basics.devices import plain_cpu
from ..particles.plan import MIN_GROUPS

# Maps a confidence level to (low, high).
Bounds = Callable[[float], tuple[Tensor, Tensor]]


class Estimate:
    """A float64 tensor `value`, with an error bar from the spread between independent groups of samples.

    The error bar covers sampling error only, not the sampler's discretisation bias.
    """

    def __init__(self, value: Tensor, variance: Tensor, single_variance: Tensor, groups: float) -> None:
        self.value = value
        self._stderr, self._deviation, self._groups = variance.sqrt(), single_variance.sqrt(), groups

    @property
    def stderr(self) -> Tensor:
        """The standard error, infinite where the samples do not reach far enough to tell.

        Raises ValueError when there are too few groups.
        """
        self._require_error_bar()
        return self._stderr.clone()

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """A confidence interval, as (low, high). It need not be symmetric, and an end may be infinite."""
        self._require_error_bar()
        with plain_cpu():
            return self._bounds(fraction("level", level))

    @property
    def effective_size(self) -> Tensor:
        """How many independent samples would give the same standard error. NaN for a constant quantity."""
        return torch.where(self._deviation > 0, (self._deviation / self.stderr).square(), math.nan)

    @property
    def has_error_bar(self) -> bool:
        """Whether there are groups enough for `stderr`. Those of unequal weight count for less than their number."""
        return self._groups > MIN_GROUPS - 1 + 1e-9

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        """With a spec such as ".3f", the value and its standard error, both in that format."""
        if not spec:
            return repr(self)
        shown = [self.value, self._stderr] if self.has_error_bar else [self.value]
        return " ± ".join(_text(numbers, spec) for numbers in shown)

    def __repr__(self) -> str:
        if not self.has_error_bar:
            return f"Estimate({_text(self.value, '.6g')}, too few independent groups for an error bar)"
        return f"Estimate({_text(self.value, _fitting(self.value, self._stderr))} ± {_text(self._stderr, '.2g')})"

    def _bounds(self, level: float) -> tuple[Tensor, Tensor]:
        half = self._stderr * stats.t.isf((1 - level) / 2, self._groups - 1)
        return self.value - half, self.value + half

    def _require_error_bar(self) -> None:
        if not self.has_error_bar:
            raise ValueError(
                f"Too few independent groups for an error bar: the samples amount to {self._groups:.3g}, and "
                f"{MIN_GROUPS} are needed. Use a larger budget or `num_groups`, or merge several runs."
            )


class BoundedEstimate(Estimate):
    """An estimate whose intervals come from `bounds`, or that has no error bar if that is None.

    It takes the standard error and one sample's standard deviation, whose squares could overflow.
    """

    def __init__(self, value: Tensor, stderr: Tensor, deviation: Tensor, groups: float, bounds: Bounds | None) -> None:
        self.value = value
        self._stderr, self._deviation, self._groups, self._own_bounds = stderr, deviation, groups, bounds

    @property
    def has_error_bar(self) -> bool:
        return self._own_bounds is not None

    def _bounds(self, level: float) -> tuple[Tensor, Tensor]:
        assert self._own_bounds is not None
        return self._own_bounds(level)


def _fitting(value: Tensor, stderr: Tensor) -> str:
    """A format that shows every value down to the second digit of its error."""
    value, stderr = torch.broadcast_tensors(value.cpu(), stderr.cpu())
    told = (stderr > 0) & stderr.isfinite() & value.isfinite() & (value != 0)
    if not told.any():
        return ".6g" if stderr.any() else ".15g"
    digits = value[told].abs().log10().floor() - stderr[told].log10().floor() + 2
    return f".{int(digits.max().clamp(2, 17))}g"


def _text(numbers: Tensor, spec: str) -> str:
    if numbers.ndim == 0:
        return format(float(numbers), spec)
    array = numbers.numpy(force=True)
    return np.array2string(array, separator=", ", threshold=64, formatter={"all": lambda x: format(x, spec)})
