"""Running the batches of an estimate. Each is an ordinary run, with its trees, couplings, store and processes.

The estimate's own store lists the batches. A resumed run first repeats those, and finds their finished groups. So it
keeps them all, even if today's planner would have asked for others.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from operator import attrgetter
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..basics import files
from ..basics.checks import flag, one_of, whole_number
from ..basics.devices import plain_cpu
from ..basics.features import Features, apply_features
from ..particles.plan import MIN_GROUPS, child_seed
from ..process.checked import CheckedProcess
from ..run.options import Request
from ..run.runner import Run
from ..run.signature import Signature
from ..run.store import ESTIMATE, FinishedGroup, Store, begin
from ..run.workers import Spend, Workers
from ..samples.weighted import provenance_of
from ..splitting.trees import choose_trees
from ..splitting.tuning import TUNING
from .goal import Goal
from .levels import (
    LEAST_PATHS,
    Batch,
    BatchResult,
    Hierarchy,
    LevelStatistics,
    PilotPaths,
    RunningSums,
    Sampler,
    of_running_sums,
)
from .shared_noise import SamplerFailed, SharedNoise, blaming

# Groups beyond this number are added to earlier ones, so that memory stays flat.
_MOST_SUMS = 64
_LARGEST = 1e100
# In few dimensions trees gain so much that a smaller batch pays for a pilot.
_FEW_DIMENSIONS = 8
_TUNING_IN_FEW_DIMENSIONS = replace(TUNING, paths_for_pilot=80)


Content = TypeVar("Content", RunningSums, PilotPaths)


class _Part(NamedTuple, Generic[Content]):
    """What one process keeps of some groups. `place` begins with their condition, and `shape` is that of one value."""

    place: tuple[int, ...]
    shape: tuple[int, ...]
    nfe: int
    content: Content


@dataclass(frozen=True)
class BatchRunner:
    """`request` has the call's options for runs. Each batch gets a seed and a folder by its number."""

    hierarchy: Hierarchy
    fn: Features | None
    request: Request
    workers: Workers
    seed: int

    def measure(self, batch: Batch, number: int, spend: Spend) -> BatchResult:
        """Every process gets the outcome, or the `SamplerFailed` that any of them met."""
        result: LevelStatistics | PilotPaths
        if batch.kind == "level":
            totals, shape, nfe = self._run(batch, number, spend, self._running_sums)
            result = _reading(totals, nfe / self.hierarchy.cost(batch.samplers))
            reach = np.maximum(-result.least, result.most).max()
        else:
            paths, shape, nfe = self._run(batch, number, spend, self._paths)
            result = _stacked([part.content for part in paths], self.hierarchy.checked.num_conditions)
            reach = np.abs(result.values).max()
        if number == 0 and 0 < reach < 1 / _LARGEST:
            raise ValueError(
                f"`fn` gives only numbers below {1 / _LARGEST}, whose squares would be lost. Scale them up."
            )
        return BatchResult(result, shape, nfe)

    def _run(
        self, batch: Batch, number: int, spend: Spend, keep: Callable[[Iterator[FinishedGroup]], list[_Part[Content]]]
    ) -> tuple[list[_Part[Content]], tuple[int, ...], int]:
        """The parts of all processes in order, the shape of the value, and the cost."""
        processes = [self.hierarchy.process(sampler) for sampler in batch.samplers]
        checked = processes[0] if len(processes) == 1 else CheckedProcess(SharedNoise(processes))
        request = self._request(batch, number)
        tuning = _TUNING_IN_FEW_DIMENSIONS if self.hierarchy.checked.dimension <= _FEW_DIMENSIONS else TUNING
        trees = choose_trees(checked, request, tuning)
        parts: list[_Part[Content]]
        with blaming(-1), _in_our_words():
            parts = self.workers.together(lambda: keep(Run(checked, request, trees, keep=False).groups(spend)))
        parts.sort(key=attrgetter("place"))
        shape = (checked.num_conditions, *parts[0].shape) if checked.gives_list else parts[0].shape
        return parts, shape, sum(part.nfe for part in parts)

    def _request(self, batch: Batch, number: int) -> Request:
        folder, coupling = self.request.output_dir, self.request.coupling
        request = replace(
            self.request,
            budget=batch.nfe,
            # Torch's generator keeps 32 bits of a seed, which is plenty for the few batches of a run.
            generator=torch.Generator().manual_seed(child_seed(self.seed, number + 1)),
            output_dir=None if folder is None else folder / f"batch-{number:04d}",
            num_groups=batch.groups,
        )
        if batch.kind != "level":
            return replace(request, split=False, coupling="independent")
        if coupling == "auto":
            coupling = "sorted" if self.hierarchy.checked.dimension == 1 else "balanced"
        features = self._difference if len(batch.samplers) > 1 else None if self.fn is None else self._value
        # Independent noise would ask for the paper's pilot in every batch.
        return replace(request, coupling=coupling, split=coupling != "independent", features=features)

    def _values(self, stacked: Tensor) -> Tensor:
        """The function of each sampler's samples, (paths, samplers, ...)."""
        each = [_real(apply_features(self.fn, own, "fn", self.request.max_batch_size)) for own in stacked.unbind(1)]
        for member in (member for member, values in enumerate(each) if not (values.abs() < _LARGEST).all()):
            raise SamplerFailed(f"`fn` returned NaN, or a number beyond {_LARGEST}, for a finished sample.", member)
        return torch.stack(each, 1)

    def _value(self, samples: Tensor) -> Tensor:
        return self._values(samples[:, None])[:, 0]

    def _difference(self, stacked: Tensor) -> Tensor:
        return torch.sub(*self._values(stacked).unbind(1))

    def _running_sums(self, groups: Iterator[FinishedGroup]) -> list[_Part[RunningSums]]:
        parts: dict[tuple[int, ...], _Part[RunningSums]] = {}
        for phase, condition, number, samples, _ in groups:
            with plain_cpu():
                values = _real(samples.values).reshape(len(samples), -1).numpy()
                total = RunningSums.of(values, samples.weights.numpy(), provenance_of(samples).mass)
            place, nfe = (condition, phase, number % _MOST_SUMS), samples.nfe
            if place in parts:
                total, nfe = total.plus(parts[place].content), nfe + parts[place].nfe
            parts[place] = _Part(place, tuple(samples.values.shape[1:]), nfe, total)
        return list(parts.values())

    def _paths(self, groups: Iterator[FinishedGroup]) -> list[_Part[PilotPaths]]:
        parts = []
        for _, condition, number, samples, _ in groups:
            values = self._values(samples.values.to(self.hierarchy.checked.device))
            with plain_cpu():
                flat = samples.values.reshape(*values.shape[:2], -1).double()
                gaps = torch.cdist(flat, flat, compute_mode="donot_use_mm_for_euclid_dist").square()
                size = float(flat[:, 0].square().sum(1).mean())
                paths = PilotPaths(values.reshape(*values.shape[:2], -1).numpy(), gaps.numpy(), size)
            parts.append(_Part((condition, number), tuple(values.shape[2:]), samples.nfe, paths))
        return parts


