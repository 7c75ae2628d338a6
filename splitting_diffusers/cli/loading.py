"""From the command line's text and files to a pipeline and the keywords of its calls."""

import json
import warnings
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import diffusers
import numpy as np
import torch
from PIL import Image, ImageOps

from ..basics.checks import suggestion, warn, whole_number
from ..bundled import demo_model_path
from ..diffusion.pipelines.interface import DryRun
from ..pipeline import SplittingPipeline
from ..run.workers import Workers
from .arguments import PYTHON_NAMES, ModelOptions

_FOR_LOADING = ("device", "pipeline", "revision", "variant", "dtype")
# The commands pass these themselves.
_NOT_FOR_SET = (
    *("budget", "pilot_budget", "batch_size", "allocation", "coupling", "split", "objective", "output_dir"),
    *("fn", "tolerance", "relative", "exact"),
)
_WORDS = {"True": True, "False": False, "None": None}


def load_pipeline(
    model: str, allocation: str | bool, options: ModelOptions
) -> tuple[SplittingPipeline, dict[str, Any]]:
    """The pipeline on its device, and the keywords that the flags give each of its calls."""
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


def is_first_process() -> bool:
    """Waits for the other processes of a launch. Only the first one writes and prints."""
    workers = Workers.join(distributed=True)
    workers.gather([])
    return workers.rank == 0


def _pipeline_class(name: str) -> Any:
    known = [each for each in dir(diffusers) if "Pipeline" in each]
    if name not in known:
        raise ValueError(f"--pipeline must name a pipeline class of diffusers, got {name}.{suggestion(name, known)}")
    return getattr(diffusers, name)


def _device(name: str | None) -> torch.device:
    # Joining gives each process of a launch its own accelerator.
    Workers.join(distributed=True)
    if name is None:
        accelerator = torch.accelerator.current_accelerator() if torch.accelerator.is_available() else "cpu"
        return torch.zeros(0, device=accelerator).device
    try:
        return torch.zeros(0, device=name).device
    except (RuntimeError, AssertionError, ImportError) as error:
        raise ValueError(f"--device {name} cannot be used: {str(error).splitlines()[0]}") from error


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


def parse_settings(settings: Sequence[str]) -> dict[str, Any]:
    """Each NAME=VALUE as a keyword. VALUE is @FILE for an image, else JSON, else plain text."""
    keywords = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        name = name.strip().replace("-", "_")
        if not (equals and name.isidentifier()):
            raise ValueError(f"--set takes NAME=VALUE, such as --set num_frames=9, got {setting!r}.")
        if name in keywords:
            raise ValueError(f"--set gives {name} twice.")
        keywords[name] = read_image(f"--set {name}", Path(text[1:])) if text.startswith("@") else _value(name, text)
    return keywords


def _value(name: str, text: str) -> Any:
    try:
        return _WORDS[text] if text in _WORDS else json.loads(text)
    except ValueError as error:
        if text.lstrip().startswith(("[", "{")):
            raise ValueError(f"--set {name} is not valid JSON: {error}.") from error
        return text


def read_image(flag: str, path: Path) -> Image.Image:
    """The picture as a viewer shows it, upright and in 8-bit RGB, which every stock pipeline takes."""
    try:
        with Image.open(path.expanduser()) as file:
            image = ImageOps.exif_transpose(file)
    except (OSError, Image.DecompressionBombError) as error:
        raise ValueError(f"{flag}: cannot read an image from {path}: {error}") from error
    if image.mode.startswith("I;16") or (image.mode == "I" and file.format in ("PNG", "PPM")):
        # Pillow would clip these values to 255, not scale them.
        image = Image.fromarray((np.asarray(image) / 257).round().astype(np.uint8))
    elif image.mode in ("I", "F"):
        raise ValueError(f"{flag}: {path} holds 32-bit values of unknown range. Save it with 8 or 16 bits.")
    if np.asarray(image.convert("RGBA"))[..., 3].min() < 255:
        warn(f"{flag}: the transparency of {path} is ignored. A mask must be white where the image is to change.")
    return image.convert("RGB")
