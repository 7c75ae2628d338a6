"""Weighing the levels' means into one value, with its sampling error and its bias.

Let μ₀, μ₁, … be the means of the user's sampler at counts n₀ < n₁ < …, and dₗ = μₗ − μₗ₋₁. Every level measures a
linear function of these unknowns, so the means y of the levels follow a linear model, y = A·θ + noise, and the
value is a weighted sum w·y.

**Up to the user's own steps** nothing is assumed where those have run. The weights are then those of generalised least
squares, the best linear unbiased estimator of Schaden and Ullmann (2020). With a single base they are all 1, which is
Giles' (2008) telescoping sum.

**What has not run** is extrapolated. From some level k on, the differences are taken to fall at a weak order p:

    dₗ = c · (nₗ₋₁^−p − nₗ^−p) · gₗ,    with gₗ standard normal, and a correlation of r^|l − m| between gₗ and gₘ.

With r = 1 this is Richardson's extrapolation. A difference before level k follows no law, and is as large as its
paths' differences allow. The size c has a prior like the half-Cauchy (Gelman, 2006), whose scale is that of the paths'
own differences, which no mean can exceed. It falls towards zero on a log scale, so a bias that noise hides is taken to
be nearly as large as that noise. The second-order solver lies off the target by a normal amount τ. That is a share of
the user's sampler's bias at the same steps or, if the two differ in their limits, as large as it was measured.

Given (k, p, r, c, τ), the posterior of θ is normal. Bayes' rule weighs a grid of these, as in the continuation method
of Collier et al. (2015). The variance of the mixture includes the disagreement between its members, so the error of
fitting the weights is counted. Noise alone moves no weight: a difference that it drowns gets less than 1.

The coordinates share their weights. They are pooled into one sum of squares, each in a `unit` that says how much it
matters, and count as many independent observations as their correlations allow.
"""

from collections.abc import Mapping, Sequence
from functools import partial
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
import torch
from scipy import optimize, special, stats

from ..samples.intervals import ErrorBar
from .levels import Level, Sampler
from .statistics import LevelStatistics, Solution, main_level
from .tuning import TUNING

# The points in the grid of c.
_SIZES = 16
# Relative to what it is added to, this keeps a matrix invertible.
_NUGGET = 1e-10
_Z = 1.959964


class Posterior(NamedTuple):
    """Of the unknowns. `gain` maps the observations to its mean, and `target` picks the part that is wanted.

    Attributes:
        elasticities: For each level, ∂ log variance / ∂ log noise through the weights of the models alone. Less noise
            rules out a large c, which a normal posterior of the same covariance would not show.
    """

    gain: np.ndarray
    covariance: np.ndarray
    target: np.ndarray
    elasticities: Mapping[Level, float]

    @property
    def variance(self) -> float:
        return max(float(self.target @ self.covariance @ self.target), 0.0)


