"""Where samples came from: what merging and error bars must know beyond their values, weights and replicates."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..basics.fingerprints import tensor_digest

# In the place of a run's stage, which is never negative.
_CONTENT, _GENERATOR = -1, -2


@dataclass(frozen=True)
class Provenance:
    """
    Attributes:
        origins: (k, 3), int64: a row (seed, stage, index) for each random stream that made the samples.
            Samples that share a row are refused by `merge`.
        mass: What the samples weigh when merged with others.
        roots_stand_in: Whether the roots may bound the error while the replicates are too few to measure it.
        roots: (n,), int64: the root that each sample grew from, numbered from zero.
            None if the replicates are all that is known.
    """

    origins: Tensor
    mass: float
    roots_stand_in: bool = False
    roots: Tensor | None = None


def merged(parts: Sequence[Provenance], roots: Tensor) -> Provenance:
    """The provenance of independent `parts` together."""
    origins = torch.cat([part.origins for part in parts])
    if len(origins.unique(dim=0)) < len(origins):
        raise ValueError(
            "Cannot merge a run with itself, or runs with the same seed: they share their noise, "
            "so the error bars would be too small. Give each run a seed of its own."
        )
    return Provenance(origins, sum(part.mass for part in parts), any(part.roots_stand_in for part in parts), roots)


def stream_origin(seed: int, stage: int, index: int) -> Tensor:
    return torch.from_numpy(np.array([[seed, stage, index]], np.int64))


def content_origin(values: Tensor) -> Tensor:
    """Samples that know no seed are known by their values."""
    return stream_origin(_short_hash(values), _CONTENT, 0)


def unsplit_origins(values: Tensor, states: Sequence[int], condition: int | None = None) -> Tensor:
    """The origins of samples drawn straight from torch's generators, whose `states` `watching` gave."""
    return torch.cat([content_origin(values), *(stream_origin(state, _GENERATOR, condition or 0) for state in states)])


@contextmanager
def watching(
    generator: torch.Generator | Sequence[torch.Generator] | None, device: torch.device
) -> Iterator[list[int]]:
    """Gives a list that, after the block, holds a hash of the first state of each generator that it drew from."""
    before = _states(generator, device)
    used: list[int] = []
    yield used
    used.extend(sorted({old for old, new in zip(before, _states(generator, device), strict=True) if old != new}))


def _states(generator: torch.Generator | Sequence[torch.Generator] | None, device: torch.device) -> list[int]:
    sources = list(generator) if isinstance(generator, Sequence) else [generator]
    states = [source.get_state() for source in sources if source is not None]
    if len(states) < len(sources):
        states.append(torch.get_rng_state())
        if device.type != "cpu" and hasattr(module := getattr(torch, device.type, None), "get_rng_state"):
            states.append(module.get_rng_state(device))  # type: ignore[union-attr]
    return [_short_hash(state) for state in states]


def _short_hash(tensor: Tensor) -> int:
    return int(tensor_digest(tensor), 16) >> 1
