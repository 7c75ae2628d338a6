"""The state of the particles that share a lane. It is never changed, so a lane can always be started again from it."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ....basics.devices import to_device
from ..nested import Arguments, map_tensors
from .strategy import Layout, Strategy


@dataclass(frozen=True)
class Snapshot:
    """A call as it enters `scheduler.step`, with a sample of this `shape`."""

    arguments: Arguments
    attributes: dict[str, Any]
    shape: torch.Size


@dataclass(frozen=True, eq=False)
class Batch:
    """
    Attributes:
        conditions: That of each particle.
        outlook: For each particle, the predicted clean sample. After the last segment, the finished sample.
        done: How many segments have run.
        draws: By segment, a tensor (particles, *shape) for each draw. Unless it keeps a log, a batch has only those
            of the first segment and of the next.
        log: The outputs of the denoiser calls so far, if the strategy needs them.
    """

    conditions: tuple[int, ...]
    outlook: Tensor
    done: int = 0
    draws: dict[int, list[Tensor]] = field(default_factory=dict)
    log: tuple[Any, ...] = ()
    snapshot: Snapshot | None = None

    def __len__(self) -> int:
        return len(self.conditions)


def gather(parts: Sequence[tuple[Batch, list[int]]], strategy: Strategy) -> Batch:
    """One batch of the listed particles of each of several batches."""
    batches = [batch for batch, _ in parts]
    first = batches[0]
    if len(parts) == 1 and parts[0][1] == list(range(len(first))):
        return first
    indices = [torch.tensor(listed, device="cpu") for _, listed in parts]

    def particles(*each: Tensor) -> Tensor:
        return torch.cat([t[to_device(index, t.device)] for t, index in zip(each, indices, strict=True)])

    def rows(layout: Layout, *each: Tensor) -> Tensor:
        if not each[0].ndim:
            return each[0]
        return layout.join(particles(*map(layout.split, each, map(len, batches))))

    snapshots = [batch.snapshot for batch in batches if batch.snapshot is not None]

    def argument(*each: Tensor) -> Tensor:
        # Whatever has not a row for each of the sample's is shared, like a table of timesteps.
        shared = [t for t, snapshot in zip(each, snapshots, strict=True) if t.ndim < 2 or len(t) != snapshot.shape[0]]
        return shared[0] if shared else rows(strategy.layout, *each)

    def attribute(*each: Tensor) -> Tensor:
        return argument(*each) if each[0].ndim == len(snapshots[0].shape) else each[0]

    conditions = tuple(batch.conditions[row] for batch, listed in parts for row in listed)
    snapshot = None
    if snapshots:
        snapshot = Snapshot(
            map_tensors(argument, *(each.arguments for each in snapshots)),
            map_tensors(attribute, *(each.attributes for each in snapshots)),
            torch.Size([snapshots[0].shape[0] // len(first) * len(conditions), *snapshots[0].shape[1:]]),
        )
    return Batch(
        conditions,
        particles(*(batch.outlook for batch in batches)),
        first.done,
        map_tensors(particles, *(batch.draws for batch in batches)),
        map_tensors(partial(rows, strategy.denoiser_layout), *(batch.log for batch in batches)),
        snapshot,
    )
