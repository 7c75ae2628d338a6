"""Rare probabilities by `focus=Tail(...)`, beside a weighted ensemble and subset simulation."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from splitting_diffusers import Ensembles, Tail, sample

from .events import EVENTS, Event
from .models import choose, log_uniform
from .outcomes import attempt
from .places import Place
from .tail_rivals import subset_simulation, weighted_ensemble

RUNS = 10


@dataclass(frozen=True)
class Record:
    """One run of ours and one of each rival.

    Attributes:
        truths: The event's probability, and then each power of ten above it on the exceedance curve.
        values, lows, highs: Our estimates of those. They are NaN if the call raised.
        refused: Whether it raised a `ValueError`. Any other error is a crash.
        rivals: Each rival's estimate, and its cost in whole paths.
    """

    place: Place
    run: int
    title: str
    paths: int
    truths: np.ndarray
    values: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    said: str
    refused: bool
    crashed: bool
    rivals: dict[str, tuple[float, float]]

    @property
    def answered(self) -> bool:
        return not (self.refused or self.crashed)

    @property
    def covered(self) -> np.ndarray:
        return (self.lows <= self.truths) & (self.truths <= self.highs)

    @property
    def silent_miss(self) -> bool:
        return not (self.covered[0] or self.said)


def run(place: Place, only_run: int | None = None) -> list[Record]:
    rng = place.rng()
    event = EVENTS[place.family](rng)
    # A negative factor makes it the lower tail.
    factor = choose(rng, [1.0, -1.0]) * choose(rng, [1.0, log_uniform(rng, 1e-6, 1e6)])
    offset = factor * choose(rng, [0.0, log_uniform(rng, 1, 1e3)])
    decades = [10.0**-power for power in range(1, 12) if 10.0**-power > 1.01 * event.probability]
    levels = [event.level, *(event.law.threshold(1 - decade) for decade in decades)]
    truths = np.array([event.law.exceedance(level) for level in levels])
    title = f"{event.model.title}: {event.title} > {event.level:.3g}, as {factor:.2g}·score + {offset:.2g}"
    records = []
    for number in range(RUNS) if only_run is None else [only_run]:
        outcome = attempt(_focused, event, factor, offset, levels, place.generator(number))
        answers = np.full((3, len(levels)), np.nan) if outcome.error else outcome.result
        refused = isinstance(outcome.error, ValueError)
        crashed = outcome.error is not None and not refused
        rivals = _rivals(event, place.generator(number, "rivals"))
        records.append(
            Record(place, number, title, event.paths, truths, *answers, outcome.said, refused, crashed, rivals)
        )
    return records


def _focused(event: Event, factor: float, offset: float, levels: list[float], generator: torch.Generator) -> np.ndarray:
    """The estimates of the probabilities beyond the levels, and the ends of their intervals."""
    model = event.model

    def natural_score(x: Tensor) -> Tensor:
        return event.score(model.observe(x))

    side = {"above" if factor > 0 else "below": factor * event.level + offset}
    focus = Tail(lambda x: factor * natural_score(x) + offset, **side)
    budget = event.paths * model.steps * len(model.references)
    result = sample(model.process, budget, focus=focus, generator=generator)
    if result.nfe > budget:
        raise RuntimeError(f"The run spent {result.nfe} NFE of a budget of {budget}.")
    samples = result[0] if isinstance(result, Ensembles) else result
    estimate = samples.probability(lambda x: natural_score(x)[:, None] > torch.tensor(levels, dtype=torch.float64))
    return torch.stack([estimate.value, *estimate.interval(0.95)]).numpy()


def _rivals(event: Event, generator: torch.Generator) -> dict[str, tuple[float, float]]:
    """Subset simulation is told how many stages it will need. A weighted ensemble needs a random sampler."""
    sampler = event.model.references[0].sampler(event.model.steps)
    stages = math.ceil(-math.log10(event.probability))
    results = {"subset": subset_simulation(sampler, event.score, event.level, event.paths, stages, generator)}
    if sampler.random:
        results["ensemble"] = weighted_ensemble(sampler, event.score, event.level, event.paths, generator)
    return {name: (value, nfe / sampler.steps) for name, (value, nfe) in results.items()}
