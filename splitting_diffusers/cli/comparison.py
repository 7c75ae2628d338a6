"""`compare`: the gain over independent sampling, measured on the user's own model.

Our squared error is the variance between runs. Independent sampling needs no runs: its squared error is the variance
of one sample, which the weighted samples estimate, divided by the number of whole paths that the budget buys.
Independent sampling with fewer steps is run, because its bias has to be measured.
"""

import math
from typing import Any

from ..basics.checks import whole_number
from ..metrics import MMD
from .arguments import ModelOptions
from .errors_of_means import Bounded, RunErrors
from .fewer_steps import best_plain_rivals
from .loading import dry_run, is_first_process, load_pipeline
from .report import Report

_TITLES = {"mmd": "MMD", "mean": "mean output"}
_DEFAULT_PATHS, _LEAST_PATHS = 32, 4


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