class Combination:
    """The weights of `levels`, for the mean of the last of `samplers`, or for the limit beyond it.

    The unknowns are the differences between successive `samplers`, the offsets of any second-order solvers, and the
    error of the main level's mean. Other single samplers enter through their distance from that mean.

    Args:
        samplers: The user's, coarsest first, also those that have not run.
        anchor: The sampler up to which nothing is assumed, if any.
        unit: What each coordinate is multiplied by before they are pooled.
        independent: How many independent observations the coordinates amount to.

    Attributes:
        parts: The posteriors whose targets add up to the value: without assumptions, and extrapolated.
        weights: One for each of `levels`.
        bias: The pooled root mean square of what the weights leave out.
    """

    def __init__(
        self,
        levels: Mapping[Level, LevelStatistics],
        samplers: Sequence[Sampler],
        anchor: Sampler | None,
        has_limit: bool,
        unit: np.ndarray,
        independent: float,
    ) -> None:
        self.independent = independent
        self.levels = levels
        self.samplers = samplers
        self.main = main_level(levels)
        self._unit = unit
        self._steps = np.array([sampler.steps for sampler in samplers] + [np.inf] * has_limit, float)
        self._solvers = sorted({sampler for level in levels for sampler in level if sampler.second_order})
        self._others = [level for level in levels if level != self.main]
        self._noise = self._pooled_variances()
        self._rows = np.array([self.row(level) for level in self._others]).reshape(-1, self._size)
        # Maps the levels' means to the observations.
        self._contrasts = np.array(
            [[(a == b) - (len(a) == 1 and b == self.main) for b in levels] for a in self._others]
        )
        self._contrasts = self._contrasts.reshape(-1, len(levels))
        self.parts: list[Posterior] = []
        self.bias = 0.0
        self.weights = np.array([float(level == self.main) for level in levels])
        to_anchor = np.zeros(self._size) if anchor is None else self.row((anchor,))
        if anchor is not None:
            self._add(self._least_squares(to_anchor))
        self.extrapolated = self._mixture(self._to_target - to_anchor) if len(self._steps) > 1 else None
        if self.extrapolated is not None and self.extrapolated.target.any():
            weights = self._add(self.extrapolated) + (anchor is None) * np.array([a == self.main for a in levels])
            sampling = weights**2 @ [self._noise[level] for level in levels]
            self.bias = np.sqrt(max(self.extrapolated.variance - sampling, 0.0))

    def pooled(self, squares: np.ndarray) -> float:
        return float((squares * self._unit**2).sum())

    def noise(self, level: Level) -> float:
        """The pooled variance of a level's mean."""
        return self._noise[level]

    def unseen(self, level: Level) -> float:
        """Its part for unseen jumps. Independent coordinates need one such credit between them, not one each."""
        return self.pooled(self.levels[level].unseen) / self.independent

    def row(self, level: Level) -> np.ndarray:
        """A level's true mean as a function of the unknowns. For one sampler it is less the main level's mean."""
        if len(level) == 2:
            return self._from_target(level[0]) - self._from_target(level[1])
        return self._from_target(level[0]) + self._to_target

    def squared_bias(self, sampler: Sampler) -> float:
        """The pooled expected square of the distance from `sampler` to the target."""
        if self.extrapolated is None:
            return 0.0
        row = self._from_target(sampler)
        means = np.tensordot(row @ self.extrapolated.gain, self._observed(), 1)
        return self.pooled(means**2) + max(float(row @ self.extrapolated.covariance @ row), 0.0)

    def solution(self, is_skewed: bool = False) -> Solution:
        """The mean, with Welch's (1947) degrees of freedom for the sum of its errors.

        Args:
            is_skewed: Whether the interval follows the skewness of the main level's groups.
        """
        main = self.levels[self.main]
        value = main.mean + np.tensordot(self._weights_of_others(), self._observed(), 1)
        squares = np.array([w**2 * each.variance for w, each in zip(self.weights, self.levels.values(), strict=True)])
        bias = self.bias * np.sqrt(self._bias_shares()) if self.bias else np.zeros_like(value)
        total = squares.sum(0) + bias**2
        safe = np.where(total > 0, total, 1.0)
        degrees = np.array([each.error.degrees.numpy() for each in self.levels.values()])
        inverse = ((squares / safe) ** 2 / degrees).sum(0) + (bias**2 / safe) ** 2 / TUNING.bias_degrees
        slope = main.error.slope.numpy() * is_skewed
        bounds = partial(_bounds, value, np.sqrt(total), 1 / inverse.clip(min=1e-9), slope)
        return Solution(value, np.sqrt(squares.sum(0)), bias, main.moments.deviation, bounds)

    @property
    def _size(self) -> int:
        return len(self._steps) + len(self._solvers)

    def _from_target(self, sampler: Sampler) -> np.ndarray:
        row = np.zeros(self._size)
        differences = len(self._steps) - 1
        if sampler.second_order:
            row[differences + self._solvers.index(sampler)] = 1
        else:
            row[self.samplers.index(sampler) : differences] = -1
        return row

    @property
    def _to_target(self) -> np.ndarray:
        """The target less the main level's measured mean."""
        row = -self._from_target(self.main[0])
        row[-1] = -1
        return row

    def _observed(self) -> np.ndarray:
        main = self.levels[self.main].mean
        means = [self.levels[level].mean - (main if len(level) == 1 else 0) for level in self._others]
        return np.array(means).reshape(-1, *main.shape)

    def _weights_of_others(self) -> np.ndarray:
        return self.weights[[level != self.main for level in self.levels]]

    def _add(self, part: Posterior) -> np.ndarray:
        weights = part.target @ part.gain @ self._contrasts
        self.parts.append(part)
        self.weights = self.weights + weights
        return weights

    def _pooled_variances(self) -> dict[Level, float]:
        """A smaller batch couples no better than the main one, so a variance that is low by luck draws no weight."""
        noise = {
            level: self.pooled(each.error.stderr.numpy() ** 2) + self.unseen(level)
            for level, each in self.levels.items()
        }
        per_path = noise[self.main] * self.levels[self.main].paths
        sizes = [self.pooled(each.mean**2) for level, each in self.levels.items() if len(level) == 2]
        tiny = _NUGGET**2 * (noise[self.main] or min(filter(None, sizes), default=1.0))
        return {
            level: max(variance, (len(level) == 1) * per_path / self.levels[level].paths, tiny)
            for level, variance in noise.items()
        }

    def _least_squares(self, target: np.ndarray) -> Posterior:
        weighed = self._rows.T / [self._noise[level] for level in self._others]
        precision = weighed @ self._rows
        precision[-1, -1] += 1 / self._noise[self.main]
        # What no level measures plays no part in the target.
        precision += np.diag(np.diag(precision) == 0) / self._noise[self.main]
        covariance = inverse(precision)
        return Posterior(covariance @ weighed, covariance, target, {})

    def _mixture(self, target: np.ndarray) -> Posterior:
        covariances, priors = self._models()
        observed = (self._observed() * self._unit).reshape(len(self._others), -1)
        # An unseen jump would have added to the scatter as well as to the noise.
        scatter = observed @ observed.T + np.diag([self.unseen(level) for level in self._others])
        crossed = covariances @ self._rows.T
        noise = np.array([self._noise[level] for level in self._others])
        predicted = self._rows @ crossed + np.diag(noise)
        scales = np.diagonal(predicted, axis1=1, axis2=2) ** -0.5
        inverses = inverse(predicted)
        correlations = predicted * scales[:, :, None] * scales[:, None, :] + _NUGGET * np.eye(len(scatter))
        log_determinants = np.linalg.slogdet(correlations)[1] - 2 * np.log(scales).sum(1)
        misfits = (inverses * scatter).sum((1, 2))
        independent = self.independent
        logs = np.log(priors) - independent / 2 * (log_determinants + misfits)
        likely = logs > logs.max() - 12
        shares = np.exp(logs[likely] - logs.max())
        shares /= shares.sum()
        gains = crossed[likely] @ inverses[likely]
        gain = np.tensordot(shares, gains, 1)
        within = covariances[likely] - gains @ crossed[likely].swapaxes(1, 2)
        between = (gains - gain) @ scatter @ (gains - gain).swapaxes(1, 2)
        covariances = within + between
        # The mixture may have heavy tails. It is replaced by the normal law with the same 95% interval.
        others = sum(part.variance for part in self.parts)
        variances = (covariances @ target @ target).clip(min=0) + others + _NUGGET * self._noise[self.main]
        matched, influences = _matching_variance(variances, shares)
        covariance = np.tensordot(influences / variances, covariances, 1)
        covariance *= (
            max(matched - others, 0.0) / max(target @ covariance @ target, 1e-300) if target.any() else matched
        )
        # How each model's log likelihood moves with a level's noise, which is part of the scatter too.
        inverses = inverses[likely]
        slopes = np.einsum("mij,jk,mki->mi", inverses, scatter, inverses, optimize=True)
        slopes = independent / 2 * noise * (slopes - 2 * np.diagonal(inverses, axis1=1, axis2=2))
        reach = _Z * np.sqrt(matched / variances)
        beyond = 2 * special.ndtr(-reach)
        elasticities = (shares * (beyond - shares @ beyond)) @ slopes / (shares @ (reach * stats.norm.pdf(reach)))
        elasticities = (elasticities * matched / max(matched - others, _NUGGET * matched)).clip(min=0)
        by_level = dict(zip(self._others, elasticities / max(1.0, elasticities.sum()), strict=True))
        return Posterior(gain, covariance, target, by_level)

    def _models(self) -> tuple[np.ndarray, np.ndarray]:
        """The prior covariances of the unknowns on the grid, and their prior weights."""
        pairs = [(fine, coarse) for coarse, fine in pairwise(self.samplers)]
        measured = [index for index, pair in enumerate(pairs) if pair in self.levels]
        limits, seen = np.array([self._sizes(pairs[index]) for index in measured]).T
        count = len(self._steps) - 1
        lawless = np.full(self._size, limits.max() ** 2)
        lawless[measured] = limits**2
        lawless[-1] = self._noise[self.main]
        distances = np.abs(np.arange(count)[:, None] - np.arange(count))
        starts = range(max(1, len(measured) - TUNING.differences + 1))
        covariances, priors = [], []
        for start, (order, of_order), (r, of_r) in product(starts, TUNING.orders, TUNING.correlations):
            shape = -np.diff((self._steps[0] / self._steps) ** order)
            lawful = slice(measured[start], count)
            sizes, weights = _half_cauchy(*(each[start:] / shape[measured[start:]] for each in (limits, seen)))
            block = np.tile(np.diag(lawless), (len(sizes), 1, 1))
            block[:, lawful, lawful] = (
                sizes[:, None, None] ** 2 * (np.outer(shape, shape) * r**distances)[lawful, lawful]
            )
            covariances.append(block)
            priors.append(of_order * of_r * weights)
        models, weights = np.concatenate(covariances), np.concatenate(priors)
        links = [
            level for level in self.levels if len(level) == 2 and level[1].second_order and level[0] in self.samplers
        ]
        if not links:
            return models, weights
        link = max(links, key=lambda level: self.levels[level].paths)
        # The squared bias of the user's sampler at as few steps, in each model.
        nearest = min(self.samplers, key=lambda sampler: abs(sampler.steps - link[1].steps))
        usual = models @ self._from_target(nearest) @ self._from_target(nearest)
        seen = np.full_like(usual, self._sizes(link)[1] ** 2)
        offsets = [share**2 * usual for share, _ in TUNING.solver_biases] + [seen]
        of_offsets = [chance for _, chance in TUNING.solver_biases]
        place = count + self._solvers.index(link[1])
        models = np.tile(models, (len(offsets), 1, 1))
        models[:, place, place] = np.concatenate(offsets)
        return models, np.outer([*of_offsets, 1 - sum(of_offsets)], weights).ravel()

    def _sizes(self, level: Level) -> tuple[float, float]:
        """The root mean square of a difference on one path, and that of its measured mean."""
        own = self.levels[level]
        square = self.pooled(own.mean**2) + self._noise[level]
        return np.sqrt(square + self.pooled(own.moments.deviation**2) + self.unseen(level) * own.paths), np.sqrt(square)

    def _bias_shares(self) -> np.ndarray:
        """Each coordinate's squared bias over the pooled one, as its finest differences stand to the pooled ones."""
        pairs = sorted(level for level in self.levels if len(level) == 2)[-TUNING.differences :]
        squares = [self.levels[level].mean ** 2 + self.levels[level].variance for level in pairs]
        return np.mean([square / (self.pooled(square) or 1.0) for square in squares], 0)


