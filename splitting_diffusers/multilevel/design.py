"""How to share NFE among the levels, so that the squared error falls most: a c-optimal design.

New paths of a level are one more observation of the linear model, with the variance V / n + 2·J² / n² for n of them.
Conditioning the posterior on those gives their weights w and the error that would be left. With a cost C for each
path, a level's best share is in proportion to |w|·√(V·C) (Giles, 2008). The weights depend on the shares in turn, so
the two are found alternately, which is the multiplicative algorithm (Silvey, Titterington and Torsney, 1978).

A small batch of a difference may be worth nothing where a large one is worth much, as J² / n² falls so fast. So the
design is made for all that is still needed, and a round takes a step towards it.
"""

from itertools import pairwise

import numpy as np

from .assessment import Measurements
from .combination import Combination
from .extrapolation import inverse
from .levels import Level
from .tuning import TUNING

# An error falls as 1 / NFE or as its square. A search by this power of the excess settles for both.
_DAMPING = 0.7


class Design:
    """What further paths of each level would do to the pooled squared error.

    Counts finer than the user's come in only if a difference has been measured above its noise.

    Attributes:
        levels: Those that have run or may run. The arrays have an entry for each.
        singles: The samplers that may run alone.
        costs, least, paths: The NFE of one path and of a smallest batch, and the paths so far.
    """

    def __init__(self, measured: Measurements, combination: Combination) -> None:
        self._spent, self._combination = measured.spent, combination
        known, chain, hierarchy = combination.levels, measured.chain(), measured.hierarchy
        finest = chain[-1][0] if chain else combination.main[0]
        differences = [level for level in known if len(level) == 2]
        self.singles = [(sampler,) for sampler in combination.samplers if sampler <= finest]
        self.singles += [level[1:] for level in differences if level[1].second_order]
        is_measured = any(
            combination.pooled(known[pair].mean ** 2) > TUNING.significance**2 * combination.noise(pair)
            for pair in chain
        )
        steps_up = [(fine, coarse) for coarse, fine in pairwise(combination.samplers) if fine > finest]
        self._finer = [pair for pair in steps_up if is_measured or pair[0] <= hierarchy.own]
        runnable = [*self.singles, *differences, *self._finer]
        means = {level: level[:1] for level in runnable if hierarchy.gives_mean(level)}
        self.levels: list[Level] = list(dict.fromkeys([*runnable, *means.values()]))
        self.costs = np.array([measured.cost(level) for level in self.levels], float)
        self.least = measured.least_paths * self.costs
        self.paths = np.array([known[level].paths if level in known else 0.0 for level in self.levels])
        self._may_run = np.array([level in runnable for level in self.levels])
        # Whether the paths of the column's level count for that of the row.
        self._counts_for = np.array([[a in (b, means.get(b)) for b in self.levels] for a in self.levels], float)
        self._noise = np.array([combination.noise(level) if level in known else np.inf for level in self.levels])
        self._is_single = np.array([len(level) == 1 for level in self.levels])
        self._like_paths = max(known[combination.main].paths, TUNING.coupled_paths[0])
        self._rows = np.array([combination.row(level) for level in self.levels])
        self._is_observed = np.array([[a == b for b in combination.observed_levels] for a in self.levels], float)
        of_paths = variances_of_paths(combination, [*chain, *self._finer])
        self._variances, self._jumps = np.array([of_paths.get(level, of_paths[()]) for level in self.levels]).T

    def plan(self, left: float, shrinkage: float | None = None) -> np.ndarray:
        """Each level's NFE, for all that is `left`, or else to divide the squared error by `shrinkage`."""
        allowed = self._may_run & (self.least <= left)
        least = self._spent * TUNING.growth[0]
        # Repeating all that has run would be enough, if the steps leave no bias.
        most = left if shrinkage is None else min(left, max(least, self._spent * (shrinkage - 1)))
        now = sum(part.variance for part in self._combination.parts)
        nfe, spending = most, allowed * most / max(allowed.sum(), 1)
        for number in range(TUNING.alternations):
            gains, error = self._foreseen(spending)
            if shrinkage is not None and 5 * number >= TUNING.alternations:
                total = (self._spent + nfe) * (shrinkage * error / now) ** _DAMPING
                nfe = min(max(total - self._spent, least), most)
            shares = np.sqrt(gains * spending) * allowed
            spending = nfe * shares / (shares.sum() or 1.0)
        return spending

    def step(self, plan: np.ndarray, nfe: float, left: float) -> np.ndarray:
        """About `nfe` and at most `left`, in the shares of the `plan`. No level gets less than its smallest batch."""
        spending = np.where(plan >= self.least / 2, plan, 0.0) * nfe / plan.sum()
        spending[spending < TUNING.small_batch * np.minimum(self.paths * self.costs, spending.max())] = 0
        # A finer difference waits until the one before it has been measured.
        finer = [self.levels.index(level) for level in self._finer]
        if spending[finer[1:]].any():
            spending[finer[0]] = max(spending[finer[0]], self.least[finer[0]])
            spending[finer[1:]] = 0
        spending[np.cumsum(self.least * (spending > 0)) > left] = 0
        if not spending.any():
            options = [index for index in np.flatnonzero(plan) if index not in finer[1:]]
            spending[max(options, key=lambda index: plan[index] / self.least[index])] = 1.0
        floor = self.least * (spending > 0)
        extra = (spending - floor).clip(min=0)
        extra = extra if extra.any() else floor
        return floor + extra * max(nfe - floor.sum(), 0) / extra.sum()

    def _foreseen(self, spending: np.ndarray) -> tuple[np.ndarray, float]:
        """At the best weights for `spending`: −∂ error / ∂ log spending for each level, and the error."""
        own = (spending / self.costs).clip(min=1e-30)
        new = self._counts_for @ own
        coupling = (np.maximum(new, TUNING.coupled_paths[0]) / self._like_paths) ** TUNING.coupling_exponent
        # The credit for unseen jumps falls for the old paths too.
        jumps = self._jumps / (2 * self.paths + np.maximum(new, TUNING.least_paths))
        noise = (self._variances / np.where(self._is_single, coupling, 1.0) + jumps) / new
        # The new paths' share in each level's precision.
        fresh = 1 / (1 + noise / self._noise)
        squares, error = np.zeros(len(new)), 0.0
        for part in self._combination.parts:
            crossed = self._rows @ part.covariance
            explained = crossed @ part.target
            system = crossed @ self._rows.T
            np.fill_diagonal(system, np.diag(system).clip(min=0) + noise)
            weights = inverse(system) @ explained
            left = max(part.variance - weights @ explained, 0.0)
            elasticities = self._is_observed @ part.elasticities
            remaining = 1 - elasticities @ fresh
            squares += remaining * weights**2 + left * elasticities * fresh**2 / self._noise
            error += remaining * left
        return own * ((squares * noise / new) @ self._counts_for), error


def variances_of_paths(combination: Combination, chain: list[Level]) -> dict[Level, tuple[float, float]]:
    """V, as far as the coupling leaves it, and 2·J², for each difference. Those of any single sampler are at `()`.

    A difference is expected to have half the variance of the one before it, or of the function. That counts for as
    many paths as hold one jump, J² / V, so a few paths without a jump do not make a difference look free.
    """

    def measured(level: Level) -> tuple[float, float]:
        own = combination.levels[level]
        uncoupled = combination.pooled(own.moments.deviation**2)
        coupled = combination.pooled(own.error.stderr.numpy() ** 2) * own.paths
        return min(uncoupled, coupled) + 1e-6 * combination.noise(level), combination.unseen(level) * own.paths**2

    found: dict[Level, tuple[float, float]] = {
        level: measured(level) for level in combination.levels if len(level) == 2
    }
    found[()] = variance, jumps = measured(combination.main)
    variance = max(variance, combination.pooled(combination.levels[combination.main].moments.deviation ** 2))
    for pair in chain:
        variance /= 2
        if pair in found:
            (own, jumps), paths = found[pair], combination.levels[pair].paths
            variance = (paths * own + jumps / 2) / (paths + jumps / 2 / variance)
        found[pair] = variance, jumps
    return found
