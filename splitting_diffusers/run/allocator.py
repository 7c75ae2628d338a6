"""Keeping the C library from returning a network's activations to the system after every call.

glibc does so once they exceed a few dozen megabytes. The next call then faults every page in again, which can take a
tenth of its time on a CPU.
"""

import ctypes
import os
import platform
from collections.abc import Iterator
from contextlib import contextmanager

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# Setting a threshold ends glibc's own adjustment, so we leave both at the values that it rises to.
_MMAP_BYTES, _TRIM_BYTES = 2**25, 2**26
_KEPT_BYTES = 2**30


@contextmanager
def reusing_freed_memory() -> Iterator[None]:
    """Does nothing with another C library, or if the environment configures the allocator."""
    configured = any(name.startswith("MALLOC_") and "ARENA" not in name for name in os.environ)
    if platform.libc_ver()[0] != "glibc" or configured or "glibc.malloc" in os.environ.get("GLIBC_TUNABLES", ""):
        yield
        return
    mallopt = ctypes.CDLL(None).mallopt
    mallopt(_M_MMAP_THRESHOLD, _MMAP_BYTES)
    mallopt(_M_TRIM_THRESHOLD, _KEPT_BYTES)
    try:
        yield
    finally:
        mallopt(_M_TRIM_THRESHOLD, _TRIM_BYTES)
