"""From an allocation and a budget, or a number of leaves, to the trees to grow.

The allocation is laid over the steps of the process, and flattened until enough roots remain. Its real-valued profile
is then rounded to dyadic trees. Independent noise grows the paper's best mixture of them, and coupled noise one alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import linprog

from ..basics.checks import one_of, whole_number
from ..particles.couplings import RANKED
from ..particles.plan import Grouping, LikeTrees, Phase, Plan, Tree, weighed_by_cost
from ..process.checked import CheckedProcess
from .allocation import Allocation
from .profiles import flattened_profile
from .tuning import TUNING, Tuning

_EVEN_SEGMENTS = 20
_MAX_SPLITS = 2000


@dataclass(frozen=True)
class Segments:
    """An allocation laid over the steps of one process. Segment i begins at step `starts[i]`."""

    starts: np.ndarray
    costs: np.ndarray
    profile: np.ndarray
    variance: np.ndarray | None

    @classmethod
    def of(cls, allocation: Allocation | None, checked: CheckedProcess, coupling: str) -> "Segments":
        """Splits keep their fraction of the way. Those that meet merge, and those after the last noise go."""
        if allocation is None:
            return cls(np.zeros(1, int), np.array([checked.path_cost]), np.ones(1), None)
        scaled = np.floor(np.array(allocation.split_steps) * checked.num_steps / allocation.num_steps + 0.5)
        steps = np.append(0, np.where(scaled > 0, checked.next_splittable(scaled), 0))
        starts, first, counts = np.unique(steps[steps < checked.num_steps], return_index=True, return_counts=True)
        profile = np.array(allocation.coupled_profile if coupling in RANKED else allocation.profile)
        profile = profile[first + counts - 1]
        variance = None if allocation.variance is None else np.add.reduceat(allocation.variance, first, axis=1)
        return cls(starts, checked.segment_costs(starts[1:]), profile / profile[0], variance)

    def flattened(self, max_cost: float, max_leaves: int) -> "Segments":
        """Give up the earliest splits until the average tree is small enough."""
        least_floor = max(1.0, self.profile[-1] / max_leaves)
        return replace(self, profile=flattened_profile(self.profile, self.costs, max_cost, least_floor))


def plan_for_budget(
    allocation: Allocation | None,
    checked: CheckedProcess,
    budget: int,
    coupling: str,
    grouping: Grouping,
    tuning: Tuning = TUNING,
) -> Plan:
    """Trees that cost at most `budget`. Each weighs in proportion to its cost, and their masses sum to `budget`."""
    if allocation is None or not allocation.split_steps:
        whole_paths = [(Tree(), budget // checked.path_cost)]
        return Plan(weighed_by_cost(whole_paths, checked.remaining, budget), Phase.TREES, coupling, grouping)
    paths = budget / checked.path_cost
    min_roots = min(tuning.enough_roots, max(paths / 6, min(paths, 4)))
    if coupling != "independent":
        min_roots = max(
            min_roots, min(2 * grouping.num_groups, paths / 2), min(tuning.fewest_coupled_roots, 0.7 * paths)
        )
    segments = Segments.of(allocation, checked, coupling).flattened(budget / min_roots, _max_leaves(grouping))
    if coupling == "independent":
        counts = _mixture(segments, checked.remaining, budget)
    else:
        tree = _single_tree(segments, checked.remaining, budget, min_roots, tuning.rounding)
        counts = {tree: budget // tree.cost(checked.remaining)}
    return Plan(weighed_by_cost(counts.items(), checked.remaining, budget), Phase.TREES, coupling, grouping)


def plan_for_leaves(
    allocation: Allocation | None,
    checked: CheckedProcess,
    leaves: int,
    coupling: str,
    grouping: Grouping,
    tuning: Tuning = TUNING,
) -> Plan:
    """Exactly `leaves` leaves of equal weight. Smaller trees make up the remainder."""
    min_roots = max(2 * grouping.num_groups, tuning.fewest_coupled_roots if grouping.bars_from_roots else 0)
    max_leaves = min(_max_leaves(grouping), max(2, leaves // min_roots))
    segments = Segments.of(allocation, checked, coupling).flattened(np.inf, max_leaves)
    tree = min(dyadic_trees(segments.starts, segments.profile), key=lambda tree: _mismatch(tree, segments))
    counts, left = [], leaves
    while left:
        if left >= tree.leaves:
            counts.append((tree, left // tree.leaves))
        left, tree = left % tree.leaves, Tree(tree.doublings[1:])
    cost = sum(roots * tree.cost(checked.remaining) for tree, roots in counts)
    return Plan(tuple(LikeTrees(tree, roots, cost / leaves) for tree, roots in counts), Phase.TREES, coupling, grouping)


def _max_leaves(grouping: Grouping) -> int:
    # A group must hold a pair of trees, and rounding may double a tree.
    return max(1, grouping.group_size // 4)


def _mixture(segments: Segments, remaining: np.ndarray, budget: int) -> dict[Tree, int]:
    """The paper's mixture of dyadic trees. Plain paths use up what buys no further tree."""
    trees = dyadic_trees(segments.starts, segments.profile)
    costs = np.array([tree.cost(remaining) for tree in trees])
    if segments.variance is None or not segments.variance.any():
        shares = np.array(list(trees.values()))
    else:
        populations = np.stack([tree.population(segments.starts) for tree in trees], axis=1)
        shares = affordable_shares(segments.variance @ (costs / populations), costs, budget)
    roots = root_counts(shares, costs, budget)
    counts = dict(zip(trees, roots.tolist(), strict=True))
    counts[Tree()] = counts.get(Tree(), 0) + (budget - int(roots @ costs)) // int(remaining[0])
    return counts


