"""Means to a tolerance by `estimate`, beside independent paths and Giles' method."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from splitting_diffusers import estimate

from .families import ESTIMATE_FAMILIES
from .functions import KINDS, Function, in_random_units
from .laws import Law
from .mean_rivals import Z_95, Result, giles, independent_paths
from .models import Model, Reference, Sizes, choose, log_uniform
from .outcomes import Outcome, attempt, covers
from .places import Place

SIZES = Sizes(fewest_steps=16, most_steps=96, most_dimensions=30, most_conditions=3)
QUESTIONS_PER_MODEL = 2
# A run's budget, over what plain sampling needs. One that spends most of it has run away.
BUDGET_FACTOR = 8
_MOST_PLAIN_PATHS = 20_000


@dataclass(frozen=True)
class Question:
    """The arrays are (conditions, coordinates). `tolerances` are in the function's units, even if `relative`.

    A question is ordinary if plain sampling answers it well: the bias of the user's steps is under half the tolerance,
    and ten of the paths that the tolerance asks for carry the variance.
    """

    function: Function
    options: dict[str, float | bool]
    truths: np.ndarray
    deviations: np.ndarray
    tolerances: np.ndarray
    budget: int
    ordinary: bool


@dataclass(frozen=True)
class Answer:
    """One method's answer, with errors and half-widths in units of the tolerance. It has NaN if the method raised."""

    errors: np.ndarray
    halves: np.ndarray
    covered: np.ndarray
    nfe: float


@dataclass(frozen=True)
class Record:
    place: Place
    run: int
    description: str
    kind: str
    ordinary: bool
    budget: int
    said: str
    crashed: bool
    ours: Answer
    plain: Answer
    giles: Answer

    @property
    def warned(self) -> bool:
        return bool(self.said) and not self.crashed

    @property
    def silent_miss(self) -> float:
        """The share of the answer's coordinates."""
        return 0.0 if self.said else 1 - float(self.ours.covered.mean())

    @property
    def runaway(self) -> bool:
        return self.ours.nfe > 0.9 * self.budget


def run(place: Place, only_run: int | None = None) -> list[Record]:
    model = ESTIMATE_FAMILIES[place.family](place.rng(), SIZES)
    return [ask(place, number, model) for number in (range(QUESTIONS_PER_MODEL) if only_run is None else [only_run])]


def draw_question(model: Model, rng: np.random.Generator) -> Question:
    """The tolerance is what 300 to 10,000 independent paths reach. A tenth are `exact`, and some are relative."""
    exact = bool(rng.random() < 0.1)
    targets = [reference.law() if exact else reference.target() for reference in model.references]
    function = in_random_units(choose(rng, KINDS)(rng, targets[0]), rng, targets[0])
    laws = [target.columns(function.call) for target in targets]
    truths = _each(laws, "mean")
    deviations = _each(laws, "deviation")
    relative = bool(rng.random() < 0.25 and np.all(np.abs(truths) > 0.2 * deviations) and np.all(truths != 0))
    units = np.abs(truths) if relative else np.ones_like(truths)
    paths = log_uniform(rng, 300, 10_000)
    tolerance = float(Z_95 * (deviations / units).max() / math.sqrt(paths))
    at_own_steps = _each([reference.law().columns(function.call) for reference in model.references], "mean")
    showing_paths = 10 * _each(laws, "kurtosis").max()
    ordinary = bool(showing_paths <= paths and np.all(np.abs(at_own_steps - truths) <= tolerance * units / 2))
    plain_paths = min(max(paths, showing_paths), _MOST_PLAIN_PATHS)
    budget = round(BUDGET_FACTOR * plain_paths * model.steps * len(laws))
    options = {"tolerance": tolerance, "relative": relative, "exact": exact}
    return Question(function, options, truths, deviations, tolerance * units, budget, ordinary)


def _each(laws: Sequence[Sequence[Law]], attribute: str) -> np.ndarray:
    return np.array([[getattr(law, attribute) for law in row] for row in laws])


