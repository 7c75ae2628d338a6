"""`sample`: a resumable run, exported as one file for each sample, with their weights."""

import csv
import io
import math
from pathlib import Path
from typing import Any

from ..basics import files
from ..samples.estimate import Estimate
from ..samples.storage import SHARDS
from ..samples.weighted import WeightedSamples
from .arguments import Coupling, ModelOptions
from .export import export, is_picture
from .loading import dry_run, is_first_process, load_pipeline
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
    field = dry_run(pipe, keywords).field
    for _ in pipe.stream(budget, coupling=coupling, split=split, output_dir=output, **keywords):
        pass
    if not is_first_process():
        return None
    shards, levels, as_pictures = sorted(output.glob(SHARDS)), [], keywords.get("output_type") != "latent"
    for group in map(WeightedSamples.load, shards):
        as_pictures = as_pictures and is_picture(field, group.values)
        levels.append(group.map(lambda values: values.reshape(len(values), -1).double().mean(1)))
    (output / field).mkdir(exist_ok=True)
    values = (value for shard in shards for value in WeightedSamples.load(shard).values)
    paths = [export(value, output / field / f"{number:07d}", as_pictures) for number, value in enumerate(values)]
    names = [path.relative_to(output).as_posix() for path in paths]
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


def _as_json(estimate: Estimate) -> dict[str, Any]:
    stderr = float(estimate.stderr) if estimate.has_error_bar else math.inf
    return {"value": float(estimate), "stderr": stderr if math.isfinite(stderr) else None}
