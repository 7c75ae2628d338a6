"""The rival that any user has: plain independent paths with fewer steps, and so more of them for the same budget."""

import warnings
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from ..basics.features import Features
from ..pipeline import SplittingPipeline
from .errors_of_means import Bounded, Moments, RunErrors
from .loading import dry_run

_STEP_COUNTS = (2, 4, 8, 15, 25, 50, 100, 250, 500)


class Rival(NamedTuple):
    """`ratio` is our squared error over the rival's. `steps` is None for the model's own count."""

    steps: int | None
    ratio: Bounded


def best_plain_rivals(
    pipe: SplittingPipeline,
    keywords: dict[str, Any],
    budget: int,
    most_paths: int,
    statistics: Mapping[str, tuple[Features | None, RunErrors]],
) -> dict[str, Rival]:
    """For each statistic, the step count with the least error against the law that our runs sampled.

    One process does this alone.
    """
    own_cost = dry_run(pipe, keywords).path_cost
    best = {name: Rival(None, runs.against_independent(budget // own_cost)) for name, (_, runs) in statistics.items()}
    with warnings.catch_warnings():
        # What is wrong with a step count that the user did not choose shows in its bias.
        warnings.simplefilter("ignore")
        for steps, cost in _cheaper_counts(pipe, keywords, own_cost):
            paths, moments = budget // cost, {name: Moments() for name in statistics}
            plain: dict[str, Any] = keywords | {"num_inference_steps": steps, "split": False, "distributed": False}
            for group in pipe.stream(min(2 * paths, most_paths) * cost, **plain):
                for name, (features, _) in statistics.items():
                    moments[name].add((group if features is None else group.map(features)).values)
            for name, (_, runs) in statistics.items():
                if (ratio := runs.against_biased(moments[name], paths)).value > best[name].ratio.value:
                    best[name] = Rival(steps, ratio)
            # More steps buy fewer paths, so none of them can win once this count would lose even without a bias.
            if all(runs.best_possible(moments[n], paths) <= best[n].ratio.value for n, (_, runs) in statistics.items()):
                break
    return best


def _cheaper_counts(pipe: SplittingPipeline, keywords: dict[str, Any], own_cost: int) -> Iterator[tuple[int, int]]:
    for steps in _STEP_COUNTS:
        try:
            cost = dry_run(pipe, keywords | {"num_inference_steps": steps}).path_cost
        except (ValueError, TypeError, IndexError):  # Some pipelines and schedulers take only certain counts.
            continue
        if cost >= own_cost:
            return
        yield steps, cost
