"""Warnings that point at the user's own line."""

import inspect
import warnings

_NOT_THE_USERS = (__name__.partition(".")[0] + ".", "torch.")


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
