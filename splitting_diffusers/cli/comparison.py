"""`compare`: the gain over independent sampling, measured on the user's own model.

Independent sampling needs no runs: its variance is that of one sample, which the weighted samples estimate,
divided by the number of whole paths that the budget buys.
"""

import math
from typing import Any

import numpy as np
from scipy import stats

from ..basics.checks import whole_number
from ..diffusion.pipelines.call_arguments import prepare
from ..metrics import MMD
from ..samples.estimate import Estimate
from .arguments import ModelOptions
from .loading import is_first_process, load_pipeline
from .report import Report

_TITLES = {"mmd": "MMD", "mean": "mean image"}


def run_compare(
    model: str, budget: int, runs: int, pilot_budget: int, allocation: str | None, options: ModelOptions
) -> Report | None:
    whole_number("--runs", runs, least=2)
    pipe, keywords = load_pipeline(model, allocation or True, options)
    setup = {name: value for name, value in keywords.items() if name not in ("generator", "num_inference_steps")}
    path_cost = sum(prepare(pipe, options.steps, "pt", setup)[0].costs)
    if budget < 32 * path_cost:
        raise ValueError(f"--budget is too small to measure a gain. The smallest that works is {32 * path_cost}.")
    pilot_nfe = (pipe.allocation or pipe.fit(pilot_budget, objective="mmd", **keywords)).settings.get("pilot_nfe", 0)
    ratios: dict[str, list[float]] = {name: [] for name in _TITLES}
    mmd = None
    for _ in range(runs):
        samples = pipe(budget=budget, output_type="pt", **keywords).samples
        mmd = mmd or MMD(samples)
        for name, estimate in (("mmd", samples.mean(mmd.features)), ("mean", samples.mean())):
            ratios[name].append(budget // path_cost / overall_size(estimate))
    gains = {name: _gain(np.array(values), pilot_nfe) for name, values in ratios.items()}
    lines = [
        f"{runs} runs of {budget:,} NFE against independent sampling. The pilot, {pilot_nfe:,} NFE, is not charged.",
        *(_sentence(_TITLES[name], gain) for name, gain in gains.items()),
    ]
    data = {"budget": budget, "runs": runs, "pilot_nfe": pilot_nfe, **gains}
    return Report("\n".join(lines), data) if is_first_process() else None


def overall_size(estimate: Estimate) -> float:
    """How many independent samples would give the same squared error, summed over the coordinates."""
    variance = estimate.stderr.square()
    if not variance.any():
        raise ValueError("All the samples are the same, so there is no error to reduce.")
    return float((estimate.effective_size * variance).nansum() / variance.sum())


def _gain(ratios: np.ndarray, pilot_nfe: int) -> dict[str, Any]:
    """`ratios` are each run's squared error over that of independent sampling."""
    ratio = float(ratios.mean())
    half = float(stats.sem(ratios) * stats.t.ppf(0.95, len(ratios) - 1))
    return {
        "error_reduction": 1 - math.sqrt(ratio),
        "interval_90": [1 - math.sqrt(ratio + half), 1 - math.sqrt(max(0.0, ratio - half))],
        "compute_factor": 1 / ratio,
        # A budget B beats independent sampling once (B − pilot) / ratio exceeds B.
        "payback_budget": math.ceil(pilot_nfe / (1 - ratio)) if ratio < 1 else None,
    }


def _sentence(title: str, gain: dict[str, Any]) -> str:
    low, high = gain["interval_90"]
    payback = gain["payback_budget"]
    verdict = "the pilot never pays back" if payback is None else f"the pilot pays back after {payback:,} NFE in all"
    return (
        f"  {title}: {gain['error_reduction']:.0%} less error (90% interval {low:.0%} to {high:.0%}), "
        f"worth {gain['compute_factor']:.1f} times the compute; {verdict}."
    )
