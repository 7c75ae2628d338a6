"""`sample`: a resumable run, exported as one file for each sample, with their weights."""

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
from .arguments import Coupling, ModelOptions, Report
from .loading import dry_run, is_first_process, load_pipeline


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
    field = dry_run(pipe, keywords).field
    for _ in pipe.stream(budget, coupling=coupling, split=split, output_dir=output, **keywords):
        pass
    if not is_first_process():
        return None
    shards = sorted(output.glob(SHARDS))
    mean_values = []
    as_pictures = keywords.get("output_type") != "latent"
    for group in map(WeightedSamples.load, shards):
        as_pictures = as_pictures and is_picture(field, group.values)
        mean_values.append(group.map(lambda values: values.reshape(len(values), -1).double().mean(1)))
    (output / field).mkdir(exist_ok=True)
    values = (value for shard in shards for value in WeightedSamples.load(shard).values)
    paths = [export(value, output / field / f"{number:07d}", as_pictures) for number, value in enumerate(values)]
    names = [path.relative_to(output).as_posix() for path in paths]
    samples = WeightedSamples.merge(mean_values)
    table = io.StringIO()
    rows = zip(names, samples.weights.tolist(), samples.groups.tolist(), strict=True)
    csv.writer(table, lineterminator="\n").writerows([("file", "weight", "group"), *rows])
    files.write_atomically(output / "weights.csv", table.getvalue().encode())
    mean = samples.mean()
    summary = files.format_header("summary", 1) | {
        "model": model,
        "budget": budget,
        "nfe": samples.nfe,
        "samples": len(samples),
        "groups": len(samples.groups.unique()),
        "mean_value": _as_json(mean),
    }
    files.write_json(output / "summary.json", summary)
    return Report(f"{len(samples):,} weighted samples for {samples.nfe:,} NFE in {output}\nMean value: {mean}", summary)


def _as_json(estimate: Estimate) -> dict[str, Any]:
    stderr = float(estimate.stderr) if estimate.has_error_bar else math.inf
    return {"value": float(estimate), "stderr": stderr if math.isfinite(stderr) else None}


def is_picture(field: str, values: Tensor) -> bool:
    """Whether a batch from this field of a pipeline's output can be shown as grey, RGB or RGBA without clipping."""
    has_layout = field == "images" and values.ndim == 4 and values.shape[1] in (1, 3, 4)
    return has_layout and bool(((values >= 0) & (values <= 1)).all())


def export(value: Tensor, stem: Path, as_picture: bool) -> Path:
    """Write an 8-bit PNG, or a NumPy file that holds every value exactly. Returns its path."""
    exact = (value.float() if value.is_floating_point() and value.itemsize < 4 else value).numpy()
    path = stem.with_suffix(".png" if as_picture else ".npy")
    if as_picture:
        numpy_to_pil(exact.transpose(1, 2, 0))[0].save(path)
    else:
        np.save(path, exact)
    return path
