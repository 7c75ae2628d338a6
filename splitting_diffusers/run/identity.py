"""What makes two calls the same run: for resuming one, and for sharing one among processes."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ..basics.features import apply_features
from ..basics.fingerprints import differences, digest, sketch, trial_points
from ..process.checked import CheckedProcess
from ..rare.tail import tail_settings
from ..splitting.allocation import Allocation
from .options import Request

Settings = dict[str, Any]

_TOLERANCE = 1e-3


def call_settings(checked: CheckedProcess, request: Request) -> Settings:
    """The model and the options, as given. What the method makes of them may change with a release."""
    pilot = None
    if request.pilot is not None:
        pilot = asdict(request.pilot) | {"splits": np.asarray(request.pilot.splits).tolist()}
    return checked.fingerprint | {
        "budget": request.budget,
        "batch_size": request.batch_size,
        "distributions": checked.num_conditions,
        "coupling": request.coupling,
        "split": request.split,
        "num_groups": request.num_groups,
        "group_size": request.group_size,
        "allocation": _allocation_digest(request.allocation),
        "pilot": [request.pilot_budget, pilot],
        "features": request.features is not None,
        "focus": tail_settings(request.focus),
    }


def all_conditions(checked: CheckedProcess) -> Settings:
    """One entry for each thing that differs between conditions, such as "conditioning"."""
    merged: dict[str, dict[str, Any]] = {}
    for condition in range(checked.num_conditions):
        for name, value in checked.condition_fingerprint(condition).items():
            merged.setdefault(name, {})[str(condition)] = value
    return merged


def _allocation_digest(allocation: Allocation | None) -> str | None:
    if allocation is None:
        return None
    table = None if allocation.variance is None else digest(allocation.variance.tobytes())
    return digest([allocation.num_steps, allocation.split_steps, allocation.profile, allocation.coupled_profile, table])


def changed_settings(stored: Mapping[str, Any], settings: Settings) -> list[str]:
    return differences(stored, settings, _TOLERANCE)


def in_format_1(settings: Settings, checked: CheckedProcess, request: Request) -> Settings:
    """`settings` for the first format. It stored what was chosen, so only what the call gives can be compared."""
    chosen = ("coupling", "num_groups", "group_size", "pilot")
    own = {name: value for name, value in settings.items() if name not in chosen or isinstance(value, int | str)}
    if request.coupling == "auto":
        del own["coupling"]
    if request.features is None:
        return own | {"features": None}
    points = trial_points(checked.shape).to(checked.dtype).to(checked.device)
    return own | {"features": sketch(apply_features(request.features, points))}
