"""The statistics that one set of weighted samples and the sets of many conditions both offer."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..basics.arrays import doubles, real
from ..basics.checks import fraction, real_number
from ..basics.devices import plain_cpu
from ..basics.features import Features
from . import moments, proportions, quantiles
from .dependence import Dependence
from .estimate import BoundedEstimate, Estimate
from .summary import Summary, combined

_VALUES_AT_ONCE = 2**22

# Maps values (conditions, n, k) to a summary of shape (conditions, ..., k).
Statistic = Callable[[Dependence, Tensor], Summary]


class Rows(NamedTuple):
    """The samples of one condition. See `Dependence`."""

    values: Tensor
    weights: Tensor
    groups: Tensor
    roots: Tensor
    coupled: bool


class Statistics(ABC):
    """Each statistic takes an optional `fn`, which maps a batch of values to a tensor with one row for each.

    The statistic is then taken of each coordinate of that row.
    """

    @abstractmethod
    def _rows(self, fn: Features | None, name: str) -> tuple[list[Rows], tuple[int, ...]]:
        """The samples of `fn` for each condition, and the leading shape that the conditions take in a result."""

    def mean(self, fn: Features | None = None) -> Estimate:
        return self._estimate(moments.mean, fn, _finite)

    def variance(self, fn: Features | None = None) -> Estimate:
        return self._estimate(moments.variance, fn, _finite)

    def probability(self, event: Features | None = None) -> Estimate:
        """The probability of `event`, which returns booleans. Without it, the values must be booleans."""
        return self._estimate(proportions.probability, event, _boolean, name="event")

    def cdf(self, x: Any, fn: Features | None = None) -> Estimate:
        """P(X ≤ x) for each coordinate. Several thresholds `x` give the result's leading dimensions."""
        thresholds, shape = _points("x", x, real_number)
        return self._estimate(partial(proportions.cdf, thresholds), fn, _ordered, shape)

    def quantile(self, level: Any, fn: Features | None = None) -> Estimate:
        """The least value at which the CDF reaches `level`. Several levels give the leading dimensions."""
        levels, shape = _points("level", level, fraction)
        return self._estimate(partial(quantiles.quantile, levels), fn, _ordered, shape)

    def expected_shortfall(self, level: Any, fn: Features | None = None) -> Estimate:
        """The mean of the tail beyond the `level` quantile: the upper tail from 0.5 on, else the lower."""
        levels, shape = _points("level", level, fraction)
        return self._estimate(partial(quantiles.expected_shortfall, levels), fn, _finite, shape)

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
    # Conditions with equally many samples are worked out together.
    alike: dict[tuple[int, bool, bool], list[int]] = {}
    for number, rows in enumerate(conditions):
        alike.setdefault((len(rows.weights), rows.coupled, torch.equal(rows.roots, rows.groups)), []).append(number)
    parts, groups, has_error_bar = [], float("inf"), True
    for (count, coupled, _), numbers in alike.items():
        values, weights, labels, roots = (_stack([conditions[i][field] for i in numbers]) for field in range(4))
        values = check(values.reshape(len(numbers), count, -1))
        dependence = Dependence(weights, labels, roots, coupled)
        blocks = values.split(max(1, _VALUES_AT_ONCE // weights.numel()), dim=2)
        parts.append(combined([statistic(dependence, block) for block in blocks], partial(torch.cat, dim=-1)))
        groups = min(groups, float(dependence.groups.min()))
        has_error_bar &= bool(dependence.has_error_bar.all())
    order = torch.tensor([number for numbers in alike.values() for number in numbers]).argsort()
    whole = combined(parts, partial(_arranged, order, (*leading, *conditions[0].values.shape[1:])))
    return BoundedEstimate(whole.value, whole.stderr, whole.deviation, groups, whole.bounds if has_error_bar else None)


def _checked(check: Callable[[Tensor, str], None], function: str | None, values: Tensor) -> Tensor:
    values = real(function or "values", values)
    check(values, f"`{function}` returned" if function else "The samples hold")
    return values


def _with_weight(rows: Rows) -> Rows:
    if rows.weights.all():
        return rows
    kept = rows.weights > 0
    return Rows(rows.values[kept], rows.weights[kept], rows.groups[kept], rows.roots[kept], rows.coupled)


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
    if not values.isfinite().all():
        _ordered(values, source)
        raise FloatingPointError(
            f"{source} infinity for {_how_many(values.isinf())}. Only `cdf` and `quantile` take it."
        )


def _boolean(values: Tensor, source: str) -> None:
    if not ((values == 0) | (values == 1)).all():
        raise ValueError("`event` must return booleans; use `mean` for other values.")


def _how_many(marked: Tensor) -> str:
    return f"{int(marked.any(2).sum()):,} of {marked[..., 0].numel():,} samples"
