"""Refusing a result that cannot fit in memory."""

from pathlib import Path

import psutil

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def check_result_fits(leaves: int, bytes_per_leaf: int) -> None:
    """Raise MemoryError if so many samples could not be held and joined."""
    # Each leaf also has a weight and a group number, and joining the groups copies everything once.
    needed = 2 * leaves * (bytes_per_leaf + 16)
    if needed > 2**26 and needed > (available := _available_bytes()):
        raise MemoryError(
            f"The result of at least {leaves:,} samples needs {needed / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is available. Keep only `features=` of each sample, or iterate over the "
            "groups with `stream(...)`. With `output_dir=` that writes shards, from which "
            "`WeightedSamples.load(output_dir, features=...)` estimates."
        )


def _available_bytes() -> int:
    limits = [Path(name).read_text().strip() for name in _CGROUP_LIMITS if Path(name).is_file()]
    return min([int(psutil.virtual_memory().available), *(int(limit) for limit in limits if limit.isdigit())])
