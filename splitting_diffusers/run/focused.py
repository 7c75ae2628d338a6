"""Running with `focus=`: a pilot, and then groups whose particles split and merge towards the tail."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from operator import attrgetter

import numpy as np
import torch
from torch import Tensor

from ..basics.checks import warn
from ..basics.devices import plain_cpu
from ..basics.fingerprints import digest
from ..particles.engine import grow
from ..particles.plan import MIN_GROUPS, Group, Plan, Stage, child_seed, random_stream
from ..process.checked import CheckedProcess
from ..rare.design import like_paths
from ..rare.guide import Guide
from ..rare.legs import Legs, plan_legs
from ..rare.steering import Steering, expected_depth
from ..rare.tail import final_heights
from ..rare.verdict import Verdict, judge, trouble
from ..samples.ensembles import Ensembles
from ..samples.provenance import Provenance, stream_origin
from ..samples.weighted import WeightedSamples, with_provenance, with_values
from ..splitting.base import Pilot
from .execution import Run
from .fitting import check_same_functions, share_of
from .focus_method import FocusMethod, choose_focus_method
from .folder import FinishedGroup
from .growing import Grower
from .options import Request
from .progress import MakeBar, Spend, nfe_bar
from .scouting import clues, learn_guide

# A stream of one distribution is judged by its first groups, so that its memory stays flat.
_GROUPS_TO_JUDGE = 8


def start_run(checked: CheckedProcess, request: Request, keep: bool) -> Run:
    if request.focus is None:
        return Run.start(checked, request, keep)
    return FocusedRun.start(checked, request, keep, choose_focus_method(checked, request, request.focus))


@dataclass(frozen=True, kw_only=True)
class _SteeredGrower(Grower):
    """A finished group's `record` holds the heights of its samples."""

    method: FocusMethod
    guide: Guide
    legs: Legs

    @torch.no_grad()
    def _wave(self, plan: Plan, wave: list[Group], pilot: Pilot | None) -> list[FinishedGroup]:
        tail, size = self.method.tail, int(self.legs.sizes[-1])
        streams = [random_stream(child_seed(self.seed, group.condition), Stage.FIT, group.index) for group in wave]
        look = partial(clues, self, tail, self.method.scouts.with_coordinates)
        steering = Steering(tail, self.guide, self.legs, look, streams)
        state = grow(self.checked, plan, wave, self.seed, self.spend, branching=steering)
        samples = self.checked.finish(state, size * len(wave))
        heights = torch.from_numpy(final_heights(tail, samples, self.request.max_batch_size))
        parts = zip(wave, self.kept(samples).split(size), steering.weights, steering.roots, strict=True)
        done = [
            FinishedGroup(plan.stage, part[0].condition, part[0].index, self._steered(*part), record.clone())
            for part, record in zip(parts, heights.split(size), strict=True)
        ]
        return self._saved(plan, wave, done)

    @plain_cpu()
    def _steered(self, group: Group, values: Tensor, weights: np.ndarray, roots: np.ndarray) -> WeightedSamples:
        nfe = self.legs.cost(self.checked.remaining) + self.method.share_of_pilot(group)
        condition = group.condition if self.checked.gives_list else None
        samples = WeightedSamples(values, weights, nfe=nfe, groups=np.zeros_like(roots), condition=condition)
        origin = stream_origin(child_seed(self.seed, group.condition), Stage.FOCUS, group.index)
        numbered = torch.from_numpy(np.unique(roots, return_inverse=True)[1])
        # The mass is fixed beforehand: one that the pilot's luck had a say in could bias a merge.
        return with_provenance(samples, Provenance(origin, float(self.method.group_budget), roots=numbered))

    def _recipe(self, plan: Plan, group: Group) -> str:
        return digest([self.seed, plan.stage, group.index, plan.coupling, [part.tolist() for part in self.legs]])


