"""When an ensemble is resampled, and how many particles it has in each *stage* between those times."""

from dataclasses import dataclass

import numpy as np

from ..process.checked import CheckedProcess
from .starts import MovedStart
from .strata import Strata
from .tuning import Tuning

# A stage has at most this many times the particles that equal stages would have.
_MOST_GROWTH = 6


@dataclass(frozen=True, eq=False)
class Stages:
    """
    Attributes:
        checked: What the particles run: the sampler, or the sampler with a moving start.
        times: The steps before which they are resampled. The first stage comes before those.
        costs: (times + 1,): of each stage for one particle.
        may_split: (times,): whether clones would part. Otherwise particles only merge.
        is_prediction: Whether a preview already predicts the end.
    """

    checked: CheckedProcess
    times: np.ndarray
    costs: np.ndarray
    may_split: np.ndarray
    is_prediction: bool

    def sizes(self, demands: np.ndarray | None, budget: int, most: int, tuning: Tuning) -> np.ndarray:
        """The particles of each stage, for at most `budget`.

        A stage with n particles at the cost c adds the relative variance S² / n, for its entry S of the `demands`.
        The sum is least if n is in proportion to S / √c. A share of the budget ignores the demands.
        """
        equal = budget / self.costs.sum()
        wishes = np.ones(len(self.costs))
        if demands is not None and demands @ self.costs > 0:
            best = demands / np.sqrt(self.costs.clip(min=self.costs[self.costs > 0].min()))
            wishes = tuning.even_sizes + (1 - tuning.even_sizes) * best * self.costs.sum() / (best @ self.costs)
        most = int(max(equal, min(_MOST_GROWTH * equal, most)))
        # Even numbers give each particle a partner for its noise.
        least = min(2, int(equal))

        def at(scale: float) -> np.ndarray:
            sizes = (2 * ((scale * wishes).clip(max=most) // 2)).clip(min=least).astype(int)
            for stage in np.flatnonzero(~self.may_split):
                sizes[stage + 1] = min(sizes[stage : stage + 2])
            return sizes

        low, high = 0.0, most / wishes.min()
        for _ in range(30):
            middle = (low + high) / 2
            low, high = (middle, high) if at(middle) @ self.costs <= budget else (low, middle)
        sizes = at(low)
        for stage in np.argsort(-wishes, kind="stable"):
            is_free = stage == 0 or self.may_split[stage - 1] or sizes[stage] + 2 <= sizes[stage - 1]
            if is_free and sizes @ self.costs + 2 * self.costs[stage] <= budget:
                sizes[stage] += 2
        return sizes


def plan_stages(
    sampler: CheckedProcess, horizon: int, moves: int, most_times: int, strata: Strata | None = None
) -> Stages:
    """Resampling comes after each of the `moves` of the start, and then among the sampler's random steps."""
    checked = CheckedProcess(MovedStart(sampler, horizon, moves, strata)) if moves else sampler
    after_moves = np.arange(1, moves + 1)
    after_moves = after_moves[checked.remaining[after_moves] > 0]
    times = np.append(
        after_moves, _spread(checked.splittable[checked.splittable > moves], most_times - len(after_moves))
    )
    may_split = np.isin(times, checked.splittable)
    return Stages(checked, times, checked.segment_costs(times), may_split, sampler.preview_is_prediction)


def _spread(steps: np.ndarray, count: int) -> np.ndarray:
    """At most `count` of the `steps`: even, but closer at the end, where a forgetful process is decided."""
    if len(steps) <= count:
        return steps
    late = 2 ** np.arange(min(int(np.log2(len(steps) / max(count, 1))) + 1, count // 4))
    before = len(steps) - late.max(initial=0)
    even = np.arange(1, count - len(late) + 1) * before // (count - len(late) + 1)
    return steps[np.unique(np.append(even, len(steps) - late))]
