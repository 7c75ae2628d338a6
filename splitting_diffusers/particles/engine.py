"""Growing groups of trees as one batch. The groups that advance together are a *wave*."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch

from ..process.checked import CheckedProcess
from .branching import Branching, Doublings
from .plan import Group, Plan, child_seed, random_stream
from .wave_noise import WaveNoise

# A wave has room for the leaves of this many batches, so that its roots fill one, but within these numbers of groups.
_WAVE_BATCHES = 32
_WAVE_GROUPS = (4, 32)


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
    branching: Branching | None = None,
) -> Any:
    """The last state of the wave's leaves, one group after another.

    Args:
        spend: Called with the cost of each step as it begins.
        watch: Called with the step and the state, before each step and before its split.
        branching: Who splits when. Default: as the groups' trees say.
    """
    process, branching = checked.process, branching or Doublings(wave)
    streams = [random_stream(child_seed(seed, group.condition), plan.stage, group.index) for group in wave]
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
