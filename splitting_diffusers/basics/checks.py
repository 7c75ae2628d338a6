"""Checks of arguments, made once at the door, and warnings that point at the user's own line."""

import difflib
import inspect
import math
import numbers
import reprlib
import warnings
from collections.abc import Collection
from decimal import Decimal
from typing import Any

import numpy as np
from torch import Tensor


def real_number(name: str, value: Any) -> float:
    """`value` as a finite float. NumPy scalars and tensors without axes pass; a boolean does not."""
    exact = _exact_number(name, value)
    try:
        number = float(exact)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"`{name}` must be finite, got {number}.")
    if isinstance(exact, int) and number != exact:
        raise ValueError(f"`{name}` is {reprlib.repr(exact)}, which float64 would round. Shift it or change its unit.")
    return number


def whole_number(name: str, value: Any, least: int = 1, most: int = 2**53) -> int:
    """`value` as an int. A whole float such as 1e5 passes; a boolean does not."""
    if type(value) is int and least <= value <= most:
        return value
    exact = _exact_number(name, value)
    if not isinstance(exact, int):
        real_number(name, exact)
    if exact != int(exact) or exact < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}, got {reprlib.repr(value)}.")
    if exact > most:
        raise ValueError(f"`{name}` must be at most {most:,}, got {reprlib.repr(value)}.")
    return int(exact)


def _exact_number(name: str, value: Any) -> Any:
    if type(value) in (int, float):
        return value
    number = value.item() if isinstance(value, Tensor | np.ndarray | np.number) and value.ndim == 0 else value
    if isinstance(number, bool) or not isinstance(number, numbers.Real | Decimal):
        raise TypeError(f"`{name}` must be a number, got {reprlib.repr(value)}.")
    return number


def optional_whole_number(name: str, value: Any) -> int | None:
    return None if value is None else whole_number(name, value)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool):
        raise TypeError(f"`{name}` must be True or False, got {value!r}.")
    return value


def fraction(name: str, value: Any) -> float:
    if not 0 < (number := real_number(name, value)) < 1:
        raise ValueError(f"`{name}` must lie strictly between 0 and 1, got {value}.")
    return number


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"`{name}` must be one of {listed}, got {value!r}.{suggestion(str(value), choices)}")
    return value


def suggestion(word: str, known: Collection[str]) -> str:
    close = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def describe(value: Any) -> str:
    """What a user's function returned instead of the right tensor."""
    return f"shape {tuple(value.shape)}" if isinstance(value, Tensor) else f"a {type(value).__name__}"


_NOT_THE_USERS = (__name__.partition(".")[0] + ".", "torch.")


def warn(message: str) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_NOT_THE_USERS):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)
