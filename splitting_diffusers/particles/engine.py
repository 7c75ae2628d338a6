"""The engine: moving particles through the steps of a process.

Several groups advance as one batch, a *wave*. Before each step a `Branching` says which particles go on, and in how
many copies. During it, `WaveNoise` gives each group the draws of its own coupling and random stream.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics.devices import to_device
from ..process.checked import CheckedProcess
from .couplings import COUPLINGS, RANKED, START_COUPLINGS, Streams
from .ordering import Padding
from .plan import Group, Plan, child_seed, random_stream

# A wave has room for the leaves of this many batches, so that its roots fill one, but within these numbers of groups.
_WAVE_BATCHES = 32
_WAVE_GROUPS = (4, 32)
# A padded block may have this many times the rows of its whole wave.
_MOST_PADDING = 2.5


class Fork(NamedTuple):
    """New particle j is a copy of particle `parents[j]`. The groups stay in order, and now have `sizes` particles."""

    parents: np.ndarray
    sizes: np.ndarray


# Maps a step and the state before it to a fork, or to None if the particles go on as they are.
Branching = Callable[[int, Any], Fork | None]


class Doublings:
    """The `Branching` of planned trees. It keeps each root's leaves together, with siblings side by side."""

    def __init__(self, wave: Sequence[Group]) -> None:
        kinds = [kind for group in wave for kind in group.kinds]
        self._counts = np.array([kind.roots for kind in kinds])
        self._first_kinds = np.cumsum([0, *(len(group.kinds) for group in wave[:-1])])
        self._factors: dict[int, np.ndarray] = {}
        for position, kind in enumerate(kinds):
            for step in kind.tree.doublings:
                self._factors.setdefault(step, np.ones(len(kinds), int))[position] *= 2

    def __call__(self, step: int, state: Any) -> Fork | None:
        if (factors := self._factors.get(step)) is None:
            return None
        parents = np.repeat(np.arange(self._counts.sum()), np.repeat(factors, self._counts))
        self._counts = self._counts * factors
        return Fork(parents, np.add.reduceat(self._counts, self._first_kinds))


def waves(
    groups: Iterable[Group], batch_size: int, group_size: int, max_particles: int | None = None
) -> Iterator[list[Group]]:
    """Join groups until their roots fill a batch. Joining more would only delay results and take memory."""
    fewest, most = _WAVE_GROUPS
    room = min(max(_WAVE_BATCHES * batch_size, fewest * group_size), most * group_size, max_particles or math.inf)
    previous: list[Group] = []
    wave: list[Group] = []
    roots = leaves = 0
    for group in groups:
        if wave and (roots >= batch_size or leaves + group.leaves > room):
            if previous:
                yield previous
            previous, wave = wave, []
            roots = leaves = 0
        wave.append(group)
        roots += group.roots
        leaves += group.leaves
    # Stragglers would pay for every step with nearly empty batches.
    if roots < batch_size and leaves + sum(group.leaves for group in previous) <= room:
        previous, wave = [], previous + wave
    yield from filter(None, (previous, wave))


@torch.no_grad()
def grow(
    checked: CheckedProcess,
    plan: Plan,
    wave: Sequence[Group],
    seed: int,
    spend: Callable[[int], None],
    watch: Callable[[int, Any], None] | None = None,
    branching: Branching | None = None,
) -> Any:
    """Move a wave from its start through every step. Returns the state of its leaves, one group after another.

    Args:
        spend: Called with the cost of each step as it begins.
        watch: Called with the step and the state, before each step and before its split.
        branching: Who splits when. Default: as the groups' trees say.
    """
    process, branching = checked.process, branching or Doublings(wave)
    streams = [random_stream(child_seed(seed, group.condition), plan.phase, group.index) for group in wave]
    sizes = np.array([group.roots for group in wave])
    conditions = np.repeat(np.array([group.condition for group in wave], np.int64), sizes)
    state = checked.start(conditions, WaveNoise(plan.coupling, streams, sizes, at_start=True))
    noise = WaveNoise(plan.coupling, streams, sizes)
    for step, cost in enumerate(checked.costs.tolist()):
        if watch is not None:
            watch(step, state)
        if (fork := branching(step, state)) is not None:
            state, sizes = process.fork(state, torch.from_numpy(fork.parents)), fork.sizes
            noise = WaveNoise(plan.coupling, streams, sizes)
        spend(cost * int(sizes.sum()))
        state = process.advance(state, step, noise)
    return state


