"""The engine: moving particles through the steps of a process.

Several groups advance as one batch, a *wave*. Before each step a `Branching` says which particles go on, and in how
many copies. During it, `WaveNoise` gives each group the draws of its own coupling and random stream.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics.devices import to_device
from ..process.checked import CheckedProcess
from .couplings import COUPLINGS, RANKED, START_COUPLINGS, Coupling
from .ordering import Layout, Padding
from .plan import Group, Plan, child_seed
from .streams import Streams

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
    streams = Streams((child_seed(seed, group.condition), plan.phase, group.index) for group in wave)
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
        spend(cost * noise.count)
        state = process.advance(state, step, noise)
    return state


class _Block(NamedTuple):
    """`groups` that are coupled in one call, with `size` rows each. `rows` are their places in the batch."""

    groups: np.ndarray
    size: int
    rows: slice | Tensor
    padding: Padding | None


class WaveNoise:
    """The `Noise` of groups of `sizes` particles, `count` in all, which lie one group after another in the batch.

    A group's noise depends only on its own stream and particles, not on the groups beside it.
    """

    def __init__(self, coupling: str, streams: Streams, sizes: np.ndarray, at_start: bool = False) -> None:
        self.ranked = coupling in RANKED
        self._coupling = (START_COUPLINGS if at_start else COUPLINGS)[coupling]
        self._streams, self._sizes = streams, sizes
        self._layout = Layout.of(sizes.tolist())
        self.count = int(self._layout.starts[-1])
        self._blocks: dict[torch.device, list[_Block]] = {}

    def __call__(self, like: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        size, dtype = like.shape, like.dtype
        if not size or size[0] != self.count or not dtype.is_floating_point:
            raise ValueError(
                f"`noise` needs a floating-point tensor with a row for each of the {self.count} particles, "
                f"got {dtype} of shape {tuple(size)}."
            )
        shape = tuple(size)[1:] if shape is None else shape
        keys = like if dtype.itemsize >= 4 else like.float()
        seeds = self._streams.next_seeds()
        if like.is_cpu and (compiled := _compiled(self._coupling)) is not None:
            noise = torch.from_numpy(compiled(keys.numpy(force=True), shape, seeds, self._layout))
        else:
            noise = self._in_blocks(keys.detach().reshape(self.count, -1), math.prod(shape), seeds)
            noise = noise.reshape(self.count, *shape)
        return noise if keys is like else noise.to(dtype)

    def _in_blocks(self, keys: Tensor, width: int, seeds: np.ndarray) -> Tensor:
        if keys.device not in self._blocks:
            self._blocks[keys.device] = [self._block(groups, keys.device) for groups in self._joined(keys.device)]
        blocks = self._blocks[keys.device]
        if len(blocks) == 1 and blocks[0].padding is None:
            return self._draw(blocks[0], keys, width, seeds)
        # The filler's noise goes to a spare last row.
        noise = keys.new_empty(self.count + 1, width)
        for block in blocks:
            noise[block.rows] = self._draw(block, keys, width, seeds)
        return noise[: self.count]

    def _draw(self, block: _Block, keys: Tensor, width: int, seeds: np.ndarray) -> Tensor:
        if not self.ranked:
            keys = keys[:1].expand(len(block.groups) * block.size, -1)
        elif isinstance(block.rows, slice):
            keys = keys[block.rows]
        else:
            keys = keys.index_select(0, block.rows.clamp(max=self.count - 1))
        keys = keys.reshape(len(block.groups), block.size, -1)
        return self._coupling(keys, width, seeds[block.groups], block.padding).flatten(0, 1)

    def _joined(self, device: torch.device) -> Iterator[np.ndarray]:
        """The groups of each block. A CPU pays for each row, so it pads nothing; a GPU pays for each call."""
        if device.type == "cpu":
            yield from (np.flatnonzero(self._sizes == size) for size in np.unique(self._sizes))
            return
        left = np.argsort(-self._sizes, kind="stable")
        while len(left):
            room = int(_MOST_PADDING * self.count / self._sizes[left[0]])
            yield np.sort(left[:room])
            left = left[room:]

    def _block(self, groups: np.ndarray, device: torch.device) -> _Block:
        sizes, firsts = self._sizes[groups], self._layout.starts[groups]
        size = int(sizes.max())
        filler = np.arange(size) >= sizes[:, None]
        padding = None
        if filler.any():
            padding = Padding(sizes.tolist(), to_device(torch.from_numpy(filler[..., None]), device))
        elif groups[-1] - groups[0] == len(groups) - 1:
            return _Block(groups, size, slice(int(firsts[0]), int(firsts[-1]) + size), None)
        rows = np.where(filler, self.count, firsts[:, None] + np.arange(size))
        return _Block(groups, size, to_device(torch.from_numpy(rows.ravel()), device), padding)


@cache
def _compiled(coupling: Coupling) -> Callable[[np.ndarray, Sequence[int], np.ndarray, Layout], np.ndarray] | None:
    from .compiled import compiled_form  # Importing numba is slow, so it waits until it is needed.

    return compiled_form(coupling)
