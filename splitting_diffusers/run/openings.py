"""What comes before a run's trees and settles their plans: nothing, a pilot, or an earlier generation's groups."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from math import ceil
from typing import NamedTuple, Protocol

from ..particles.plan import Plan, Stage
from ..samples.weighted import provenance_of
from ..splitting.allocation import Allocation
from ..splitting.base import Pilot, Record
from .fitting import check_same_functions, share_of, solve
from .folder import FinishedGroup, RunFolder
from .growing import Grower
from .method import Method
from .workers import Workers


class Trees(NamedTuple):
    """`plan_of` maps a condition to its plan."""

    allocation: Allocation | None
    plan_of: Callable[[int], Plan]


class Opening(Protocol):
    def groups(self) -> Iterator[FinishedGroup]:
        """This process's share of the opening's groups."""

    def trees(self) -> Trees:
        """Called by every process, after its `groups` are used up."""


def opening_for(method: Method, grower: Grower, workers: Workers) -> Opening:
    if grower.folder is not None and grower.folder.generation:
        return _EarlierGroups(method, grower, workers, grower.folder)
    if method.splits.pilot is not None:
        return _PilotFirst(method, grower, workers, method.splits.pilot)
    return _Nothing(method)


class _Nothing:
    def __init__(self, method: Method) -> None:
        self._method = method

    def groups(self) -> Iterator[FinishedGroup]:
        return iter(())

    def trees(self) -> Trees:
        return Trees(self._method.splits.allocation, lambda condition: self._method.expected_plan)


class _PilotFirst:
    def __init__(self, method: Method, grower: Grower, workers: Workers, pilot: Pilot) -> None:
        self._method, self._grower, self._workers, self._pilot = method, grower, workers, pilot
        self._records: list[Record] = []

    def groups(self) -> Iterator[FinishedGroup]:
        pilot = self._pilot
        for group in self._grower.finished(pilot.plan, share_of(pilot.groups(), self._workers), pilot):
            self._records.append(Record(group.condition, group.number, group.record))
            yield group._replace(record=None)

    def trees(self) -> Trees:
        method, grower, pilot = self._method, self._grower, self._pilot
        check_same_functions(grower, self._workers)
        stored = None if grower.folder is None else self._workers.once(grower.folder.load_allocation)
        allocation = stored or solve(pilot, grower, self._workers, self._records)
        plan_for = cache(lambda amount: method.plan(allocation, amount))
        return Trees(allocation, lambda c: plan_for(method.amount - pilot.cost * (c in pilot.conditions)))


class _Shard(NamedTuple):
    condition: int
    nfe: int
    leaves: int
    mass: float


class _EarlierGroups:
    """Each shard is read by the first process that sees it, as machines may have disks of their own."""

    def __init__(self, method: Method, grower: Grower, workers: Workers, folder: RunFolder) -> None:
        self._method, self._grower, self._workers, self._folder = method, grower, workers, folder
        self._read: list[_Shard] = []

    def groups(self) -> Iterator[FinishedGroup]:
        seen = self._workers.gather([(shard, self._workers.rank) for shard in self._folder.earlier_shards()])
        for number, ((condition, name), rank) in enumerate(sorted(dict(reversed(seen)).items())):
            if rank == self._workers.rank and (samples := self._folder.load_earlier(condition, name)) is not None:
                self._read.append(_Shard(condition, samples.nfe, len(samples), provenance_of(samples).mass))
                self._grower.spend(samples.nfe)
                yield FinishedGroup(Stage.PILOT, condition, number, samples)

    def trees(self) -> Trees:
        shards = defaultdict(list)
        for shard in self._workers.gather(self._read):
            shards[shard.condition].append(shard)
        given = self._grower.request.allocation
        allocation = given or self._workers.once(self._folder.load_allocation) or self._method.splits.allocation
        return Trees(allocation, cache(lambda condition: self._rest(allocation, shards[condition])))

    def _rest(self, allocation: Allocation | None, shards: list[_Shard]) -> Plan:
        method, checked = self._method, self._grower.checked
        nothing = Plan((), Stage.TREES, method.coupling, method.grouping)
        if not method.counts_leaves:
            # The trees' masses also cover the end of the budget that bought nothing. A pilot's may be below its cost.
            left = method.amount - ceil(sum(max(shard.nfe, shard.mass) for shard in shards) * (1 - 1e-12))
            return method.plan(allocation, left) if left >= checked.path_cost else nothing
        if (left := method.amount - sum(shard.leaves for shard in shards)) <= 0:
            return nothing
        plan = method.plan(allocation, left)
        if not shards:
            return plan
        leaf_mass = shards[0].mass / shards[0].leaves
        return replace(plan, kinds=tuple(replace(kind, leaf_mass=leaf_mass) for kind in plan.kinds))
