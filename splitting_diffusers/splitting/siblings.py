"""The variance table for MMD, from pairs of samples that share a path up to a split.

For siblings parted at step i, the mean kernel value k(X, X′) is Q_i = E‖E[φ(X) | X_i]‖². No regression is needed.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from ..particles.plan import Tree
from ..queries import KERNEL_SCALES, median_distance

_SPLITS_PER_TREE = 3
_SHRINKAGE = 0.03


def sibling_trees(split_steps: np.ndarray, remaining: np.ndarray, budget: int) -> dict[Tree, int]:
    """Trees that each double once early, once midway and once late, and between them cover every split."""
    stride = max(1, -(-len(split_steps) // _SPLITS_PER_TREE))
    # In golden-ratio order, so that a small budget still spreads its trees over the whole path.
    offsets = np.argsort(np.arange(stride) * 0.618 % 1)
    shapes = [Tree(tuple(split_steps[offset::stride].tolist())) for offset in offsets]
    rounds, left = divmod(budget, sum(tree.cost(remaining) for tree in shapes))
    counts = dict.fromkeys(shapes, rounds)
    for tree in shapes:
        if tree.cost(remaining) <= left:
            counts[tree] += 1
            left -= tree.cost(remaining)
    counts[Tree()] = counts.get(Tree(), 0) + left // int(remaining[0])
    return counts


class Siblings:
    """The leaves of `trees`, one tree after another, from a pilot that may split at `split_steps`."""

    def __init__(self, trees: Sequence[Tree], split_steps: np.ndarray, num_steps: int) -> None:
        self._trees, self._edges = trees, np.array([0, *split_steps, num_steps])

    def kernel_variance(self, leaves: Tensor, rng: np.random.Generator) -> np.ndarray:
        """The variance (segments,) of the multi-scale kernel's features, for standardised leaves (n, d)."""
        bandwidths = median_distance(self._strangers(leaves), rng) * torch.tensor(KERNEL_SCALES)
        variance = self._variance(leaves, lambda d: -torch.expm1(-0.5 * (d[..., None] / bandwidths).square()))
        # A few pairs cannot show that a segment has no variance, so a little is moved to every step.
        return (1 - _SHRINKAGE) * variance + _SHRINKAGE * variance.sum() * np.diff(self._edges) / self._edges[-1]

    def spread(self, leaves: Tensor) -> np.ndarray:
        """The variance (segments,) of the coordinates, summed."""
        return self._variance(leaves, lambda distances: distances.square() / 2)

    def _variance(self, leaves: Tensor, dissimilarity: Callable[[Tensor], Tensor]) -> np.ndarray:
        """The mean dissimilarity of siblings is the variance still to come at the step where they parted."""
        sums, counts = np.zeros(self._edges[-1]), np.zeros(self._edges[-1])
        counts[0] = len(self._trees)
        sums[0] = counts[0] * float(dissimilarity(torch.pdist(self._strangers(leaves)).double()).mean())
        for tree, family in zip(self._trees, self._families(leaves), strict=True):
            for level, step in enumerate(tree.doublings):
                halves = family.view(2**level, 2, -1, family.shape[-1])
                distances = (halves[:, 0, :, None] - halves[:, 1, None]).double().norm(dim=-1)
                sums[step] += 2**level * float(dissimilarity(distances).mean())
                counts[step] += 2**level
        seen = np.flatnonzero(counts)
        to_come = isotonic_regression(sums[seen] / counts[seen], weights=counts[seen], increasing=False).x
        return (-np.diff(np.interp(self._edges, [*seen, self._edges[-1]], [*to_come, 0.0]))).clip(min=0)

    def _families(self, leaves: Tensor) -> Sequence[Tensor]:
        return leaves.split([tree.leaves for tree in self._trees])

    def _strangers(self, leaves: Tensor) -> Tensor:
        return torch.stack([family[0] for family in self._families(leaves)[:1024]])
