"""An estimate with its error bar."""

import torch
from scipy import stats
from torch import Tensor

from ..basics.checks import fraction

MIN_GROUPS = 4


class Estimate:
    """A float64 tensor `value`, with an error bar from the spread between independent groups of samples.

    The error bar covers sampling error only, not the sampler's discretisation bias.
    """

    def __init__(self, value: Tensor, variance: Tensor, single_variance: Tensor, groups: float) -> None:
        self.value = value
        self._variance, self._single_variance, self._groups = variance, single_variance, groups

    @property
    def stderr(self) -> Tensor:
        """The standard error. Raises ValueError when there are too few groups to tell."""
        if not self.has_error_bar:
            raise ValueError(
                f"Too few independent groups for an error bar: the samples amount to {self._groups:.3g}, and "
                f"{MIN_GROUPS} are needed. Use a larger budget or `num_groups`, or merge several runs."
            )
        return self._variance.sqrt()

    def interval(self, level: float = 0.95) -> tuple[Tensor, Tensor]:
        """Student's t confidence interval, as (low, high)."""
        half = self.stderr * stats.t.ppf((1 + fraction("level", level)) / 2, self._groups - 1)
        return self.value - half, self.value + half

    @property
    def effective_size(self) -> Tensor:
        """How many independent samples would give the same standard error. NaN for a constant quantity."""
        return self._single_variance / self.stderr.square()

    @property
    def has_error_bar(self) -> bool:
        """Whether there are groups enough for `stderr`. Those of unequal weight count for less than their number."""
        return self._groups > MIN_GROUPS - 1 + 1e-9

    def __float__(self) -> float:
        return float(self.value)

    def __repr__(self) -> str:
        if not self.has_error_bar:
            return f"Estimate({_brief(self.value)}, too few independent groups for an error bar)"
        return f"Estimate({_brief(self.value)} ± {_brief(self.stderr)})"


def _brief(values: Tensor) -> str:
    return f"{float(values):.4g}" if values.ndim == 0 else str(values.to(torch.float32))


def stacked(parts: list[Estimate]) -> Estimate:
    columns = zip(*((part.value, part._variance, part._single_variance) for part in parts), strict=True)
    value, variance, single = map(torch.stack, columns)
    return Estimate(value, variance, single, min(part._groups for part in parts))
