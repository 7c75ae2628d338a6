"""Running the batches of an estimate. Each is an ordinary run, with its strategy, couplings, store and processes.

The estimate's own store lists the batches. A resumed run first repeats those, and finds their finished groups. So it
keeps them all, even if today's planner would have asked for others.
"""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field, replace
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics import files
from ..basics.checks import flag, whole_number
from ..basics.devices import plain_cpu
from ..basics.features import Features, apply_features
from ..particles.ordering import MAX_DIMENSION
from ..particles.plan import MIN_GROUPS, child_seed
from ..particles.strategy import Diagnosis
from ..process.checked import CheckedProcess
from ..rare.tail import tail_settings
from ..run.api import start_run
from ..run.options import Request
from ..run.runner import Run
from ..run.signature import Signature
from ..run.store import ESTIMATE, FinishedGroup, Store, begin
from ..run.workers import Spend, Workers
from ..samples.weighted import WeightedSamples, provenance_of, with_values
from ..splitting.trees import choose_trees
from ..splitting.tuning import TUNING as TREE_TUNING
from .legacy import renamed_rounds
from .levels import Batch, Hierarchy, Level, Sampler
from .shared_noise import Member, SamplerFailed, SharedNoise
from .statistics import BatchResult, Moments, Statistic
from .stopping import Goal
from .tuning import TUNING

# The moments of groups beyond this number are added to earlier ones, so that memory stays flat.
_MOST_GROUPS = 64
_LARGEST = 1e100


class _Part(NamedTuple):
    """What one process keeps of a group. `place` begins with its condition, and `contents` has one for each level."""

    place: tuple[int, ...]
    shape: tuple[int, ...]
    nfe: int
    mass: float
    contents: list[Any]
    record: WeightedSamples | None


