"""Running a plan: this process's share of its groups, from the checkpoint where they are finished."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from ..basics.features import Features
from ..basics.fingerprints import digest
from ..pilot.design import Pilot
from ..processes.checked import CheckedProcess
from ..samples.weighted import WeightedSamples
from ..tree.engine import grow, waves
from ..tree.plan import Group, Plan
from .allocator import reusing_freed_memory
from .checkpoint import Checkpoint, Harvest
from .workers import Workers


@dataclass(frozen=True)
class Runner:
    checked: CheckedProcess
    seed: int
    features: Features | None
    workers: Workers
    spend: Callable[[int], None]
    checkpoint: Checkpoint | None = None

    def run(self, plan: Plan, pilot: Pilot | None = None) -> Iterator[Harvest]:
        missing: Sequence[int] = self.workers.share(plan.num_groups)
        if self.checkpoint is not None:
            share, missing = missing, []
            for number in share:
                stored = self.checkpoint.load(plan.stage, number, self._recipe(plan, plan.group(number)))
                if stored is None:
                    missing.append(number)
                else:
                    self.spend(stored.samples.nfe)
                    yield stored
        for wave in waves(map(plan.group, missing), self.checked.batch_size, plan.grouping.group_size):
            with reusing_freed_memory() if self.checked.device.type == "cpu" else nullcontext():
                harvests = self._grow(plan, wave, pilot)
            if self.checkpoint is not None:
                for group, harvest in zip(wave, harvests, strict=True):
                    self.checkpoint.save(harvest, self._recipe(plan, group))
            yield from harvests

    @torch.no_grad()
    def _grow(self, plan: Plan, wave: list[Group], pilot: Pilot | None) -> list[Harvest]:
        sizes = [group.leaves for group in wave]
        kept = []

        def watch(step: int, state: Any) -> None:
            if pilot is not None and step in pilot.preview_steps:
                kept.append(pilot.record(self.checked.preview(state, sum(sizes), self.features), self.seed))

        state = grow(self.checked, plan, wave, self.seed, self.spend, watch)
        values = self.checked.finish(state, sum(sizes), self.features).cpu()
        records: Sequence[torch.Tensor | None] = [None] * len(wave)
        if pilot is not None:
            records = [part.clone() for part in torch.stack([*kept, pilot.record(values, self.seed)], 1).split(sizes)]
        # Clones, because a slice would keep the whole wave alive, or all of an image for one feature of it.
        return [
            Harvest(plan.stage, group.index, self._weighted(plan, group, part.clone()), record)
            for group, part, record in zip(wave, values.split(sizes), records, strict=True)
        ]

    def _weighted(self, plan: Plan, group: Group, values: torch.Tensor) -> WeightedSamples:
        masses = np.repeat([stand.leaf_mass for stand in group.stands], [stand.leaves for stand in group.stands])
        # Under independent noise every root is a unit for the error bars. Under a coupling the whole group is one.
        units = np.zeros(group.leaves, int)
        if plan.coupling == "independent":
            sizes = np.repeat([stand.tree.leaves for stand in group.stands], [stand.roots for stand in group.stands])
            units = np.repeat(np.arange(group.roots), sizes)
        samples = WeightedSamples(values, masses, nfe=group.cost(self.checked.remaining), groups=units)
        return samples._from(torch.tensor([[self.seed, plan.stage, group.index]]), float(masses.sum()))

    def _recipe(self, plan: Plan, group: Group) -> str:
        stands = [[stand.tree.doublings, stand.roots, f"{stand.leaf_mass:.9e}"] for stand in group.stands]
        return digest([self.seed, plan.stage, group.index, plan.coupling, stands])
