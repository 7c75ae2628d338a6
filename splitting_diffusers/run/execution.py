"""Running a chosen method: the pilot if there is one, the fit, and the trees."""

from collections.abc import Iterable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from heapq import merge
from itertools import groupby
from operator import attrgetter
from typing import TypeVar

from ..particles.plan import Group, Plan, child_seed
from ..process.checked import CheckedProcess
from ..samples.ensembles import Ensembles
from ..samples.weighted import WeightedSamples
from .fitting import check_same_functions, share_of
from .folder import FinishedGroup, RunFolder
from .growing import Grower
from .identity import all_conditions, call_settings
from .memory import check_result_fits
from .method import Method, choose_method
from .openings import Trees, opening_for
from .options import Request, check_generators, draw_seed
from .progress import MakeBar, Spend, nfe_bar
from .workers import Workers

_CONDITION = attrgetter("condition")

AnyGroup = TypeVar("AnyGroup", Group, FinishedGroup)


@dataclass(frozen=True)
class Run:
    """
    Attributes:
        keep: Whether all the samples will be held in memory at once.
    """

    checked: CheckedProcess
    request: Request
    method: Method
    keep: bool
    workers: Workers
    seed: int
    folder: RunFolder | None

    @classmethod
    def start(cls, checked: CheckedProcess, request: Request, keep: bool, method: Method | None = None) -> "Run":
        """Whatever can be refused is refused here, before any work."""
        check_generators(request.generator, request.batch_size)
        method, workers = method or choose_method(checked, request), Workers.join(request.distributed)
        if keep:
            _check_memory(checked, method.expected_plan, _known_leaf_bytes(checked, request))
        has_folder = {"output_dir": request.output_dir is not None}
        workers.check_agreement(lambda: call_settings(checked, request) | all_conditions(checked) | has_folder)
        seed, folder = workers.gather([draw_seed(request.generator)])[0], None
        if request.output_dir is not None:
            folder = _claim(RunFolder(request.output_dir, checked, request, method.digest(), seed), workers)
            seed = child_seed(folder.seed, 0, folder.generation)
        return cls(checked, request, method, keep, workers, seed, folder)

    def collect(self, make_bar: MakeBar | None) -> WeightedSamples | Ensembles:
        """All the samples, on every process."""
        with self._progress(make_bar) as spend:
            grower = Grower(self.checked, self.request, self.seed, spend, self.folder)
            opening = opening_for(self.method, grower, self.workers)
            groups, trees = list(opening.groups()), opening.trees()
            _check_memory(self.checked, trees.plan_of(0), _known_leaf_bytes(self.checked, self.request))
            for count, group in enumerate(self._tree_groups(grower, trees, by_condition=False)):
                if count == 0:
                    # Only now is the size of the user's features known.
                    _check_memory(self.checked, trees.plan_of(0), group.samples.values[0].nbytes)
                groups.append(group)
        if self.method.splits.pilot is None:
            check_same_functions(grower, self.workers)
        parts = Ensembles(_joined(sorted(self.workers.gather(groups), key=attrgetter("condition", "stage", "number"))))
        explanation = self.method.describe(trees.plan_of(len(parts) - 1))
        for each in (parts, *parts):
            each.allocation, each.explanation = trees.allocation, explanation
        return parts if self.checked.gives_list else parts[0]

    def stream(self, make_bar: MakeBar | None) -> Iterator[WeightedSamples]:
        """This process's share of the groups as they finish or, if there are conditions, of those."""
        with self._progress(make_bar) as spend:
            grower = Grower(self.checked, self.request, self.seed, spend, self.folder)
            opening = opening_for(self.method, grower, self.workers)
            if self.checked.gives_list:
                early = sorted(self._own_conditions(self.workers.gather(list(opening.groups()))), key=_CONDITION)
                late = self._tree_groups(grower, opening.trees(), by_condition=True)
                yield from _joined(merge(early, late, key=_CONDITION))
            else:
                yield from (group.samples for group in opening.groups())
                yield from (group.samples for group in self._tree_groups(grower, opening.trees(), by_condition=False))

    def groups(self, spend: Spend) -> Iterator[FinishedGroup]:
        """This process's share of the groups of all conditions, as they finish."""
        grower = Grower(self.checked, self.request, self.seed, spend, self.folder)
        opening = opening_for(self.method, grower, self.workers)
        yield from opening.groups()
        yield from self._tree_groups(grower, opening.trees(), by_condition=False)
        if self.method.splits.pilot is None:
            check_same_functions(grower, self.workers)

    def _tree_groups(self, grower: Grower, trees: Trees, by_condition: bool) -> Iterator[FinishedGroup]:
        if self.folder is not None and trees.allocation is not None and self.workers.rank == 0:
            self.folder.save_allocation(trees.allocation)
        groups = (group for c in range(self.checked.num_conditions) for group in trees.plan_of(c).groups(c))
        own = self._own_conditions(groups) if by_condition else share_of(groups, self.workers)
        return grower.finished(trees.plan_of(0), own)

    def _own_conditions(self, groups: Iterable[AnyGroup]) -> Iterator[AnyGroup]:
        return (group for group in groups if group.condition % self.workers.count == self.workers.rank)

    def _progress(self, make_bar: MakeBar | None) -> AbstractContextManager[Spend]:
        each = (
            self.method.amount if self.method.splits.pilot else self.method.expected_plan.cost(self.checked.remaining)
        )
        return nfe_bar(make_bar, each * self.checked.num_conditions, self.workers)


def _known_leaf_bytes(checked: CheckedProcess, request: Request) -> int:
    return checked.dimension * checked.dtype.itemsize if request.features is None else 0


def _check_memory(checked: CheckedProcess, plan: Plan, leaf_bytes: int) -> None:
    check_result_fits(plan.leaves * checked.num_conditions, leaf_bytes)


def _claim(folder: RunFolder, workers: Workers) -> RunFolder:
    def claim() -> tuple[int, int]:
        claimed = folder.claimed(seed_is_fixed=folder.request.generator is not None)
        return claimed.seed, claimed.generation

    seed, generation = workers.once(claim)
    ours = replace(folder, seed=seed, generation=generation)
    # A machine with a disk of its own has a folder of its own, which may hold another run.
    workers.on_other_machines(lambda: ours.claimed(seed_is_fixed=True).seed)
    return ours


def _joined(groups: Iterable[FinishedGroup]) -> Iterator[WeightedSamples]:
    """The samples of each condition, from groups that come in the order of their conditions."""
    for _, own in groupby(groups, key=_CONDITION):
        parts = [group.samples for group in own]
        yield parts[0] if len(parts) == 1 else WeightedSamples.merge(parts)
