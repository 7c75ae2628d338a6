"""From the last assessment to the `Answer`, with its comparison to plain sampling and its warnings."""

from dataclasses import replace

import numpy as np

from ..basics.checks import warn
from .answer import Answer, StepCounts
from .assessment import Assessment, Errors, assess
from .evidence import Evidence, main_reading
from .goal import Goal
from .ladder import Level
from .pooling import Pool


def conclude(evidence: Evidence, goal: Goal) -> Answer:
    last = assess(evidence, goal) if evidence.batches else None
    if last is None or last.value is None or last.errors is None:
        raise FloatingPointError("The budget went to step counts that gave NaN or infinity. Give a larger `budget`.")
    pool, value, errors, ladder = last.pool, last.value, last.errors, evidence.ladder
    square = pool.pooled(squares := errors.stderr**2 + errors.bias**2)
    biases, costs = _bias_squares(last), np.array([ladder.cost((sampler,)) for sampler in pool.own])
    with np.errstate(divide="ignore", invalid="ignore"):
        plain = costs * np.ceil(np.where(biases < square, pool.spread / (square - biases), np.inf)).clip(min=1)
    best, unit = len(plain) - 1 - int(plain[::-1].argmin()), pool.importance.sum()
    by_steps = StepCounts(
        [sampler.steps for sampler in pool.own],
        np.sqrt(biases / unit).tolist(),
        np.sqrt(pool.spread * costs / evidence.spent / unit).tolist(),
        float(np.sqrt(square / unit)),
    )
    if ladder.target is None and pool.target is not None:
        errors = errors._replace(bias=np.full_like(value, np.inf))
    if trouble := _trouble(last, goal):
        warn(trouble)
    table = _table(last, int(squares.argmax()))
    lines = [_headline(pool, errors), *table, _comparison(pool, plain, best), *filter(None, [trouble])]
    return Answer(
        value,
        errors,
        np.sqrt(main_reading(pool.used).spread),
        evidence.shape,
        nfe=evidence.spent,
        steps=pool.own[best].steps,
        plain_nfe=float(plain[best]),
        by_steps=by_steps,
        explanation="\n".join(lines),
    )


def _bias_squares(last: Assessment) -> np.ndarray:
    """For the user's sampler at each count: the square of its measured bias, and of the doubt about that."""
    if not (pool := last.pool).evidence.steps_up():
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
    pool, ladder, pairs = last.pool, last.pool.evidence.ladder, last.pool.evidence.steps_up()
    notes = []
    if ladder.target is None and not pairs:
        notes.append("The budget is too small to measure the bias of the steps, so the interval is infinite.")
    if pool.is_stalled:
        moved = np.abs(pool.seen[pairs[-1]].mean).max()
        outcome = f"The value is for {pool.target}, and its bias is unknown" if ladder.target is None else None
        notes.append(
            f"The bias does not fall with the steps: from {pairs[-1][1].steps:,} to {pairs[-1][0]} the value still "
            f"moves by {moved:.2g}. {outcome or 'Nothing was extrapolated'}."
        )
    if goal.tolerance is not None and (excess := last.excess(goal).max()) > 1:
        notes.append(f"The budget ran out with the interval {excess:.3g} times as wide as the tolerance allows.")
    return " ".join(notes) or None


def _headline(pool: Pool, errors: Errors) -> str:
    target = pool.evidence.ladder.target
    worst = " in the worst coordinate" * (len(errors.bias) > 1)
    return (
        f"For {'continuous time' if target is None else f'the sampler at {target}'}, "
        f"within {errors.half_width().max():.2g} at 95%{worst}: sampling error {errors.stderr.max():.2g}, "
        f"bias {errors.bias.max():.2g}."
    )


def _table(last: Assessment, worst: int) -> list[str]:
    """The means are those of the coordinate `worst`."""
    pool, weights = last.pool, last.design.weights(last.design.precision)
    rows = [("Level", "Weight", "NFE", f"Mean{pool.evidence.place_of(worst)}")]
    listed = zip(pool.levels, weights, pool.costs, strict=True)
    spent = 0
    for level, weight, cost in sorted(listed, key=lambda each: (len(each[0]), each[0])):
        if (reading := pool.used.get(level)) is not None:
            spent += (nfe := round(reading.paths * cost))
            mean = f"{reading.mean[worst]:.3g} ± {np.sqrt(reading.variance[worst]):.2g}"
            rows.append((_name(level), f"{weight:.2f}", f"{nfe:,}", mean))
    rows += [("Choosing the levels", "", f"{pool.evidence.spent - spent:,}", "")] * (spent < pool.evidence.spent)
    rows.append(("In all", "", f"{pool.evidence.spent:,}", ""))
    first, *others = (max(len(row[column]) for row in rows) for column in range(4))
    return ["  ".join(["", row[0].ljust(first), *map(str.rjust, row[1:], others)]).rstrip() for row in rows]


def _name(level: Level) -> str:
    if len(level) == 2 and level[0].quick == level[1].quick:
        return f"{level[0].steps:,} less {level[1]}"
    return " less ".join(map(str, level))


def _comparison(pool: Pool, plain: np.ndarray, best: int) -> str:
    if not np.isfinite(plain[best]):
        return f"Plain sampling would not be this accurate with up to {pool.own[-1]}."
    text = f"Plain sampling would be this accurate for about {_round(plain[best])} NFE at {pool.own[best]}"
    if len(pool.own) == 1:
        return text + "."
    own = pool.evidence.ladder.own
    if own != pool.own[best] and own in pool.own and np.isfinite(cost := plain[pool.own.index(own)]):
        return f"{text}, its best count, or for {_round(cost)} at {own}."
    return text + ", its best count."


def _round(nfe: float) -> str:
    return f"{float(f'{nfe:.2g}'):,.0f}" if nfe < 1e12 else f"{nfe:.1e}"
