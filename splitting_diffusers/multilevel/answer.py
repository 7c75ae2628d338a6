"""The result of `estimate`, with its comparison to plain sampling and its account of what it rests on."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics.printing import Printout
from ..samples.estimate import Estimate
from .assessment import Assessment, Measurements
from .design import variances_of_paths
from .levels import Level
from .stopping import Goal
from .tuning import TUNING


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


class Finished(NamedTuple):
    """The `rows` of an assessment that belong to `conditions`, which need no more paths."""

    conditions: list[int]
    rows: list[int]
    assessment: Assessment


class Answer(Estimate):
    """A mean or a quantile with both of its errors. `interval` covers the two, and printing it shows how it was found.

    Attributes:
        value: A float64 tensor in the shape of one result of `fn`. Any conditions come first.
        stderr: The sampling error.
        bias: The estimated size of what the steps still leave out. Its sign is not known, or it would be corrected.
        nfe: What everything cost.
        steps: The step count at which an ordinary call would be this accurate most cheaply.
        plain_nfe: What that call would cost with independent paths.
        by_steps: The errors of such calls, which `plots.error_by_steps` draws.
        explanation: The levels that ran, what was extrapolated, and the comparison with plain sampling.
        check_nfe: What checking the process cost. It is not part of `nfe`.
    """

    check_nfe = 0
    _title = "Answer"

    def __init__(self, finished: Sequence[Finished], shape: tuple[int, ...], nfe: int, plain: "Plain") -> None:
        self._shape = shape
        self._order = np.argsort([condition for each in finished for condition in each.conditions])
        self._rows = [each.rows for each in finished]
        self._solutions = [each.assessment.solution for each in finished]
        self.value, self._stderr, bias, self._deviation = (
            self._joined([getattr(solution, name) for solution in self._solutions])
            for name in ("value", "stderr", "bias", "deviation")
        )
        unknown_bias = [
            np.full(each.assessment.solution.value.shape, each.assessment.has_unknown_bias) for each in finished
        ]
        self.bias = bias.masked_fill(self._joined(unknown_bias), np.inf)
        self._is_open = self.bias.isinf() | self._joined([each.assessment.scatter.is_unknown for each in finished])
        self.nfe = nfe
        self.steps, self.plain_nfe, self.by_steps, _ = plain
        self.explanation = ""

    @property
    def has_error_bar(self) -> bool:
        return True

    def _printout(self) -> Printout:
        return super()._printout()._replace(notes=self.explanation)

    def _shown_error(self) -> Tensor:
        return self._stderr.hypot(self.bias).masked_fill(self._is_open, np.inf)

    def _bounds(self, level: float) -> tuple[Tensor, Tensor]:
        lows, highs = zip(*(solution.bounds(level) for solution in self._solutions), strict=True)
        low = self._joined(lows).masked_fill(self._is_open, -np.inf)
        return low, self._joined(highs).masked_fill(self._is_open, np.inf)

    def _joined(self, parts: Sequence[np.ndarray]) -> Tensor:
        rows = np.concatenate([part[own] for part, own in zip(parts, self._rows, strict=True)])
        return torch.from_numpy(rows[self._order].reshape(self._shape).copy())


class Plain(NamedTuple):
    """The best step count for independent paths, their cost at the answer's error, and the same in words."""

    steps: int
    nfe: float
    by_steps: StepCounts
    text: str


def conclude(
    measured: Measurements, goal: Goal, finished: Sequence[Finished], shape: tuple[int, ...], troubles: list[str]
) -> tuple[Answer, str]:
    """The answer, and what the user must be warned of. `troubles` are those that are known already."""
    last = finished[-1].assessment
    plain = _plain(measured, last)
    answer = Answer(finished, shape, measured.spent + measured.hierarchy.checked.setup_nfe, plain)
    low, high = answer.interval()
    half_width = torch.maximum(answer.value - low, high - answer.value)
    trouble = " ".join([*troubles, *_troubles(measured, goal, finished)])
    is_open = half_width.isinf()
    unbounded = ""
    if is_open.any() and not is_open.all():
        half_width = half_width[~is_open]
        unbounded = f"In {int(is_open.sum()):,} other coordinates the samples show too little scatter for an interval."
    target = measured.hierarchy.target
    worst = " in the worst coordinate" if answer.value.numel() > 1 else ""
    headline = (
        f"For {'continuous time' if target is None else f'the sampler at {target}'}, "
        f"within {half_width.max():.2g} at 95%{worst}: sampling error {answer.stderr.max():.2g}, "
        f"bias {answer.bias.max():.2g}."
    )
    assumption = _assumption(measured, goal, last, plain.by_steps)
    lines = [headline, unbounded, *_table(measured, goal, last), assumption, plain.text]
    answer.explanation = "\n".join(filter(None, [*lines, *measured.hierarchy.notes, trouble]))
    return answer, trouble