def _single_tree(segments: Segments, remaining: np.ndarray, budget: int, min_roots: float, rounding: float) -> Tree:
    """The one tree to grow under coupled noise, where ξ and −ξ cancel only between particles of equal weight."""
    candidates = {
        Tree(tree.doublings[dropped:]): None
        for tree in dyadic_trees(segments.starts, segments.profile)
        for dropped in range(len(tree.doublings) + 1)
    }

    # Rounding must not take the roots that the profile keeps.
    most_cost = min(rounding * segments.costs @ segments.profile, budget / max(1, int(min_roots)))

    def rank(tree: Tree) -> tuple[bool, float, float]:
        cost = tree.cost(remaining)
        roots = budget // cost
        # A root without an opposite adds more noise than it removes.
        useful = max(roots - 2 * (roots % 2), 0.5)
        return cost > most_cost, max(0.0, 0.95 - roots * cost / budget), _mismatch(tree, segments) / (useful * cost)

    return min(candidates, key=rank)


def _mismatch(tree: Tree, segments: Segments) -> float:
    """Cost times variance of `tree`, for the variances v_i = c_i r_i² under which the profile r is optimal."""
    population = tree.population(segments.starts)
    return float((segments.costs @ population) * (segments.costs @ (segments.profile**2 / population)))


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


SplitPositions = int | Sequence[int] | str


def split_steps(splits: SplitPositions, checked: CheckedProcess) -> np.ndarray:
    """The steps before which a split may happen: "auto", "all", a count of evenly spaced ones, or a list."""
    steps = checked.num_steps
    if isinstance(splits, str):
        wanted = np.arange(steps) if one_of("splits", splits, ("auto", "all")) == "all" else _finer_at_the_end(steps)
    elif np.ndim(splits) == 0:
        segments = min(whole_number("splits", splits, least=0) + 1, steps)
        wanted = np.arange(segments) * steps / segments
    else:
        wanted = np.array([whole_number("splits", step, most=steps - 1) for step in np.asarray(splits).tolist()])
    rounded = np.floor(wanted + 0.5)
    moved = np.unique(checked.next_splittable(rounded[rounded > 0]))
    moved = moved[moved < steps]
    # Of splits with no cost between them, or before them, only the last can matter.
    moved = moved[checked.segment_costs(moved)[:-1] > 0]
    if len(moved) > _MAX_SPLITS:
        raise ValueError(f"`splits` asks for {len(moved):,} splits, over the limit of {_MAX_SPLITS:,}.")
    return moved


def _finer_at_the_end(steps: int) -> np.ndarray:
    """Even segments, then ever shorter ones: whether a sample falls in a set is settled in the last steps."""
    left = [float(steps)]
    while left[-1] > 1:
        left.append(max(left[-1] - steps / _EVEN_SEGMENTS, left[-1] / 1.5))
    return steps - np.array(left)
