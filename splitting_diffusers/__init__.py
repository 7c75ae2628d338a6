"""Learn the distribution of a diffusion model's or an SDE's output on a fixed compute budget.

The names listed here and those of the modules `metrics` and `plots` are public. Everything else is private.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .bundled import demo_digit_classifier, demo_model_path
    from .diffusion.denoising import Denoising
    from .loops.interface import Loop
    from .multilevel.answer import Answer
    from .multilevel.api import estimate
    from .pipeline import SplittingPipeline, SplittingPipelineOutput
    from .process.protocol import Noise, Process
    from .process.sde import SDE
    from .rare.tail import Tail
    from .run.api import fit, sample, stream
    from .samples.ensembles import Ensembles
    from .samples.estimate import Estimate
    from .samples.weighted import WeightedSamples
    from .splitting.allocation import Allocation

__version__ = "0.1.0"

__all__ = [
    "SDE",
    "Allocation",
    "Answer",
    "Denoising",
    "Ensembles",
    "Estimate",
    "Loop",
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
    "multilevel.answer": ("Answer",),
    "multilevel.api": ("estimate",),
    "splitting.allocation": ("Allocation",),
    "bundled": ("demo_digit_classifier", "demo_model_path"),
    "diffusion.denoising": ("Denoising",),
    "loops.interface": ("Loop",),
    "pipeline": ("SplittingPipeline", "SplittingPipelineOutput"),
    "process.protocol": ("Noise", "Process"),
    "process.sde": ("SDE",),
    "run.api": ("fit", "sample", "stream"),
    "samples.ensembles": ("Ensembles",),
    "samples.estimate": ("Estimate",),
    "samples.weighted": ("WeightedSamples",),
    "rare.tail": ("Tail",),
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
