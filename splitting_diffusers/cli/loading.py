"""From the command line's model arguments to a pipeline and the keywords of its calls."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import diffusers
import torch

from ..basics.checks import whole_number
from ..bundled import demo_model_path
from ..pipeline import SplittingPipeline
from ..run.workers import Workers
from .arguments import ModelOptions

_RENAMED = {"steps": "num_inference_steps", "class_label": "class_labels"}


def load_pipeline(
    model: str, allocation: str | bool, options: ModelOptions
) -> tuple[SplittingPipeline, dict[str, Any]]:
    keywords = {_RENAMED.get(name, name): value for name, value in asdict(options).items() if value is not None}
    device = _device(keywords.pop("device", None))
    if "seed" in keywords:
        keywords["generator"] = torch.Generator().manual_seed(whole_number("--seed", keywords.pop("seed"), least=0))
    diffusers.utils.logging.disable_progress_bar()
    source = demo_model_path() if model == "demo" and not Path("demo", "model_index.json").exists() else model
    pipe = SplittingPipeline.from_pretrained(source, allocation=allocation, revision=keywords.pop("revision", None))
    return pipe.to(device), keywords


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
