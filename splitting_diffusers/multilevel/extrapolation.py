"""What the measured differences say of those that have not run: a Bayesian form of Richardson's extrapolation.

**The prior.** At step counts n₀ < n₁ < …, from some level k on, the differences fall at a weak order p:

    dₗ = c · (nₗ₋₁^−p − nₗ^−p) · gₗ,    with gₗ standard normal, and a correlation of r^|l − m| between gₗ and gₘ.

With r = 1 this is Richardson's law, and r < 1 allows for its higher terms, as in Oates et al. (2024). A difference
before level k follows no law, and is as large as its paths' differences allow. Coarse counts often fall more slowly
than fine ones, so where the user's own steps have not run, k is one of the finest few. The size c has a prior like the
half-Cauchy (Gelman, 2006), whose scale is that of the paths' own differences, which no mean can exceed. Below that it
is nearly even on a log scale, so a bias that noise hides may be anything up to that noise. The second-order solver lies
off the target by a normal amount τ. That is a share of the user's sampler's bias at the same steps or, if the two
differ in their limits, as large as it was measured.

**The posterior.** Each point m of a grid of (k, p, r, c, τ) makes the unknowns θ normal, with a covariance Pₘ. The
observations are y = A·θ + noise, whose variances are N. For ν independent coordinates with the mean scatter S = y·yᵀ,

    Cₘ = A·Pₘ·Aᵀ + N,    log p(y | m) = −ν/2 · (log det Cₘ + tr Cₘ⁻¹·S),    E[θ | y, m] = Pₘ·Aᵀ·Cₘ⁻¹·y.

Bayes' rule gives the members their shares πₘ, as in the continuation method of Collier et al. (2015). Each member's
variance σₘ² includes its distance from the mixture's mean, so the error of fitting the weights is counted. The 95%
interval reaches to the x at which Σ πₘ · 2Φ(−x / σₘ) = 0.05, and the normal law with that interval stands in.

**What less noise would do.** Where noise hides the differences it alone sets c, so the bias is in proportion to N
too. A normal law with a fixed prior cannot show that. For the planner, each observation gets an *elasticity*, by which
the rest of the error falls with its noise: its share in the sampling variance, times Nₗ / Sₗₗ if that is below 1. The
main level's sampling error does not depend on c, so its share of the error is left out.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from .tuning import TUNING

# Relative to what it is added to, this keeps a matrix invertible.
NUGGET = 1e-10
_Z = 1.959964


class Size(NamedTuple):
    """The root mean square of a difference on one path, and that of its measured mean."""

    of_path: float
    of_mean: float


class Models(NamedTuple):
    """The grid: prior `covariances` (models, unknowns, unknowns), and prior `weights`."""

    covariances: np.ndarray
    weights: np.ndarray


class Observations(NamedTuple):
    """A, the diagonal of N, S and ν."""

    rows: np.ndarray
    noise: np.ndarray
    scatter: np.ndarray
    independent: float


class Posterior(NamedTuple):
    """Of the unknowns. `gain` maps the observations to its mean, and `target` picks the part that is wanted.

    Attributes:
        elasticities: One for each observation.
    """

    gain: np.ndarray
    covariance: np.ndarray
    target: np.ndarray
    elasticities: np.ndarray

    @property
    def variance(self) -> float:
        return max(float(self.target @ self.covariance @ self.target), 0.0)


def falling_differences(
    steps: np.ndarray, sizes: Sequence[Size], most_lawful: int, other_variances: Sequence[float]
) -> Models:
    """The unknowns are the differences between `steps`, the first of which have measured `sizes`, and then others.

    Of the measured ones, at most the last `most_lawful` follow the law.
    """
    of_paths, of_means = np.array(sizes).T
    count = len(steps) - 1
    lawless = np.concatenate([of_paths**2, np.zeros(count - len(sizes)), other_variances])
    starts = np.arange(max(0, len(sizes) - most_lawful), max(1, len(sizes) - TUNING.lawful_differences + 1))
    orders, of_orders = np.array(TUNING.orders).T
    correlations, of_correlations = np.array(TUNING.correlations).T
    # The dimensions are (k, p, r, c), and then those of the unknowns.
    places = np.arange(len(lawless))
    is_lawful = ((starts[:, None] <= places) & (places < count))[:, None, None, None]
    shapes = np.pad(-np.diff((steps[0] / steps) ** orders[:, None]), [(0, 0), (0, len(other_variances))])[:, None, None]
    measured = np.s_[..., 0, : len(sizes)]
    grid, of_grid = _half_cauchy(of_paths / shapes[measured], of_means / shapes[measured], is_lawful[measured])
    deviations = np.where(is_lawful, grid[..., None] * shapes, 0.0)
    between = correlations[:, None, None, None] ** np.abs(places[:, None] - places)
    covariances = deviations[..., :, None] * deviations[..., None, :] * between
    covariances[..., places, places] += lawless * ~is_lawful
    weights = of_orders[:, None, None] * of_correlations[:, None] * of_grid
    return Models(covariances.reshape(-1, len(places), len(places)), weights.ravel())


def with_solver(models: Models, place: int, usual_bias: np.ndarray, measured: float) -> Models:
    """The unknown at `place` is τ. The row `usual_bias` picks that of the user's sampler at as few steps."""
    usual = models.covariances @ usual_bias @ usual_bias
    variances = [share**2 * usual for share, _ in TUNING.solver_biases] + [np.full_like(usual, measured**2)]
    chances = [chance for _, chance in TUNING.solver_biases]
    covariances = np.tile(models.covariances, (len(variances), 1, 1))
    covariances[:, place, place] = np.concatenate(variances)
    return Models(covariances, np.outer([*chances, 1 - sum(chances)], models.weights).ravel())


