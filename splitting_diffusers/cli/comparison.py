"""`compare`: the gain over independent sampling, measured on the user's own model.

Our squared error is the variance between runs. Independent sampling needs no runs: its squared error is the variance
of one sample, which the weighted samples estimate, divided by the number of whole paths that the budget buys.
"""

import math
from typing import Any

import torch
from scipy import stats
from torch import Tensor

from ..basics.checks import whole_number
from ..metrics import MMD
from ..samples.weighted import WeightedSamples
from .arguments import ModelOptions
from .loading import dry_run, is_first_process, load_pipeline
from .report import Report

_TITLES = {"mmd": "MMD", "mean": "mean output"}
_DEFAULT_PATHS, _LEAST_PATHS = 32, 4
_KEPT_SAMPLES = 16


def run_compare(
    model: str, budget: int | None, runs: int, pilot_budget: int | None, allocation: str | None, options: ModelOptions
) -> Report | None:
    whole_number("runs", runs, least=2)
    pipe, keywords = load_pipeline(model, allocation or True, options)
    cost = dry_run(pipe, keywords).path_cost
    budget = budget or _DEFAULT_PATHS * cost
    if budget < _LEAST_PATHS * cost:
        raise ValueError(f"--budget is too small to measure a gain. The smallest that works is {_LEAST_PATHS * cost}.")
    if pipe.allocation is None and pilot_budget is not None:
        pipe.fit(pilot_budget, objective="mmd", **keywords)
    pilot_nfe = 0 if pipe.allocation is None else pipe.allocation.settings.get("pilot_nfe", 0)
    errors = {name: RunErrors() for name in _TITLES}
    mmd = None
    for _ in range(runs):
        samples = pipe(budget=budget, **{"output_type": "pt"} | keywords).samples
        mmd = mmd or MMD(samples)
        errors["mmd"].add(samples.map(mmd.features))
        errors["mean"].add(samples)
    gains = {name: _gain(*each.against_independent(budget // cost), pilot_nfe) for name, each in errors.items()}
    charge = f"The pilot, {pilot_nfe:,} NFE, is not charged." if pilot_nfe else "Everything is charged."
    lines = [
        f"{runs} runs of {budget:,} NFE against independent sampling. {charge}",
        *(_sentence(_TITLES[name], gain, pilot_nfe) for name, gain in gains.items()),
    ]
    data = {"budget": budget, "runs": runs, "pilot_nfe": pilot_nfe, **gains}
    return Report("\n".join(lines), data) if is_first_process() else None


class RunErrors:
    """The squared error of a run's mean, summed over the coordinates, from several independent runs."""

    def __init__(self) -> None:
        self._means: list[Tensor] = []
        self._variances: list[float] = []
        self._kept: list[Tensor] = []

    def add(self, samples: WeightedSamples) -> None:
        values = samples.values.reshape(len(samples), -1).double()
        self._means.append(samples.weights @ values)
        self._variances.append(float(samples.weights @ (values - self._means[-1]).square().sum(1)))
        self._kept.append(values[:: -(-len(values) // _KEPT_SAMPLES)].float())

    def against_independent(self, paths: int) -> tuple[float, float, float]:
        """Our squared error over that of `paths` independent samples, and the ends of its 90% interval.

        The interval is Satterthwaite's: a χ² with (runs − 1)·(tr Σ)²/tr Σ² degrees of freedom, where the samples'
        covariance Σ stands in for that of the error.
        """
        kept = torch.cat(self._kept)
        if (kept == kept[0]).all():
            raise ValueError("All the samples are the same, so there is no error to reduce.")
        ours = float(torch.stack(self._means).var(0).sum())
        single = sum(self._variances) / len(self._variances) + ours
        spectrum = torch.linalg.svdvals(kept - kept.mean(0)).double().square()
        freedom = (len(self._means) - 1) * float(spectrum.sum() ** 2 / spectrum.square().sum())
        ratio = ours * paths / single
        low, high = (float(ratio * freedom / stats.chi2.ppf(level, freedom)) for level in (0.95, 0.05))
        return ratio, low, high


def _gain(ratio: float, low: float, high: float, pilot_nfe: int) -> dict[str, Any]:
    return {
        "error_reduction": 1 - math.sqrt(ratio),
        "interval_90": [1 - math.sqrt(high), 1 - math.sqrt(low)],
        "compute_factor": 1 / ratio,
        # A budget B beats independent sampling once (B − pilot) / ratio exceeds B.
        "payback_budget": math.ceil(pilot_nfe / (1 - ratio)) if ratio < 1 else None,
    }


def _sentence(title: str, gain: dict[str, Any], pilot_nfe: int) -> str:
    low, high = gain["interval_90"]
    payback = gain["payback_budget"]
    verdict = "the pilot never pays back" if payback is None else f"the pilot pays back after {payback:,} NFE in all"
    return (
        f"  {title}: {gain['error_reduction']:.0%} less error (90% interval {low:.0%} to {high:.0%}), "
        f"worth {gain['compute_factor']:.1f} times the compute{f'; {verdict}' if pilot_nfe else ''}."
    )
