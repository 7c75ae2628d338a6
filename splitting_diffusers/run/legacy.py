"""Reading the run folders of earlier releases. Nothing else knows what they held."""

from collections.abc import Mapping
from typing import Any

from ..basics.features import apply_features
from ..basics.fingerprints import sketch, trial_points
from ..process.checked import CheckedProcess
from .options import Request


def stored_settings(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A stored run's settings, with the options that its release did not have."""
    return {"focus": None, **stored}


def settings_in_version_1(settings: Mapping[str, Any], checked: CheckedProcess, request: Request) -> dict[str, Any]:
    """Today's `settings` as version 1 would have stored them.

    It stored what was chosen instead of what was asked, so only what the call gives can be compared. It knew
    `features` by their values at fixed points.
    """
    chosen = ("coupling", "num_groups", "group_size", "pilot")
    own = {name: value for name, value in settings.items() if name not in chosen or isinstance(value, int | str)}
    if request.coupling == "auto":
        del own["coupling"]
    if request.features is None:
        return own | {"features": None}
    points = trial_points(checked.shape).to(checked.dtype).to(checked.device)
    return own | {"features": sketch(apply_features(request.features, points))}
