"""The strategy of a run with `focus=`: a weighted ensemble (Huber and Kim, 1996) that is steered towards a tail.

It has these rounds:

1. A few plain paths tell whether the start must move, and how far a move must run. See `starts`.
2. If it moves and has few coordinates, short paths find each condition's direction to stratify. See `strata`.
3. For each condition, a pilot ensemble climbs by the score alone, and gives an importance function. See `branching`.
   If it fell short of the tail, or found a better index, a second one follows that function and gives the final one.
4. Independent groups, each an ensemble of its own, follow it. Further calls repeat only this round.

The pilots' samples are not kept, as they are far less accurate for their cost. That cost is charged to the groups.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics.devices import joined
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
from . import storage
from .branching import Ensemble, Importance, Resampler, has_reached_tail, learn_importance, least_probability
from .stages import Stages, plan_stages
from .starts import Horizons, MovedStart, choose_horizons, count_moves, first_split, trial_horizons
from .storage import Learned, Probe
from .strata import Strata, draw_strata, fit_direction
from .tail import Scorer, Tail, diagnose
from .tuning import TUNING, Tuning

# Raise this whenever equal choices would give other stages or other random streams, so that stored runs notice.
_REVISION = 4
# The score is recognised again on this many samples, within what another device's rounding may do to it.
_PROBES, _TOLERANCE = 8, 1e-2
# So many coordinates of the first pilot's samples stand in for a score that is flat.
_COORDINATES = 64


class _PilotFit(NamedTuple):
    """What a pilot ensemble records."""

    importance: Importance
    score_rows: int
    has_reached_tail: bool


class _Groups(NamedTuple):
    """A condition's groups. Together they have the `budget`, of which the pilots took `charge`."""

    num_groups: int
    budget: int
    charge: int
    importance: Importance
    sizes: np.ndarray


