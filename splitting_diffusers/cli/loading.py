"""From the command line's model arguments to a pipeline and the keywords of its calls."""

import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Any

import diffusers
import torch

from ..basics.checks import whole_number
from ..bundled import demo_model_path
from ..diffusion.pipelines.call_arguments import prepare
from ..pipeline import SplittingPipeline
from ..run.workers import Workers
from .arguments import PYTHON_NAMES, ModelOptions


def load_pipeline(
    model: str, allocation: str | bool, options: ModelOptions
) -> tuple[SplittingPipeline, dict[str, Any]]:
    keywords = {PYTHON_NAMES.get(name, name): value for name, value in asdict(options).items() if value is not None}
    device = _device(keywords.pop("device", None))
    if options.seed is not None:
        keywords["generator"] = torch.Generator().manual_seed(whole_number("generator", options.seed, 0, 2**64 - 1))
    loading: dict[str, Any] = {name: keywords.pop(name) for name in ("revision", "variant") if name in keywords}
    if "dtype" in keywords:
        # The oldest diffusers that we support knows only this name.
        warnings.filterwarnings("ignore", "`torch_dtype` is deprecated")
        loading["torch_dtype"] = getattr(torch, keywords.pop("dtype"))
    diffusers.utils.logging.disable_progress_bar()
    source = demo_model_path() if model == "demo" and not Path("demo", "model_index.json").exists() else model
    return SplittingPipeline.from_pretrained(source, allocation=allocation, **loading).to(device), keywords


def path_cost(pipe: SplittingPipeline, keywords: dict[str, Any]) -> int:
    """The NFE of one whole path."""
    setup = {name: value for name, value in keywords.items() if name not in ("generator", "num_inference_steps")}
    return sum(prepare(pipe, keywords.get("num_inference_steps"), "pt", setup)[0].costs)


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