@contextmanager
def _in_our_words() -> Iterator[None]:
    """To a run, `fn` is its `features`."""
    try:
        yield
    except ValueError as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (re.sub(r"(other settings \([^)]*)features", r"\1fn", error.args[0]),)
        raise


def _real(values: Tensor) -> Tensor:
    if values.is_complex():
        raise ValueError("`fn` must return real numbers. `torch.view_as_real` makes those of complex ones.")
    return values.cpu().double()


def _reading(parts: list[_Part[RunningSums]], paths: float) -> LevelStatistics:
    totals: dict[tuple[int, ...], RunningSums] = {}
    for place, *_, total in parts:
        totals[place] = total.plus(totals.get(place))
    return of_running_sums(((place[0], total) for place, total in totals.items()), paths)


def _stacked(parts: list[PilotPaths], conditions: int) -> PilotPaths:
    values = np.split(np.concatenate([part.values for part in parts]), conditions)
    gaps = np.split(np.concatenate([part.gaps for part in parts]), conditions)
    return PilotPaths(np.concatenate(values, 2), np.mean(gaps, 0), float(np.mean([part.size for part in parts])))


class Failure(NamedTuple):
    """The `sampler` that gave NaN or infinity, and the NFE that its batch had spent by then."""

    sampler: Sampler
    nfe: int


