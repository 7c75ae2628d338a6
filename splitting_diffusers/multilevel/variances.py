"""Variances that claim no more than was seen.

A value that is nearly always 0 or 1, such as a class's indicator or the difference of two, may not have shown its
variance yet. So it is credited with two more exceptions, as in Agresti and Coull's interval, for as long as it has few.
A run that missed a long tail has both a low mean and a low variance. So a value that reaches further to one side than
to the other is credited with two more paths that far out, for as long as the paths are few.
"""

from collections.abc import Mapping

import numpy as np

from .ladder import Level
from .readings import Reading

_ADDED, _ENOUGH = 2.0, 4.0
_MANY_PATHS = 300


def guarded(
    readings: Mapping[Level, Reading], everything: Mapping[Level, Reading], shared_by: float = 1.0
) -> dict[Level, Reading]:
    """`readings` with their variances raised where need be. `everything` includes them, and the survey.

    For a sum over the coordinates, the credit is `shared_by` as many as are independent.
    """
    singles = [reading for level, reading in everything.items() if len(level) == 1]
    pairs = [reading for level, reading in everything.items() if len(level) == 2]
    is_binary = np.all([each.zeros + each.ones > 1 - 1e-9 for each in singles], 0) if singles else False
    jumps = {
        count: np.max([np.maximum(-each.least, each.most) for each in own], 0).clip(min=is_binary)
        for count, own in ((1, singles), (2, pairs))
        if own
    }

    def raised(level: Level, reading: Reading) -> Reading:
        ties = np.maximum(reading.zeros, reading.ones)
        added = _ADDED / shared_by * ties * np.exp(-reading.paths * (1 - ties) / _ENOUGH)
        unseen = added * jumps[len(level)] ** 2 / reading.paths
        lean = (reading.most + reading.least - 2 * reading.mean) * (reading.zeros + reading.ones < 1 - 1e-9)
        lopsided = _ADDED / shared_by * np.exp(-reading.paths / _MANY_PATHS) * lean**2 / reading.paths
        variance = reading.variance + (unseen + lopsided) / reading.paths
        return reading._replace(variance=variance, spread=reading.spread + unseen / 4)

    return {level: raised(level, reading) for level, reading in readings.items()}
