"""The result of `estimate`, with its comparison to plain sampling and its warnings."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics.checks import warn
from ..samples.estimate import Estimate
from .goal import Goal
from .levels import Level, Measurements, main_reading
from .weights import Assessment, Errors, PooledLevels, assess


class StepCounts(NamedTuple):
    """What plain independent paths would give at each step count, as root mean squares over the coordinates.

    Attributes:
        stderr: For the NFE that the answer cost.
        own_error: The answer's, with its bias.
    """

    steps: list[int]
    bias: list[float]
    stderr: list[float]
    own_error: float


class Answer(Estimate):
    """A mean with both of its errors. `interval` covers the two, and printing it shows how it was found.

    Attributes:
        value: A float64 tensor in the shape of one result of `fn`. Any conditions come first.
        stderr: The sampling error.
        bias: The estimated size of what the steps still leave out. Its sign is not known, or it would be corrected.
        nfe: What everything cost.
        steps: The step count at which an ordinary call would be this accurate most cheaply.
        plain_nfe: What that call would cost with independent paths.
        by_steps: The errors of such calls, which `plots.error_by_steps` draws.
        explanation: The levels that ran, and the comparison with plain sampling.
        check_nfe: What checking the process cost. It is not part of `nfe`.
    """

    check_nfe = 0

    def __init__(
        self,
        value: np.ndarray,
        errors: Errors,
        deviation: np.ndarray,
        shape: tuple[int, ...],
        *,
        nfe: int,
        steps: int,
        plain_nfe: float,
        by_steps: StepCounts,
        explanation: str,
    ) -> None:
        self._errors, self._shape = errors, shape
        self.value, self.bias = self._shaped(value), self._shaped(errors.bias)
        self._stderr = self._shaped(errors.stderr)
        self._deviation = self._shaped(deviation)
        self.nfe = nfe
        self.steps = steps
        self.plain_nfe = plain_nfe
        self.by_steps, self.explanation = by_steps, explanation

    @property
    def has_error_bar(self) -> bool:
        return True

    def __repr__(self) -> str:
        return f"Answer{super().__repr__().removeprefix('Estimate')}\n{self.explanation}"

    def _bounds(self, level: float) -> tuple[Tensor, Tensor]:
        half = self._shaped(self._errors.half_width(level))
        return self.value - half, self.value + half

    def _shaped(self, numbers: np.ndarray) -> Tensor:
        return torch.from_numpy(numbers.reshape(self._shape).copy())


def conclude(measured: Measurements, goal: Goal) -> Answer:
    """The answer that the measurements give. It warns if that falls short of the goal."""
    last = assess(measured, goal) if measured.batches else None
    if last is None or last.value is None or last.errors is None:
        raise FloatingPointError("The budget went to step counts that gave NaN or infinity. Give a larger `budget`.")
    pool, hierarchy = last.pool, measured.hierarchy
    value, errors = last.value, last.errors
    square = pool.pooled(squares := errors.stderr**2 + errors.bias**2)
    biases = _bias_squares(last)
    costs = np.array([hierarchy.cost((sampler,)) for sampler in pool.own])
    with np.errstate(divide="ignore", invalid="ignore"):
        plain = costs * np.ceil(np.where(biases < square, pool.spread / (square - biases), np.inf)).clip(min=1)
    best, unit = len(plain) - 1 - int(plain[::-1].argmin()), pool.importance.sum()
    by_steps = StepCounts(
        [sampler.steps for sampler in pool.own],
        np.sqrt(biases / unit).tolist(),
        np.sqrt(pool.spread * costs / measured.spent / unit).tolist(),
        float(np.sqrt(square / unit)),
    )
    if hierarchy.target is None and pool.target is not None:
        errors = errors._replace(bias=np.full_like(value, np.inf))
    if trouble := _trouble(last, goal):
        warn(trouble)
    table = _table(last, int(squares.argmax()))
    lines = [_headline(pool, errors), *table, _comparison(pool, plain, best), *filter(None, [trouble])]
    return Answer(
        value,
        errors,
        np.sqrt(main_reading(pool.used).spread),
        measured.shape,
        nfe=measured.spent,
        steps=pool.own[best].steps,
        plain_nfe=float(plain[best]),
        by_steps=by_steps,
        explanation="\n".join(lines),
    )


def _bias_squares(last: Assessment) -> np.ndarray:
    """For the user's sampler at each count: the square of its measured bias, and of the doubt about that."""
    if not (pool := last.pool).measured.steps_up():
        return np.zeros(1)
    means = np.stack([reading.mean for reading in pool.seen.values()])
    precision = np.array([1 / pool.variance(reading) for reading in pool.seen.values()])
    known = replace(last.design, rows=pool.rows(list(pool.seen)), bias=pool.bias, chain=None)
    squares = []
    for row in pool.rows([(sampler,) for sampler in pool.own]):
        design = replace(known, target=row - pool.target_row)
        weights = design.weights(precision, total=0.0)
        squares.append(pool.pooled((weights @ means) ** 2) + weights**2 @ (1 / precision) + design.bias_square(weights))
    return np.array(squares)