@dataclass(frozen=True)
class FocusedRun(Run):
    method: FocusMethod

    def collect(self, make_bar: MakeBar | None) -> WeightedSamples | Ensembles:
        with nfe_bar(make_bar, self.request.budget or 0, self.workers) as spend:
            grower = self._grower(spend)
            own = list(self._finished(grower))
        check_same_functions(grower, self.workers)
        groups = sorted(self.workers.gather(own), key=attrgetter("condition", "number"))
        parts, verdicts = Ensembles(), []
        for samples, verdict in self._judged(grower, groups):
            parts.append(samples)
            verdicts.append(verdict)
        _warn_of(verdicts, [part.condition for part in parts])
        parts.explanation, parts.score_rows = self.method.explain(grower.legs), self.method.score_rows(grower.legs)
        return parts if self.checked.gives_list else parts[0]

    def stream(self, make_bar: MakeBar | None) -> Iterator[WeightedSamples]:
        verdicts, conditions = [], []
        with nfe_bar(make_bar, self.request.budget or 0, self.workers) as spend:
            grower = self._grower(spend)
            if self.checked.gives_list:
                for samples, verdict in self._judged(grower, self._finished(grower)):
                    verdicts.append(verdict)
                    conditions.append(samples.condition)
                    yield samples
            else:
                first: list[WeightedSamples] = []
                for group in self._finished(grower):
                    first += [_heights(group)] * (len(first) < _GROUPS_TO_JUDGE)
                    yield group.samples
                if len(first) >= MIN_GROUPS:
                    verdicts, conditions = [judge(self.method.tail, WeightedSamples.merge(first))], [None]
        _warn_of(verdicts, conditions)

    def _grower(self, spend: Spend) -> _SteeredGrower:
        method, given = self.method, (self.checked, self.request, self.seed, spend, self.folder)
        guide = learn_guide(Grower(*given), method.tail, method.scouts, method.grouping, self.workers)
        depth = expected_depth(method.tail, guide)
        legs = plan_legs(
            self.checked, guide, depth, method.tail.checks, method.group_budget, method.grouping.group_size
        )
        if len(legs.starts) == 1:
            why = "was the same for all of them" if guide.spread[1] == 0 else "was not foretold by their previews"
            warn(
                f"The pilot ran {method.scouts.paths:,} paths, and their final score {why}, so the run cannot aim "
                "and takes whole paths. Use a score that rises smoothly towards the event, such as a logit."
            )
        return _SteeredGrower(*given, method=method, guide=guide, legs=legs)

    def _finished(self, grower: _SteeredGrower) -> Iterator[FinishedGroup]:
        method, sizes = self.method, grower.legs.sizes.tolist()
        conditions, numbers = range(self.checked.num_conditions), range(method.grouping.num_groups)
        groups = (like_paths(sizes[0], number, condition) for condition in conditions for number in numbers)
        by_condition = self.checked.gives_list and not self.keep
        own = self._own_conditions(groups) if by_condition else share_of(groups, self.workers)
        # Waves are sized by their roots, which may be fewer than the particles of a later leg.
        grouping = replace(method.grouping, group_size=max(1, method.grouping.group_size * sizes[0] // max(sizes)))
        return grower.finished(Plan((), Stage.FOCUS, method.coupling, grouping), own)

    def _judged(
        self, grower: _SteeredGrower, groups: Iterable[FinishedGroup]
    ) -> Iterator[tuple[WeightedSamples, Verdict]]:
        """The samples of each condition, from groups that come in the order of their conditions."""
        for _, each in groupby(groups, key=attrgetter("condition")):
            own = list(each)
            samples = WeightedSamples.merge(group.samples for group in own)
            verdict = judge(self.method.tail, WeightedSamples.merge(map(_heights, own)))
            samples.explanation = f"{self.method.explain(grower.legs)}\nResult: {verdict.text}"
            samples.score_rows = self.method.score_rows(grower.legs) // self.checked.num_conditions
            yield samples, verdict


def _heights(group: FinishedGroup) -> WeightedSamples:
    assert group.record is not None
    return with_values(group.samples, group.record)


def _warn_of(verdicts: list[Verdict], conditions: list[int | None]) -> None:
    if message := trouble(verdicts, conditions):
        warn(message)
