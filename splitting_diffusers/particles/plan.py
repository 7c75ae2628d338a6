"""Plans: which trees to grow, and how they are dealt into independent groups.

A tree starts as one particle, its *root*, and ends as its *leaves*, which are the samples. A leaf's *mass* is its
weight before the weights of a run are scaled to sum to one.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np

# The fewest independent groups that give an error bar.
MIN_GROUPS = 4


class Phase(IntEnum):
    """The parts of a run, each with random streams of its own. The numbers are stored in files."""

    PILOT = 0
    TREES = 1
    FIT = 2
    FOCUS = 3


def random_stream(seed: int, phase: Phase, index: int = 0) -> np.random.Generator:
    """The generator of group `index` in one phase of a run."""
    # NumPy's generator takes all the bits of a seed. Torch's takes 32 on the CPU, so many groups would collide.
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(phase), index)))


def child_seed(seed: int, *place: int) -> int:
    """An independent seed for each `place`, such as a condition's number. Place zero keeps `seed`."""
    if not any(place):
        return seed
    return int(np.random.SeedSequence([seed, len(place), *place]).generate_state(1, np.uint64)[0] >> 11)


@dataclass(frozen=True)
class Tree:
    """A dyadic tree: every particle doubles before each step in `doublings`, which is sorted and may repeat."""

    doublings: tuple[int, ...] = ()

    @property
    def leaves(self) -> int:
        return 1 << len(self.doublings)

    def cost(self, remaining: np.ndarray) -> int:
        """`remaining[s]` is the cost of one particle from step s to the end."""
        return int(remaining[0]) + sum(int(remaining[step]) << k for k, step in enumerate(self.doublings))

    def population(self, steps: np.ndarray) -> np.ndarray:
        """The number of particles during each of `steps`."""
        return 2 ** np.searchsorted(self.doublings, steps, side="right")


@dataclass(frozen=True)
class LikeTrees:
    """As many trees of one shape as there are `roots`."""

    tree: Tree
    roots: int
    leaf_mass: float

    @property
    def leaves(self) -> int:
        return self.roots * self.tree.leaves


@dataclass(frozen=True)
class Forest:
    """Trees of several shapes."""

    kinds: tuple[LikeTrees, ...]

    @property
    def roots(self) -> int:
        return sum(kind.roots for kind in self.kinds)

    @property
    def leaves(self) -> int:
        return sum(kind.leaves for kind in self.kinds)

    def cost(self, remaining: np.ndarray) -> int:
        return sum(kind.roots * kind.tree.cost(remaining) for kind in self.kinds)


@dataclass(frozen=True)
class Group(Forest):
    """Trees whose noise may be coupled. They serve one condition, and have one random stream."""

    index: int
    condition: int = 0


@dataclass(frozen=True)
class Grouping:
    """At least `num_groups` groups where there are roots enough, each of about `group_size` leaves at most.

    With `bars_from_roots`, the roots stand in for the groups if those are too few for an error bar.
    """

    num_groups: int
    group_size: int
    bars_from_roots: bool = False


@dataclass(frozen=True)
class Plan(Forest):
    """The trees of one condition in one phase of a run."""

    phase: Phase
    coupling: str
    grouping: Grouping

    @cached_property
    def num_groups(self) -> int:
        wanted = max(self.grouping.num_groups, -(-self.leaves // self.grouping.group_size))
        return min(wanted, sum(-(-kind.roots // self._packet) for kind in self.kinds))

    @property
    def bars_from_roots(self) -> bool:
        return self.grouping.bars_from_roots and self.num_groups < MIN_GROUPS

    def groups(self, condition: int = 0) -> Iterator[Group]:
        return (self.group(index, condition) for index in range(self.num_groups))

    def group(self, index: int, condition: int = 0) -> Group:
        """Roots are dealt like cards, so a group is known without listing the others."""
        hands, packet = self.num_groups, self._packet
        dealt = 0
        kinds = []
        for kind in self.kinds:
            packets = -(-kind.roots // packet)
            roots = packet * len(range((index - dealt) % hands, packets, hands))
            dealt += packets
            if (dealt - 1) % hands == index:
                roots -= packets * packet - kind.roots
            if roots:
                kinds.append(LikeTrees(kind.tree, roots, kind.leaf_mass))
        return Group(tuple(kinds), index, condition)

    @cached_property
    def _packet(self) -> int:
        # Coupled roots come in pairs, so that each has an opposite.
        return 2 if self.coupling != "independent" and self.roots >= 2 * self.grouping.num_groups else 1


def weighed_by_cost(
    counts: Iterable[tuple[Tree, int]], remaining: np.ndarray, total_mass: float
) -> tuple[LikeTrees, ...]:
    """Trees whose shares of `total_mass` are their shares of the cost."""
    costed = [(tree, int(roots), tree.cost(remaining)) for tree, roots in counts if roots]
    per_cost = total_mass / sum(roots * cost for _, roots, cost in costed)
    return tuple(LikeTrees(tree, roots, per_cost * cost / tree.leaves) for tree, roots, cost in costed)
