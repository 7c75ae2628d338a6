"""The runner: a stream of independent weighted groups, from a process and a strategy.

`Run` takes the strategy's rounds one by one. It gives each process its share of a round's groups, reads those that the
store holds, and simulates and stores the others, a wave at a time. `groups` is that stream. `collect` and `stream` join
it into the samples of each condition. Nothing here knows which strategy or which process it runs.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from heapq import merge
from itertools import groupby, islice
from operator import attrgetter
from pathlib import Path
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..basics.arrays import Owned, all_finite
from ..basics.checks import warn
from ..basics.features import apply_features
from ..basics.fingerprints import digest
from ..particles.engine import waves
from ..particles.plan import MIN_GROUPS, Group, Phase, child_seed
from ..particles.strategy import Diagnosis, Leaves, Record, Round, Spent, Strategy
from ..process.checked import CheckedProcess
from ..samples.ensembles import Ensembles
from ..samples.provenance import Provenance, stream_origin
from ..samples.weighted import Numbered, WeightedSamples, provenance_of, with_provenance, with_values
from .memory import check_result_fits
from .options import Request, check_generators
from .signature import Signature, refuse_other_processes, refuse_other_run
from .store import RUN, FinishedGroup, begin
from .workers import MakeBar, Spend, Workers, nfe_bar

T = TypeVar("T")

_CONDITION = attrgetter("condition")
_PLACE = attrgetter("condition", "phase", "number")
# A stream of one distribution is diagnosed by its first groups, so that its memory stays flat.
_GROUPS_TO_DIAGNOSE = 8


class Run:
    """One call. Making it refuses whatever can be refused, before any work. It is its strategy's `Runner`.

    Args:
        keep: Whether all the samples will be held in memory at once.
    """

    def __init__(self, checked: CheckedProcess, request: Request, strategy: Strategy, keep: bool) -> None:
        check_generators(request.generator, request.batch_size)
        self.checked = checked
        self.request = request
        self.strategy = strategy
        self._holds_all = keep
        self.workers = Workers.join(request.distributed)
        if self.workers.rank:
            checked.check_nfe += checked.setup_nfe  # The run is charged once, however many processes share it.
        self._signature = Signature(checked, request)
        self._check_memory()
        seed, self._store = begin(
            RUN, self._signature, self.workers, lambda: {"method": strategy.digest(), "generation": 0}
        )
        generation = 0 if self._store is None else self._store.generation
        self.seed = child_seed(seed, 0, generation)
        self.is_continuation = generation > 0
        self.num_processes = self.workers.count
        self._spend: Spend = lambda nfe: None
        self._own_spent: dict[int, Spent] = {}
        self._numbers: Counter[tuple[Phase, int]] = Counter()
        self._has_read_earlier = False
        self._has_compared_functions = False

    def collect(self, make_bar: MakeBar | None) -> WeightedSamples | Ensembles:
        """All the samples, on every process."""
        with nfe_bar(make_bar, self.strategy.expected_nfe, self.workers) as spend:
            own = list(self.groups(spend))
        parts = Ensembles(self._by_condition(sorted(self.workers.gather(own), key=_PLACE)))
        parts.explanation, parts.allocation, parts.score_rows = self.strategy.summary()
        parts.explanation, parts.check_nfe = self.checked.explained(parts.explanation), self.checked.check_nfe
        return parts if self.checked.gives_list else parts[0]

    def stream(self, make_bar: MakeBar | None) -> Iterator[WeightedSamples]:
        """This process's share of the groups as they finish or, if there are conditions, of those."""
        with nfe_bar(make_bar, self.strategy.expected_nfe, self.workers) as self._spend:
            if self.checked.gives_list:
                yield from self._by_condition(self._groups_of_own_conditions())
                return
            records: list[WeightedSamples] = []
            for group in self._own_groups(self.strategy.amount):
                if len(records) < _GROUPS_TO_DIAGNOSE:
                    records += _records([group])
                group.samples.explanation, group.samples.check_nfe = self.checked.law, self.checked.check_nfe
                yield group.samples
        if len(records) >= MIN_GROUPS:
            _warn_of_trouble({None: self.strategy.diagnose(records)})

    def groups(self, spend: Spend, amount: int | None = None) -> Iterator[FinishedGroup]:
        """This process's share of the groups of all conditions, as they finish.

        Args:
            amount: What each condition shall have had by the end. Default: what the call gives it. Once the groups are
                used up, a call with a larger amount gives further independent ones, with no second pilot.
        """
        self._spend = spend
        yield from self._own_groups(self.strategy.amount if amount is None else amount)
        self._compare_functions()

    # What a strategy may ask. `Runner` describes these.

    def spend(self, nfe: int) -> None:
        self._spend(nfe)

    def features(self, samples: Tensor) -> Tensor:
        return apply_features(self.request.features, samples, batch_size=self.request.max_batch_size)

    def keep(self, samples: Tensor) -> Tensor:
        values = self.features(samples).cpu()
        if self.request.features is not None and not all_finite(values):
            raise FloatingPointError("`features` returned NaN or infinity for a finished sample.")
        self._signature.note(samples, values)
        return values

    def spent(self) -> Mapping[int, Spent]:
        totals: dict[int, Spent] = {}
        if not self._numbers and not self.is_continuation:
            return totals
        for condition, spent in self.workers.gather(list(self._own_spent.items())):
            totals[condition] = spent.plus(totals.get(condition, Spent()))
        return totals

    def once(self, compute: Callable[[], T]) -> T:
        return self.workers.once(compute)

    def recall(self, name: str, read: Callable[[Path], T]) -> T | None:
        store = self._store
        return None if store is None else self.once(lambda: store.recall(name, read))

    def remember(self, name: str, write: Callable[[Path], None]) -> None:
        if self._store is not None and self.workers.rank == 0:
            write(self._store.place_of(name))

    def require_same(self, name: str, is_same: bool) -> None:
        changed = self.workers.gather([[] if is_same else [name]])
        if self._store is not None:
            refuse_other_run(self._store.path, changed[0])
        refuse_other_processes(changed)

    # From rounds to finished groups.

    def _own_groups(self, amount: int) -> Iterator[FinishedGroup]:
        yield from self._earlier_groups()
        for round_ in self.strategy.rounds(self, amount):
            yield from self._run_round(round_)

    def _groups_of_own_conditions(self) -> Iterator[FinishedGroup]:
        """In the order of the conditions. The last round is shared by condition, so only the others are exchanged."""
        early = list(self._earlier_groups())
        late: Iterable[FinishedGroup] = ()
        for round_ in self.strategy.rounds(self, self.strategy.amount):
            if round_.learn is None:
                late = self._run_round(round_, by_condition=True)
            else:
                early += self._run_round(round_)
        own = [group for group in self.workers.gather(early) if self.workers.owns(group.condition)]
        return iter(merge(sorted(own, key=_PLACE), late, key=_CONDITION))

    def _earlier_groups(self) -> Iterator[FinishedGroup]:
        """Those of earlier generations. The first process that sees one reads it, as disks may not be shared."""
        if self._store is None or not self.is_continuation or self._has_read_earlier:
            return
        self._has_read_earlier = True
        rank = self.workers.rank
        readers: dict[tuple[int, str], int] = {}
        for shard, reader in self.workers.gather([(shard, rank) for shard in self._store.earlier_shards()]):
            readers.setdefault(shard, reader)
        for number, shard in enumerate(sorted(readers), -len(readers)):
            if readers[shard] == rank and (group := self._store.load_earlier(*shard, number)) is not None:
                self.spend(group.samples.nfe)
                yield self._counted(group)

    def _run_round(self, round_: Round, by_condition: bool = False) -> Iterator[FinishedGroup]:
        groups = self._numbered(round_)
        if by_condition:
            own: Iterable[Group] = (group for group in groups if self.workers.owns(group.condition))
        else:
            own = islice(groups, self.workers.rank, None, self.workers.count)
        self._check_memory()
        records = []
        for count, (record, group) in enumerate(self._stored_or_simulated(round_, own)):
            if round_.learn is not None:
                records.append(record)
            if group is None:
                continue
            if count == 0:
                # Only now is the size of the user's features known.
                self._check_memory(group.samples.values[0].nbytes)
            # A pilot's record is large, and serves only its fit.
            yield self._counted(group._replace(record=None) if group.phase == Phase.PILOT else group)
        if round_.learn is not None:
            self._compare_functions()
            round_.learn(sorted(self.workers.gather(records), key=attrgetter("condition", "number")))

    def _numbered(self, round_: Round) -> Iterator[Group]:
        """A group's number decides its random stream, so none is used twice."""
        for group in round_.groups:
            place = (round_.plan.phase, group.condition)
            number = self._numbers[place]
            self._numbers[place] += 1
            yield group if group.index == number else replace(group, index=number)

    def _stored_or_simulated(
        self, round_: Round, groups: Iterable[Group]
    ) -> Iterator[tuple[Record, FinishedGroup | None]]:
        """Each of `groups`, in their order."""
        if self._store is None:
            yield from self._simulated(round_, groups)
            return
        groups = list(groups)
        missing = dict.fromkeys(group for group in groups if not self._store.holds(round_.plan.phase, group))
        simulated = self._simulated(round_, missing)
        for group in groups:
            if group in missing:
                yield next(simulated)
            elif (stored := self._store.load(round_.plan.phase, group, self._recipe(round_, group))) is None:
                yield from self._simulated(round_, [group])
            else:
                self.spend(stored.samples.nfe)
                yield Record(group.condition, group.index, stored.record), stored

    def _simulated(self, round_: Round, groups: Iterable[Group]) -> Iterator[tuple[Record, FinishedGroup | None]]:
        checked = self.checked
        for wave in waves(groups, checked.batch_size, round_.plan.grouping.group_size, checked.max_particles):
            # The whole wave is stored before any of it is handed on.
            yield from self._simulated_wave(round_, wave)

    @torch.no_grad()
    def _simulated_wave(self, round_: Round, wave: list[Group]) -> list[tuple[Record, FinishedGroup | None]]:
        results = []
        for group, (leaves, record) in zip(wave, round_.simulate(wave), strict=True):
            finished = None
            if leaves is not None:
                samples = self._weighted_samples(round_, group, leaves)
                finished = FinishedGroup(round_.plan.phase, group.condition, group.index, samples, record)
                if self._store is not None:
                    self._store.save(finished, self._recipe(round_, group))
            results.append((Record(group.condition, group.index, record), finished))
        return results

    def _weighted_samples(self, round_: Round, group: Group, leaves: Leaves) -> WeightedSamples:
        """The samples of one group. The unit of their error bars is each root, or else the whole group."""
        roots = torch.from_numpy(leaves.roots)
        replicates = leaves.roots.copy() if leaves.are_independent else np.zeros(len(leaves.roots), np.int64)
        # Nothing is planned after the last round, so its first group can carry what the budget has already paid for.
        pays_setup = round_.learn is None and group.condition == 0 and group.index == 0
        samples = WeightedSamples(
            leaves.values,
            Owned(torch.from_numpy(leaves.weights.astype(np.float64))),
            nfe=leaves.nfe + (self.checked.setup_nfe if pays_setup else 0),
            groups=Numbered(torch.from_numpy(replicates)),
            condition=group.condition if self.checked.gives_list else None,
        )
        origin = stream_origin(child_seed(self.seed, group.condition), round_.plan.phase, group.index)
        return with_provenance(samples, Provenance(origin, leaves.mass, round_.plan.bars_from_roots, roots))

    def _recipe(self, round_: Round, group: Group) -> str:
        return digest([self.seed, round_.plan.phase, group.index, round_.plan.coupling, round_.recipe(group)])

    def _counted(self, group: FinishedGroup) -> FinishedGroup:
        # A mass also covers the end of a budget that bought nothing. A pilot's may be below its cost.
        mass = provenance_of(group.samples).mass
        spent = Spent(max(group.samples.nfe, mass), len(group.samples), mass)
        self._own_spent[group.condition] = spent.plus(self._own_spent.get(group.condition, Spent()))
        return group

    def _compare_functions(self) -> None:
        if not self._has_compared_functions:
            self._has_compared_functions = self._signature.require_same_functions(self.workers)

    def _check_memory(self, leaf_bytes: int | None = None) -> None:
        if not self._holds_all:
            return
        if leaf_bytes is None:
            leaf_bytes = self.checked.dimension * self.checked.dtype.itemsize if self.request.features is None else 0
        check_result_fits(self.strategy.expected_leaves * self.checked.num_conditions, leaf_bytes)

    def _by_condition(self, groups: Iterable[FinishedGroup]) -> Iterator[WeightedSamples]:
        """The samples of each condition, from groups that come in the order of their conditions."""
        diagnoses = {}
        for _, each in groupby(groups, key=_CONDITION):
            own = list(each)
            samples = own[0].samples if len(own) == 1 else WeightedSamples.merge(group.samples for group in own)
            samples.explanation, samples.allocation, rows = self.strategy.summary()
            samples.explanation, samples.check_nfe = self.checked.explained(samples.explanation), self.checked.check_nfe
            samples.score_rows = None if rows is None else rows // self.checked.num_conditions
            diagnosis = diagnoses[samples.condition] = self.strategy.diagnose(_records(own))
            if diagnosis is not None:
                samples.explanation += f"\nResult: {diagnosis.text}"
            yield samples
        _warn_of_trouble(diagnoses)


def _records(groups: Sequence[FinishedGroup]) -> list[WeightedSamples]:
    return [with_values(group.samples, group.record) for group in groups if group.record is not None]


def _warn_of_trouble(diagnoses: Mapping[int | None, Diagnosis | None]) -> None:
    """One warning for all conditions."""
    troubled = [(condition, each.text) for condition, each in diagnoses.items() if each and each.is_trouble]
    if not troubled:
        return
    condition, text = troubled[0]
    if condition is not None:
        text = f"In {len(troubled):,} of {len(diagnoses):,} conditions, first in {condition}: {text}"
    warn(text)
