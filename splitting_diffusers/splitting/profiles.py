"""From a table of variances to a profile: the particles for each root, segment by segment.

Under independent noise it solves the paper's relaxed problem, the profile r that minimises

    (Σ c_i r_i) · max_q Σ v_qi / r_i,

for the costs c_i of the segments and the variances v_qi that they add to the queries. `coupled_profile` is for noise
that is coupled by rank. Throughout, `variance` is (queries, segments), and `costs` and profiles are (segments,).
"""

import numpy as np
from scipy.optimize import isotonic_regression, minimize_scalar

from .tuning import TUNING, Tuning

# A fitted tree has at most this many leaves for each root.
MAX_FITTED_GROWTH = 2.0**12
# A predicted gain below this is within the pilot's noise, and buys no splitting.
LEAST_GAIN = 0.01


def worst_variance(variance: np.ndarray, costs: np.ndarray, profile: np.ndarray) -> float:
    """The worst query's variance times the budget, under independent noise."""
    return float((costs @ profile) * (variance @ (1 / profile)).max())


def error_reduction(variance: np.ndarray, costs: np.ndarray, profile: np.ndarray) -> float:
    """The fraction by which `profile` lowers the worst query's standard error against no splitting."""
    unsplit = worst_variance(variance, costs, np.ones(len(costs)))
    return 1 - float(np.sqrt(worst_variance(variance, costs, profile) / unsplit)) if unsplit > 0 else 0.0


def gainful(variance: np.ndarray, costs: np.ndarray, profile: np.ndarray) -> np.ndarray:
    """`profile`, or that of whole paths if it gains too little."""
    return profile if error_reduction(variance, costs, profile) >= LEAST_GAIN else np.ones_like(profile)


def neyman_counts(variance: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The best nondecreasing particle counts for a single query, up to scale: Neyman's allocation, made monotone.

    They are n = √PAVA_c(v / c), where PAVA_c is the isotonic regression with the weights c. All three are (segments,).
    """
    return np.sqrt(isotonic_regression(variance / costs, weights=costs).x)


def normalised(counts: np.ndarray) -> np.ndarray:
    """Counts as a profile that starts at 1. The floor keeps roots where early segments show no variance."""
    floored = np.maximum(counts, counts[-1] / MAX_FITTED_GROWTH)
    return np.maximum.accumulate(floored / floored[0])


def minimax_profile(variance: np.ndarray, costs: np.ndarray, gap: float = 3e-4, max_steps: int = 2000) -> np.ndarray:
    """Frank-Wolfe on the dual, max over query mixtures π of (Σ c_i √PAVA_c(π v)_i)².

    Steps are pairwise: weight moves from the easiest query in the mixture to the hardest of all, which avoids
    the zigzag of the plain method. The best primal iterate is returned once the relative duality gap is small.
    """
    if not variance.any():
        return np.ones(len(costs))
    table = variance / variance.sum(1).max() + 1e-12 * costs / costs.sum()
    mixture = np.zeros(len(table))
    mixture[table.sum(1).argmax()] = 1.0
    best, best_value = np.ones(len(costs)), np.inf
    for _ in range(max_steps):
        mixed = mixture @ table
        counts = neyman_counts(mixed, costs)
        losses = (costs @ counts) * (table @ (1 / counts))
        hardest = losses.argmax()
        if losses[hardest] < best_value:
            best, best_value = counts, losses[hardest]
        if best_value - (costs @ counts) ** 2 <= gap * best_value:
            break
        easiest = np.where(mixture > 0, losses, np.inf).argmin()
        moved = mixture[easiest] * _line_search(mixed, mixture[easiest] * (table[hardest] - table[easiest]), costs)
        mixture[easiest] -= moved
        mixture[hardest] += moved
    return normalised(best)


def _line_search(mixed: np.ndarray, direction: np.ndarray, costs: np.ndarray) -> float:
    def loss(length: float) -> float:
        return -float(costs @ neyman_counts(np.maximum(mixed + length * direction, 0), costs))

    found = minimize_scalar(loss, bounds=(0, 1), method="bounded", options={"xatol": 1e-7})
    return 1.0 if loss(1.0) <= found.fun else float(found.x)


def geometric_profile(variance: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The best profile of the form r_i = c^i. The objective is log-convex in log c."""
    levels = np.arange(len(costs))
    found = minimize_scalar(
        lambda log_c: worst_variance(variance, costs, np.exp(log_c * levels)),
        bounds=(0, np.log(MAX_FITTED_GROWTH) / max(1, levels[-1])),
        method="bounded",
        options={"xatol": 1e-8},
    )
    return np.exp(found.x * levels)


def flattened_profile(profile: np.ndarray, costs: np.ndarray, most_cost: float, least_floor: float = 1.0) -> np.ndarray:
    """max(r / floor, 1), for the least floor at which a tree costs at most `most_cost`. Early splits go first."""
    # With the first k segments flat, a tree costs before[k] + after[k] / floor. Its true cost is the largest of these.
    before, after = np.cumsum(costs) - costs, np.cumsum((costs * profile)[::-1])[::-1]
    floor = (after / (most_cost - before)).max() * (1 + 1e-14) if most_cost > costs.sum() else profile[-1]
    return np.maximum(profile / max(floor, least_floor), 1)


def coupled_profile(
    variance: np.ndarray,
    costs: np.ndarray,
    dimension: int = 2,
    spread: np.ndarray | None = None,
    objective: str = "ks",
    tuning: Tuning = TUNING,
) -> np.ndarray:
    """The profile for noise that is coupled by rank.

    The paper's minimax guards the worst query under independent noise. A coupling cancels much of that variance, and
    unevenly, so this profile is the Neyman allocation for a model of what is left:

        left_i = [v_i / (s_i + 0.02)^(1.3 κ) + w (1 − κ) m_i] · f_i^((1 − κ) / 2),    κ = min(1, √(2 / dimension)).

    v is the average query's share of variance in each segment, and s its share still to come. m is the share of the
    coordinates' own variance, and f their share so far.

    In few dimensions, neighbours in rank are close and cancel each other until the queries turn sharp near the end, so
    late variance counts for more. In many, particles cancel only while they all still look alike, and after that the
    coordinates' own variance survives too. The constants are those of `Tuning`.

    `variance` is (queries, segments), and `spread` (segments,) is the variance of the coordinates.
    """
    average = _shares(variance.mean(0))
    if not average.any() or _gain(average, costs) < LEAST_GAIN:
        return np.ones(len(costs))
    closeness = min(1.0, np.sqrt(2 / dimension))
    to_come = np.cumsum(average[::-1])[::-1] - average / 2
    left = average / (to_come + tuning.softening) ** (tuning.sharpening * closeness)
    if spread is not None and spread.any():
        own = _shares(spread)
        weight = tuning.coordinate_weight_for_cdf if objective == "ks" else tuning.coordinate_weight
        left += weight * (1 - closeness) * own
        left *= (np.cumsum(own) - own / 2) ** ((1 - closeness) / 2)
    return normalised(neyman_counts((1 - tuning.shrinkage) * _shares(left) + tuning.shrinkage * _shares(costs), costs))


def _gain(variance: np.ndarray, costs: np.ndarray) -> float:
    return error_reduction(variance[None], costs, normalised(neyman_counts(variance, costs)))


def _shares(values: np.ndarray) -> np.ndarray:
    return values / values.sum() if values.any() else values
