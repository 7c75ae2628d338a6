"""From an allocation and a budget, or a number of leaves, to the trees to grow."""

from dataclasses import dataclass, replace

import numpy as np

from ..particles.couplings import RANKED
from ..particles.plan import Grouping, LikeTrees, Plan, Stage, Tree, weighed_by_cost
from ..process.checked import CheckedProcess
from .allocation import Allocation
from .dyadic import affordable_shares, dyadic_trees, root_counts
from .minimax import flattened_profile

# Trees are flattened until this many roots remain, where the budget allows it.
_ENOUGH_ROOTS = 32
# A coupling cancels little among fewer.
_FEWEST_COUPLED_ROOTS = 8
# A coupled tree may cost this many times what its profile does.
_ROUNDING = 1.06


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
    allocation: Allocation | None, checked: CheckedProcess, budget: int, coupling: str, grouping: Grouping
) -> Plan:
    paths = budget / checked.path_cost
    min_roots = min(_ENOUGH_ROOTS, max(paths / 6, min(paths, 4)))
    if coupling != "independent":
        min_roots = max(min_roots, min(2 * grouping.num_groups, paths / 2), min(_FEWEST_COUPLED_ROOTS, 0.7 * paths))
    segments = Segments.of(allocation, checked, coupling).flattened(budget / min_roots, _max_leaves(grouping))
    if coupling == "independent":
        counts = _mixture(segments, checked.remaining, budget)
    else:
        tree = _single_tree(segments, checked.remaining, budget, min_roots)
        counts = {tree: budget // tree.cost(checked.remaining)}
    return Plan(weighed_by_cost(counts.items(), checked.remaining, budget), Stage.TREES, coupling, grouping)


def plan_for_leaves(
    allocation: Allocation | None, checked: CheckedProcess, leaves: int, coupling: str, grouping: Grouping
) -> Plan:
    """Exactly `leaves` leaves of equal weight. Smaller trees make up the remainder."""
    min_roots = max(2 * grouping.num_groups, _FEWEST_COUPLED_ROOTS * grouping.bars_from_roots)
    max_leaves = min(_max_leaves(grouping), max(2, leaves // min_roots))
    segments = Segments.of(allocation, checked, coupling).flattened(np.inf, max_leaves)
    tree = min(dyadic_trees(segments.starts, segments.profile), key=lambda tree: _mismatch(tree, segments))
    counts, left = [], leaves
    while left:
        if left >= tree.leaves:
            counts.append((tree, left // tree.leaves))
        left, tree = left % tree.leaves, Tree(tree.doublings[1:])
    cost = sum(roots * tree.cost(checked.remaining) for tree, roots in counts)
    return Plan(tuple(LikeTrees(tree, roots, cost / leaves) for tree, roots in counts), Stage.TREES, coupling, grouping)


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


def _single_tree(segments: Segments, remaining: np.ndarray, budget: int, min_roots: float) -> Tree:
    """The one tree to grow under coupled noise, where ξ and −ξ cancel only between particles of equal weight."""
    candidates = {
        Tree(tree.doublings[dropped:]): None
        for tree in dyadic_trees(segments.starts, segments.profile)
        for dropped in range(len(tree.doublings) + 1)
    }

    # Rounding must not take the roots that the profile keeps.
    most_cost = min(_ROUNDING * segments.costs @ segments.profile, budget / max(1, int(min_roots)))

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
