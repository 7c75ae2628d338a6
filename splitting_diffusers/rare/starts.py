"""Moving the start, for a sampler whose start decides its end: a deterministic one, above all.

Clones of such a sampler do not part. So its start noise is itself made the state of a chain, by the preconditioned
Crank-Nicolson moves of subset simulation (Au and Beck, 2001; Cotter et al., 2013):

    zₘ = √(1 − 1/m)·zₘ₋₁ + √(1/m)·ξₘ = (ξ₁ + … + ξₘ) / √m.

Every zₘ is standard normal, and each move decides an equal share of the last. No move is refused, so the chain is a
process like any other, and a weighted ensemble on it is unbiased for the sampler's own law. A move runs the sampler
only to the *horizon* at which its preview tells enough. After the last move, the particles go on from there.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import special, stats
from torch import Tensor

from ..basics.devices import to_device
from ..process.checked import CheckedProcess
from ..process.protocol import Noise
from .strata import Strata
from .tuning import Tuning

# The standard errors by which a correlation is lowered before it counts.
_MARGIN = 2.0


class Horizons(NamedTuple):
    """How many of the sampler's steps a `move` runs, and a start that serves to find the `direction` of the strata."""

    move: int = 0
    direction: int = 0


class _State(NamedTuple):
    """After `steps` steps: the noise z of each draw before the horizon, and the sampler's own state."""

    conditions: np.ndarray
    roots: np.ndarray
    draws: list[Tensor]
    inner: Any
    steps: int


class MovedStart:
    """A `Process` with the law of `checked`. Its steps are the `moves`, and then the sampler's own from `horizon` on.

    With `strata`, that holds for weighted roots. Unless it `finishes`, it has no steps after the moves.
    """

    declared_members = ("num_conditions", "start_under", "decode_size")

    def __init__(
        self, checked: CheckedProcess, horizon: int, moves: int, strata: Strata | None = None, finishes: bool = True
    ) -> None:
        rest = np.arange(horizon, checked.num_steps if finishes else horizon)
        self._strata = strata
        self._checked = checked
        self._horizon = horizon
        self._moves = moves
        self.num_conditions = checked.num_conditions
        self.shape = checked.shape
        self.dtype = checked.dtype
        self.device = checked.device
        self.batch_size = checked.batch_size
        self.decode_size = checked.decode_size
        self.costs = [int(checked.costs[:horizon].sum())] * moves + checked.costs[rest].tolist()
        self.random_steps = [True] * moves + np.isin(rest, checked.splittable).tolist()

    def start(self, count: int, noise: Noise) -> _State:
        return _State(np.zeros(count, np.int64), np.arange(count), [], None, 0)

    def start_under(self, conditions: Tensor, noise: Noise) -> _State:
        return _State(conditions.numpy(), np.arange(len(conditions)), [], None, 0)

    def advance(self, state: _State, step: int, noise: Noise) -> _State:
        process = self._checked.process
        if step >= self._moves:
            inner = process.advance(state.inner, step - self._moves + self._horizon, noise)
            return state._replace(draws=[], inner=inner, steps=step + 1)
        stratify = self._strata and partial(self._strata.apply, conditions=state.conditions, roots=state.roots)
        moved = _MovedNoise(state.draws, 1 / (step + 1), noise, stratify)
        inner = self._checked.start(state.conditions, moved)
        for early in range(self._horizon):
            inner = process.advance(inner, early, moved)
        return state._replace(draws=moved.draws, inner=inner, steps=step + 1)

    def fork(self, state: _State, index: Tensor) -> _State:
        state = state._replace(conditions=state.conditions[index.numpy()], roots=state.roots[index.numpy()])
        if state.steps >= self._moves:
            return state._replace(draws=[], inner=self._checked.process.fork(state.inner, index))
        # The next move starts anew, so only a part that is about to be decoded needs the sampler's state.
        is_needed = self.decode_size is not None and state.inner is not None
        inner = self._checked.process.fork(state.inner, index) if is_needed else None
        return state._replace(draws=[each[to_device(index, each.device)] for each in state.draws], inner=inner)

    def preview(self, state: _State) -> Tensor:
        if self._horizon == self._checked.num_steps:
            return self.finish(state)
        return self._checked.preview(state.inner, len(state.conditions))

    def finish(self, state: _State) -> Tensor:
        return self._checked.process.finish(state.inner)