class _Block(NamedTuple):
    """Groups that are coupled in one call, with `size` rows each. `rows` are their places in the batch."""

    streams: Streams
    size: int
    rows: slice | Tensor
    padding: Padding | None


class WaveNoise:
    """The `Noise` of groups of `sizes` particles, which lie one group after another in the batch.

    A group's noise depends only on its own stream and particles, not on the groups beside it.
    """

    def __init__(self, coupling: str, streams: Streams, sizes: np.ndarray, at_start: bool = False) -> None:
        self.ranked = coupling in RANKED
        self._coupling = (START_COUPLINGS if at_start else COUPLINGS)[coupling]
        self._streams, self._sizes = streams, sizes
        self._count = int(sizes.sum())
        self._blocks: dict[torch.device, list[_Block]] = {}

    def __call__(self, like: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        if like.shape[:1] != (self._count,) or not like.is_floating_point():
            raise ValueError(
                f"`noise` needs a floating-point tensor with a row for each of the {self._count} particles, "
                f"got {like.dtype} of shape {tuple(like.shape)}."
            )
        shape = like.shape[1:] if shape is None else shape
        keys = like.detach().reshape(self._count, -1).to(torch.promote_types(like.dtype, torch.float32))
        if like.device not in self._blocks:
            self._blocks[like.device] = [self._block(groups, like.device) for groups in self._joined(like.device)]
        blocks, width = self._blocks[like.device], math.prod(shape)
        if len(blocks) == 1 and blocks[0].padding is None:
            noise = self._draw(blocks[0], keys, width)
        else:
            # The filler's noise goes to a spare last row.
            noise = keys.new_empty(self._count + 1, width)
            for block in blocks:
                noise[block.rows] = self._draw(block, keys, width)
        return noise[: self._count].reshape(self._count, *shape).to(like.dtype)

    def _draw(self, block: _Block, keys: Tensor, width: int) -> Tensor:
        if not self.ranked:
            keys = keys[:1].expand(len(block.streams) * block.size, -1)
        elif isinstance(block.rows, slice):
            keys = keys[block.rows]
        else:
            keys = keys.index_select(0, block.rows.clamp(max=self._count - 1))
        keys = keys.reshape(len(block.streams), block.size, -1)
        return self._coupling(keys, width, block.streams, block.padding).flatten(0, 1)

    def _joined(self, device: torch.device) -> Iterator[np.ndarray]:
        """The groups of each block. A CPU pays for each row, so it pads nothing; a GPU pays for each call."""
        if device.type == "cpu":
            yield from (np.flatnonzero(self._sizes == size) for size in np.unique(self._sizes))
            return
        left = np.argsort(-self._sizes, kind="stable")
        while len(left):
            room = int(_MOST_PADDING * self._count / self._sizes[left[0]])
            yield np.sort(left[:room])
            left = left[room:]

    def _block(self, groups: np.ndarray, device: torch.device) -> _Block:
        streams, sizes = [self._streams[group] for group in groups], self._sizes[groups]
        firsts, size = (np.cumsum(self._sizes) - self._sizes)[groups], int(sizes.max())
        filler = np.arange(size) >= sizes[:, None]
        padding = None
        if filler.any():
            padding = Padding(sizes.tolist(), to_device(torch.from_numpy(filler[..., None]), device))
        elif groups[-1] - groups[0] == len(groups) - 1:
            return _Block(streams, size, slice(int(firsts[0]), int(firsts[-1]) + size), None)
        rows = np.where(filler, self._count, firsts[:, None] + np.arange(size))
        return _Block(streams, size, to_device(torch.from_numpy(rows.ravel()), device), padding)
