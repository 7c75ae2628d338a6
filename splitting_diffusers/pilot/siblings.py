"""The variance table for MMD, from pairs of samples that share a path up to a split.

For siblings parted at step i, the mean kernel value k(X, X′) is Q_i = E‖E[φ(X) | X_i]‖². No regression is needed.
"""

from collections.abc import Sequence

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from ..metrics.mmd import KERNEL_SCALES, median_distance
from ..tree.plan import Tree

_SPLITS_PER_TREE = 3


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


def sibling_table(
    leaves: Tensor, trees: Sequence[Tree], split_steps: np.ndarray, num_steps: int, rng: np.random.Generator
) -> np.ndarray:
    """The variance (1, segments) of the multi-scale kernel's features.

    `leaves` is (leaves, coordinates), standardised, and holds the leaves of `trees` one tree after another.
    """
    families = leaves.split([tree.leaves for tree in trees])
    strangers = torch.stack([family[0] for family in families[:1024]])
    bandwidths = median_distance(strangers, rng) * torch.tensor(KERNEL_SCALES)

    def dissimilarity(distances: Tensor) -> float:
        return float(-torch.expm1(-0.5 * (distances[..., None] / bandwidths).double().square()).mean())

    sums, counts = np.zeros(num_steps), np.zeros(num_steps)
    sums[0], counts[0] = len(trees) * dissimilarity(torch.pdist(strangers)), len(trees)
    for tree, family in zip(trees, families, strict=True):
        for level, step in enumerate(tree.doublings):
            halves = family.view(2**level, 2, -1, family.shape[-1])
            sums[step] += 2**level * dissimilarity((halves[:, 0, :, None] - halves[:, 1, None]).norm(dim=-1))
            counts[step] += 2**level
    # 1 − Q_i is the variance still to come at step i. It can only fall, and ends at zero.
    seen = np.flatnonzero(counts)
    to_come = isotonic_regression(sums[seen] / counts[seen], weights=counts[seen], increasing=False).x
    curve = np.interp([0, *split_steps, num_steps], [*seen, num_steps], [*to_come, 0.0])
    return (-np.diff(curve)).clip(min=0)[None]
