"""Moving tensors to a device without waiting for it, and computing apart from the user's global settings."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import torch
from torch import Tensor


def to_device(tensor: Tensor, device: torch.device) -> Tensor:
    """A CPU tensor on `device`. The host goes on while it is copied, so it must not be written to afterwards."""
    if device.type == "cuda" and tensor.is_cpu:
        tensor = tensor.pin_memory()
    # MPS may read the source only after it has been freed.
    return tensor.to(device, non_blocking=device.type not in ("cpu", "mps"))


def without_autocast(device: torch.device) -> AbstractContextManager[object]:
    active = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if active else nullcontext()


@contextmanager
def plain_cpu() -> Iterator[None]:
    """New tensors lie on the CPU and keep their precision, whatever the default device and autocast are."""
    cpu = torch.device("cpu")
    # A device context slows every operation, so it is entered only where it changes something.
    with nullcontext() if torch.get_default_device() == cpu else cpu, without_autocast(cpu):
        yield
