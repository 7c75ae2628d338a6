"""When to check the particles, and how many to keep. The steps from one check to the next are a *leg*."""

from typing import NamedTuple

import numpy as np

from ..process.checked import CheckedProcess
from .guide import Guide

_PILOT_LOOKS = 24
# A leg's particles, over those that the budget would buy for whole paths.
_FEWEST, _MOST = 0.3, 6.0
# Below this correlation a preview tells too little to act on.
_LEAST_CORRELATION = 0.1
# The usual checks for each unit of the clock, within this range.
_CHECKS_PER_TIME, _CHECKS = 1.3, (16, 32)
_PLAIN_SHARE = 0.3


class Legs(NamedTuple):
    """Leg i begins at the step `starts[i]`, with `sizes[i]` particles in each group. The first begins at step 0."""

    starts: np.ndarray
    sizes: np.ndarray

    def cost(self, remaining: np.ndarray) -> int:
        return int(self.sizes @ _costs(self.starts, remaining))


def possible_checks(checked: CheckedProcess) -> np.ndarray:
    """Not step 0: it pays for the start, so no particle may be dropped before it."""
    return checked.splittable[checked.splittable > 0]


def pilot_looks(checked: CheckedProcess, checks: int | None) -> np.ndarray:
    """Evenly spread steps, and more near the end, where a process that forgets its past is decided."""
    steps, checks = possible_checks(checked), checks or _CHECKS[0]
    even = np.linspace(0, len(steps) - 1, min(_PILOT_LOOKS, 2 * checks)).round()
    late = len(steps) - 2.0 ** np.arange(np.log2(len(steps)))
    return steps[np.unique(np.concatenate([even, late[-checks:]]).astype(int))]


def plan_legs(checked: CheckedProcess, guide: Guide, depth: float, checks: int | None, budget: int, most: int) -> Legs:
    """Legs that cost one group at most `budget`, with at most `most` particles, for a tail at about `depth`.

    The log of a particle's chance to reach the tail gains variance along the clock τ = z²ρ² + z·(1 − √(1 − ρ²)), for
    the depth z and the guide's correlation ρ. Checks are even on that clock. A leg that advances it by Δτ adds a
    relative variance of (exp(Δτ) − 1) / n, so n is in proportion to the root of that over the leg's cost.
    """
    steps, depth = possible_checks(checked), min(max(depth, 2.0), 5.0)
    steps = steps[guide.correlation(steps) >= _LEAST_CORRELATION]
    starts, times = np.zeros(1, int), np.zeros(1)
    end = depth**2 + depth
    if len(steps):
        squares = guide.correlation(steps) ** 2
        clock = depth**2 * squares + depth * (1 - np.sqrt(1 - squares))
        # A few pilot paths know little of the far tail, so the steps themselves keep a share of the clock.
        plain = _PLAIN_SHARE * end * (1 - checked.remaining[steps] / checked.remaining[steps[0]])
        usual = int(np.clip(_CHECKS_PER_TIME * end, *_CHECKS))
        chosen = _evenly(clock + plain, end * (1 + _PLAIN_SHARE), checks or usual)
        starts, times = np.append(starts, steps[chosen]), np.append(times, clock[chosen])
    costs = _costs(starts, checked.remaining)
    wishes = np.sqrt(np.expm1(np.diff(times, append=end).clip(1e-3, 4)) / costs.clip(min=costs[costs > 0].min()))
    return Legs(starts, _sizes(wishes, costs, budget, most))


def _evenly(clock: np.ndarray, end: float, count: int) -> list[int]:
    """At most `count` places on the rising `clock`, each as near as can be to an equal share of the time left."""
    chosen: list[int] = []
    first, now = 0, 0.0
    while len(chosen) < count and first < len(clock):
        wanted = now + (end - now) / (count - len(chosen) + 1)
        place = first + int(np.abs(clock[first:] - wanted).argmin())
        chosen.append(place)
        now = clock[place]
        first = int(np.searchsorted(clock, now + end / (8 * count)))
    return chosen


def _sizes(wishes: np.ndarray, costs: np.ndarray, budget: int, most: int) -> np.ndarray:
    """Even numbers, so that each particle has a partner for its noise."""
    paths = budget / costs.sum()
    fewest = min(max(_FEWEST * paths, 8), paths)
    low, high = 0.0, _MOST * paths / wishes.min()
    for _ in range(50):
        middle = (low + high) / 2
        sizes = (middle * wishes).clip(fewest, max(paths, min(_MOST * paths, most)))
        low, high = (middle, high) if sizes @ costs <= budget else (low, middle)
    sizes = 2 * ((low * wishes).clip(fewest, max(paths, min(_MOST * paths, most))) // 2).astype(int)
    for leg in np.argsort(-wishes):
        sizes[leg] += 2 * (sizes @ costs + 2 * costs[leg] <= budget)
    return sizes


def _costs(starts: np.ndarray, remaining: np.ndarray) -> np.ndarray:
    return -np.diff(remaining[starts], append=0)