def _half_cauchy(of_paths: np.ndarray, of_means: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values of c that are even on a log scale around the measured ones that count, with their prior weights."""
    below, above = TUNING.size_range
    least = below * np.where(counts, of_means, np.inf).min(-1, keepdims=True)
    most = above * np.where(counts, of_means, 0.0).max(-1, keepdims=True)
    spacing = np.log(most / least) / (TUNING.sizes - 1)
    grid = least * np.exp(spacing * np.arange(TUNING.sizes))
    relative = grid / np.where(counts, of_paths, 0.0).max(-1, keepdims=True)
    return grid, spacing * relative**TUNING.size_exponent / (1 + relative**2)


def mixture(models: Models, seen: Observations, target: np.ndarray, other_variance: float) -> Posterior:
    """The interval that is matched is that of the target plus a normal error of `other_variance`, which is positive.

    The last unknown is the error of the main level's mean.
    """
    crossed = models.covariances @ seen.rows.T
    predicted = seen.rows @ crossed + np.diag(seen.noise)
    inverses = inverse(predicted)
    misfits = (inverses * seen.scatter).sum((1, 2))
    logs = np.log(models.weights) - seen.independent / 2 * (_log_determinant(predicted) + misfits)
    likely = logs > logs.max() - 12
    shares, crossed, inverses = special.softmax(logs[likely]), crossed[likely], inverses[likely]

    gains = crossed @ inverses
    gain = np.tensordot(shares, gains, 1)
    within = models.covariances[likely] - gains @ crossed.mT
    covariances = within + (gains - gain) @ seen.scatter @ (gains - gain).mT
    variances = (covariances @ target @ target).clip(min=0) + other_variance

    reach = _reach(shares, np.sqrt(variances))
    matched = (reach / _Z) ** 2
    own = max(matched - other_variance, NUGGET * matched)
    scores = reach / np.sqrt(variances)
    # How much each member's variance moves x.
    influences = shares * scores * np.exp(-(scores**2) / 2)
    covariance = np.tensordot(influences / influences.sum() / variances, covariances, 1)
    covariance *= own / max(target @ covariance @ target, 1e-300) if target.any() else matched

    sampling = influences / variances @ np.square(target @ gains) * seen.noise
    elasticities = sampling / (sampling.sum() or 1.0) * seen.noise / np.maximum(seen.noise, np.diag(seen.scatter))
    of_main = (target[-1] - target @ gain @ seen.rows[:, -1]) ** 2 * models.covariances[0, -1, -1]
    return Posterior(gain, covariance, target, elasticities * max(1 - of_main / own, 0.0))


def _reach(shares: np.ndarray, deviations: np.ndarray) -> float:
    """The half-width of the 95% interval of a mixture of centred normal laws."""

    def excess(log_reach: float) -> float:
        return float(shares @ (2 * special.ndtr(-np.exp(log_reach) / deviations)) - 0.05)

    return float(np.exp(optimize.brentq(excess, np.log(deviations.min()), np.log(deviations.max()) + 1, xtol=1e-10)))


def inverse(matrices: np.ndarray) -> np.ndarray:
    """Of positive definite matrices whose rows may differ in size by many orders of magnitude."""
    correlations, scales = _standardised(matrices)
    return np.linalg.inv(correlations) * scales[..., :, None] * scales[..., None, :]


def solve(matrices: np.ndarray, vector: np.ndarray) -> np.ndarray:
    """`inverse(matrices) @ vector`."""
    correlations, scales = _standardised(matrices)
    return np.linalg.solve(correlations, (vector * scales)[..., None])[..., 0] * scales


def _log_determinant(matrices: np.ndarray) -> np.ndarray:
    correlations, scales = _standardised(matrices)
    return np.linalg.slogdet(correlations)[1] - 2 * np.log(scales).sum(-1)


def _standardised(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    scales = np.diagonal(matrices, axis1=-2, axis2=-1) ** -0.5
    return matrices * scales[..., :, None] * scales[..., None, :] + NUGGET * np.eye(matrices.shape[-1]), scales