def _matching_variance(variances: np.ndarray, shares: np.ndarray) -> tuple[float, np.ndarray]:
    """That of the normal law with a scale mixture's 95% interval, and each member's share in ∂ log it / ∂ log them."""

    def missed(log_reach: float) -> float:
        return float(shares @ (2 * special.ndtr(-np.exp(log_reach) / np.sqrt(variances))) - 0.05)

    reach = np.exp(optimize.brentq(missed, np.log(variances.min()) / 2, np.log(variances.max()) / 2 + 1, xtol=1e-10))
    scores = reach / np.sqrt(variances)
    influences = shares * scores * np.exp(-(scores**2) / 2)
    return float(reach / _Z) ** 2, influences / influences.sum()


def _half_cauchy(limits: np.ndarray, seen: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sizes that are even on a log scale around those `seen`, with their prior weights."""
    sizes = np.geomspace(seen.min() / 12, 8 * seen.max(), _SIZES)
    relative = sizes / limits.max()
    return sizes, np.log(sizes[1] / sizes[0]) * relative**TUNING.size_exponent / (1 + relative**2)


def inverse(matrices: np.ndarray) -> np.ndarray:
    """Of positive definite matrices whose rows may differ in size by many orders of magnitude."""
    scales = np.diagonal(matrices, axis1=-2, axis2=-1) ** -0.5
    outer = scales[..., :, None] * scales[..., None, :]
    return np.linalg.inv(matrices * outer + _NUGGET * np.eye(matrices.shape[-1])) * outer


def _bounds(
    value: np.ndarray, error: np.ndarray, degrees: np.ndarray, slope: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    down, up = ErrorBar(*map(torch.from_numpy, (error, degrees, slope))).reach(level)
    return value - down.numpy(), value + up.numpy()
