"""Turning planned groups into finished ones: from the run's folder where they are stored, else wave by wave."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..basics.devices import plain_cpu
from ..basics.features import apply_features
from ..basics.fingerprints import digest
from ..particles.engine import grow, waves
from ..particles.plan import Group, Plan, child_seed
from ..process.checked import CheckedProcess
from ..samples.provenance import Provenance, stream_origin
from ..samples.weighted import WeightedSamples, with_provenance
from ..splitting.base import Pilot
from .allocator import reusing_freed_memory
from .folder import FinishedGroup, RunFolder
from .options import Request
from .progress import Spend
from .witness import Witness


@dataclass(frozen=True)
class Grower:
    """
    Attributes:
        witness: Filled from the first wave.
    """

    checked: CheckedProcess
    request: Request
    seed: int
    spend: Spend
    folder: RunFolder | None = None
    witness: Witness = field(default_factory=Witness)

    def finished(self, plan: Plan, groups: Iterable[Group], pilot: Pilot | None = None) -> Iterator[FinishedGroup]:
        """Each of `groups`, in their order. They have the stage, the coupling and the grouping of `plan`."""
        if self.folder is None:
            return self._grown(plan, groups, pilot)
        return self._stored_or_grown(self.folder, plan, list(groups), pilot)

    def _stored_or_grown(
        self, folder: RunFolder, plan: Plan, groups: list[Group], pilot: Pilot | None
    ) -> Iterator[FinishedGroup]:
        missing = [group for group in groups if not folder.holds(plan.stage, group)]
        grown, is_missing = self._grown(plan, missing, pilot), set(missing)
        for group in groups:
            if group in is_missing:
                yield next(grown)
            elif (stored := folder.load(plan.stage, group, self._recipe(plan, group))) is None:
                yield from self._grown(plan, [group], pilot)
            else:
                self.spend(stored.samples.nfe)
                yield stored

    def _grown(self, plan: Plan, groups: Iterable[Group], pilot: Pilot | None) -> Iterator[FinishedGroup]:
        return chain.from_iterable(
            self._wave(plan, wave, pilot) for wave in waves(groups, self.checked.batch_size, plan.grouping.group_size)
        )

    @torch.no_grad()
    def _wave(self, plan: Plan, wave: list[Group], pilot: Pilot | None) -> list[FinishedGroup]:
        sizes = [group.leaves for group in wave]
        kept: list[Tensor] = []

        def watch(step: int, state: Any) -> None:
            if pilot is not None and step in pilot.preview_steps:
                kept.append(pilot.record(self._features(self.checked.preview(state, sum(sizes))), self.seed))

        with reusing_freed_memory() if self.checked.device.type == "cpu" else nullcontext():
            values = self.finish(grow(self.checked, plan, wave, self.seed, self.spend, watch), sum(sizes))
        records: Sequence[Tensor | None] = [None] * len(wave)
        if pilot is not None:
            records = [part.clone() for part in torch.stack([*kept, pilot.record(values, self.seed)], 1).split(sizes)]
        done = [
            FinishedGroup(plan.stage, group.condition, group.index, self._weighted(plan, group, part), record)
            for group, part, record in zip(wave, values.split(sizes), records, strict=True)
        ]
        return self._saved(plan, wave, done)

    def _saved(self, plan: Plan, wave: list[Group], done: list[FinishedGroup]) -> list[FinishedGroup]:
        if self.folder is not None:
            self.folder.save_witness(self.witness)
            for group, each in zip(wave, done, strict=True):
                self.folder.save(each, self._recipe(plan, group))
        return done

    def finish(self, state: Any, count: int) -> Tensor:
        """What is kept of `count` finished particles, on the CPU."""
        return self.kept(self.checked.finish(state, count))

    def kept(self, samples: Tensor) -> Tensor:
        values = self._features(samples).cpu()
        if self.request.features is not None and not values.isfinite().all():
            raise FloatingPointError("`features` returned NaN or infinity for a finished sample.")
        self.witness.note(self.checked, samples, None if self.request.features is None else values)
        return values

    def _features(self, samples: Tensor) -> Tensor:
        return apply_features(self.request.features, samples, batch_size=self.request.max_batch_size)

    @plain_cpu()
    def _weighted(self, plan: Plan, group: Group, values: Tensor) -> WeightedSamples:
        masses = np.repeat([kind.leaf_mass for kind in group.kinds], [kind.leaves for kind in group.kinds])
        tree_sizes = np.repeat([kind.tree.leaves for kind in group.kinds], [kind.roots for kind in group.kinds])
        roots = torch.from_numpy(np.repeat(np.arange(group.roots), tree_sizes))
        # Under independent noise every root is a unit for the error bars. Under a coupling the whole group is one.
        by_root = plan.coupling == "independent" or plan.bars_from_roots
        samples = WeightedSamples(
            values,
            masses,
            nfe=group.cost(self.checked.remaining),
            groups=roots if by_root else torch.zeros_like(roots),
            condition=group.condition if self.checked.gives_list else None,
        )
        origin = stream_origin(child_seed(self.seed, group.condition), plan.stage, group.index)
        coupled = by_root and plan.coupling != "independent"
        return with_provenance(samples, Provenance(origin, float(masses.sum()), coupled, roots))

    def _recipe(self, plan: Plan, group: Group) -> str:
        kinds = [[kind.tree.doublings, kind.roots, f"{kind.leaf_mass:.9e}"] for kind in group.kinds]
        return digest([self.seed, plan.stage, group.index, plan.coupling, kinds])
