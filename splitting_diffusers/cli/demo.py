"""`demo`: the three questions, asked of the bundled model."""

from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import plots
from ..bundled import demo_model_path
from ..pipeline import SplittingPipeline
from ..rare.tail import Tail
from ..samples.weighted import WeightedSamples
from ..splitting.allocation import Allocation
from .arguments import ModelOptions, Report
from .estimating import as_json, digit_shares, mean_value
from .loading import load_pipeline

_STEPS = 50  # For the ensemble and the rare event.
_OWN_STEPS = 1000  # Those that the model was trained with.
_PILOT_PATHS = 40
_TOLERANCE = 0.05  # On each digit's share.
_BRIGHT = 0.38  # The rare event is a mean brightness above this.


def run_demo(output: Path, budget: int, seed: int) -> Report:
    if budget < (least := 2 * _PILOT_PATHS * _STEPS):
        raise ValueError(f"--budget is too small for the demo. The smallest that works is {least}.")
    pipe, keywords = load_pipeline(demo_model_path(), False, ModelOptions(steps=_STEPS, seed=seed))
    output.mkdir(parents=True, exist_ok=True)
    reports = [question(pipe, keywords, budget, output) for question in (_ensemble, _number, _rare_event)]
    text = "\n\n".join([*(report.text for report in reports), f"The pictures and the allocation are in {output}"])
    return Report(text, {name: value for report in reports for name, value in report.data.items()})


def _ensemble(pipe: SplittingPipeline, keywords: dict[str, Any], budget: int, output: Path) -> Report:
    pipe.fit(_PILOT_PATHS * _STEPS, **keywords).save_pretrained(output)
    pipe.allocation = allocation = Allocation.from_pretrained(output)
    pilot_nfe = allocation.settings["pilot_nfe"]
    ours = pipe(budget=budget - pilot_nfe, output_type="pt", **keywords).samples
    plain = pipe(budget=budget, split=False, output_type="pt", **keywords).samples
    plots.trees(pipe, **keywords).savefig(output / "trees.png", dpi=120)
    plots.profile(allocation).savefig(output / "allocation.png", dpi=120)
    measured = {"splitting": _measure(ours, pilot_nfe), "independent": _measure(plain, 0)}
    rows = [
        ("NFE spent, pilot included", "{nfe:,}"),
        ("leaves (images)", "{leaves:,}"),
        ("mean brightness ± s.e.", "{brightness:.4f} ± {brightness_stderr:.4f}"),
        ("share of sevens ± s.e.", "{sevens:.3f} ± {sevens_stderr:.3f}"),
        ("s.e. of the mean image, RMS", "{image_stderr:.4f}"),
    ]
    lines = [
        f"1. An ensemble: what do the digits look like, at {_STEPS} steps?",
        f"{'':30}" + "".join(f"{method:>19}" for method in measured),
        *(f"  {title:28}" + "".join(f"{form.format(**m):>19}" for m in measured.values()) for title, form in rows),
    ]
    return Report("\n".join(lines), {"predicted_gain": allocation.predicted_gain, **measured})


def _measure(samples: WeightedSamples, pilot_nfe: int) -> dict[str, float]:
    brightness, shares = samples.mean(mean_value), samples.probability(digit_shares())
    return {
        "nfe": samples.nfe + pilot_nfe,
        "leaves": len(samples),
        "brightness": float(brightness),
        "brightness_stderr": float(brightness.stderr),
        "sevens": float(shares.value[7]),
        "sevens_stderr": float(shares.stderr[7]),
        "image_stderr": float(samples.mean().stderr.square().mean().sqrt()),
    }


def _number(pipe: SplittingPipeline, keywords: dict[str, Any], budget: int, output: Path) -> Report:
    call: dict[str, Any] = keywords | {"num_inference_steps": _OWN_STEPS}
    answer = pipe.estimate(digit_shares(), tolerance=_TOLERANCE, budget=budget, **call)
    if len(answer.by_steps.steps) > 1:
        plots.error_by_steps(answer).savefig(output / "steps.png", dpi=120)
    lines = [
        f"2. A number to a tolerance: each digit's share at {_OWN_STEPS:,} steps, to within {_TOLERANCE}?",
        "  " + "  ".join(f"{digit}: {share:.2f}" for digit, share in enumerate(answer.value.tolist())),
        *(f"  {line}" for line in answer.explanation.splitlines()),
    ]
    arrays = {"value": answer.value, "stderr": answer.stderr, "bias": answer.bias}
    return Report("\n".join(lines), {"shares": as_json(answer, arrays)})


def _rare_event(pipe: SplittingPipeline, keywords: dict[str, Any], budget: int, output: Path) -> Report:
    def is_bright(images: Tensor) -> Tensor:
        return mean_value(images) > _BRIGHT

    samples = pipe(budget=budget, focus=Tail(mean_value, above=_BRIGHT), output_type="pt", **keywords).samples
    plots.exceedance(samples, mean_value).savefig(output / "exceedance.png", dpi=120)
    estimate = samples.probability(is_bright)
    probability = float(estimate)
    hits = int(torch.count_nonzero(is_bright(samples.values)))
    low, high = map(float, estimate.interval())
    paths = budget // _STEPS
    lines = [
        f"3. A rare event: how often is a digit's brightness above {_BRIGHT}?",
        f"  Probability {probability:.1e}, with the 95% interval {low:.1e} to {high:.1e}, for {samples.nfe:,} NFE.",
        f"  The run holds {hits:,} such digits. Its cost in independent paths, {paths:,}, "
        f"would hold {paths * probability:.2g} on average.",
    ]
    data = {"probability": probability, "interval": [low, high], "samples": hits, "nfe": samples.nfe}
    return Report("\n".join(lines), {"rare_event": data})