@dataclass
class BatchLog:
    """The batches so far, round by round, and the `failures` by their batch's number. They are the notes of `store`."""

    seed: int
    store: Store | None = None
    rounds: list[list[Batch]] = field(default_factory=list)
    failures: dict[int, Failure] = field(default_factory=dict)

    @classmethod
    def open(cls, hierarchy: Hierarchy, goal: Goal, request: Request, workers: Workers) -> "BatchLog":
        """The stored log of this very call, or else an empty one. Only the first process writes it."""
        # As text, which is compared to its last digit.
        asked = {name: repr(value) for name, value in asdict(goal).items()} | {"coupling": request.coupling}
        signature = Signature(hierarchy.checked, request, asked)
        seed, store = begin(ESTIMATE, signature, workers, lambda: {"rounds": [], "failures": []})
        if store is None:
            return cls(seed)
        with files.reading(store.path / ESTIMATE.manifest):
            for name in {"rounds", "failures"} - store.notes.keys():
                raise ValueError(f"it lacks `{name}`.")
            rounds = [[_batch(**batch) for batch in batches] for batches in store.notes["rounds"]]
            failures = dict(_failure(**failure) for failure in store.notes["failures"])
            for batches in rounds:
                _check_round(batches, hierarchy)
        return cls(seed, None if workers.rank else store, rounds, failures)

    def save(self) -> None:
        if self.store is not None:
            rounds = [[batch._asdict() for batch in batches] for batches in self.rounds]
            failures = [{"order": number, **failure._asdict()} for number, failure in self.failures.items()]
            self.store.write_manifest({"rounds": rounds, "failures": failures})


def _check_round(batches: list[Batch], hierarchy: Hierarchy) -> None:
    if not batches:
        raise ValueError("one of its `rounds` is empty.")
    for batch in batches:
        cost = (
            sum(hierarchy.process(sampler).path_cost for sampler in batch.samplers) * hierarchy.checked.num_conditions
        )
        fewest = 1 if batch.kind == "check" else LEAST_PATHS
        if batch.nfe < fewest * cost or (batch.kind == "level" and batch.groups < MIN_GROUPS):
            raise ValueError(f"a batch of {batch.nfe} NFE in {batch.groups} groups is too small for an error bar.")


def _batch(kind: Any, samplers: Any, nfe: Any, groups: Any) -> Batch:
    one_of("kind", kind, ("level", "survey", "check"))
    listed = tuple(_sampler(*each) for each in samplers)
    if not (1 <= len(listed) <= 2 if kind == "level" else len(listed) >= 2) or len(set(listed)) < len(listed):
        raise ValueError(f"a batch of the kind {kind!r} cannot have the `samplers` {samplers}.")
    return Batch(kind, listed, whole_number("nfe", nfe), whole_number("groups", groups))


def _failure(order: Any, sampler: Any, nfe: Any) -> tuple[int, Failure]:
    return whole_number("order", order, 0), Failure(_sampler(*sampler), whole_number("nfe", nfe, 0))


def _sampler(steps: Any, quick: Any) -> Sampler:
    return Sampler(whole_number("steps", steps), flag("quick", quick))
