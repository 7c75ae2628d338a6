"""The pilot of a call that gives only a budget: a few trees of siblings, with nothing to train.

Take two finished samples X and X′ that parted at step s, and a distance d. Then W(s) = E d(X, X′) / E d(strangers) is
the share of the variance that is still to come at s: that of the mean for d = ‖X − X′‖², and about that of the CDF for
d = Σ_j min(|X_j − X′_j| / scale_j, 1). This holds for any dynamics. W is measured where half, a quarter, an eighth and
so on of the cost remains, and follows a power law in between. So few trees measure W roughly. Where the noise schedule
gives a guess, W keeps to that, but for what the measurement differs from it by more than its own error.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from ..basics.devices import plain_cpu
from ..particles.plan import Grouping, Tree
from ..process.checked import CheckedProcess
from .base import Evidence, Pilot, Record, by_condition, spread_evenly
from .by_schedule import ToCome
from .splits import split_steps

# It takes this share of all the paths, within these numbers, and at most this share of any condition's.
_SHARE, _PATHS, _SHARE_OF_CONDITION = 0.04, (10, 60), 0.3
_HALVINGS = 6
# The error of log W from one pair of trees.
_ERROR = 0.4
# The most whole paths that a tree may cost, by a measurement alone and with a schedule to steady it.
_MOST_COST, _MOST_COST_WITH_SCHEDULE = 3.0, 5.0


class SmallPilot(Pilot):
    objective = "siblings"

    def __init__(
        self,
        checked: CheckedProcess,
        trees: Mapping[Tree, int],
        grouping: Grouping,
        conditions: Sequence[int],
        discount: float,
        guess: ToCome | None,
    ) -> None:
        super().__init__(checked, trees, grouping, conditions, discount, split_steps("auto", checked))
        self._guess, self.most_cost = guess, _MOST_COST if guess is None else _MOST_COST_WITH_SCHEDULE

    @classmethod
    def within(
        cls, checked: CheckedProcess, budget: int, grouping: Grouping, discount: float, guess: ToCome | None
    ) -> "SmallPilot | None":
        """For conditions that have `budget` each. None if that cannot spare a pair of trees."""
        paths = np.clip(_SHARE * budget * checked.num_conditions / checked.path_cost, *_PATHS)
        if not len(steps := split_steps("auto", checked)):
            return None
        to_go = np.log2(checked.remaining[steps] / checked.path_cost)
        parting = sorted({int(steps[np.abs(to_go + halving).argmin()]) for halving in range(1, _HALVINGS + 1)})
        pair = [Tree(tuple(parting[::2])), Tree(tuple(parting[1::2]))]
        pair_cost = sum(tree.cost(checked.remaining) for tree in pair)
        pairs = max(1, round(paths * checked.path_cost / pair_cost))
        count = min(pairs, checked.num_conditions)
        if not (each := min(pairs // count, int(_SHARE_OF_CONDITION * budget / pair_cost))):
            return None
        conditions = spread_evenly(count, checked.num_conditions)
        return cls(checked, dict.fromkeys(pair, each), grouping, conditions, discount, guess)

    @plain_cpu()
    def evidence(self, records: Sequence[Record], seed: int) -> Evidence:
        """The conditions are pooled."""
        gaps = self._gaps(records)
        largest = max(float(each.max()) for each in gaps.values()) or 1.0
        gaps = {step: each / largest for step, each in gaps.items()}
        scale = torch.maximum(gaps[0].mean(0), torch.cat(list(gaps.values())).mean(0)).clamp(min=1e-300)
        mean, cdf = self._guess or (None, None)
        return Evidence(
            self._added({step: (each / scale).clamp(max=1).mean(1) for step, each in gaps.items()}, cdf)[None],
            self._added({step: each.square().sum(1) for step, each in gaps.items()}, mean),
        )

    def _gaps(self, records: Sequence[Record]) -> dict[int, Tensor]:
        """|X − X′| (pairs, coordinates) for each step at which pairs parted. Strangers count as parted at step 0."""
        gaps, trees = defaultdict(list), self.trees()
        for _, joined in by_condition(records):
            families = joined[:, -1].double().split([tree.leaves for tree in trees])
            for tree, family, other in zip(trees, families, (*families[1:], families[0]), strict=True):
                gaps[0].append(family[[0, -1]] - other[[0, -1]])
                for level, step in enumerate(tree.doublings):
                    halves = family.view(2**level, 2, -1, family.shape[-1])
                    gaps[step].append((halves[:, 0] - halves[:, 1]).flatten(0, 1))
        return {step: torch.cat(gaps[step]).abs() for step in sorted(gaps)}

    def _added(self, distances: dict[int, Tensor], guess: np.ndarray | None) -> np.ndarray:
        """The share of the variance that each segment adds, from the distances of the pairs, by their parting step."""
        to_come = isotonic_regression([float(each.mean()) for each in distances.values()], increasing=False).x
        if not to_come[0] > 0:
            return np.zeros(len(self.split_steps) + 1)
        parted, starts = [*distances], [0, *self.split_steps]
        measured, wanted = np.log(self.checked.remaining[parted]), np.log(self.checked.remaining[starts])
        logs = np.log((to_come / to_come[0]).clip(min=1e-12))
        if guess is None:
            slope = (logs[-1] - logs[-2]) / min(measured[-1] - measured[-2], -1e-9)
            curve = np.interp(-wanted, -measured, logs) + slope * np.minimum(wanted - measured[-1], 0)
        else:
            guessed, error = np.log(guess / guess[0]), _ERROR / np.sqrt(self.plan.roots * len(self.conditions) / 2)
            off = logs - guessed[parted]
            curve = guessed[starts] + np.interp(-wanted, -measured, off - off.clip(-error, error))
        return -np.diff(np.exp(np.minimum.accumulate(curve)), append=0.0)
