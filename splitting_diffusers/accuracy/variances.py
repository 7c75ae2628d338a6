"""Variances that claim no more than was seen.

A value that is nearly always 0 or 1, such as a class's indicator or the difference of two, may not have shown its
variance yet. So it is credited with two more exceptions, as in Agresti and Coull's interval, for as long as it has few.
"""

from collections.abc import Mapping

import numpy as np

from .ladder import Level
from .readings import Reading

_ADDED, _ENOUGH = 2.0, 4.0


def guarded(readings: Mapping[Level, Reading], everything: Mapping[Level, Reading]) -> dict[Level, Reading]:
    """`readings` with their variances raised where need be. `everything` includes them, and the survey."""
    singles = [reading for level, reading in everything.items() if len(level) == 1]
    pairs = [reading for level, reading in everything.items() if len(level) == 2]
    is_binary = np.all([each.zeros + each.ones > 1 - 1e-9 for each in singles], 0) if singles else False
    jumps = {
        count: np.max([each.reach for each in own], 0).clip(min=is_binary)
        for count, own in ((1, singles), (2, pairs))
        if own
    }

    def raised(level: Level, reading: Reading) -> Reading:
        ties = np.maximum(reading.zeros, reading.ones)
        unseen = _ADDED * jumps[len(level)] ** 2 * ties * np.exp(-reading.paths * (1 - ties) / _ENOUGH) / reading.paths
        return reading._replace(variance=reading.variance + unseen / reading.paths, spread=reading.spread + unseen / 4)

    return {level: raised(level, reading) for level, reading in readings.items()}