def _plain(measured: Measurements, last: Assessment) -> Plain:
    """All errors are pooled over the coordinates. Those of a quantile are the errors of the CDF there."""
    combination, hierarchy = last.combination, measured.hierarchy
    main = combination.levels[combination.main]
    mean = combination.solution()
    error = combination.pooled(mean.stderr**2 + mean.bias**2)
    spread = combination.pooled(main.moments.deviation**2)
    samplers = combination.samplers
    biases = np.array([combination.squared_bias(sampler) for sampler in samplers])
    costs = np.array([hierarchy.cost((sampler,)) * hierarchy.checked.num_conditions for sampler in samplers])
    with np.errstate(divide="ignore", invalid="ignore"):
        needed = costs * np.ceil(np.where(biases < error, spread / (error - biases), np.inf)).clip(min=1)
    best = len(needed) - 1 - int(needed[::-1].argmin())
    unit = combination.pooled(np.ones_like(main.mean)) or 1.0
    by_steps = StepCounts(
        [sampler.steps for sampler in samplers],
        np.sqrt(biases / unit).tolist(),
        np.sqrt(spread * costs / measured.spent / unit).tolist(),
        float(np.sqrt(error / unit)),
    )
    text = f"Plain sampling would be this accurate for about {_round(needed[best])} NFE at {samplers[best]}"
    if not np.isfinite(needed[best]):
        text = f"Plain sampling would not be this accurate with up to {samplers[-1]}"
    elif len(samplers) > 1:
        text += ", its best count"
        at_own = needed[samplers.index(hierarchy.own)] if hierarchy.own in samplers else np.inf
        if hierarchy.own != samplers[best] and np.isfinite(at_own):
            text += f", or for {_round(at_own)} at {hierarchy.own}"
    return Plain(samplers[best].steps, float(needed[best]), by_steps, f"{text}.")


def _assumption(measured: Measurements, goal: Goal, last: Assessment, by_steps: StepCounts) -> str:
    hierarchy, combination = measured.hierarchy, last.combination
    if measured.is_focused and hierarchy.is_continuous:
        return f"With `focus`, the bias of those {hierarchy.own} against continuous time is not allowed for."
    if not combination.bias:
        return ""
    finest = measured.chain()[-1][0]
    cost = f"exact=True would cost about {_round(_exact_cost(measured, last))} NFE or more"
    if hierarchy.target is None:
        law = f"the law at {hierarchy.own} instead"
        # The bias of a quantile's levels is in units of the CDF.
        if goal.quantile is None and hierarchy.own.steps in by_steps.steps:
            law += f", whose bias is about {by_steps.bias[by_steps.steps.index(hierarchy.own.steps)]:.2g}"
        return f"The value is extrapolated beyond {finest}; {cost}, and give {law}."
    return f"The value is extrapolated from runs of up to {finest}, which assumes that the bias falls smoothly; {cost}."


