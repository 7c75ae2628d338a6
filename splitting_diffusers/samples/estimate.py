"""An estimate with its error bar."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..basics.checks import fraction
from ..basics.devices import plain_cpu
from ..basics.printing import Printable, Printout
from .estimators import Summary
from .intervals import SETTINGS, Dependence, ErrorBar, are_enough

# An estimate with more values prints only their range.
_MOST_LISTED = 20


class Estimate(Printable):
    """A float64 tensor `value`, with an error bar from the spread between independent groups of samples.

    The error bar covers sampling error only, not the sampler's discretisation bias.

    Attributes:
        is_upper_bound: Whether the run had too few groups to show what its coupling gained. The error bar is then
            that of uncoupled noise, and the true error is usually smaller.
    """

    is_upper_bound = False
    _title = "Estimate"

    def __init__(self, value: Tensor, variance: Tensor, single_variance: Tensor, groups: float) -> None:
        self.value = value
        self._stderr = variance.sqrt()
        self._deviation = single_variance.sqrt()
        self._groups = groups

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
        return bool(are_enough(torch.tensor(self._groups, dtype=torch.float64, device="cpu")))

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        """With a spec such as ".3f", the value and its standard error, both in that format."""
        if not spec:
            return repr(self)
        shown = [self.value, self._shown_error()] if self.has_error_bar else [self.value]
        return " ± ".join(_text(numbers, spec) for numbers in shown)

    def _printout(self) -> Printout:
        """One number takes a line, a few take a row each, and of many only the range is shown."""
        error = self._shown_error() if self.has_error_bar else None
        remark = ", the error bar is an upper bound" if self.is_upper_bound else ""
        if error is None:
            remark = ", too few independent groups for an error bar"
        if self.value.ndim == 0:
            value = _text(self.value, ".6g" if error is None else _fitting(self.value, error))
            return Printout(f"{self._title}({value}{'' if error is None else f' ± {error:.2g}'}{remark})")
        title = f"{self._title}(shape {tuple(self.value.shape)}{remark})"
        if self.value.numel() > _MOST_LISTED:
            rows = [["value", *_range(self.value, ".6g" if error is None else _fitting(self.value, error))]]
            rows += [] if error is None else [["error", *_range(error, ".2g")]]
            return Printout(title, rows, ["", "lowest", "median", "highest"])
        if error is None:
            rows = [[str(list(index)), f"{self.value[index]:.6g}"] for index in np.ndindex(self.value.shape)]
            return Printout(title, rows, ["index", "value"])
        low, high = self.interval()
        rows = [_row(index, self.value, error, low, high) for index in np.ndindex(self.value.shape)]
        return Printout(title, rows, ["index", "value", "error", "95% from", "to"])

    def _shown_error(self) -> Tensor:
        return self._stderr

    def _bounds(self, level: float) -> tuple[Tensor, Tensor]:
        degrees = torch.tensor(self._groups - 1, dtype=torch.float64)
        down, up = ErrorBar(self._stderr, degrees, torch.zeros_like(self._stderr)).reach(level)
        return self.value - down, self.value + up

    def _require_error_bar(self) -> None:
        if not self.has_error_bar:
            raise ValueError(
                f"Too few independent groups for an error bar: the samples amount to {self._groups:.3g}, and "
                f"{SETTINGS.replicates} are needed. Use a larger budget or `num_groups`, or merge several runs."
            )


class SampleEstimate(Estimate):
    """A statistic of weighted samples, with a `Dependence` for each set of conditions."""

    def __init__(self, summary: Summary, dependences: Sequence[Dependence]) -> None:
        self.value, self._stderr, self._deviation, self._own_bounds = summary
        self._groups = min(float(each.replicates.count.min()) for each in dependences)
        self._has_error_bar = all(each.has_error_bar.all() for each in dependences)
        self.is_upper_bound = self._has_error_bar and any(bool(each.is_bound.any()) for each in dependences)

    @property
    def has_error_bar(self) -> bool:
        return self._has_error_bar

    def _shown_error(self) -> Tensor:
        """Samples that show no scatter must not print as if they were exact."""
        if self._stderr.all():
            return self._stderr
        low, high = self.interval()
        return self._stderr.masked_fill((self._stderr == 0) & (high - low).isinf(), math.inf)

    def _bounds(self, level: float) -> tuple[Tensor, Tensor]:
        return self._own_bounds(level)


def _fitting(value: Tensor, stderr: Tensor) -> str:
    """A format that shows every value down to the second digit of its error."""
    value, stderr = torch.broadcast_tensors(value.cpu(), stderr.cpu())
    told = (stderr > 0) & stderr.isfinite() & value.isfinite() & (value != 0)
    if not told.any():
        return ".6g" if stderr.any() else ".15g"
    digits = value[told].abs().log10().floor() - stderr[told].log10().floor() + 2
    return f".{int(digits.max().clamp(2, 17))}g"


def _row(index: tuple[int, ...], *columns: Tensor) -> list[str]:
    """A value, its error and the ends of its interval, all down to the second digit of the error."""
    value, error, low, high = (column[index] for column in columns)
    unit = error if 0 < error < math.inf else (high - low) / 4
    if 1e-5 <= unit < 1e5 and value.abs() < 1e9:
        spec = error_spec = f".{max(0, 1 - math.floor(unit.log10()))}f"
    else:
        spec, error_spec = _fitting(value, unit), ".2g"
    return [str(list(index)), _text(value, spec), f"± {_text(error, error_spec)}", _text(low, spec), _text(high, spec)]


def _range(numbers: Tensor, spec: str) -> list[str]:
    return [_text(each, spec) for each in (numbers.min(), numbers.median(), numbers.max())]


def _text(numbers: Tensor, spec: str) -> str:
    if numbers.ndim == 0:
        return format(float(numbers), spec)
    array = numbers.numpy(force=True)
    return np.array2string(array, separator=", ", threshold=64, formatter={"all": lambda x: format(x, spec)})
