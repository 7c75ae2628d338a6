"""Rounding a real-valued profile to dyadic trees, and the best mixture of those."""

import numpy as np
from scipy.optimize import isotonic_regression, linprog

from ..particles.plan import Tree


def dyadic_trees(starts: np.ndarray, profile: np.ndarray) -> dict[Tree, float]:
    """The trees R_i = 2^⌊log2 r_i + U⌋, each with the probability that a uniform shift U gives it.

    Segment i begins at step `starts[i]`.
    """
    exponents = np.log2(profile / profile[0]).round(9)
    edges = np.unique(np.append((-exponents % 1).round(9) % 1, 1.0))
    trees: dict[Tree, float] = {}
    for shift, length in zip((edges[:-1] + edges[1:]) / 2, np.diff(edges), strict=True):
        tree = Tree(tuple(np.repeat(starts[1:], np.diff(np.floor(exponents + shift)).astype(int)).tolist()))
        trees[tree] = trees.get(tree, 0.0) + float(length)
    return trees


def best_doublings(variance: np.ndarray, costs: np.ndarray, most_cost: float) -> np.ndarray:
    """A profile n of powers of two, from 1, with a small Σ v_i / n_i and with Σ c_i n_i ≤ `most_cost`.

    It keeps doubling the segment that gains most for its cost, among those that leave the profile nondecreasing.
    """
    density, profile = isotonic_regression(variance / costs, weights=costs).x, np.ones(len(costs))
    while True:
        allowed = (np.append(profile[1:], np.inf) > profile) & (costs * profile <= most_cost - costs @ profile)
        gains = np.where(allowed, density / profile**2, 0)[1:]
        if not (gains > 0).any():
            return profile
        profile[1 + gains.argmax()] *= 2


def mixture_shares(losses: np.ndarray) -> np.ndarray:
    """The budget shares λ that minimise max_q Σ_s λ_s E_qs, for losses E of shape (queries, trees)."""
    queries, trees = losses.shape
    if trees == 1:
        return np.ones(1)
    solution = linprog(
        c=np.append(np.zeros(trees), 1.0),
        A_ub=np.column_stack([losses / losses.max(), -np.ones(queries)]),
        b_ub=np.zeros(queries),
        A_eq=[np.append(np.ones(trees), 0.0)],
        b_eq=[1.0],
        method="highs",
    )
    if not solution.success:
        raise RuntimeError(f"The linear program for the mixture of trees failed: {solution.message}")
    shares = solution.x[:-1].clip(min=0)
    return shares / shares.sum()


def affordable_shares(losses: np.ndarray, costs: np.ndarray, budget: int) -> np.ndarray:
    """`mixture_shares`, solved again without the trees whose share would buy no root."""
    shares, kept = np.zeros(len(costs)), np.arange(len(costs))
    while True:
        found = mixture_shares(losses[:, kept])
        rooted = found * budget >= costs[kept]
        if rooted[found > 0].all() or not rooted.any():
            shares[kept] = found
            return shares
        kept = kept[rooted | (found == 0)]


def root_counts(shares: np.ndarray, costs: np.ndarray, budget: int) -> np.ndarray:
    """⌊λ_s B / C_s⌋ roots. What is left buys more, first for the trees that lost most by the rounding."""
    ideal = shares * budget / costs
    counts = np.floor(ideal * (1 - 1e-12)).astype(np.int64)
    left = budget - int(counts @ costs)
    while (affordable := (costs <= left) & (shares > 0)).any():
        chosen = np.where(affordable, ideal - counts, -np.inf).argmax()
        counts[chosen] += 1
        left -= int(costs[chosen])
    return counts
