"""`demo`: the main job from start to end, on the bundled model."""

from pathlib import Path

import torch

from .. import plots
from ..allocation.allocation import Allocation
from ..bundled import demo_digit_classifier, demo_model_path
from ..samples.weighted import WeightedSamples
from .arguments import ModelOptions
from .loading import load_pipeline
from .report import Report

_STEPS = 50
_PILOT_PATHS = 40


def run_demo(output: Path, budget: int, seed: int) -> Report:
    if budget < (least := 2 * _PILOT_PATHS * _STEPS):
        raise ValueError(f"--budget is too small for the demo. The smallest that works is {least}.")
    pipe, keywords = load_pipeline(demo_model_path(), False, ModelOptions(steps=_STEPS, seed=seed))
    output.mkdir(parents=True, exist_ok=True)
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
        str(allocation),
        "",
        f"{'':28}" + "".join(f"{method:>19}" for method in measured),
        *(f"{title:28}" + "".join(f"{form.format(**m):>19}" for m in measured.values()) for title, form in rows),
        "",
        f"Leaves gained for the same budget: {len(ours) - len(plain):,}",
        f"The allocation and the pictures trees.png and allocation.png are in {output}",
    ]
    return Report("\n".join(lines), {"predicted_gain": allocation.predicted_gain, **measured})


def _measure(samples: WeightedSamples, pilot_nfe: int) -> dict[str, float]:
    classify = demo_digit_classifier()
    brightness = samples.mean(lambda images: images.flatten(1).mean(1))
    sevens = samples.probability(lambda images: torch.as_tensor(classify(images)).argmax(1) == 7)
    return {
        "nfe": samples.nfe + pilot_nfe,
        "leaves": len(samples),
        "brightness": float(brightness),
        "brightness_stderr": float(brightness.stderr),
        "sevens": float(sevens),
        "sevens_stderr": float(sevens.stderr),
        "image_stderr": float(samples.mean().stderr.square().mean().sqrt()),
    }