@dataclass
class BatchRunner:
    """`request` has the call's options for runs. Each batch gets a seed and a folder by its number.

    Attributes:
        shape: That of one value of the function.
        is_boolean, samples_differ: What this process has seen of the function's values, and of the samples.
        diagnoses: What the strategy says of the last batch of each condition.
    """

    hierarchy: Hierarchy
    fn: Features | None
    statistic: Statistic
    request: Request
    workers: Workers
    seed: int
    shape: tuple[int, ...] = ()
    is_boolean: bool = False
    samples_differ: bool | None = None
    is_first: bool = True
    diagnoses: dict[int, Diagnosis | None] = field(default_factory=dict)

    def measure(self, batch: Batch, number: int, spend: Spend) -> dict[Level, BatchResult]:
        """Every process gets the results, or the `SamplerFailed` that any of them met."""
        members = [
            CheckedProcess(Member(self.hierarchy.process(sampler), place, batch.conditions))
            for place, sampler in enumerate(batch.samplers)
        ]
        checked = members[0] if len(members) == 1 else CheckedProcess(SharedNoise(members))
        request = self._request(batch, number, checked)
        with _in_our_words():
            run = self._start(checked, request)
            parts = self.workers.together(lambda: self._kept(batch, run.groups(spend)))
        parts.sort(key=attrgetter("place"))
        conditions = batch.conditions or range(checked.num_conditions)
        by_condition = {conditions[index]: list(own) for index, own in groupby(parts, lambda part: part.place[0])}
        for condition, own in by_condition.items():
            if records := [part.record for part in own if part.record is not None]:
                self.diagnoses[condition] = run.strategy.diagnose(records)
        self.shape = parts[0].shape
        self.is_first = False
        nfe = sum(part.nfe for part in parts)
        paths = nfe / checked.path_cost / len(conditions)
        results = {}
        for index, level in enumerate(batch.levels):
            groups = {c: [(part.mass, part.contents[index]) for part in own] for c, own in by_condition.items()}
            results[level] = BatchResult(number, 0 if index else nfe, paths, groups)
        return results

    def values(self, stacked: Tensor) -> Tensor:
        """The function of each sampler's samples, (paths, samplers, ...), in float64 on the CPU."""
        self.samples_differ = self.samples_differ or bool((stacked != stacked[:1]).any())
        columns = []
        for member, samples in enumerate(stacked.unbind(1)):
            values = apply_features(self.fn, samples, "fn", self.request.max_batch_size)
            self.is_boolean = values.dtype == torch.bool
            values = _real(values)
            if not (values.abs() < _LARGEST).all():
                raise SamplerFailed(f"`fn` returned NaN, or a number beyond {_LARGEST}, for a finished sample.", member)
            if self.is_first and 0 < values.abs().max() < 1 / _LARGEST:
                raise ValueError(
                    f"`fn` gives only numbers below {1 / _LARGEST}, whose squares would be lost. Scale them up."
                )
            columns.append(values)
        return torch.stack(columns, 1)

    def _start(self, checked: CheckedProcess, request: Request) -> Run:
        if request.focus is not None:
            return start_run(checked, request, keep=False)
        tuning = TREE_TUNING
        if self.hierarchy.checked.dimension <= TUNING.few_dimensions:
            tuning = replace(tuning, paths_for_pilot=TUNING.paths_for_pilot)
        return Run(checked, request, choose_trees(checked, request, tuning), keep=False)

    def _request(self, batch: Batch, number: int, checked: CheckedProcess) -> Request:
        def features(samples: Tensor) -> Tensor:
            if len(batch.samplers) == 1:
                return self.values(samples[:, None])[:, 0]
            values = self.values(samples)
            return values.movedim(1, -1) if self._keeps_both(batch) else values[:, 0] - values[:, 1]

        folder = self.request.output_dir
        request = replace(
            self.request,
            budget=batch.nfe,
            # Torch's generator keeps 32 bits of a seed, which is plenty for the few batches of a run.
            generator=torch.Generator().manual_seed(child_seed(self.seed, number + 1)),
            output_dir=None if folder is None else folder / f"batch-{number:04d}",
            features=None if self.fn is None and len(batch.samplers) == 1 else features,
            allocation=self.request.allocation if batch.allocated else None,
        )
        if request.focus is not None:
            return request
        if not batch.coupled:
            return replace(request, coupling="independent", split=False, allocation=None, num_groups=batch.groups)
        coupling = request.coupling
        if coupling == "auto" or (coupling == "array-rqmc" and checked.dimension > MAX_DIMENSION):
            coupling = "sorted" if self.hierarchy.checked.dimension == 1 else "balanced"
        # Independent noise would ask for the paper's pilot in every batch.
        split = coupling != "independent" or request.allocation is not None
        return replace(request, coupling=coupling, split=split, num_groups=batch.groups)

    def _keeps_both(self, batch: Batch) -> bool:
        """Whether the features of a difference end in a dimension for its two samplers."""
        return len(batch.samplers) == 2 and (batch.with_mean or not self.statistic.is_linear)

    def _kept(self, batch: Batch, groups: Iterator[FinishedGroup]) -> list[_Part]:
        parts: dict[tuple[int, ...], _Part] = {}
        for phase, condition, number, samples, record in groups:
            with plain_cpu():
                features = _real(samples.values) if self._keeps_both(batch) else _real(samples.values)[..., None]
                values = features.movedim(-1, 1).reshape(len(samples), features.shape[-1], -1).numpy()
            contents = [self.statistic.keep(values[:, : len(level)], samples.weights.numpy()) for level in batch.levels]
            mass, nfe = provenance_of(samples).mass, samples.nfe
            place = (condition, phase, number % _MOST_GROUPS if self.statistic.is_linear else number)
            if (earlier := parts.get(place)) is not None:
                shares = np.array([earlier.mass, mass]) / (earlier.mass + mass)
                pairs = zip(earlier.contents, contents, strict=True)
                contents = [Moments(*np.stack(pair, 1)).pooled(shares) for pair in pairs]
                mass, nfe = mass + earlier.mass, nfe + earlier.nfe
            recorded = None if record is None else with_values(samples, record)
            parts[place] = _Part(place, tuple(features.shape[1:-1]), nfe, mass, contents, recorded)
        return list(parts.values())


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


