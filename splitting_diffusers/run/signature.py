"""The signature of a call: the one answer to "is this the same run?", for resuming it and for sharing it.

It has two parts. The *settings* are JSON values: the fingerprint of the process, and the options as they were given,
since what a strategy makes of them may change with a release. A user's functions have no such description. They are
recognised by a *probe*: a few inputs that the run has really seen, with their outputs.
"""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..basics.features import apply_features
from ..basics.fingerprints import differences, digest, nearly_equal
from ..process.checked import CheckedProcess
from ..rare.tail import tail_settings
from ..splitting.allocation import Allocation
from . import legacy
from .options import Request
from .workers import Workers

Settings = dict[str, Any]
Probe = dict[str, Tensor]

# How far measurements among the settings may differ: from a stored run, and between the devices of one launch.
_STORED_TOLERANCE, _SHARED_TOLERANCE = 1e-3, 1e-2
# What another batch size does to a probe: in float32 on a CPU, and on accelerators or under autocast.
_FINE, _COARSE = 2e-4, 3e-2
_MOST_PROBE_SAMPLES, _MOST_PROBE_VALUES = 256, 2**18


@dataclass
class Signature:
    """Nothing is computed until it is compared, since a fingerprint may read every weight of a network.

    Attributes:
        options: The settings of a call that is not `sample`, in the place of those of `request`.
        probe: Empty until the first samples have finished.
    """

    checked: CheckedProcess
    request: Request
    options: Settings | None = None
    probe: Probe = field(default_factory=dict)

    @cached_property
    def settings(self) -> Settings:
        """Those that all conditions share."""
        options = _sampling_options(self.request) if self.options is None else self.options
        return self.checked.fingerprint | options | {"distributions": self.checked.num_conditions}

    def settings_of(self, condition: int | None) -> Settings:
        return self.settings if condition is None else self.settings | self.checked.condition_fingerprint(condition)

    def note(self, samples: Tensor, features: Tensor) -> None:
        """Make the probe of the first finished `samples` and their `features`."""
        if self.probe:
            return
        self.probe.update(self.checked.witness())
        if self.request.features is not None:
            count = min(_MOST_PROBE_SAMPLES, max(1, _MOST_PROBE_VALUES // self.checked.dimension))
            rows = slice(None, None, -(-len(samples) // count))
            self.probe.update(samples=samples[rows].to("cpu", copy=True), features=features[rows].clone())
        if self.probe:
            self.probe["tolerance"] = torch.tensor(self._probe_tolerance(), dtype=torch.float64, device="cpu")

    def changed_settings(self, stored: Settings, condition: int | None, is_first_version: bool = False) -> list[str]:
        """The names of the settings in which a stored run differs."""
        settings = self.settings_of(condition)
        if is_first_version:
            settings = legacy.settings_in_version_1(settings, self.checked, self.request)
        return differences(legacy.stored_settings(stored), settings, _STORED_TOLERANCE)

    @torch.no_grad()
    def changed_functions(self, probe: Probe) -> list[str]:
        """The names of the functions that now give something else than in `probe`."""
        tolerance = max(self._probe_tolerance(), float(probe.get("tolerance", 0.0)))
        changed = [] if not probe or self.checked.reproduces(probe, tolerance) else ["network"]
        if "features" in probe:
            samples = probe["samples"].to(self.checked.device)
            again = apply_features(self.request.features, samples, batch_size=self.request.max_batch_size)
            if not nearly_equal(probe["features"], again, tolerance):
                changed.append("features")
        return changed

    def require_same_settings(self, workers: Workers) -> None:
        """Processes that were given other prompts, models or budgets would pool different distributions."""
        if workers.count > 1:
            first, *others = workers.together(lambda: [self._all_settings()])
            refuse_other_processes([[], *(differences(first, own, _SHARED_TOLERANCE) for own in others)])

    def require_same_functions(self, workers: Workers) -> bool:
        """Refuse processes whose functions differ from the first one's. Returns whether it had a probe to tell by."""
        probe = workers.once(lambda: self.probe)
        refuse_other_processes(workers.together(lambda: [self.changed_functions(probe) if workers.rank else []]))
        return bool(probe)

    def _all_settings(self) -> Settings:
        """With one entry for each thing that differs between conditions, such as "conditioning"."""
        merged: dict[str, Settings] = {}
        for condition in range(self.checked.num_conditions):
            for name, value in self.checked.condition_fingerprint(condition).items():
                merged.setdefault(name, {})[str(condition)] = value
        return self.settings | merged | {"output_dir": self.request.output_dir is not None}

    def _probe_tolerance(self) -> float:
        is_precise = self.checked.device.type == "cpu" and self.checked.dtype.itemsize >= 4
        return _FINE if is_precise and not torch.is_autocast_enabled("cpu") else _COARSE


def refuse_other_run(folder: Path, changed: list[str], noun: str = "a run") -> None:
    """Raise ValueError if any settings have `changed` since the call in `folder`."""
    if changed:
        raise ValueError(
            f"{folder} holds {noun} with other settings ({', '.join(changed)}). "
            "Repeat that call to resume it, or use another `output_dir`."
        )


def refuse_other_processes(changed_by_rank: list[list[str]]) -> None:
    """Raise ValueError if any process has settings that differ from the first one's."""
    for rank, changed in enumerate(changed_by_rank):
        if changed:
            raise ValueError(
                f"Processes 0 and {rank} share this call, but with other settings ({', '.join(changed)}). "
                "Make the same call on every process, or pass distributed=False to let each work alone."
            )


def _sampling_options(request: Request) -> Settings:
    pilot = None
    if request.pilot is not None:
        pilot = asdict(request.pilot) | {"splits": np.asarray(request.pilot.splits).tolist()}
    return {
        "budget": request.budget,
        "batch_size": request.batch_size,
        "coupling": request.coupling,
        "split": request.split,
        "num_groups": request.num_groups,
        "group_size": request.group_size,
        "allocation": _allocation_digest(request.allocation),
        "pilot": [request.pilot_budget, pilot],
        "features": request.features is not None,
        "focus": tail_settings(request.focus),
    }


def _allocation_digest(allocation: Allocation | None) -> str | None:
    if allocation is None:
        return None
    table = None if allocation.variance is None else digest(allocation.variance.tobytes())
    return digest([allocation.num_steps, allocation.split_steps, allocation.profile, allocation.coupled_profile, table])
