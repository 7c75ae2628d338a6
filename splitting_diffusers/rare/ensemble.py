"""The strategy of a run with `focus=`: a weighted ensemble (Huber and Kim, 1996) that is steered towards a tail.

A pilot of independent whole paths fits the importance function. Its samples are not kept: one that reached the tail
would outweigh everything that the run finds there. Each group is then an ensemble of its own, whose particles are
resampled by their importance at the start of every stage. An allocation plays no part.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, fields, replace
from functools import cache, partial
from itertools import groupby
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.torch
import torch
from torch import Tensor

from ..basics import files
from ..basics.checks import warn
from ..basics.fingerprints import digest, nearly_equal
from ..particles.engine import grow
from ..particles.plan import MIN_GROUPS, Group, Grouping, LikeTrees, Phase, Plan, Tree, child_seed, random_stream
from ..particles.strategy import (
    Diagnosis,
    Leaves,
    Record,
    Round,
    Runner,
    Simulated,
    Spent,
    StrategyOptions,
    Summary,
    choose_coupling,
    choose_grouping,
)
from ..process.checked import CheckedProcess
from ..samples.weighted import WeightedSamples
from .importance import ImportanceFunction, fit_importance, takes_coordinates
from .resampling import Resampler, Stages, expected_normal_score, pilot_times, plan_stages
from .tail import Tail, diagnose, final_scores, signed_scores

# Raise this whenever equal choices would give other stages or other random streams, so that stored runs notice.
_REVISION = "focus"
_FILE = "guide.safetensors"
# The pilot's paths: in all, and at least for each condition that it visits.
_LEAST_PILOT, _MOST_PILOT = 16, 2048
_PILOT_PER_CONDITION = 8
_LEAST_PARTICLES = 4
# Small groups steer badly, so there are more than the fewest only when each still gets this many paths.
_PATHS_PER_GROUP = 500
# The score is recognised again on this many samples, within what another device's rounding may do to it.
_PROBES, _TOLERANCE = 8, 1e-2


class _Learned(NamedTuple):
    """An importance function, with a few finished samples and their scores."""

    importance: ImportanceFunction
    samples: Tensor
    scores: Tensor


class _PilotPaths(NamedTuple):
    """A pilot's group: its regressors (paths, times, regressors), final scores (paths,), and perhaps a few samples."""

    regressors: np.ndarray
    finals: np.ndarray
    samples: Tensor


class _Ensemble(NamedTuple):
    """What each of a condition's `groups` does with its `budget`."""

    groups: int
    budget: int
    stages: Stages


