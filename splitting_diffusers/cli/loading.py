"""From the command line's model arguments to a pipeline and the keywords of its calls."""

import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import diffusers
import torch

from ..basics.checks import suggestion, whole_number
from ..bundled import demo_model_path
from ..diffusion.pipelines.route import DryRun
from ..pipeline import SplittingPipeline
from ..run.workers import Workers
from .arguments import PYTHON_NAMES, ModelOptions
from .inputs import parse_settings, read_image

_FOR_LOADING = ("device", "pipeline", "revision", "variant", "dtype")
# The commands pass these themselves.
_NOT_FOR_SET = (
    *("budget", "pilot_budget", "batch_size", "allocation", "coupling", "split", "objective", "output_dir"),
    *("fn", "tolerance", "relative", "exact"),
)


def load_pipeline(
    model: str, allocation: str | bool, options: ModelOptions
) -> tuple[SplittingPipeline, dict[str, Any]]:
    keywords, device = _call_keywords(options), _device(options.device)
    loading: dict[str, Any] = {"revision": options.revision, "variant": options.variant}
    if options.pipeline is not None:
        loading["pipeline_class"] = _pipeline_class(options.pipeline)
    if options.dtype is not None:
        # The oldest diffusers that we support knows only this name.
        warnings.filterwarnings("ignore", "`torch_dtype` is deprecated")
        loading["torch_dtype"] = getattr(torch, options.dtype)
    diffusers.utils.logging.disable_progress_bar()
    source = demo_model_path() if model == "demo" and not Path("demo", "model_index.json").exists() else model
    return SplittingPipeline.from_pretrained(source, allocation=allocation, **loading).to(device), keywords


def dry_run(pipe: SplittingPipeline, keywords: dict[str, Any]) -> DryRun:
    """What one path costs and makes."""
    found = pipe.dry_run(**{name: value for name, value in keywords.items() if name != "generator"})
    if found.num_conditions > 1:
        raise ValueError(f"A command takes one prompt, picture or label at a time, got {found.num_conditions}.")
    return found


def _call_keywords(options: ModelOptions) -> dict[str, Any]:
    given = {name: value for name, value in asdict(options).items() if value is not None and value is not False}
    keywords = {PYTHON_NAMES.get(name, name): given[name] for name in given if name not in (*_FOR_LOADING, "set")}
    for name, value in keywords.items():
        if isinstance(value, Path):
            keywords[name] = read_image(f"`{name}`", value)
    if options.class_label is not None:
        keywords["class_labels"] = [options.class_label]
    if options.seed is not None:
        keywords["generator"] = torch.Generator().manual_seed(whole_number("generator", options.seed, 0, 2**64 - 1))
    settings = parse_settings(options.set)
    for name in settings.keys() & {*keywords, *_NOT_FOR_SET}:
        raise ValueError(f"--set cannot give {name}: a flag, or the command itself, already does.")
    return keywords | settings


def _pipeline_class(name: str) -> Any:
    known = [each for each in dir(diffusers) if "Pipeline" in each]
    if name not in known:
        raise ValueError(f"--pipeline must name a pipeline class of diffusers, got {name}.{suggestion(name, known)}")
    return getattr(diffusers, name)


def is_first_process() -> bool:
    """Waits for the other processes of a launch. Only the first one writes and prints."""
    workers = Workers.join(distributed=True)
    workers.gather([])
    return workers.rank == 0


def _device(name: str | None) -> torch.device:
    # Joining gives each process of a launch its own accelerator.
    Workers.join(distributed=True)
    if name is None:
        return torch.device("cpu") if not torch.accelerator.is_available() else _current_accelerator()
    try:
        return torch.zeros(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"--device {name} cannot be used: {str(error).splitlines()[0]}") from error


def _current_accelerator() -> torch.device:
    return torch.zeros(0, device=torch.accelerator.current_accelerator()).device
