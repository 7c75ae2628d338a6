"""From a user's generators to the one seed of a run."""

import torch

from .options import Generators


def check_generators(generator: Generators, batch_size: int | None = None) -> None:
    """A list of generators must have one for each of `batch_size` samples."""
    if isinstance(generator, list | tuple) and len(generator) not in (1, batch_size):
        wanted = "a budget takes a single one" if batch_size is None else f"the batch size is {batch_size}"
        raise ValueError(f"`generator` is a list of {len(generator)} generators, but {wanted}.")
    for source in _as_list(generator):
        if not isinstance(source, torch.Generator | None):
            raise TypeError(f"`generator` must be a torch.Generator, got {source!r}.")


def draw_seed(generator: Generators) -> int:
    """Without a generator, the seed comes from torch's global one."""
    seed = 0
    for source in _as_list(generator):
        # 53 bits, so that the seed survives any JSON tool.
        draw = torch.randint(2**53, (), generator=source, device="cpu" if source is None else source.device)
        seed = (31 * seed + int(draw)) % 2**53
    return seed


def _as_list(generator: Generators) -> list[torch.Generator | None]:
    return list(generator) if isinstance(generator, list | tuple) else [generator]  # type: ignore[list-item]
