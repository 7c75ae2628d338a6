"""A network as a function of any number of particles, with their conditions and guidance."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...basics.devices import Batches, to_device


@dataclass(frozen=True)
class Conditioning:
    """A network's keyword arguments, with one row for each condition.

    Under guidance the output is f(negative) + guidance_scale · (f(positive) − f(negative)).
    """

    positive: Mapping[str, Tensor]
    negative: Mapping[str, Tensor] | None = None
    guidance_scale: float = 1.0

    @property
    def count(self) -> int:
        return max([1, *map(len, self.positive.values())])

    @property
    def rows_per_particle(self) -> int:
        return 1 if self.negative is None else 2


class Assignment(NamedTuple):
    """The arguments of the `size` conditions in a batch, on the device. Particle j has row `rows[j]` of them."""

    arguments: Mapping[str, Tensor]
    size: int
    rows: Tensor


class Denoiser:
    def __init__(self, network: Callable[..., Tensor], conditioning: Conditioning, batches: Batches) -> None:
        self.conditioning, self.batches, self._network = conditioning, batches, network

    def assign(self, conditions: Tensor, device: torch.device) -> Assignment:
        """Only the rows in use go to the device, so its memory does not grow with the number of conditions."""
        used, rows = conditions.unique(return_inverse=True)
        halves = [half for half in (self.conditioning.negative, self.conditioning.positive) if half is not None]

        def argument(name: str) -> Tensor:
            table = torch.cat([half[name][to_device(used, half[name].device)] for half in halves])
            return to_device(table, device) if table.is_cpu else table.to(device)

        arguments = {name: argument(name) for name in self.conditioning.positive}
        return Assignment(arguments, len(used), to_device(rows, device))

    def __call__(self, sample: Tensor, timestep: Tensor, assignment: Assignment) -> Tensor:
        guided, rows = self.conditioning.negative is not None, assignment.rows
        if guided:
            sample, rows = torch.cat([sample, sample]), torch.cat([rows, rows + assignment.size])

        def run(part: slice) -> Tensor:
            arguments = {name: table[rows[part]] for name, table in assignment.arguments.items()}
            return self._network(sample[part], timestep, **arguments)

        output = self.batches.map(run, len(sample))
        if not guided:
            return output
        negative, positive = output.chunk(2)
        return negative + self.conditioning.guidance_scale * (positive - negative)
