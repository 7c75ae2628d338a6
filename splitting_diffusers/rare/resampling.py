"""Resampling a weighted ensemble (Huber and Kim, 1996): splits and merges that keep the total weight.

Particle i has the weight wᵢ, and is to get about cᵢ children. The particles are laid along a line, the most promising
first, each as long as its weight. The line is cut into *strata* that each hold one unit of c. A stratum takes the
particle at a uniform point within it, and gives it the stratum's length as its new weight. So every particle keeps its
weight on average, whatever the order and the c are, and the weights always sum to one.

A particle with the weight u ahead of it has the *normal score* z = Φ⁻¹(1 − u).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

_BINS = 12
_LEAST_WEIGHT = 1e-30


class Ranking(NamedTuple):
    """The `values` of an index that orders the particles, highest first, and their `shares` of the children."""

    values: np.ndarray
    shares: np.ndarray


def normal_scores(index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The normal score of the middle of each particle's weight. Ties share theirs."""
    _, places = np.unique(-index, return_inverse=True)
    totals = np.bincount(places, weights)
    ahead = np.cumsum(totals) - totals / 2
    return -ndtri(ahead.clip(max=1 - 1e-9))[places]


def even_shares(index: np.ndarray, weights: np.ndarray, probability: float) -> np.ndarray:
    """Shares that spread the children evenly from the median to where the weight `probability` lies ahead.

    Half are even in z, which takes w / φ(z) and suits any scale of the index. Half go equally to even bins of the
    index, as in the textbook's ensemble. They fill the top of a barrier, over which z hardly changes.
    """
    z = normal_scores(index, weights)
    furthest = -ndtri(min(probability, 0.5))
    by_rank = weights * np.exp(z.clip(0, furthest) ** 2 / 2)
    between = index[(z >= 0) & (z <= furthest) & np.isfinite(index)]
    bins = np.searchsorted(np.linspace(between.min(), between.max(), _BINS) if len(between) else [], index)
    by_bin = weights / np.bincount(bins, weights)[bins]
    return (by_rank / by_rank.sum() + by_bin / by_bin.sum()) / 2


def resample(
    weights: np.ndarray, rankings: Sequence[Ranking], size: int, offset: float, may_split: bool = True
) -> tuple[np.ndarray, np.ndarray]:
    """The parents and the weights of `size` children. One uniform `offset` serves all strata, which moves the fewest.

    Each particle lies on the line of the ranking that gives it the largest share. The lines are resampled apart, as the
    bins of a weighted ensemble are. Unless particles `may_split`, `size` is at most their number.
    """
    shares = np.stack([ranking.shares for ranking in rankings])
    counts = size * shares.sum(0) / shares.sum()
    lines = shares.argmax(0) if may_split else np.zeros(len(weights), int)
    used = np.unique(lines)
    ends = np.cumsum([1 + (size - len(used)) * counts[lines == line].sum() / size for line in used])
    parents, lengths = [], []
    for line, children in zip(used, np.diff(np.floor(ends + 0.5), prepend=0).astype(int), strict=True):
        (members,) = np.nonzero(lines == line)
        members = members[np.lexsort([-rankings[-1].values[members], -rankings[line].values[members]])]
        edges = np.append(0, np.cumsum(weights[members]))
        cuts = _cuts(edges, counts[members], children) if may_split else edges[_borders(counts[members], children)]
        points = cuts[:-1] + offset * np.diff(cuts)
        parents.append(members[np.searchsorted(edges[1:-1], points, side="right")])
        lengths.append(np.diff(cuts))
    # A stratum far down a line may be too short for a float to tell its ends apart.
    return np.concatenate(parents), np.concatenate(lengths).clip(min=_LEAST_WEIGHT)


def _cuts(edges: np.ndarray, counts: np.ndarray, size: int) -> np.ndarray:
    """The ends of `size` strata with equal parts of the `counts`, for particles that lie between the `edges`."""
    totals = np.append(0, np.cumsum(counts))
    inner = np.interp(totals[-1] * np.arange(1, size) / size, totals, edges)
    return np.concatenate([edges[:1], inner, edges[-1:]])


def _borders(counts: np.ndarray, size: int) -> np.ndarray:
    """The same for strata of whole particles, as their places. Counts above one pass to the other particles."""
    falling = np.sort(counts)[::-1]
    factors = (size - np.arange(size)) / np.cumsum(falling[::-1])[::-1][:size]
    capped = (factors.max() * counts).clip(max=1)
    borders = np.searchsorted(np.cumsum(capped) - capped / 2, np.arange(size + 1))
    # Rounding must leave no stratum empty.
    spare = np.maximum.accumulate(borders - np.arange(size + 1)).clip(max=len(counts) - size)
    return np.append(spare[:-1] + np.arange(size), len(counts))
