"""Growing groups of trees as one batch."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..processes.checked import CheckedProcess
from .couplings import COUPLINGS, RANKED, START_COUPLINGS, Streams
from .plan import Group, Plan, random_stream

# A wave has room for the leaves of this many batches, so that its roots fill one, but within these numbers of groups.
_WAVE_BATCHES = 32
_WAVE_GROUPS = (4, 32)


class _WaveNoise:
    """The `Noise` of several groups whose particles lie one group after another in the batch."""

    def __init__(self, coupling: str, streams: Streams, sizes: np.ndarray, at_start: bool = False) -> None:
        self.ranked = coupling in RANKED
        self._coupling, self._count = (START_COUPLINGS if at_start else COUPLINGS)[coupling], int(sizes.sum())
        # Neighbouring groups of one size are coupled in a single call.
        runs = groupby(zip(sizes.tolist(), streams, strict=True), key=lambda pair: pair[0])
        self._blocks = [(size, [stream for _, stream in run]) for size, run in runs]

    def __call__(self, like: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        if like.shape[:1] != (self._count,) or not like.is_floating_point():
            raise ValueError(
                f"`noise` needs a floating-point tensor with a row for each of the {self._count} particles, "
                f"got {like.dtype} of shape {tuple(like.shape)}."
            )
        shape = like.shape[1:] if shape is None else shape
        flat = like.reshape(self._count, -1).to(torch.promote_types(like.dtype, torch.float32))
        keys = flat.split([size * len(streams) for size, streams in self._blocks])
        draws = [
            self._coupling(block.reshape(len(streams), size, -1), math.prod(shape), streams).flatten(0, 1)
            for block, (size, streams) in zip(keys, self._blocks, strict=True)
        ]
        return (draws[0] if len(draws) == 1 else torch.cat(draws)).reshape(self._count, *shape).to(like.dtype)


def waves(groups: Iterable[Group], batch_size: int, group_size: int) -> Iterator[list[Group]]:
    """Join groups until their roots fill a batch. Joining more would only delay results and take memory."""
    fewest, most = _WAVE_GROUPS
    room = min(max(_WAVE_BATCHES * batch_size, fewest * group_size), most * group_size)
    previous: list[Group] = []
    wave: list[Group] = []
    roots = leaves = 0
    for group in groups:
        if wave and (roots >= batch_size or leaves + group.leaves > room):
            if previous:
                yield previous
            previous, wave, roots, leaves = wave, [], 0, 0
        wave.append(group)
        roots, leaves = roots + group.roots, leaves + group.leaves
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
) -> Any:
    """The last state of the wave's leaves, ordered by group, stand and root, with siblings side by side.

    `spend(cost)` is called after each step, and `watch(step, state)` before it and before its split.
    """
    process, coupling = checked.process, plan.coupling
    streams = [random_stream(seed, plan.stage, group.index) for group in wave]
    stands = [stand for group in wave for stand in group.stands]
    first_stands = np.cumsum([0, *(len(group.stands) for group in wave[:-1])])
    factors: dict[int, np.ndarray] = {}
    for position, stand in enumerate(stands):
        for step in stand.tree.doublings:
            factors.setdefault(step, np.ones(len(stands), int))[position] *= 2

    counts = np.array([stand.roots for stand in stands])
    roots, total = np.add.reduceat(counts, first_stands), int(counts.sum())
    state = process.start(total, _WaveNoise(coupling, streams, roots, at_start=True))
    noise = _WaveNoise(coupling, streams, roots)
    for step, cost in enumerate(checked.costs.tolist()):
        if watch is not None:
            watch(step, state)
        if step in factors:
            parents = np.repeat(np.arange(total), np.repeat(factors[step], counts))
            state = process.fork(state, torch.from_numpy(parents))
            counts, total = counts * factors[step], len(parents)
            noise = _WaveNoise(coupling, streams, np.add.reduceat(counts, first_stands))
        state = process.advance(state, step, noise)
        spend(cost * total)
    return state
