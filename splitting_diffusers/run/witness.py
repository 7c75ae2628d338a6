"""Recognising a user's functions again by what they return for inputs that a run has really seen."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..basics.features import apply_features
from ..basics.fingerprints import nearly_equal
from ..process.checked import CheckedProcess
from .options import Request

_MOST_SAMPLES = 256
_MOST_VALUES = 2**18
# What another batch size changes: in float32 on a CPU, and on accelerators or under autocast, which keep fewer bits.
_FINE, _COARSE = 2e-4, 3e-2


@dataclass(frozen=True)
class Witness:
    """A few finished samples with their `features`, and a few inputs of the network with its outputs."""

    tensors: dict[str, Tensor] = field(default_factory=dict)

    def note(self, checked: CheckedProcess, samples: Tensor, features: Tensor | None) -> None:
        """Only the first batch is kept."""
        if self.tensors:
            return
        if checked.model is not None:
            self.tensors.update(checked.model.witness())
        if features is not None:
            count = min(_MOST_SAMPLES, max(1, _MOST_VALUES // checked.dimension))
            rows = slice(None, None, -(-len(samples) // count))
            self.tensors.update(samples=samples[rows].to("cpu", copy=True), features=features[rows].clone())
        if self.tensors:
            self.tensors["tolerance"] = torch.tensor(_tolerance(checked), dtype=torch.float64, device="cpu")

    @torch.no_grad()
    def differences(self, checked: CheckedProcess, request: Request) -> list[str]:
        """The names of the functions that now give something else."""
        changed, tolerance = [], max(_tolerance(checked), float(self.tensors.get("tolerance", 0.0)))
        if checked.model is not None and not checked.model.reproduces(self.tensors, tolerance):
            changed.append("network")
        if "features" in self.tensors:
            samples = self.tensors["samples"].to(checked.device)
            again = apply_features(request.features, samples, batch_size=request.max_batch_size)
            if not nearly_equal(self.tensors["features"], again, tolerance):
                changed.append("features")
        return changed


def _tolerance(checked: CheckedProcess) -> float:
    is_fine = checked.device.type == "cpu" and checked.dtype.itemsize >= 4 and not torch.is_autocast_enabled("cpu")
    return _FINE if is_fine else _COARSE
