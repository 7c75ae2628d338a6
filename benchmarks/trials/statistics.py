"""The statistics of `sample(process, budget)` and their 95% intervals, against the exact law of the sampler."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats
from torch import Tensor

from splitting_diffusers import Ensembles, Estimate, WeightedSamples

from .families import FAMILIES
from .functions import KINDS, in_random_units, value
from .laws import Law
from .models import Sizes, choose, log_uniform
from .outcomes import Outcome, attempt, covers
from .places import Place
from .queries import Query, draw_queries
from .settings import DEFAULTS, Calls, Setting, other_setting

SIZES = Sizes(fewest_steps=8, most_steps=32, most_dimensions=3000, most_conditions=12)
# The most paths times dimensions of one setting's runs, which limits the runs of a large model.
_MOST_VALUES = 1_000_000


@dataclass(frozen=True)
class Cell:
    """One number, as the runs of one setting estimate it. The arrays have an entry for each run.

    Attributes:
        said: Each run's warnings and errors. A run that raised has NaN for its value and its interval.
        student_width: For a mean, the median width of Student's interval from as many independent paths.
        student_coverage: The share of those intervals that hold the truth.
        unit_dependent: For a mean, whether the interval fails to follow a change of units and offset.
    """

    place: Place
    setting: Setting
    runs: Sequence[int]
    title: str
    kind: str
    statistic: str
    truth: float
    scale: float
    kurtosis: float
    values: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    said: Sequence[str]
    student_width: float = math.nan
    student_coverage: float = math.nan
    unit_dependent: np.ndarray | None = None

    @property
    def covered(self) -> np.ndarray:
        return covers(self.lows, self.highs, self.truth, self.scale)

    @property
    def crashed(self) -> np.ndarray:
        return np.isnan(self.values)

    @property
    def warned(self) -> np.ndarray:
        return np.array([bool(text) for text in self.said]) & ~self.crashed

    @property
    def silent_miss(self) -> np.ndarray:
        return ~(self.covered | self.warned | self.crashed)

    @property
    def widths(self) -> np.ndarray:
        return self.highs - self.lows

    @property
    def error(self) -> float:
        """The root mean squared error of the runs."""
        return float(np.sqrt(np.mean((self.values - self.truth) ** 2)))

    @property
    def visible(self) -> bool:
        """Whether a run is expected to hold two of the samples that carry the variance."""
        return self.setting.all_paths >= 2 * self.kurtosis


def run(place: Place, setting_name: str | None = None, only_run: int | None = None) -> list[Cell]:
    """Draw a model and three functions, and take every statistic from each run of each setting."""
    rng = place.rng()
    model = FAMILIES[place.family](rng, SIZES)
    law = model.references[0].law()
    kinds = [value, *(KINDS[index] for index in rng.choice(range(1, len(KINDS)), 2, replace=False))]
    functions = [in_random_units(kind(rng, law), rng, law) for kind in kinds]
    queries = [query for function in functions for query in draw_queries(function, law, rng)]
    calls = Calls(place, model)
    cells = []
    for setting in [*DEFAULTS, other_setting(rng, model)]:
        if setting_name not in (None, setting.name):
            continue
        affordable = max(2, _MOST_VALUES // (setting.all_paths * model.dimension))
        runs = range(min(setting.runs, affordable)) if only_run is None else [only_run]
        outcomes = [calls.result(setting, number) for number in runs]
        for query in queries:
            cells += judge(place, setting, runs, outcomes, query, model.title)
    return cells


def judge(
    place: Place, setting: Setting, runs: Sequence[int], outcomes: Sequence[Outcome], query: Query, model_title: str
) -> Iterator[Cell]:
    """A cell for each coordinate that is not constant."""
    answers, said = _answers(query.ask, outcomes, len(query.laws))
    is_mean = query.statistic == "mean"
    rng = place.rng(setting.name, query.title)
    unit_dependent = _unit_dependent(query, outcomes, answers, rng) if is_mean else None
    for column, law in enumerate(query.laws):
        if law.variance == 0:
            continue
        student = student_interval(law, setting.all_paths, rng) if is_mean else (math.nan, math.nan)
        yield Cell(
            place,
            setting,
            runs,
            f"{model_title}: {query.title}",
            query.function.kind,
            query.statistic,
            query.truths[column],
            query.scale(column),
            query.kurtosis(column),
            *answers[:, :, column],
            said,
            *student,
            None if unit_dependent is None else unit_dependent[:, column],
        )


def student_interval(law: Law, paths: int, rng: np.random.Generator) -> tuple[float, float]:
    """The median width and the coverage of x̄ ± t·s/√n (Student, 1908), over 200 runs of independent paths."""
    errors = law.draw((200, paths), rng) - law.mean
    halves = stats.t.ppf(0.975, paths - 1) * errors.std(1, ddof=1) / math.sqrt(paths)
    return 2 * float(np.median(halves)), float(np.mean(np.abs(errors.mean(1)) <= halves))


def _answers(
    ask: Callable[[Ensembles], Estimate], outcomes: Sequence[Outcome], columns: int
) -> tuple[np.ndarray, list[str]]:
    """The values, lows and highs, as (3, runs, columns), and what each run said.

    All runs are asked at once. If that says anything, they are asked again one by one, to see which of them did.
    """
    if len(outcomes) == 1 and outcomes[0].error:
        return np.full((3, 1, columns), np.nan), [outcomes[0].said]
    if not any(outcome.error for outcome in outcomes):
        asked = attempt(_read, ask, [outcome.result for outcome in outcomes], columns)
        if len(outcomes) == 1 or not asked.said:
            answers = np.full((3, 1, columns), np.nan) if asked.error else asked.result
            return answers, [outcome.said + asked.said for outcome in outcomes]
    singles = [_answers(ask, [outcome], columns) for outcome in outcomes]
    return np.concatenate([answers for answers, _ in singles], 1), [said for _, (said,) in singles]


def _read(ask: Callable[[Ensembles], Estimate], runs: Sequence[WeightedSamples], columns: int) -> np.ndarray:
    """A run that has no error bar says so, and counts as having an infinite interval."""
    estimate = ask(Ensembles(runs))
    values = estimate.value.numpy().reshape(len(runs), columns)
    if estimate.has_error_bar:
        lows, highs = (end.numpy().reshape(values.shape) for end in estimate.interval(0.95))
        return np.stack([values, lows, highs])
    if len(runs) > 1:
        return np.concatenate([_read(ask, [samples], columns) for samples in runs], 1)
    return np.stack([values, values - np.inf, values + np.inf])


def _unit_dependent(
    query: Query, outcomes: Sequence[Outcome], answers: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Whether an end of the interval of a·f + b, taken back to the units of f, moves by over 1% of the width."""
    deviations = np.array([law.deviation for law in query.laws])
    factor = log_uniform(rng, 1e-6, 1e6)
    offset = factor * deviations.min() * choose(rng, [-1, 1]) * log_uniform(rng, 1, 1e3)

    def rescaled(x: Tensor) -> Tensor:
        return factor * query.function.call(x).double() + offset

    others, _ = _answers(lambda runs: runs.mean(rescaled), outcomes, len(query.laws))
    widths = np.nan_to_num(answers[2] - answers[1], posinf=0)
    same = np.isclose((others[1:] - offset) / factor, answers[1:], 0, 0.01 * widths + 1e-5 * deviations, equal_nan=True)
    return ~same.all(0)
