"""`sample`: a resumable run, exported as image files with their weights."""

import csv
import io
import math
from pathlib import Path
from typing import Any

import numpy as np
from diffusers.utils import numpy_to_pil
from torch import Tensor

from ..basics import files
from ..samples.estimate import Estimate
from ..samples.storage import SHARDS
from ..samples.weighted import WeightedSamples
from .arguments import Coupling, ModelOptions
from .loading import is_first_process, load_pipeline
from .report import Report


def run_sample(
    model: str,
    budget: int,
    output: Path,
    allocation: str | None,
    coupling: Coupling,
    split: bool,
    options: ModelOptions,
) -> Report | None:
    pipe, keywords = load_pipeline(model, allocation or True, options)
    for _ in pipe.stream(budget, coupling=coupling, split=split, output_dir=output, **keywords):
        pass
    if not is_first_process():
        return None
    names: list[str] = []
    levels = []
    (output / "images").mkdir(exist_ok=True)
    for shard in sorted(output.glob(SHARDS)):
        group = WeightedSamples.load(shard)
        for value in group.values:
            names.append(_export(value, output, f"images/{len(names):07d}"))
        levels.append(group.map(lambda values: values.flatten(1).double().mean(1)))
    samples = WeightedSamples.merge(levels)
    table = io.StringIO()
    rows = zip(names, samples.weights.tolist(), samples.groups.tolist(), strict=True)
    csv.writer(table, lineterminator="\n").writerows([("file", "weight", "group"), *rows])
    files.write_atomically(output / "weights.csv", table.getvalue().encode())
    level = samples.mean()
    summary = files.format_header("summary", 1) | {
        "model": model,
        "budget": budget,
        "nfe": samples.nfe,
        "samples": len(samples),
        "groups": len(samples.groups.unique()),
        "mean_value": _as_json(level),
    }
    files.write_json(output / "summary.json", summary)
    return Report(
        f"{len(samples):,} weighted samples for {samples.nfe:,} NFE in {output}\nMean value: {level}", summary
    )


def _export(value: Tensor, output: Path, stem: str) -> str:
    """An image as PNG, and anything else as a NumPy file."""
    content = io.BytesIO()
    if value.ndim == 3 and len(value) <= 4:
        name = f"{stem}.png"
        numpy_to_pil(value.float().permute(1, 2, 0).numpy())[0].save(content, "PNG")
    else:
        name = f"{stem}.npy"
        np.save(content, value.float().numpy())
    (output / name).write_bytes(content.getvalue())
    return name


def _as_json(estimate: Estimate) -> dict[str, Any]:
    stderr = float(estimate.stderr) if estimate.has_error_bar else math.inf
    return {"value": float(estimate), "stderr": stderr if math.isfinite(stderr) else None}
