"""`estimate`: a mean or a quantile to a stated accuracy."""

import io
import math
import pkgutil
import runpy
import sys
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import plots
from ..basics import files
from ..basics.checks import suggestion
from ..basics.features import Features
from ..bundled import demo_digit_classifier
from ..multilevel.answer import Answer
from ..multilevel.stopping import Goal
from .arguments import ModelOptions, Report
from .loading import dry_run, is_first_process, load_pipeline

# JSON holds at most this many coordinates. The folder's answer.npz has them all.
_MOST_LISTED = 10_000
_DIGITS_SHAPE = (1, 16, 16)


def run_estimate(
    model: str, of: str, asked: Any, allocation: str | None, output: Path | None, options: ModelOptions
) -> Report | None:
    Goal.of(asked)
    function = named_function(of)
    pipe, keywords = load_pipeline(model, allocation or True, options)
    shape = tuple(dry_run(pipe, keywords).shape)
    if of == "digits" and shape != _DIGITS_SHAPE:
        raise ValueError(f"--of digits classifies images of shape {_DIGITS_SHAPE}, but this model makes {shape}.")
    answer = pipe.estimate(function, output_dir=output, **asked, **keywords)
    if not is_first_process():
        return None
    low, high = answer.interval()
    arrays = {"value": answer.value, "stderr": answer.stderr, "bias": answer.bias, "low": low, "high": high}
    data = files.format_header("answer", 1) | {"model": model, "of": of, **asked} | as_json(answer, arrays)
    if output is not None:
        named: dict[str, Any] = {name: each.numpy() for name, each in arrays.items()}
        np.savez(content := io.BytesIO(), **named)
        files.write_atomically(output / "answer.npz", content.getvalue())
        files.write_json(output / "answer.json", data)
        if len(answer.by_steps.steps) > 1:
            plots.error_by_steps(answer).savefig(output / "steps.png", dpi=120)
    return Report(str(answer), data)


def as_json(answer: Answer, arrays: dict[str, Tensor]) -> dict[str, Any]:
    """What is infinite, or too large to list, is null."""
    listed = {
        name: each.tolist() if each.numel() <= _MOST_LISTED and each.isfinite().all() else None
        for name, each in arrays.items()
    }
    plain_nfe = round(answer.plain_nfe) if math.isfinite(answer.plain_nfe) else None
    return listed | {"nfe": answer.nfe, "steps": answer.steps, "plain_nfe": plain_nfe}


def mean_value(samples: Tensor) -> Tensor:
    return samples.reshape(len(samples), -1).float().mean(1)


def digit_shares() -> Features:
    classify = demo_digit_classifier()
    return lambda images: torch.as_tensor(classify(images)).argmax(1, keepdim=True) == torch.arange(10)


def _run_file(path: str) -> dict[str, Any]:
    """As `python FILE.py` would, it lets the file import its neighbours, also when its function is called."""
    sys.path.insert(0, str(Path(path).resolve().parent))
    return runpy.run_path(path)


def named_function(name: str) -> Features | None:
    if name == "digits":
        return digit_shares()
    if name in (known := {"mean": mean_value, "sample": None}):
        return known[name]
    source, colon, attribute = name.rpartition(":")
    if not colon:
        hint = suggestion(name, [*known, "digits"])
        raise ValueError(f"--of takes mean, sample, digits, FILE.py:NAME or MODULE:NAME, got {name!r}.{hint}")
    try:
        function = _run_file(source)[attribute] if source.endswith(".py") else pkgutil.resolve_name(name)
    except (KeyError, AttributeError) as error:
        raise ValueError(f"--of: {source} has nothing called {attribute!r}.") from error
    except (OSError, ImportError, SyntaxError, ValueError) as error:
        raise ValueError(f"--of: cannot load {source}: {error}") from error
    if not callable(function):
        raise TypeError(f"--of: {name} is a {type(function).__name__}, not a function.")
    return function
