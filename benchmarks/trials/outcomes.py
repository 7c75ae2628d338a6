"""What a call of the package returned, said or raised."""

import logging
import logging.handlers
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

# As a share of the quantity's scale. It allows for the rounding of states in float32, and for the truth's own error.
SLACK = 1e-5


@dataclass(frozen=True)
class Outcome:
    """A call's result, or None and its error, with any warnings."""

    result: Any
    warnings: tuple[str, ...] = ()
    error: Exception | None = None

    @property
    def said(self) -> str:
        errors = [] if self.error is None else [f"{type(self.error).__name__}: {self.error}"]
        return " ".join([*self.warnings, *errors])


def attempt(call: Callable[..., Any], *args: Any, **kwargs: Any) -> Outcome:
    """Warnings count if they are meant for the user, whether they are raised or logged."""
    logger = logging.getLogger("splitting_diffusers")
    handler = logging.handlers.BufferingHandler(sys.maxsize)
    handler.setLevel(logging.WARNING)
    logger.addHandler(handler)
    result, error = None, None
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = call(*args, **kwargs)
        except Exception as raised:
            error = raised
        finally:
            logger.removeHandler(handler)
    said = [str(warning.message) for warning in caught if issubclass(warning.category, UserWarning)]
    said += [record.getMessage() for record in handler.buffer]
    return Outcome(result, tuple(said), error)


def covers(low: Any, high: Any, truth: Any, scale: Any) -> np.ndarray:
    """Whether an interval holds the truth. One with NaN at an end does not."""
    return np.logical_and(low - SLACK * scale <= truth, truth <= high + SLACK * scale)


@dataclass(frozen=True)
class Finding:
    """One answer in words, with the command that replays it. `fault` is empty if it has none."""

    family: str
    fault: str
    severity: float
    description: str
    command: str