def _trouble(last: Assessment, goal: Goal) -> str | None:
    pool = last.pool
    hierarchy = last.pool.measured.hierarchy
    pairs = last.pool.measured.steps_up()
    notes = []
    if hierarchy.target is None and not pairs:
        notes.append("The budget is too small to measure the bias of the steps, so the interval is infinite.")
    if pool.is_stalled:
        moved = np.abs(pool.seen[pairs[-1]].mean).max()
        outcome = f"The value is for {pool.target}, and its bias is unknown" if hierarchy.target is None else None
        notes.append(
            f"The bias does not fall with the steps: from {pairs[-1][1].steps:,} to {pairs[-1][0]} the value still "
            f"moves by {moved:.2g}. {outcome or 'Nothing was extrapolated'}."
        )
    if goal.tolerance is not None and (excess := last.excess(goal).max()) > 1:
        notes.append(f"The budget ran out with the interval {excess:.3g} times as wide as the tolerance allows.")
    return " ".join(notes) or None


def _headline(pool: PooledLevels, errors: Errors) -> str:
    target = pool.measured.hierarchy.target
    worst = " in the worst coordinate" if len(errors.bias) > 1 else ""
    return (
        f"For {'continuous time' if target is None else f'the sampler at {target}'}, "
        f"within {errors.half_width().max():.2g} at 95%{worst}: sampling error {errors.stderr.max():.2g}, "
        f"bias {errors.bias.max():.2g}."
    )


def _table(last: Assessment, worst: int) -> list[str]:
    """The means are those of the coordinate `worst`."""
    pool, weights = last.pool, last.design.weights(last.design.precision)
    rows = [("Level", "Weight", "NFE", f"Mean{pool.measured.place_of(worst)}")]
    listed = zip(pool.levels, weights, pool.costs, strict=True)
    spent = 0
    for level, weight, cost in sorted(listed, key=lambda each: (len(each[0]), each[0])):
        if (reading := pool.used.get(level)) is not None:
            spent += (nfe := round(reading.paths * cost))
            mean = f"{reading.mean[worst]:.3g} ± {np.sqrt(reading.variance[worst]):.2g}"
            rows.append((_name(level), f"{weight:.2f}", f"{nfe:,}", mean))
    if spent < pool.measured.spent:
        rows.append(("Choosing the levels", "", f"{pool.measured.spent - spent:,}", ""))
    rows.append(("In all", "", f"{pool.measured.spent:,}", ""))
    first, *others = (max(len(row[column]) for row in rows) for column in range(4))
    return ["  ".join(["", row[0].ljust(first), *map(str.rjust, row[1:], others)]).rstrip() for row in rows]


def _name(level: Level) -> str:
    if len(level) == 2 and level[0].quick == level[1].quick:
        return f"{level[0].steps:,} less {level[1]}"
    return " less ".join(map(str, level))


def _comparison(pool: PooledLevels, plain: np.ndarray, best: int) -> str:
    if not np.isfinite(plain[best]):
        return f"Plain sampling would not be this accurate with up to {pool.own[-1]}."
    text = f"Plain sampling would be this accurate for about {_round(plain[best])} NFE at {pool.own[best]}"
    if len(pool.own) == 1:
        return text + "."
    own = pool.measured.hierarchy.own
    if own != pool.own[best] and own in pool.own and np.isfinite(cost := plain[pool.own.index(own)]):
        return f"{text}, its best count, or for {_round(cost)} at {own}."
    return text + ", its best count."


def _round(nfe: float) -> str:
    return f"{float(f'{nfe:.2g}'):,.0f}" if nfe < 1e12 else f"{nfe:.1e}"
