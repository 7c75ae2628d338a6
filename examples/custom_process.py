"""Your own sampler as a `Process`: the highest level that a noisy reservoir reaches, with unequal step costs."""

from typing import NamedTuple

import torch
from torch import Tensor

from splitting_diffusers import Estimate, Noise, sample


class State(NamedTuple):
    level: Tensor
    peak: Tensor


class Reservoir:
    """A step is a day. Each day of the wet season needs four substeps, and costs that."""

    shape = (2,)
    costs = (1,) * 30 + (4,) * 10

    def start(self, count: int, noise: Noise) -> State:
        level = 0.2 * noise(torch.zeros(count))
        return State(level, level)

    def advance(self, state: State, step: int, noise: Noise) -> State:
        level, peak = state
        for _ in range(self.costs[step]):
            # All randomness comes from `noise`. Its argument tells the coupling which particles are alike.
            level = 0.95 * level + 0.1 * noise(torch.stack([level, peak], dim=1), ())
            peak = torch.maximum(peak, level)
        return State(level, peak)

    def fork(self, state: State, index: Tensor) -> State:
        return State(state.level[index], state.peak[index])

    def finish(self, state: State) -> Tensor:
        return torch.stack(state, dim=1)


def main(budget: int = 500_000) -> list[Estimate]:
    generator, floods = torch.Generator().manual_seed(0), []
    for name, split in (("independent paths", False), ("splitting", True)):
        floods.append(
            sample(Reservoir(), budget, split=split, generator=generator).probability(lambda x: x[:, 1] > 0.8)
        )
        print(f"P(peak > 0.8) by {name}: {floods[-1]}")
    return floods


if __name__ == "__main__":
    main()
