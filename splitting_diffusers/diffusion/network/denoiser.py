"""The UNet as a function of any number of particles, with their conditioning and guidance."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...basics.batching import Batches
from ..pipelines.conditioning import Conditioning


class Denoiser:
    def __init__(self, network: Callable[..., Tensor], conditioning: Conditioning, batches: Batches) -> None:
        self.conditioning, self.batches, self._network = conditioning, batches, network
        halves = [half for half in (conditioning.negative, conditioning.positive) if half is not None]
        self._arguments = {name: torch.cat([half[name] for half in halves]) for name in conditioning.positive}

    def __call__(self, sample: Tensor, timestep: Tensor, conditions: Tensor) -> Tensor:
        """`conditions` holds each particle's row in the conditioning."""
        guided = self.conditioning.negative is not None
        if guided:
            sample = torch.cat([sample, sample])
            conditions = torch.cat([conditions, conditions + self.conditioning.count])

        def run(rows: slice) -> Tensor:
            arguments = {name: table[conditions[rows]] for name, table in self._arguments.items()}
            return self._network(sample[rows], timestep, **arguments)

        output = self.batches.map(run, len(sample))
        if not guided:
            return output
        negative, positive = output.chunk(2)
        return negative + self.conditioning.guidance_scale * (positive - negative)
