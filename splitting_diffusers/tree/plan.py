"""Plans: which trees to grow, and how they are dealt into independent groups."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np


class Stage(IntEnum):
    """The parts of a run, each with random streams of its own. The numbers are stored in files."""

    PILOT = 0
    TREES = 1
    FIT = 2


def random_stream(seed: int, stage: Stage, index: int = 0) -> np.random.Generator:
    # NumPy's generator takes all the bits of a seed. Torch's takes 32 on the CPU, so many groups would collide.
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(int(stage), index)))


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
class Stand:
    """A number of trees of one shape. Each leaf weighs `leaf_mass`, in proportion to the rest of the run."""

    tree: Tree
    roots: int
    leaf_mass: float

    @property
    def leaves(self) -> int:
        return self.roots * self.tree.leaves


@dataclass(frozen=True)
class Forest:
    stands: tuple[Stand, ...]

    @property
    def roots(self) -> int:
        return sum(stand.roots for stand in self.stands)

    @property
    def leaves(self) -> int:
        return sum(stand.leaves for stand in self.stands)

    def cost(self, remaining: np.ndarray) -> int:
        return sum(stand.roots * stand.tree.cost(remaining) for stand in self.stands)


@dataclass(frozen=True)
class Group(Forest):
    """Trees whose noise may be coupled. It depends on the seed, the stage and the index alone."""

    index: int


@dataclass(frozen=True)
class Grouping:
    """At least `num_groups` groups where there are roots enough, each of about `group_size` leaves at most."""

    num_groups: int
    group_size: int


@dataclass(frozen=True)
class Plan(Forest):
    stage: Stage
    coupling: str
    grouping: Grouping

    @property
    def num_groups(self) -> int:
        wanted = max(self.grouping.num_groups, -(-self.leaves // self.grouping.group_size))
        return min(wanted, sum(-(-stand.roots // self._packet) for stand in self.stands))

    def group(self, index: int) -> Group:
        """Roots are dealt like cards, so a group is known without listing the others."""
        hands, packet, dealt, stands = self.num_groups, self._packet, 0, []
        for stand in self.stands:
            packets = -(-stand.roots // packet)
            roots = packet * len(range((index - dealt) % hands, packets, hands))
            dealt += packets
            if (dealt - 1) % hands == index:
                roots -= packets * packet - stand.roots
            if roots:
                stands.append(replace(stand, roots=roots))
        return Group(tuple(stands), index)

    @property
    def _packet(self) -> int:
        # Coupled roots come in pairs, so that each has an opposite.
        return 2 if self.coupling != "independent" and self.roots >= 2 * self.grouping.num_groups else 1


def weighed_by_cost(counts: Iterable[tuple[Tree, int]], remaining: np.ndarray, total_mass: float) -> tuple[Stand, ...]:
    """Stands in which each tree's share of `total_mass` is its share of the cost."""
    costed = [(tree, int(roots), tree.cost(remaining)) for tree, roots in counts if roots]
    per_cost = total_mass / sum(roots * cost for _, roots, cost in costed)
    return tuple(Stand(tree, roots, per_cost * cost / tree.leaves) for tree, roots, cost in costed)