class Failure(NamedTuple):
    """The `sampler` that failed, why, and the NFE that its batch had spent by then."""

    sampler: Sampler
    nfe: int
    reason: str


@dataclass
class BatchLog:
    """The batches so far, round by round, and the `failures` by their batch's number. They are the notes of `store`.

    A batch of no groups is the pilot of a folder of version 1, which `legacy` reads.
    """

    seed: int
    store: Store | None = None
    rounds: list[list[Batch]] = field(default_factory=list)
    failures: dict[int, Failure] = field(default_factory=dict)

    @classmethod
    def open(cls, hierarchy: Hierarchy, goal: Goal, request: Request, workers: Workers) -> "BatchLog":
        """The stored log of this very call, or else an empty one. Only the first process writes it."""
        # As text, which is compared to its last digit.
        asked: dict[str, Any] = {name: repr(value) for name, value in asdict(goal).items()}
        asked |= {"coupling": request.coupling, "focus": tail_settings(request.focus)}
        signature = Signature(hierarchy.checked, request, asked)
        seed, store = begin(ESTIMATE, signature, workers, lambda: {"rounds": [], "failures": []})
        if store is None:
            return cls(seed)
        with files.reading(store.path / ESTIMATE.manifest):
            for name in {"rounds", "failures"} - store.notes.keys():
                raise ValueError(f"it lacks `{name}`.")
            stored = renamed_rounds(store.notes["rounds"], hierarchy)
            rounds = [[_batch(hierarchy, **batch) for batch in batches] for batches in stored]
            failures = dict(_failure(**failure) for failure in store.notes["failures"])
            if not all(rounds):
                raise ValueError("one of its `rounds` is empty.")
        return cls(seed, None if workers.rank else store, rounds, failures)

    def save(self) -> None:
        if self.store is not None:
            rounds = [[batch._asdict() for batch in batches] for batches in self.rounds]
            failures = [{"order": number, **failure._asdict()} for number, failure in self.failures.items()]
            self.store.write_manifest({"rounds": rounds, "failures": failures})


def _batch(
    hierarchy: Hierarchy,
    samplers: Any,
    nfe: Any,
    groups: Any,
    conditions: Any = None,
    allocated: Any = False,
    coupled: Any = True,
    with_mean: Any = False,
    kind: Any = "level",
) -> Batch:
    """A batch as it was stored, if it could have been planned."""
    listed = tuple(_sampler(*each) for each in samplers)
    is_old_pilot = kind in ("survey", "check") or groups == 0
    if len(set(listed)) < len(listed) or not (len(listed) >= 2 if is_old_pilot else 1 <= len(listed) <= 2):
        raise ValueError(f"a batch cannot have the `samplers` {samplers}.")
    count = hierarchy.checked.num_conditions
    if conditions is not None:
        conditions = tuple(sorted({whole_number("conditions", each, 0, count - 1) for each in conditions}))
    batch = Batch(listed, whole_number("nfe", nfe), 0 if is_old_pilot else whole_number("groups", groups), conditions)
    cost = sum(hierarchy.process(sampler).path_cost for sampler in listed) * len(conditions or range(count))
    if not is_old_pilot and (batch.nfe < TUNING.least_paths * cost or batch.groups < MIN_GROUPS):
        raise ValueError(f"a batch of {batch.nfe} NFE in {batch.groups} groups is too small for an error bar.")
    with_mean = flag("with_mean", with_mean) and len(listed) == 2
    return batch._replace(allocated=flag("allocated", allocated), coupled=flag("coupled", coupled), with_mean=with_mean)


def _failure(order: Any, sampler: Any, nfe: Any, reason: Any = "it gave NaN or infinity.") -> tuple[int, Failure]:
    return whole_number("order", order, 0), Failure(_sampler(*sampler), whole_number("nfe", nfe, 0), str(reason))


def _sampler(steps: Any, second_order: Any) -> Sampler:
    return Sampler(whole_number("steps", steps), flag("second_order", second_order))