class _MovedNoise:
    """The `Noise` of one move. Each draw is its like of the move before, with the `share` of its variance renewed.

    The sampler gets the first draw through `stratify`.
    """

    ranked = False

    def __init__(
        self, before: list[Tensor], share: float, noise: Noise, stratify: Callable[[Tensor], Tensor] | None
    ) -> None:
        self._stratify = stratify
        self._before = iter(before)
        self._share = share
        self._noise = noise
        self.draws: list[Tensor] = []

    def __call__(self, like: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        size = like.shape if shape is None else (len(like), *shape)
        before = next(self._before, None)
        if before is None or before.shape != size:
            draw = self._noise(like.new_zeros(size, dtype=torch.promote_types(like.dtype, torch.float32)))
        else:
            draw = math.sqrt(1 - self._share) * before + math.sqrt(self._share) * self._noise(before)
        self.draws.append(draw)
        if self._stratify and len(self.draws) == 1:
            draw = self._stratify(draw)
        return draw.to(like.dtype, copy=True)


def first_split(checked: CheckedProcess) -> int | None:
    """The first step before which clones would part. Step 0 pays for the start, so it counts as a part of that."""
    return int(checked.splittable[checked.splittable > 0][0]) if checked.can_split else None


def trial_horizons(checked: CheckedProcess, most_times: int) -> np.ndarray:
    """The steps before which the first pilot scores its previews: the horizons to choose from."""
    horizons = np.unique(np.geomspace(1, checked.num_steps, min(most_times, 12), endpoint=False).round().astype(int))
    return horizons[checked.remaining[horizons] > 0]


def choose_horizons(
    checked: CheckedProcess,
    horizons: np.ndarray,
    scores: Sequence[np.ndarray],
    coordinates: Sequence[np.ndarray],
    tuning: Tuning,
) -> Horizons:
    """Both are 0 if the start need not move. The direction is that of the first preview that explains enough.

    `scores` has an array (paths, horizons + 1) for each condition: the previews' scores, and the final one.
    A score that is flat in the bulk cannot show what the start decides. Some `coordinates` of the samples then do.

    At the best sizes, the relative error of a run is in proportion to Σ S·√c, over its stages' demands S and costs c.
    The moves' cost grows with the horizon. If the preview there leaves the share e of a normal score unseen, the rest
    of the path has a demand in proportion to exp(z²·e / 2(1 + e)), for a tail at z. Its factor allows for relatives,
    which share most of the unseen noise and so reach the tail together. The horizon minimises the sum.
    """
    z = _normal_scores(scores)
    correlations = np.array([_correlation(column, z[:, -1]) for column in z.T[:-1]])
    share = 1.0
    if (split := first_split(checked)) is not None:
        # Tied scores tell little, so they count once.
        twins = sum(len(np.unique(each[:, -1])) // 2 - 1 for each in scores)
        share = _share_of_start(z[:, max((horizons <= split).sum() - 1, 0) :], twins)
        if share < tuning.start_share:
            is_flat = np.mean([stats.mode(each[:, -1]).count / len(each) for each in scores]) > tuning.flat_share
            if not is_flat or _share_in_samples(coordinates) < tuning.start_share_if_flat:
                return Horizons()
            return Horizons(checked.num_steps, checked.num_steps)
    horizons = np.append(horizons, checked.num_steps)
    unseen = np.append(share - correlations.clip(min=0) ** 2, 0).clip(min=0)
    moving = tuning.move_demand * np.sqrt(1 - checked.remaining[horizons] / checked.path_cost)
    finishing = tuning.finish_demand * np.exp(tuning.usual_normal_score**2 * unseen / (1 + unseen) / 2)
    move = int(horizons[np.argmin(moving + finishing)])
    return Horizons(move, min(move, int(horizons[unseen <= (1 - tuning.least_explained) * share][0])))


def count_moves(checked: CheckedProcess, horizon: int, budget: int, most_times: int, tuning: Tuning) -> int:
    """For a group's `budget`. Random steps after them keep half the resampling times."""
    cost = max(int(checked.costs[:horizon].sum()), 1)
    affordable = 1 + (budget // tuning.least_particles - checked.path_cost) // cost
    allowed = (most_times + 1) // 2 if (checked.splittable >= horizon).any() else most_times
    return max(1, min(round(tuning.moves_per_root * math.sqrt(budget / cost)), affordable, allowed))


def _share_of_start(z: np.ndarray, twins: int) -> float:
    """The share of the last column's variance that is decided before the first split, where the columns of `z` begin.

    Paths 2i and 2i + 1 part there, so their correlation at the end is that share. But a few `twins` measure it to about
    ±0.25, and a share that they cannot prove may still be large. If the score is a Markov chain, the share is also the
    product of the squared correlations of successive columns, which the same paths measure far more closely. That
    product counts as far as it lies between the twins' correlation and its lower confidence limit.
    """
    measured = _correlation(z[::2, -1], z[1::2, -1])
    chained = math.prod(_correlation(*pair) ** 2 for pair in pairwise(z.T))
    return max(min(chained, measured), _lowered(measured, twins))


def _share_in_samples(coordinates: Sequence[np.ndarray]) -> float:
    """The same for a typical coordinate, from the twins alone."""
    z = _normal_scores(coordinates)
    correlations = [_correlation(column[::2], column[1::2]) for column in z.T if np.ptp(column) > 0]
    return float(np.mean(correlations)) if correlations else 0.0


def _normal_scores(by_condition: Sequence[np.ndarray]) -> np.ndarray:
    return np.concatenate([special.ndtri((stats.rankdata(each, axis=0) - 0.5) / len(each)) for each in by_condition])


def _correlation(x: np.ndarray, y: np.ndarray) -> float:
    return float(np.corrcoef(x, y)[0, 1]) if np.ptp(x) > 0 and np.ptp(y) > 0 else 0.0


def _lowered(correlation: float, count: int) -> float:
    """A lower confidence limit, by Fisher's transformation."""
    return max(math.tanh(math.atanh(np.clip(correlation, 0, 1 - 1e-9)) - _MARGIN / math.sqrt(max(count - 2, 1))), 0.0)
