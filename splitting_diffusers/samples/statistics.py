"""The statistics that one set of weighted samples and the sets of many conditions both offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..basics.arrays import all_finite, doubles, real
from ..basics.checks import fraction, real_number
from ..basics.devices import plain_cpu
from ..basics.features import Features
from . import estimators
from .estimate import Estimate, SampleEstimate
from .estimators import Summary, combined
from .intervals import Dependence

# A block of coordinates fits the cache, but takes whole cache lines of each sample unless memory forbids.
_VALUES_AT_ONCE, _FEWEST_COORDINATES, _MOST_VALUES = 2**18, 16, 2**22

# Maps values (conditions, n, k) to a summary of shape (conditions, ..., k).
Statistic = Callable[[Dependence, Tensor], Summary]


class Rows(NamedTuple):
    """The samples of one condition. See `Dependence`."""

    values: Tensor
    weights: Tensor
    replicates: Tensor
    roots: Tensor
    roots_stand_in: bool


class Statistics(ABC):
    """Each statistic takes an optional `fn`, which maps a batch of values to a tensor with one row for each.

    The statistic is then taken of each coordinate of that row.
    """

    @abstractmethod
    def _rows(self, fn: Features | None, name: str) -> tuple[list[Rows], tuple[int, ...]]:
        """The samples of `fn` for each condition, and the leading shape that the conditions take in a result."""

    def mean(self, fn: Features | None = None) -> Estimate:
        """The weighted mean. Its interval is open-ended if all samples are equal; for an event, use `probability`."""
        return self._estimate(estimators.mean, fn, _finite)

    def variance(self, fn: Features | None = None) -> Estimate:
        """The variance of one sample."""
        return self._estimate(estimators.variance, fn, _finite)

    def probability(self, event: Features | None = None) -> Estimate:
        """The probability of `event`, which returns booleans. Without it, the values must be booleans."""
        return self._estimate(estimators.probability, event, _boolean, name="event")

    def cdf(self, x: Any, fn: Features | None = None) -> Estimate:
        """P(X ≤ x) for each coordinate. Several thresholds `x` give the result's leading dimensions."""
        thresholds, shape = _points("x", x, real_number)
        return self._estimate(partial(estimators.cdf, thresholds), fn, _ordered, shape)

    def quantile(self, level: Any, fn: Features | None = None) -> Estimate:
        """The least value at which the CDF reaches `level`. Several levels give the leading dimensions."""
        levels, shape = _points("level", level, fraction)
        return self._estimate(partial(estimators.quantile, levels), fn, _ordered, shape)

    def expected_shortfall(self, level: Any, fn: Features | None = None) -> Estimate:
        """The mean of the tail beyond the `level` quantile: the upper tail from 0.5 on, else the lower."""
        levels, shape = _points("level", level, fraction)
        return self._estimate(partial(estimators.expected_shortfall, levels), fn, _finite, shape)

    def _estimate(
        self,
        statistic: Statistic,
        fn: Features | None,
        check: Callable[[Tensor, str], None],
        points: Sequence[int] = (),
        name: str = "fn",
    ) -> Estimate:
        conditions, leading = self._rows(fn, name)
        return _estimate(
            conditions, statistic, partial(_checked, check, None if fn is None else name), (*leading, *points)
        )


@plain_cpu()
def _estimate(
    conditions: list[Rows], statistic: Statistic, check: Callable[[Tensor], Tensor], leading: Sequence[int]
) -> Estimate:
    conditions = [_with_weight(rows) for rows in conditions]
    # Conditions that are alike in size and kind are worked out together.
    alike: dict[tuple[Any, ...], list[int]] = {}
    for number, rows in enumerate(conditions):
        kind = (len(rows.weights), rows.values.dtype, rows.roots_stand_in, torch.equal(rows.roots, rows.replicates))
        alike.setdefault(kind, []).append(number)
    parts, dependences = [], []
    for numbers in alike.values():
        values, weights, replicates, roots = (_stack([conditions[i][field] for i in numbers]) for field in range(4))
        values = check(values.reshape(*weights.shape, -1))
        dependence = Dependence(weights, replicates, roots, conditions[numbers[0]].roots_stand_in)
        size = min(max(_VALUES_AT_ONCE, _FEWEST_COORDINATES * weights.numel()), _MOST_VALUES)
        blocks = values.split(max(1, size // weights.numel()), dim=2)
        parts.append(combined([statistic(dependence, block) for block in blocks], partial(torch.cat, dim=-1)))
        dependences.append(dependence)
    order = torch.tensor([number for numbers in alike.values() for number in numbers]).argsort()
    whole = combined(parts, partial(_arranged, order, (*leading, *conditions[0].values.shape[1:])))
    return SampleEstimate(whole, dependences)


def _checked(check: Callable[[Tensor, str], None], function: str | None, values: Tensor) -> Tensor:
    values = real(function or "values", values)
    check(values, f"`{function}` returned" if function else "The samples hold")
    return values


def _with_weight(rows: Rows) -> Rows:
    if rows.weights.all():
        return rows
    kept = rows.weights > 0
    return Rows(rows.values[kept], rows.weights[kept], rows.replicates[kept], rows.roots[kept], rows.roots_stand_in)


def _stack(tensors: list[Any]) -> Tensor:
    return tensors[0][None] if len(tensors) == 1 else torch.stack(tensors)


def _arranged(order: Tensor, shape: Sequence[int], parts: Sequence[Tensor]) -> Tensor:
    return torch.cat(list(parts))[order].reshape(shape)


def _points(name: str, points: Any, check: Callable[[str, Any], float]) -> tuple[list[float], Sequence[int]]:
    grid = doubles(name, points)
    if not grid.numel():
        raise ValueError("Give at least one threshold or level.")
    return [check(name, point) for point in grid.flatten().tolist()], tuple(grid.shape)


def _ordered(values: Tensor, source: str) -> None:
    if values.isnan().any():
        raise FloatingPointError(f"{source} NaN for {_how_many(values.isnan())}.")


def _finite(values: Tensor, source: str) -> None:
    if not all_finite(values):
        _ordered(values, source)
        raise FloatingPointError(
            f"{source} infinity for {_how_many(values.isinf())}. Only `cdf` and `quantile` take it."
        )


def _boolean(values: Tensor, source: str) -> None:
    if not ((values == 0) | (values == 1)).all():
        raise ValueError("`event` must return booleans; use `mean` for other values.")


def _how_many(marked: Tensor) -> str:
    return f"{int(marked.any(2).sum()):,} of {marked[..., 0].numel():,} samples"