def _exact_cost(measured: Measurements, last: Assessment) -> float:
    """(Σ √(V·C))² / ε² for the cheapest telescoping sum, and a smallest batch of each difference as its pilot."""
    combination, hierarchy = last.combination, measured.hierarchy
    mean = combination.solution()
    samplers = hierarchy.usable(hierarchy.own.steps)
    pairs: list[Level] = [(fine, coarse) for coarse, fine in pairwise(samplers)]
    variances = {level: variance for level, (variance, _) in variances_of_paths(combination, pairs).items()}
    terms = [np.sqrt(variances[pair] * hierarchy.cost(pair)) for pair in pairs]
    least = min(np.sqrt(variances[()] * hierarchy.cost((each,))) + sum(terms[k:]) for k, each in enumerate(samplers))
    paths_cost = least**2 / (combination.pooled(mean.stderr**2 + mean.bias**2) or np.inf)
    pilot = TUNING.least_paths * sum(map(hierarchy.cost, pairs or [(hierarchy.own,)]))
    return (paths_cost + pilot) * hierarchy.checked.num_conditions


def _troubles(measured: Measurements, goal: Goal, finished: Sequence[Finished]) -> list[str]:
    notes = []
    last = finished[-1].assessment
    if last.is_stalled:
        fine, coarse = pair = measured.chain()[-1]
        moved = np.abs(last.combination.levels[pair].mean).max()
        notes.append(
            f"The bias does not fall with the steps: from {coarse.steps:,} to {fine} the value still moves by "
            f"{moved:.2g}. The value is for {fine}, and its bias is unknown."
        )
    elif last.has_unknown_bias:
        notes.append("The budget is too small to measure the bias of the steps, so the interval is infinite.")
    unknown = sum(int(each.assessment.scatter.is_unknown[each.rows].sum()) for each in finished)
    unshown = sum(int((~each.assessment.scatter.is_shown[each.rows]).sum()) for each in finished)
    has_one = measured.hierarchy.checked.num_conditions * last.solution.value.shape[1] == 1
    if unknown and (goal.tolerance is not None or has_one):
        where = "" if has_one else f" in {unknown:,} coordinates"
        notes.append(
            f"All of {last.scatter.paths:,.0f} paths, or all but one, gave about the same value{where}. They do not "
            "show how far off a rare one may lie, so the interval is infinite. For an event, return booleans."
        )
    elif unshown and goal.tolerance is not None:
        notes.append("Only a few paths carry the variance, so the interval may be too short.")
    if (
        goal.tolerance is not None
        and (excess := goal.excess(last.solution.value, last.solution.half_width()).max()) > 1
    ):
        notes.append(f"The budget ran out with the interval {excess:.3g} times as wide as the tolerance allows.")
    return notes


def _table(measured: Measurements, goal: Goal, last: Assessment) -> list[str]:
    """The means are those of the coordinate with the largest error."""
    combination = last.combination
    errors = last.solution.half_width()
    worst = np.unravel_index(errors.argmax(), errors.shape)
    title = "Mean" if goal.quantile is None else "CDF"
    rows = [("Level", "Weight", "NFE", title if errors.size == 1 else f"{title} in the worst coordinate")]
    spent = 0
    listed = zip(combination.levels.items(), combination.weights, strict=True)
    for (level, own), weight in sorted(listed, key=lambda each: (len(each[0][0]), each[0][0])):
        nfe = sum(each.nfe for each in measured.results[level])
        spent += nfe
        if not nfe and abs(weight) < 0.005:
            continue
        mean = f"{own.mean[worst]:.3g} ± {np.sqrt(own.variance[worst]):.2g}"
        rows.append((_name(level), f"{weight:z.2f}", f"{nfe:,}" if nfe else "shared", mean))
    if spent < measured.spent:
        rows.append(("Given up", "", f"{measured.spent - spent:,}", ""))
    if setup := measured.hierarchy.checked.setup_nfe:
        rows.append(("Preparation", "", f"{setup:,}", ""))
    rows.append(("In all", "", f"{measured.spent + setup:,}", ""))
    first, *others = (max(len(row[column]) for row in rows) for column in range(4))
    return ["  ".join(["", row[0].ljust(first), *map(str.rjust, row[1:], others)]).rstrip() for row in rows]


def _name(level: Level) -> str:
    if len(level) == 2 and level[0].second_order == level[1].second_order:
        return f"{level[0].steps:,} less {level[1]}"
    return " less ".join(map(str, level))


def _round(nfe: float) -> str:
    return f"{float(f'{nfe:.2g}'):,.0f}" if nfe < 1e12 else f"{nfe:.1e}"