@dataclass
class WeightedEnsemble:
    """The `Strategy` for a `tail`. `amount` is what each condition has after the pilot. A group records its scores."""

    checked: CheckedProcess
    options: StrategyOptions
    tail: Tail
    amount: int
    coupling: str
    grouping: Grouping
    pilot_groups: list[Group]
    with_coordinates: bool

    def __post_init__(self) -> None:
        self._pilot_paths = sum(group.roots for group in self.pilot_groups)
        self._pilot_times = pilot_times(self.checked, self.tail.checks)
        self._learned: _Learned | None = None
        self._stages: Stages | None = None
        # The pilot leaves no samples, so its cost is charged to the groups that follow it.
        self._uncharged = 0
        self._score_rows = 0

    def rounds(self, runner: Runner, amount: int) -> Iterator[Round]:
        spent = runner.spent()
        budgets = [spent.get(condition, Spent()).left_of(amount) for condition in range(self.checked.num_conditions)]
        least = _LEAST_PARTICLES * self.checked.path_cost
        left = {condition: budget for condition, budget in enumerate(budgets) if budget >= least}
        if self._learned is None:
            yield from self._pilot_round(runner, spent, is_needed=bool(left))
        if left:
            ensemble_for = cache(self._ensemble)
            yield self._ensemble_round(runner, {condition: ensemble_for(budget) for condition, budget in left.items()})

    @property
    def expected_nfe(self) -> int:
        return self.options.budget or 0

    @property
    def expected_leaves(self) -> int:
        return self.amount // self.checked.path_cost

    def digest(self) -> str:
        return digest([_REVISION, self.coupling, astuple(self.grouping), self._pilot_paths])

    def summary(self) -> Summary:
        if (stages := self._stages) is None:
            return Summary("The groups that an earlier release finished have used up the budget.", score_rows=0)
        size = f"{self.grouping.num_groups:,} groups of {stages.sizes.min():,} to {stages.sizes.max():,} particles"
        if self.checked.num_conditions > 1:
            size += f", for each of {self.checked.num_conditions:,} conditions"
        lines = [
            f"Pilot: {self._pilot_paths:,} whole paths, to learn what a preview tells of the final score.",
            f"Size: {size}.",
            f"Splits and merges: before the steps {stages.starts[1:].tolist()}.",
            f"Noise: {self.coupling}. Error bars come from the groups.",
            f"Score: {self._score_rows:,} rows in all, each decoded once.",
        ]
        return Summary("\n".join(lines), score_rows=self._score_rows)

    def diagnose(self, records: Sequence[WeightedSamples]) -> Diagnosis:
        return diagnose(self.tail, WeightedSamples.merge(records))

    def _pilot_round(self, runner: Runner, spent: Mapping[int, Spent], is_needed: bool) -> Iterator[Round]:
        """Take the importance function from the store, or else learn it."""
        cost = self._pilot_paths * self.checked.path_cost

        def learn(records: list[Record]) -> None:
            self._learned = runner.once(lambda: self._fit(records))
            runner.remember(_FILE, partial(_write, self._learned))

        self._learned = runner.recall(_FILE, _read)
        is_fitted_here = self._learned is None and runner.num_processes == 1
        if self._learned is not None:
            # Groups of an earlier method were charged for the pilot in proportion to their masses.
            done = sum(each.mass for each in spent.values()) / (self.amount * self.checked.num_conditions)
            self._uncharged = int(cost * max(1 - done, 0))
            runner.spend(self._uncharged // runner.num_processes)
        elif is_needed:
            plan = Plan((), Phase.PILOT, "independent", self.grouping)
            yield Round(plan, self.pilot_groups, partial(self._simulate_pilot, runner, plan), lambda group: None, learn)
            self._uncharged = cost
        self._score_rows += self._pilot_paths * (len(self._pilot_times) + 1)
        if self._learned is not None and not is_fitted_here:
            again = signed_scores(self.tail, self._learned.samples.to(self.checked.device), self.options.max_batch_size)
            runner.require_same("score", nearly_equal(self._learned.scores, torch.from_numpy(again), _TOLERANCE))

    def _simulate_pilot(self, runner: Runner, plan: Plan, wave: list[Group]) -> list[Simulated]:
        count = sum(group.roots for group in wave)
        seen = []

        def watch(step: int, state: Any) -> None:
            if step in self._pilot_times:
                seen.append(self._regressors(state, count))

        samples = self.checked.finish(grow(self.checked, plan, wave, runner.seed, runner.spend, watch), count)
        finals = final_scores(self.tail, samples, self.options.max_batch_size)
        regressors = np.stack(seen, 1)
        results, first = [], 0
        for group in wave:
            rows = slice(first, first + group.roots)
            probes = _PROBES if group.condition == group.index == 0 else 0
            kept = samples[rows][:probes].to("cpu", copy=True)
            results.append(Simulated(None, _PilotPaths(regressors[rows], finals[rows], kept)))
            first = rows.stop
        return results

    def _regressors(self, state: Any, count: int) -> np.ndarray:
        """(count, regressors): the score of each particle's preview, and perhaps its coordinates."""
        previews = self.checked.preview(state, count)
        columns = [signed_scores(self.tail, previews, self.options.max_batch_size)]
        if self.with_coordinates:
            columns.append(previews.reshape(count, -1).cpu().double().numpy())
        return np.column_stack(columns)

    def _fit(self, records: list[Record]) -> _Learned:
        parts: list[_PilotPaths] = [record.content for record in records]
        conditions = np.repeat([record.condition for record in records], [len(part.finals) for part in parts])
        regressors = np.concatenate([part.regressors for part in parts])
        finals = np.concatenate([part.finals for part in parts])
        samples = parts[0].samples
        # A score is no more exact than the samples that it reads, and `nearly_equal` allows for the dtype.
        dtype = torch.bfloat16 if samples.element_size() == 2 else torch.float32
        importance = fit_importance(self._pilot_times, regressors, finals, conditions)
        return _Learned(importance, samples, torch.from_numpy(finals[: len(samples)]).to(dtype))

    @property
    def _importance(self) -> ImportanceFunction:
        assert self._learned is not None
        return self._learned.importance

    def _ensemble(self, budget: int) -> _Ensemble:
        """Groups for a condition's `budget`, each about as large as the call's own."""
        most = budget // (_LEAST_PARTICLES * self.checked.path_cost)
        count = min(max(round(self.grouping.num_groups * budget / self.amount), 1), most)
        target = expected_normal_score(self.tail, self._importance)
        each = budget // count
        stages = plan_stages(self.checked, self._importance, target, self.tail.checks, each, self.grouping.group_size)
        return _Ensemble(count, each, stages)

    def _ensemble_round(self, runner: Runner, ensembles: dict[int, _Ensemble]) -> Round:
        stages = self._stages = next(iter(ensembles.values())).stages
        if len(stages.starts) == 1:
            why = (
                "was the same for all of them"
                if self._importance.spread[1] == 0
                else "was not foretold by their previews"
            )
            warn(
                f"The pilot ran {self._pilot_paths:,} paths, and their final score {why}, so the run cannot aim "
                "and takes whole paths. Use a score that rises smoothly towards the event, such as a logit."
            )
        self._score_rows += sum(each.groups * int(each.stages.sizes.sum()) for each in ensembles.values())
        places = [(condition, index) for condition, each in ensembles.items() for index in range(each.groups)]
        share, extra = divmod(self._uncharged, len(places))
        charges = {place: share + (number < extra) for number, place in enumerate(places)}
        self._uncharged = 0
        # Waves are sized by their roots, which may be fewer than the particles of a later stage.
        wave_size = max(1, int(self.grouping.group_size * stages.sizes[0] // stages.sizes.max()))
        plan = Plan((), Phase.FOCUS, self.coupling, replace(self.grouping, group_size=wave_size))

        def simulate(wave: list[Group]) -> list[Simulated]:
            results = []
            for _, same in groupby(wave, key=lambda group: ensembles[group.condition].budget):
                groups = list(same)
                own_charges = [charges.get((group.condition, group.index), 0) for group in groups]
                results += self._simulate(runner, plan, groups, ensembles[groups[0].condition], own_charges)
            return results

        groups = (_whole_paths(int(ensembles[c].stages.sizes[0]), index, c) for c, index in places)
        return Round(
            plan, groups, simulate, lambda group: [part.tolist() for part in ensembles[group.condition].stages]
        )

    def _simulate(
        self, runner: Runner, plan: Plan, wave: list[Group], ensemble: _Ensemble, charges: list[int]
    ) -> list[Simulated]:
        streams = [random_stream(child_seed(runner.seed, group.condition), Phase.FIT, group.index) for group in wave]
        resampler = Resampler(self.tail, self._importance, ensemble.stages, self._regressors, streams)
        state = grow(self.checked, plan, wave, runner.seed, runner.spend, branching=resampler)
        size = int(ensemble.stages.sizes[-1])
        samples = self.checked.finish(state, size * len(wave))
        finals = torch.from_numpy(final_scores(self.tail, samples, self.options.max_batch_size)).split(size)
        cost = ensemble.stages.cost(self.checked.remaining)
        results = []
        for number, values in enumerate(runner.keep(samples).split(size)):
            roots = np.unique(resampler.roots[number], return_inverse=True)[1]
            # The mass is fixed beforehand: one that the pilot's luck had a say in could bias a merge.
            leaves = Leaves(values, resampler.weights[number], roots, float(ensemble.budget), cost + charges[number])
            results.append(Simulated(leaves, finals[number].clone()))
        return results


def choose_ensemble(checked: CheckedProcess, options: StrategyOptions, tail: Tail) -> WeightedEnsemble:
    """The strategy for a call with `focus=tail`. It refuses what cannot be steered."""
    if options.budget is None or not options.split:
        raise ValueError("`focus` needs a `budget`, and splits: it takes neither `batch_size` nor split=False.")
    if not checked.can_split:
        raise ValueError(
            "`focus` needs a sampler that adds noise along the way, or clones would be duplicates. "
            "For a deterministic scheduler pass stochastic=True."
        )
    cost = checked.path_cost
    if options.pilot_budget is not None and options.pilot_budget < _LEAST_PILOT * cost:
        raise ValueError(f"`pilot_budget` is too small for `focus`. The smallest that works is {_LEAST_PILOT * cost}.")
    for_groups = checked.num_conditions * (options.num_groups or MIN_GROUPS) * _LEAST_PARTICLES * cost
    if options.budget < (least := for_groups + (options.pilot_budget or _LEAST_PILOT * cost)):
        raise ValueError(f"The budget is too small for `focus`. The smallest that works is {least}.")
    usual = min(max(int((options.budget // cost) ** 0.6), _LEAST_PILOT), _MOST_PILOT)
    pilot_paths = (options.pilot_budget or min(usual * cost, options.budget - for_groups)) // cost
    conditions = min(checked.num_conditions, pilot_paths // _PILOT_PER_CONDITION)
    each = pilot_paths // conditions
    amount = (options.budget - conditions * each * cost) // checked.num_conditions

    grouping = choose_grouping(checked, options, amount // cost, _PATHS_PER_GROUP)
    size = max(grouping.group_size, 2 * _LEAST_PARTICLES)
    grouping = Grouping(max(grouping.num_groups, -(-(amount // cost) // size)), size)
    pilot_groups = [
        _whole_paths(min(size, each - first), index, condition)
        for condition in np.linspace(0, checked.num_conditions - 1, conditions).astype(int).tolist()
        for index, first in enumerate(range(0, each, size))
    ]
    # Balancing cancels what pairs of unequal weight leave over, so it helps in any dimension.
    coupling = choose_coupling(checked, options, "balanced")
    with_coordinates = not checked.preview_is_prediction and takes_coordinates(checked.dimension, pilot_paths)
    return WeightedEnsemble(checked, options, tail, amount, coupling, grouping, pilot_groups, with_coordinates)


def _whole_paths(count: int, index: int, condition: int) -> Group:
    return Group((LikeTrees(Tree(), count, 1.0),), index, condition)


def _write(learned: _Learned, path: Path) -> None:
    tensors = {name: torch.from_numpy(array.copy()) for name, array in vars(learned.importance).items()}
    tensors |= {"samples": learned.samples.contiguous(), "heights": learned.scores}
    files.write_atomically(path, safetensors.torch.save(tensors))


def _read(path: Path) -> _Learned:
    tensors, _ = files.read_tensors(path)
    names = [field.name for field in fields(ImportanceFunction)]
    if missing := {*names, "samples", "heights"} - tensors.keys():
        raise files.FormatError(f"Cannot load {path}: it lacks {', '.join(sorted(missing))}.")
    importance = ImportanceFunction(*(tensors[name].numpy() for name in names))
    return _Learned(importance, tensors["samples"], tensors["heights"])
