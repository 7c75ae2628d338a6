"""Compiling loops over arrays with numba. Importing this module is slow, so it waits until one of them is needed."""

from collections.abc import Callable
from typing import Any

import numba

# Sums may be reordered, which lets them use vector instructions. NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"reassoc", "contract"}}


def compiled(function: Callable[..., Any]) -> Any:
    """`function`, compiled at its first call and kept on disk for later processes."""
    try:
        return numba.njit(function, cache=True, **_OPTIONS)
    except RuntimeError:  # No folder can hold the cache.
        return numba.njit(function, **_OPTIONS)


def inlined(function: Callable[..., Any]) -> Any:
    """A part of `compiled` functions."""
    return numba.njit(function, forceinline=True, **_OPTIONS)
