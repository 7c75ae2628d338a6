"""How to share NFE among the levels, so that the squared error falls most: a c-optimal design.

New paths of a level are one more observation of the linear model, with the variance V / n + 2·J² / n² for n of them.
Conditioning the posterior on those gives their weights w and the error that would be left. With a cost C for each
path, a level's best share is in proportion to |w|·√(V·C) (Giles, 2008). The weights depend on the shares in turn, so
the two are found alternately, which is the multiplicative algorithm (Silvey, Titterington and Torsney, 1978).

Large batches couple better, so the error is not convex in the shares, and a search from even shares ends with a little
of every sampler. The search therefore runs once for each sampler as the only *base*, which is the one that runs alone,
and once with all of them. The cheapest result counts.

A small batch of a difference may be worth nothing where a large one is worth much, as J² / n² falls so fast. So the
design is made for all that is still needed, and a round takes a step towards it.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from .assessment import Measurements
from .combination import Combination
from .extrapolation import Posterior, solve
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
        self._spent = measured.spent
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
        rows = np.array([combination.row(level) for level in self.levels])
        is_observed = np.array([[a == b for b in combination.observed_levels] for a in self.levels], float)
        self._parts = [_Part.of(part, rows, is_observed) for part in combination.parts]
        of_paths = variances_of_paths(combination, [*chain, *self._finer])
        self._variances, self._jumps = np.array([of_paths.get(level, of_paths[()]) for level in self.levels]).T

    def plan(self, left: float, shrinkage: float | None = None) -> np.ndarray:
        """Each level's NFE, for all that is `left`, or else to divide the squared error by `shrinkage`."""
        allowed = self._choices() & self._may_run & (self.least <= left)
        least = self._spent * TUNING.growth[0]
        # Repeating all that has run would be enough, if the steps leave no bias.
        most = left if shrinkage is None else min(left, max(least, self._spent * (shrinkage - 1)))
        now = sum(part.variance for part in self._parts)
        nfe = np.full(len(allowed), most)
        spending = _scaled(1.0 * allowed, nfe)
        for number in range(TUNING.alternations):
            gains, error = self._foreseen(spending)
            merits = error * (self._spent + nfe)
            if shrinkage is not None and 5 * number >= TUNING.alternations:
                total = (self._spent + nfe) * (shrinkage * error / now) ** _DAMPING
                nfe = (total - self._spent).clip(least, most)
            spending = _scaled(np.sqrt(gains * spending) * allowed, nfe)
        merits[-1] *= TUNING.several_bases
        return spending[merits.argmin()]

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

    def _choices(self) -> np.ndarray:
        """Rows of the levels that a design may use: each base with the differences, and last of all every level."""
        with_base = [[len(level) == 2 or level == base for level in self.levels] for base in self.singles]
        return np.array([*with_base, [True] * len(self.levels)])

    def _foreseen(self, spending: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At the best weights for each row of `spending`: −∂ error / ∂ log spending for each level, and the error."""
        own = (spending / self.costs).clip(min=1e-30)
        new = own @ self._counts_for.T
        coupling = (np.maximum(new, TUNING.coupled_paths[0]) / self._like_paths) ** TUNING.coupling_exponent
        # The credit for unseen jumps falls for the old paths too.
        jumps = self._jumps / (2 * self.paths + np.maximum(new, TUNING.least_paths))
        noise = (self._variances / np.where(self._is_single, coupling, 1.0) + jumps) / new
        # The new paths' share in each level's precision.
        fresh = 1 / (1 + noise / self._noise)
        squares, error = np.zeros_like(new), np.zeros(len(new))
        for variance, explained, system, elasticities in self._parts:
            weights = solve(system + noise[..., None] * np.eye(len(system)), explained)
            left = (variance - weights @ explained).clip(min=0)
            remaining = 1 - fresh @ elasticities
            squares += remaining[:, None] * weights**2 + left[:, None] * elasticities * fresh**2 / self._noise
            error += remaining * left
        return own * ((squares * noise / new) @ self._counts_for), error


class _Part(NamedTuple):
    """A posterior, in terms of the design's levels.

    Attributes:
        variance: That of the target.
        explained, system: The covariances of the levels' true means with the target, and with one another.
    """

    variance: float
    explained: np.ndarray
    system: np.ndarray
    elasticities: np.ndarray

    @classmethod
    def of(cls, posterior: Posterior, rows: np.ndarray, is_observed: np.ndarray) -> "_Part":
        crossed = rows @ posterior.covariance
        system = crossed @ rows.T
        np.fill_diagonal(system, np.diag(system).clip(min=0))
        return cls(posterior.variance, crossed @ posterior.target, system, is_observed @ posterior.elasticities)


def _scaled(shares: np.ndarray, totals: np.ndarray) -> np.ndarray:
    return shares * (totals / shares.sum(1).clip(min=1e-300 * totals))[:, None]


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
