"""The noise of a wave: several groups that advance as one batch, each coupled within itself."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics.devices import to_device
from .couplings import COUPLINGS, RANKED, START_COUPLINGS, Streams
from .padding import Padding

# A padded block may have this many times the rows of its whole wave.
_MOST_PADDING = 2.5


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
        self._streams, self._sizes, self._count = streams, sizes, int(sizes.sum())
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
