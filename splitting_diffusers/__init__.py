"""Learn the distribution of a diffusion model's or an SDE's output on a fixed compute budget.

The names listed here and those of the modules `metrics` and `plots` are public. Everything else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .accuracy.answer import Answer
    from .accuracy.api import estimate
    from .allocation.allocation import Allocation
    from .bundled import demo_digit_classifier, demo_model_path
    from .diffusion.denoising import Denoising
    from .pipeline import SplittingPipeline, SplittingPipelineOutput
    from .processes.protocol import Noise, Process
    from .processes.sde import SDE
    from .run.api import fit, sample, stream
    from .samples.ensembles import Ensembles
    from .samples.estimate import Estimate
    from .samples.weighted import WeightedSamples
    from .tails.tail import Tail

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "Allocation",
    "Answer",
    "Denoising",
    "Ensembles",
    "Estimate",
    "Noise",
    "Process",
    "SplittingPipeline",
    "SplittingPipelineOutput",
    "Tail",
    "WeightedSamples",
    "demo_digit_classifier",
    "demo_model_path",
    "estimate",
    "fit",
    "sample",
    "stream",
]

# Names load on first use, so that `--help` needs no torch and SDE users need no diffusers.
_HOMES = {
    "accuracy.answer": ("Answer",),
    "accuracy.api": ("estimate",),
    "allocation.allocation": ("Allocation",),
    "bundled": ("demo_digit_classifier", "demo_model_path"),
    "diffusion.denoising": ("Denoising",),
    "pipeline": ("SplittingPipeline", "SplittingPipelineOutput"),
    "processes.protocol": ("Noise", "Process"),
    "processes.sde": ("SDE",),
    "run.api": ("fit", "sample", "stream"),
    "samples.ensembles": ("Ensembles",),
    "samples.estimate": ("Estimate",),
    "samples.weighted": ("WeightedSamples",),
    "tails.tail": ("Tail",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