def ask(place: Place, number: int, model: Model) -> Record:
    question = draw_question(model, place.rng(number))
    outcome = attempt(_estimate, model, question, place, number)
    rivals = [_rivals(model, question, row, place, number) for row in range(len(model.references))]
    plain, multilevel = (_joined(results, question) for results in zip(*rivals, strict=True))
    ours, numbers = _read(outcome, question)
    costs = f"{ours.nfe:,.0f} NFE (plain {plain.nfe:,}, Giles {multilevel.nfe:,})"
    asked = ", ".join(f"{name}={value:.3g}" for name, value in question.options.items() if value)
    description = f"{model.title}: {question.function.title}, {asked}: {numbers}, {costs}. {outcome.said}"
    return Record(
        place,
        number,
        description,
        question.function.kind,
        question.ordinary,
        question.budget,
        outcome.said,
        outcome.error is not None,
        ours,
        plain,
        multilevel,
    )


def _estimate(model: Model, question: Question, place: Place, number: int) -> tuple[np.ndarray, int]:
    """The value and the ends of its interval, as (3, conditions, coordinates), and the cost."""
    answer = estimate(
        model.process,
        lambda x: question.function.call(model.observe(x)),
        budget=question.budget,
        generator=place.generator(number),
        progress=False,
        **question.options,
    )
    if answer.nfe > question.budget:
        raise RuntimeError(f"The run spent {answer.nfe} NFE of a budget of {question.budget}.")
    numbers = np.array([part.numpy() for part in (answer.value, *answer.interval(0.95))])
    return numbers.reshape(3, *question.truths.shape), answer.nfe


def _read(outcome: Outcome, question: Question) -> tuple[Answer, str]:
    """Our answer, and its worst coordinate in words."""
    (values, lows, highs), nfe = outcome.result or (np.full((3, *question.truths.shape), np.nan), math.nan)
    covered = covers(lows, highs, question.truths, question.deviations)
    errors = (values - question.truths) / question.tolerances
    worst = np.unravel_index(np.lexsort((np.abs(errors).ravel(), ~covered.ravel()))[-1], errors.shape)
    numbers = f"{values[worst]:.8g} in [{lows[worst]:.8g}, {highs[worst]:.8g}] for {question.truths[worst]:.8g}"
    return Answer(errors, (highs - lows) / (2 * question.tolerances), covered, nfe), numbers


def _rivals(model: Model, question: Question, row: int, place: Place, number: int) -> tuple[Result, Result]:
    """Their errors on one condition. Neither is changed by a shift, so the function is centred on its truth."""
    reference = model.references[row]

    def fn(observed: Tensor) -> Tensor:
        values = question.function.call(observed).double().reshape(len(observed), -1)
        return (values - values.new_tensor(question.truths[row])) / values.new_tensor(question.tolerances[row])

    budget = question.budget // len(model.references)
    discrete = reference.limit is None or bool(question.options["exact"])
    counts = step_counts(reference, model.steps, discrete)
    generator = place.generator(number, "rivals", row)
    plain = independent_paths(fn, reference.sampler(model.steps), budget, generator)
    if len(counts) < 3:
        return plain, plain
    with np.errstate(all="ignore"):
        return plain, giles(fn, reference.sampler, counts, discrete, budget, generator)


def step_counts(reference: Reference, steps: int, discrete: bool) -> list[int]:
    """Counts that double from the coarsest stable one: up to the user's, or for continuous time far beyond."""
    if not discrete:
        return [reference.fewest_steps << level for level in range(9)]
    counts = [steps]
    while counts[0] % 2 == 0 and counts[0] // 2 >= reference.fewest_steps:
        counts.insert(0, counts[0] // 2)
    return counts


def _joined(results: Sequence[Result], question: Question) -> Answer:
    errors = np.array([result.value for result in results])
    halves = np.array([result.half for result in results])
    covered = covers(-halves, halves, errors, question.deviations / question.tolerances)
    return Answer(errors, halves, covered, sum(result.nfe for result in results))
