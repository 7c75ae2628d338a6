"""`compare`: the gain over independent sampling, measured on the user's own model without knowing the truth.

Errors are squared errors of a mean, summed over its coordinates. Ours is the variance between runs. Independent
sampling needs no runs: its error is the variance of one sample, which the weighted samples estimate, divided by the
number of whole paths that the budget buys. Independent sampling with fewer steps is run, to measure its bias.

With Σ the covariance of one sample, p = (tr Σ)²/tr Σ² is the number of directions in which samples really vary. A
squared error then has about the spread of a χ² with p degrees of freedom (Satterthwaite). Intervals hold 90%.
"""

import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from scipy import stats
from torch import Tensor

from ..basics.checks import whole_number
from ..basics.features import Features
from ..metrics import MMD
from ..pipeline import SplittingPipeline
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
        step_counts: Those that plain sampling tries.
        kept_samples: At most this many samples of each run serve to estimate p.
    """

    default_paths: int = 32
    least_paths: int = 4
    step_counts: tuple[int, ...] = (2, 4, 8, 15, 25, 50, 100, 250, 500)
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
    rivals = best_plain_rivals(pipe, call, budget, 4 * runs * paths, statistics)
    gains = {}
    for name, (_, errors) in statistics.items():
        steps, ratio = rivals[name]
        own = errors.against_independent(paths)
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

    def against_biased(self, rival: Moments, paths: int) -> Bounded:
        """Our squared error over that of `paths` independent samples of another law, of which `rival` has some.

        Theirs is bias² + variance/paths. The distance between their mean and ours, less its noise, gives bias².
        """
        directions = self._directions()
        ours = self._means.variance
        floor = rival.variance / paths
        noise = rival.variance / rival.count + ours / self._means.count
        squared_bias = max(0.0, float((rival.mean - self._means.mean).square().sum()) - noise)
        theirs = max(squared_bias + floor, math.ulp(ours))
        relative = (2 * noise**2 + 4 * squared_bias * noise) / theirs**2 + 2 / (self._means.count - 1)
        factor = math.exp(min(stats.norm.ppf(0.95) * math.sqrt(relative / directions), 20))
        return Bounded(ours / theirs, ours / theirs / factor, ours / theirs * factor)

    def best_possible(self, rival: Moments, paths: int) -> float:
        """What `against_biased` would give if the other law had no bias."""
        return self._means.variance * paths / rival.variance if rival.variance else math.inf

    def _directions(self) -> float:
        kept = torch.cat(self._kept)
        if (kept == kept[0]).all():
            raise ValueError("All the samples are the same, so there is no error to reduce.")
        spectrum = torch.linalg.svdvals(kept - kept.mean(0)).double().square()
        return float(spectrum.sum() ** 2 / spectrum.square().sum())


class Rival(NamedTuple):
    """Plain independent paths with fewer steps, and so more of them for the same budget.

    `ratio` is our squared error over theirs. `steps` is None for the model's own count.
    """

    steps: int | None
    ratio: Bounded


def best_plain_rivals(
    pipe: SplittingPipeline,
    keywords: dict[str, Any],
    budget: int,
    most_paths: int,
    statistics: Mapping[str, tuple[Features | None, RunErrors]],
) -> dict[str, Rival]:
    """For each statistic, the step count with the least error against the law that our runs sampled.

    One process does this alone.
    """
    own_cost = dry_run(pipe, keywords).path_cost
    best = {name: Rival(None, runs.against_independent(budget // own_cost)) for name, (_, runs) in statistics.items()}
    with warnings.catch_warnings():
        # What is wrong with a step count that the user did not choose shows in its bias.
        warnings.simplefilter("ignore")
        for steps, cost in _cheaper_counts(pipe, keywords, own_cost):
            paths = budget // cost
            moments = {name: Moments() for name in statistics}
            plain: dict[str, Any] = keywords | {"num_inference_steps": steps, "split": False, "distributed": False}
            for group in pipe.stream(min(2 * paths, most_paths) * cost, **plain):
                for name, (features, _) in statistics.items():
                    moments[name].add((group if features is None else group.map(features)).values)
            for name, (_, runs) in statistics.items():
                if (ratio := runs.against_biased(moments[name], paths)).value > best[name].ratio.value:
                    best[name] = Rival(steps, ratio)
            # More steps buy fewer paths, so none of them can win once this count would lose even without a bias.
            if all(runs.best_possible(moments[n], paths) <= best[n].ratio.value for n, (_, runs) in statistics.items()):
                break
    return best


def _cheaper_counts(pipe: SplittingPipeline, keywords: dict[str, Any], own_cost: int) -> Iterator[tuple[int, int]]:
    for steps in COMPARISON.step_counts:
        try:
            cost = dry_run(pipe, keywords | {"num_inference_steps": steps}).path_cost
        except (ValueError, TypeError, IndexError):  # Some pipelines and schedulers take only certain counts.
            continue
        if cost >= own_cost:
            return
        yield steps, cost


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