@dataclass
class WeightedEnsemble:
    """The `Strategy` for a `tail`. `amount` is each condition's budget, with its pilot. A group records its scores."""

    checked: CheckedProcess
    options: StrategyOptions
    tail: Tail
    amount: int
    coupling: str
    grouping: Grouping
    tuning: Tuning

    def __post_init__(self) -> None:
        self._most_times = self.tail.checks or self.tuning.resampling_times[self.checked.preview_is_prediction]
        self._learned: Learned | None = None
        self._horizons = Horizons()
        self._first: tuple[Stages, _Groups] | None = None
        self._score_rows = 0

    def rounds(self, runner: Runner, amount: int) -> Iterator[Round]:
        spent = runner.spent()
        budgets = [spent.get(condition, Spent()).left_of(amount) for condition in range(self.checked.num_conditions)]
        left = {condition: budget for condition, budget in enumerate(budgets) if budget >= self._least_for_group}
        charges = dict.fromkeys(left, 0)
        if self._learned is None:
            self._learned = self._recalled(runner)
            if self._learned is not None:
                runner.spend(self._learned.nfe // runner.num_processes)
            elif left:
                yield from self._pilots(runner, left)
            if self._learned is None:
                return
            self._score_rows += self._learned.score_rows
            charges = _shared(self._learned.nfe, left)
        if left:
            yield self._ensemble_round(runner, self._learned, left, charges)

    @property
    def expected_nfe(self) -> int:
        return self.options.budget or 0

    @property
    def expected_leaves(self) -> int:
        return self.amount // self.checked.path_cost

    def digest(self) -> str:
        return digest([_REVISION, self.coupling, astuple(self.grouping), astuple(self.tuning)])

    def summary(self) -> Summary:
        if self._first is None or self._learned is None:
            return Summary("The groups that an earlier release finished have used up the budget.", score_rows=0)
        stages, groups = self._first
        learned = self._learned
        size = f"{groups.num_groups:,} groups of {groups.sizes.min():,} to {groups.sizes.max():,} particles"
        if self.checked.num_conditions > 1:
            size += f" in the first of {self.checked.num_conditions:,} conditions"
        lines = [f"Pilots: {learned.nfe:,} NFE. {_describe(groups.importance)}", f"Size: {size}."]
        if learned.moves:
            lines.append(
                f"Start: it decides much of the end, so it moves {learned.moves} times, by steps that keep its law. "
                f"Each move runs {learned.horizon} of the {self.checked.num_steps} steps."
            )
        if learned.directions:
            lines.append("Roots: stratified along the direction of the start in which the score rises.")
        steps = stages.times[stages.times >= learned.moves] - learned.moves + learned.horizon
        lines += [
            f"Splits and merges: before the steps {steps.tolist()}.",
            f"Noise: {self.coupling}. Error bars come from the groups.",
            f"Score: {self._score_rows:,} rows in all.",
        ]
        return Summary("\n".join(lines), score_rows=self._score_rows)

    def diagnose(self, records: Sequence[WeightedSamples]) -> Diagnosis:
        return diagnose(self.tail, WeightedSamples.merge(records), self.tuning)

    @property
    def _least_for_group(self) -> int:
        return self.tuning.least_particles * self.checked.path_cost

    def _scorer(self) -> Scorer:
        return Scorer(self.tail, self.options.max_batch_size)

    def _stages(self, learned: Learned, strata: Strata | None = None) -> Stages:
        most_times = self._most_times
        if learned.moves:
            most_times = min(most_times, learned.moves + self.tuning.times_after_moves)
        return plan_stages(self.checked, learned.horizon, learned.moves, most_times, strata)

    def _count_groups(self, budget: int, wanted: int) -> int:
        """For a condition's `budget`, groups about as large as the `wanted` ones of the call's own amount."""
        return max(1, min(round(wanted * budget / self.amount), budget // self._least_for_group))

    def _rows(self, importance: Importance, sizes: np.ndarray) -> int:
        """Those that an ensemble gives the score."""
        return int(sizes.sum() + (self.tuning.bisections * sizes[:-1].sum() if importance.gauge else 0))

    # The pilots.

    def _recalled(self, runner: Runner) -> Learned | None:
        learned = runner.recall(storage.FILE, storage.read)
        probe = learned.probe if learned else runner.recall(storage.EARLIER_FILE, storage.read_earlier_probe)
        self._require_same_score(runner, probe)
        # A run that another method began has another seed, and learns anew.
        return learned if learned and learned.seed == runner.seed else None

    def _require_same_score(self, runner: Runner, probe: Probe | None) -> None:
        if probe is not None:
            again = self._scorer().of_previews(probe.samples.to(self.checked.device))
            runner.require_same("score", nearly_equal(probe.scores, torch.from_numpy(again), _TOLERANCE))

    def _pilots(self, runner: Runner, left: Mapping[int, int]) -> Iterator[Round]:
        """All the pilots, within what the groups can spare of the budgets that are `left`."""
        cost = self.checked.path_cost
        total = sum(left.values())
        learned = Learned(None, {}, seed=runner.seed)
        least = self.options.num_groups or MIN_GROUPS
        needed = {condition: min(self._count_groups(budget, least), least) for condition, budget in left.items()}
        spare = total - sum(needed.values()) * self._least_for_group
        fewest, most = self.tuning.plain_paths
        allowed = min(self.options.pilot_budget or spare, spare)
        paths = min(max(int(1.2 * math.sqrt(total / cost)), fewest), most, allowed // cost)
        if paths >= fewest:
            yield self._plain_round(runner, learned, list(left), paths)
        if learned.horizon:
            limit = min(self.tuning.direction_share * total, allowed - learned.nfe)
            yield from self._direction_round(runner, learned, list(left), limit)
            budget = min(budget // needed[condition] for condition, budget in left.items())
            budget = budget * (total - max(learned.nfe, self.options.pilot_budget or total // 2)) // total
            most = self.tuning.most_moves[len(learned.directions) == len(left)]
            learned.moves = min(count_moves(self.checked, learned.horizon, budget, self._most_times, self.tuning), most)
        stages = self._stages(learned)
        fewest, enough, most = self.tuning.pilot_particles
        low, high = (int(share * total) // len(left) // stages.checked.path_cost for share in self.tuning.pilot_share)
        usual = min(max(low, enough), high, most)
        conditions = list(left) if len(stages.times) else []
        # A pilot with the largest share is not repeated: the groups would lose more than it can teach.
        for _ in range(2 if usual < high or self.options.pilot_budget else 1):
            affordable = (allowed - learned.nfe) // max(len(conditions), 1) // stages.checked.path_cost
            size = min(affordable, self.grouping.group_size, most if self.options.pilot_budget else usual) // 2 * 2
            if size >= fewest and conditions:
                yield self._pilot_round(runner, learned, conditions, size)
        runner.remember(storage.FILE, partial(storage.write, learned))
        self._learned = learned

    def _plain_round(self, runner: Runner, learned: Learned, conditions: list[int], paths: int) -> Round:
        split = first_split(self.checked)
        tree = Tree() if split is None else Tree((split,))
        visited = min(len(conditions), paths // self.tuning.paths_per_condition)
        roots = paths // visited // tree.leaves
        most = max(1, self.grouping.group_size // tree.leaves)
        groups = [
            Group((LikeTrees(tree, min(most, roots - first), 1.0),), 0, conditions[place])
            for place in np.linspace(0, len(conditions) - 1, visited).astype(int)
            for first in range(0, roots, most)
        ]
        horizons = trial_horizons(self.checked, self._most_times)
        plan = Plan((), Phase.PILOT, "independent", self.grouping)

        def simulate(wave: list[Group]) -> list[Simulated]:
            scorer = self._scorer()
            counts = [group.leaves for group in wave]
            columns = []

            def watch(step: int, state: Any) -> None:
                if step in horizons:
                    copies = tree.leaves // int(tree.population(np.array(step - 1)))
                    previews = self.checked.previews(state, sum(counts) // copies)
                    columns.append(np.concatenate(list(map(scorer.of_previews, previews))).repeat(copies))

            def scored(samples: Tensor) -> tuple[np.ndarray, Tensor]:
                return scorer.of_samples(samples), samples.cpu()

            state = grow(self.checked, plan, wave, runner.seed, runner.spend, watch)
            finals, samples = zip(*map(scored, self.checked.samples(state, sum(counts))), strict=True)
            scores = np.split(np.column_stack([*columns, np.concatenate(finals)]), np.cumsum(counts)[:-1])
            parts = joined(samples).split(counts)
            probes = [part[:_PROBES].clone() for part in parts]
            stride = -(-parts[0][0].numel() // _COORDINATES)
            coordinates = [part.reshape(len(part), -1)[:, ::stride].double().numpy().copy() for part in parts]
            return [Simulated(None, record) for record in zip(scores, probes, coordinates, strict=True)]

        def learn(records: list[Record]) -> None:
            by_condition = [list(own) for _, own in groupby(records, key=attrgetter("condition"))]
            scores = [np.concatenate([record.content[0] for record in own]) for own in by_condition]
            coordinates = [np.concatenate([record.content[2] for record in own]) for own in by_condition]
            samples = records[0].content[1]
            # A score is no more exact than the samples that it reads, and `nearly_equal` allows for the dtype.
            dtype = torch.bfloat16 if samples.element_size() == 2 else torch.float32
            learned.probe = Probe(samples, torch.from_numpy(scores[0][: len(samples), -1]).to(dtype))
            choose = partial(choose_horizons, self.checked, horizons, scores, coordinates, self.tuning)
            self._horizons = runner.once(choose)
            learned.horizon = self._horizons.move
            learned.plain_paths = sum(group.leaves for group in groups)
            learned.nfe += sum(group.cost(self.checked.remaining) for group in groups)
            learned.score_rows += visited * roots * int(tree.population(horizons - 1).sum() + tree.leaves)
            if runner.num_processes > 1:
                self._require_same_score(runner, learned.probe)

        return Round(plan, groups, simulate, lambda group: None, learn)

    def _direction_round(
        self, runner: Runner, learned: Learned, conditions: list[int], limit: float
    ) -> Iterator[Round]:
        """One round, or none if it costs nothing or more than the `limit`, or a condition's paths overfill a group."""
        horizon = self._horizons.direction
        each, more = self.tuning.direction_paths
        paths = each * self.checked.dimension + more
        cost = len(conditions) * paths * int(self.checked.costs[:horizon].sum())
        if not 0 < cost <= limit or paths > self.grouping.group_size:
            return
        short = CheckedProcess(MovedStart(self.checked, horizon, moves=1, finishes=False))
        plan = Plan((), Phase.PILOT, "independent", self.grouping)

        def simulate(wave: list[Group]) -> list[Simulated]:
            state = grow(short, plan, wave, runner.seed, runner.spend)
            scores = np.concatenate(list(map(self._scorer().of_previews, short.previews(state, len(wave) * paths))))
            if not state.draws:
                return [Simulated(None) for _ in wave]
            noise = state.draws[0].cpu().double().numpy().reshape(len(wave), paths, -1)
            pairs = zip(noise, scores.reshape(len(wave), paths), strict=True)
            return [Simulated(None, fit_direction(*pair, self.tuning)) for pair in pairs]

        def learn(records: list[Record]) -> None:
            learned.directions = {each.condition: each.content for each in records if each.content is not None}
            learned.nfe += cost
            learned.score_rows += len(conditions) * paths

        yield Round(plan, [_roots(paths, condition) for condition in conditions], simulate, lambda group: None, learn)

    def _pilot_round(self, runner: Runner, learned: Learned, conditions: list[int], size: int) -> Round:
        """A pilot ensemble for each of the `conditions`. Those that need another stay in that list."""
        stages = self._stages(learned)
        sizes = np.full(len(stages.costs), size)
        plan = Plan((), Phase.PILOT, self.coupling, self.grouping)

        def simulate(wave: list[Group]) -> list[Simulated]:
            pilots = [
                Ensemble(learned.importance(group.condition), sizes, _resampling_stream(runner, plan, group))
                for group in wave
            ]
            samples, _ = self._grow(runner, plan, wave, learned, pilots)
            results = []
            for pilot in pilots:
                scorer = self._scorer()
                importance = learn_importance(pilot, scorer, samples, stages, self.tuning)
                rows = scorer.rows + self._rows(pilot.importance, sizes)
                has_reached = has_reached_tail(pilot, importance, self.tail, self.tuning)
                results.append(Simulated(None, _PilotFit(importance, rows, has_reached)))
            return results

        def learn(records: list[Record]) -> None:
            learned.importances |= {record.condition: record.content.importance for record in records}
            learned.score_rows += sum(record.content.score_rows for record in records)
            learned.nfe += len(conditions) * size * stages.checked.path_cost
            conditions[:] = [record.condition for record in records if not record.content.has_reached_tail]

        return Round(plan, [_roots(size, condition) for condition in conditions], simulate, lambda group: None, learn)

    # The groups.

    def _ensemble_round(
        self, runner: Runner, learned: Learned, left: Mapping[int, int], charges: Mapping[int, int]
    ) -> Round:
        stages = self._stages(learned)
        wanted = _choose_grouping(stages.checked, self.options, self.amount, self.tuning).num_groups
        planned = {}
        for condition, budget in left.items():
            importance = learned.importance(condition)
            own = budget - charges[condition]
            count = min(self._count_groups(budget, wanted), own // stages.checked.path_cost)
            if count < 1:
                continue
            deviations = np.linalg.norm(importance.function.demands, axis=1) if importance.function else None
            sizes = stages.sizes(deviations, own // count, self.grouping.group_size, self.tuning)
            planned[condition] = _Groups(count, budget, charges[condition], importance, sizes)
            self._score_rows += count * self._rows(importance, sizes)
            self._first = self._first or (stages, planned[condition])
        # Waves are sized by their roots, which may be fewer than the particles of a later stage.
        growth = max((each.sizes.max() / each.sizes[0] for each in planned.values()), default=1)
        wave_size = max(1, int(self.grouping.group_size / growth))
        plan = Plan((), Phase.FOCUS, self.coupling, replace(self.grouping, group_size=wave_size))

        def simulate(wave: list[Group]) -> list[Simulated]:
            owners = [planned[group.condition] for group in wave]
            ensembles = [
                Ensemble(own.importance, own.sizes, _resampling_stream(runner, plan, group))
                for own, group in zip(owners, wave, strict=True)
            ]
            kept, scores = self._grow(runner, plan, wave, learned, ensembles)
            values = kept.split([len(each) for each in scores])
            results = []
            for number, (own, ensemble) in enumerate(zip(owners, ensembles, strict=True)):
                charge = (own.charge + wave[number].index % own.num_groups) // own.num_groups
                roots = np.unique(ensemble.roots, return_inverse=True)[1]
                # The mass is fixed beforehand: one that the pilot's luck had a say in could bias a merge.
                mass = own.budget / own.num_groups
                leaves = Leaves(values[number], ensemble.weights, roots, mass, int(own.sizes @ stages.costs) + charge)
                results.append(Simulated(leaves, torch.from_numpy(scores[number].copy())))
            return results

        groups = (
            _roots(int(own.sizes[0]), condition) for condition, own in planned.items() for _ in range(own.num_groups)
        )
        return Round(plan, groups, simulate, lambda group: [learned.horizon, planned[group.condition].sizes.tolist()])

    def _grow(
        self, runner: Runner, plan: Plan, wave: list[Group], learned: Learned, ensembles: list[Ensemble]
    ) -> tuple[Tensor, list[np.ndarray]]:
        """What is kept of a wave's samples, and the final scores of each of its `ensembles`."""
        scorer = self._scorer()
        stages = self._stages(learned, self._stratify(learned.directions, wave, ensembles))
        resampler = Resampler(scorer, stages, ensembles, self.tuning, is_pilot=plan.phase == Phase.PILOT)
        state = grow(stages.checked, plan, wave, runner.seed, runner.spend, branching=resampler)
        parts = stages.checked.samples(state, sum(len(each.weights) for each in ensembles))
        if plan.phase == Phase.PILOT:
            return resampler.read(parts, scorer.of_samples)
        kept = []

        def score_and_keep(samples: Tensor) -> np.ndarray:
            scores = scorer.of_samples(samples)
            kept.append(runner.keep(samples))
            return scores

        _, scores = resampler.read(parts, score_and_keep)
        return joined(kept), scores

    def _stratify(
        self, directions: Mapping[int, np.ndarray], wave: list[Group], ensembles: list[Ensemble]
    ) -> Strata | None:
        """Gives the roots of the `ensembles` their strata's weights, where their condition has a direction."""
        if not directions:
            return None
        positions = [np.zeros(len(each.weights)) for each in ensembles]
        for number, (group, ensemble) in enumerate(zip(wave, ensembles, strict=True)):
            if group.condition in directions:
                probability = least_probability(self.tail, ensemble.importance.function, self.tuning)
                drawn = draw_strata(group.roots, probability, ensemble.stream, self.tuning)
                positions[number], ensemble.weights = drawn
        return Strata(directions, np.concatenate(positions), self.tuning.stratified_share)


def choose_ensemble(
    checked: CheckedProcess, options: StrategyOptions, tail: Tail, tuning: Tuning = TUNING
) -> WeightedEnsemble:
    """The strategy for a call with `focus=tail`. It refuses a budget that is too small."""
    if options.budget is None or not options.split:
        raise ValueError("`focus` needs a `budget`, and splits: it takes neither `batch_size` nor split=False.")
    cost = checked.path_cost
    least_pilot = tuning.plain_paths[0] * cost
    if options.pilot_budget is not None and options.pilot_budget < least_pilot:
        raise ValueError(f"`pilot_budget` is too small for `focus`. The smallest that works is {least_pilot}.")
    for_groups = checked.num_conditions * (options.num_groups or MIN_GROUPS) * tuning.least_particles * cost
    if options.budget < (least := checked.setup_nfe + for_groups + (options.pilot_budget or least_pilot)):
        raise ValueError(f"The budget is too small for `focus`. The smallest that works is {least}.")
    amount = (options.budget - checked.setup_nfe) // checked.num_conditions
    grouping = _choose_grouping(checked, options, amount, tuning)
    # Balancing cancels what pairs of unequal weight leave over, so it helps in any dimension.
    coupling = choose_coupling(checked, options, "balanced")
    return WeightedEnsemble(checked, options, tail, amount, coupling, grouping, tuning)


def _choose_grouping(checked: CheckedProcess, options: StrategyOptions, amount: int, tuning: Tuning) -> Grouping:
    paths = amount // checked.path_cost
    grouping = choose_grouping(checked, options, paths, tuning.paths_per_group)
    size = max(grouping.group_size, 2 * tuning.least_particles)
    return Grouping(max(grouping.num_groups, -(-paths // size)), size)


def _roots(count: int, condition: int) -> Group:
    return Group((LikeTrees(Tree(), count, 1.0),), 0, condition)


def _resampling_stream(runner: Runner, plan: Plan, group: Group) -> np.random.Generator:
    return random_stream(child_seed(runner.seed, group.condition, 1 + plan.phase), Phase.FIT, group.index)


def _shared(cost: int, budgets: Mapping[int, int]) -> dict[int, int]:
    """`cost` in whole parts, in proportion to the `budgets`."""
    total = sum(budgets.values())
    ends = [cost * int(end) // total for end in np.cumsum(list(budgets.values()))]
    return dict(zip(budgets, np.diff(ends, prepend=0).tolist(), strict=True))


def _describe(importance: Importance) -> str:
    if importance.function is None:
        return "They gave no importance function, so the particles are spread evenly by their previews' scores."
    if importance.gauge is None:
        return "The importance function reads the previews' scores."
    return "The importance function reads how far a preview must be stretched to reach the tail."
