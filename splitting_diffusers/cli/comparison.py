"""`compare`: the gain over independent sampling, measured on the user's own model without knowing the truth.

Errors are squared errors of a mean, summed over its coordinates. Ours is the variance between runs. Independent
sampling needs no runs: its error is the variance of one sample, which the weighted samples estimate, divided by the
number of whole paths that the budget buys. With fewer steps it also has a bias, which `estimate` measures.

With Σ the covariance of one sample, p = (tr Σ)²/tr Σ² is the number of directions in which samples really vary. A
squared error then has about the spread of a χ² with p degrees of freedom (Satterthwaite). Intervals hold 90%.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from ..basics.checks import whole_number
from ..metrics import MMD
from ..multilevel.answer import Answer
from ..samples.weighted import WeightedSamples
from .arguments import ModelOptions, Report
from .loading import dry_run, is_first_process, load_pipeline

_TITLES = {"mmd": "MMD", "mean": "mean output"}


@dataclass(frozen=True)
class ComparisonSettings:
    """The sizes of a comparison.

    Attributes:
        default_paths: Without `--budget`, a run costs as much as this many whole paths.
        least_paths: The fewest paths in a run that can show a gain.
        bias_share: The bias of fewer steps is measured for this share of what the runs cost.
        kept_samples: At most this many samples of each run serve to estimate p.
    """

    default_paths: int = 32
    least_paths: int = 4
    bias_share: float = 0.5
    kept_samples: int = 16


COMPARISON = ComparisonSettings()


def run_compare(
    model: str, budget: int | None, runs: int, pilot_budget: int | None, allocation: str | None, options: ModelOptions
) -> Report | None:
    whole_number("runs", runs, least=2)
    pipe, keywords = load_pipeline(model, allocation or True, options)
    cost = dry_run(pipe, keywords).path_cost
    budget = budget or COMPARISON.default_paths * cost
    least = COMPARISON.least_paths * cost
    if budget < least:
        raise ValueError(f"--budget is too small to measure a gain. The smallest that works is {least}.")
    if pipe.allocation is None and pilot_budget is not None:
        pipe.fit(pilot_budget, objective="mmd", **keywords)
    pilot_nfe = 0 if pipe.allocation is None else pipe.allocation.settings.get("pilot_nfe", 0)
    call: dict[str, Any] = {"output_type": "pt", **keywords}
    first = pipe(budget=budget, **call).samples
    statistics = {"mmd": (MMD(first).features, RunErrors()), "mean": (None, RunErrors())}
    for run in range(runs):
        samples = pipe(budget=budget, **call).samples if run else first
        for features, errors in statistics.values():
            errors.add(samples if features is None else samples.map(features))
    if not is_first_process():
        return None
    paths = budget // cost
    for_bias = max(round(COMPARISON.bias_share * runs * budget), COMPARISON.default_paths * cost)
    gains = {}
    for name, (features, errors) in statistics.items():
        own = errors.against_independent(paths)
        with warnings.catch_warnings(action="ignore"):
            answer = pipe.estimate(features, budget=for_bias, distributed=False, **keywords)
        steps, factor = best_step_count(answer, budget)
        ratio = Bounded(*(factor * each for each in own))
        # A budget B beats independent sampling once (B − pilot) / ratio exceeds B.
        payback = math.ceil(pilot_nfe / (1 - own.value)) if own.value < 1 else None
        gains[name] = _gain(own) | {"payback_budget": payback, "best_plain": {"steps": steps, **_gain(ratio)}}
    charge = f"The pilot, {pilot_nfe:,} NFE, is not charged." if pilot_nfe else "Everything is charged."
    lines = [
        f"{runs} runs of {budget:,} NFE against independent sampling. {charge}",
        *(_lines(_TITLES[name], gain, pilot_nfe) for name, gain in gains.items()),
    ]
    data = {"budget": budget, "runs": runs, "pilot_nfe": pilot_nfe, **gains}
    return Report("\n".join(lines), data)


class Bounded(NamedTuple):
    """A ratio of squared errors with its 90% interval."""

    value: float
    low: float
    high: float


class Moments:
    """The mean and the summed variance of equally weighted samples that arrive in parts."""

    def __init__(self) -> None:
        self.count = 0
        self._sum = torch.zeros((), dtype=torch.float64)
        self._squares = 0.0

    def add(self, values: Tensor) -> None:
        flat = values.reshape(len(values), -1).double()
        self.count += len(flat)
        self._sum = self._sum + flat.sum(0)
        self._squares = self._squares + float(flat.square().sum())

    @property
    def mean(self) -> Tensor:
        return self._sum / self.count

    @property
    def variance(self) -> float:
        return max(0.0, self._squares - self.count * float(self.mean.square().sum())) / (self.count - 1)


class RunErrors:
    """Several independent runs of an unbiased method. Its squared error is the variance between them."""

    def __init__(self) -> None:
        self._means = Moments()
        self._variances: list[float] = []
        self._kept: list[Tensor] = []

    def add(self, samples: WeightedSamples) -> None:
        values = samples.values.reshape(len(samples), -1).double()
        mean = samples.weights @ values
        self._means.add(mean[None])
        self._variances.append(float(samples.weights @ (values - mean).square().sum(1)))
        self._kept.append(values[:: -(-len(values) // COMPARISON.kept_samples)].float())

    def against_independent(self, paths: int) -> Bounded:
        """Our squared error over that of `paths` independent samples."""
        degrees = (self._means.count - 1) * self._directions()
        ours = self._means.variance
        ratio = ours * paths / (sum(self._variances) / len(self._variances) + ours)
        return Bounded(ratio, *(float(ratio * degrees / stats.chi2.ppf(level, degrees)) for level in (0.95, 0.05)))

    def _directions(self) -> float:
        kept = torch.cat(self._kept)
        if (kept == kept[0]).all():
            raise ValueError("All the samples are the same, so there is no error to reduce.")
        spectrum = torch.linalg.svdvals(kept - kept.mean(0)).double().square()
        return float(spectrum.sum() ** 2 / spectrum.square().sum())


def best_step_count(answer: Answer, budget: int) -> tuple[int | None, float]:
    """For independent paths of `budget`: the count with the least squared error, and how many times less that is.

    The count is None if it is the model's own.
    """
    steps, bias, stderr, _ = answer.by_steps
    errors = np.square(bias) + np.square(stderr) * answer.nfe / budget
    best = int(errors.argmin())
    if best == len(steps) - 1 or not answer.bias.isfinite().all():
        return None, 1.0
    return steps[best], float(errors[-1] / errors[best])


def _gain(ratio: Bounded) -> dict[str, Any]:
    return {
        "error_reduction": 1 - math.sqrt(ratio.value),
        "interval_90": [1 - math.sqrt(ratio.high), 1 - math.sqrt(ratio.low)],
        "compute_factor": 1 / ratio.value,
    }


def _lines(title: str, gain: dict[str, Any], pilot_nfe: int) -> str:
    def change(each: dict[str, Any]) -> str:
        value, high, low = (1 - reduction for reduction in (each["error_reduction"], *each["interval_90"]))
        return f"our error is {value:.2f} times theirs (90% interval {low:.2f} to {high:.2f})"

    payback, rival = gain["payback_budget"], gain["best_plain"]
    lines = [f"Against the same steps, {change(gain)}, which is worth {gain['compute_factor']:.1f} times the compute."]
    if pilot_nfe:
        lines.append("The pilot never pays back." if payback is None else f"The pilot pays back after {payback:,} NFE.")
    if rival["steps"] is None:
        lines.append("Fewer steps do not help plain sampling.")
    else:
        lines.append(f"Against their best step count, {rival['steps']}, {change(rival)}.")
        if rival["error_reduction"] < 0:
            lines.append("For this statistic and budget, take fewer steps. `estimate` chooses them for you.")
    return "\n    ".join([f"  {title}:", *lines])
