"""Families of rare events: a model, a score of its observed number, and a level for that score to pass."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from . import linear, mixtures, nonlinear
from .euler import Euler, sde_model
from .laws import NORMAL_RANGE, Law
from .models import Family, Model, Sizes, choose, log_uniform
from .schedulers import RANDOM

SIZES = Sizes(fewest_steps=20, most_steps=48, most_dimensions=300, most_conditions=3)


@dataclass(frozen=True)
class Event:
    """score(observed number) > level, in the model's first condition. `law` is that of the score."""

    model: Model
    title: str
    score: Callable[[Tensor], Tensor]
    law: Law
    level: float
    paths: int

    @property
    def probability(self) -> float:
        return self.law.exceedance(self.level)


def _rare(rng: np.random.Generator) -> float:
    return log_uniform(rng, 1e-6, 1e-3)


def _paths(rng: np.random.Generator) -> int:
    return round(log_uniform(rng, 500, 2000))


def _event(
    model: Model, title: str, score: Callable[[Tensor], Tensor], probability: float, rng: np.random.Generator
) -> Event:
    law = model.references[0].law().map(score)
    return Event(model, title, score, law, law.threshold(1 - probability), _paths(rng))


def upper_tail(rng: np.random.Generator, families: list[Family], probability: float | None = None) -> Event:
    return _event(choose(rng, families)(rng, SIZES), "x", lambda x: x, probability or _rare(rng), rng)


def two_sided(rng: np.random.Generator) -> Event:
    """Both tails count, and the lower holds a tenth to nine tenths of the probability."""
    model = choose(rng, [linear.brownian, linear.mean_reverting, mixtures.random_mixture])(rng, SIZES)
    law = model.references[0].law()
    probability = _rare(rng)
    lower = probability * rng.uniform(0.1, 0.9)
    centre = (law.quantile(lower) + law.quantile(1 - probability + lower)) / 2
    return _event(model, f"abs(x − {centre:.3g})", lambda x: (x - centre).abs(), probability, rng)


def flat(rng: np.random.Generator) -> Event:
    """A hinge that is zero in the bulk, or a class probability that is nearly so."""
    model = choose(rng, [linear.brownian, nonlinear.geometric, mixtures.random_mixture])(rng, SIZES)
    law = model.references[0].law()
    probability = _rare(rng)
    if rng.random() < 0.5:
        strike = law.quantile(1 - log_uniform(rng, 1e-2, 0.2))
        return _event(model, f"(x − {strike:.3g})⁺", lambda x: (x - strike).relu(), probability, rng)
    boundary = law.quantile(1 - probability)
    slope = rng.uniform(8, 25) / (boundary - law.mean)
    title = f"sigmoid({slope:.3g}·(x − {boundary:.3g}))"
    return _event(model, title, lambda x: (slope * (x - boundary)).sigmoid(), probability, rng)


def _brownian_event(
    title: str,
    dimension: int,
    score: Callable[[Tensor], Tensor],
    law: Law,
    probability: float,
    rng: np.random.Generator,
) -> Event:
    """A score of a standard normal vector, which is the end of a Brownian motion at any number of steps."""
    initial = torch.zeros(dimension, dtype=torch.float64)
    euler = Euler(
        lambda t, x: torch.zeros_like(x), lambda t, x: torch.ones_like(x), initial, 1.0, SIZES.steps(rng), score
    )
    model = sde_model("Brownian motion", euler, lambda: law, lambda: law, rng)
    return _event(model, title, lambda x: x, probability, rng)


def norm(rng: np.random.Generator) -> Event:
    dimension = round(log_uniform(rng, 2, 30))
    law = Law.from_cdf(stats.chi2(dimension).cdf, 0, stats.chi2.isf(1e-14, dimension))
    return _brownian_event("the squared length", dimension, lambda x: x.square().sum(1), law, _rare(rng), rng)


def largest(rng: np.random.Generator) -> Event:
    dimension = round(log_uniform(rng, 5, 60))
    law = Law.from_cdf(lambda x: stats.norm.cdf(x) ** dimension, -NORMAL_RANGE, NORMAL_RANGE)
    return _brownian_event("the largest coordinate", dimension, lambda x: x.amax(1), law, _rare(rng), rng)


def failure_modes(rng: np.random.Generator) -> Event:
    """maxᵢ slopeᵢ·(xᵢ − limitᵢ) for two to four modes. All but the first are steep, so they hardly show in the bulk."""
    modes = int(rng.integers(2, 5))
    probability = _rare(rng)
    limits = stats.norm.isf(probability * rng.dirichlet(np.full(modes, 3.0)))
    slopes = np.append(1, rng.uniform(2, 10, modes - 1))

    def score(x: Tensor) -> Tensor:
        return (x.new_tensor(slopes) * (x - x.new_tensor(limits))).amax(1)

    law = Law.from_cdf(lambda level: stats.norm.cdf(limits + level[:, None] / slopes).prod(1), -14, 40)
    return _brownian_event(f"modes of slopes {slopes.round(1)}", modes, score, law, probability, rng)


def corner(rng: np.random.Generator) -> Event:
    """All of a few coordinates are large at once."""
    dimension = int(rng.integers(2, 7))
    law = Law.from_cdf(lambda x: 1 - stats.norm.sf(x) ** dimension, -NORMAL_RANGE, NORMAL_RANGE)
    return _brownian_event("the smallest coordinate", dimension, lambda x: x.amin(1), law, _rare(rng), rng)


def small_ball(rng: np.random.Generator) -> Event:
    """The path ends near its start, so the event lies in the middle of the bulk and is decided late."""
    dimension = int(rng.integers(8, 21))
    law = Law.from_cdf(lambda x: stats.chi(dimension).sf(-x), -stats.chi.isf(1e-14, dimension), 0)
    return _brownian_event("minus the length", dimension, lambda x: -x.norm(dim=1), law, _rare(rng), rng)


def count(rng: np.random.Generator) -> Event:
    """How many of a portfolio's loans default: a whole number, with many ties."""
    dimension = int(rng.integers(20, 101))
    limit = rng.uniform(1, 2)
    counts = np.arange(dimension + 1.0)
    law = Law(counts, stats.binom.pmf(counts, dimension, stats.norm.sf(limit)))
    title = f"the number of coordinates above {limit:.2f}"
    return _brownian_event(title, dimension, lambda x: (x > limit).sum(1).double(), law, _rare(rng), rng)


def barrier(rng: np.random.Generator) -> Event:
    """From the left well to beyond the barrier, or to the right well's floor."""
    model = nonlinear.double_well(rng.uniform(0.22, 0.3), 0.0, rng.uniform(4, 6), choose(rng, [32, 40, 48]), rng)
    return Event(model, "x", lambda x: x, model.references[0].law(), rng.uniform(0.3, 0.9), _paths(rng))


def fixed_barrier(rng: np.random.Generator, noise: float) -> Event:
    """Drift x − x³, from −1 to above 0.5 at t = 6, with 40 steps and 1,000 paths. Only the units are drawn."""
    model = nonlinear.double_well(noise, 0.0, 6.0, 40, rng)
    return Event(model, "x", lambda x: x, model.references[0].law(), 0.5, 1000)


def _random_mixture(**kinds: bool) -> list[Family]:
    return [partial(mixtures.mixture_model, schedules=RANDOM, **kinds)]


EVENTS: dict[str, Callable[[np.random.Generator], Event]] = {
    "linear": partial(upper_tail, families=[linear.brownian, linear.mean_reverting, linear.oscillator, linear.pulse]),
    "skewed": partial(upper_tail, families=[nonlinear.geometric, nonlinear.cir]),
    "random-start": partial(upper_tail, families=[linear.random_start]),
    "start-and-noise": partial(upper_tail, families=[linear.start_and_noise]),
    "norm": norm,
    "largest": largest,
    "two-sided": two_sided,
    "flat": flat,
    "failure-modes": failure_modes,
    "corner": corner,
    "small-ball": small_ball,
    "count": count,
    "barrier": barrier,
    "well-0.28": partial(fixed_barrier, noise=0.28),
    "well-0.2": partial(fixed_barrier, noise=0.2),
    "random-mixture": partial(upper_tail, families=[*_random_mixture(), *_random_mixture(guided=True)]),
    "rare-mode": partial(upper_tail, families=_random_mixture(rare_mode=True)),
    "conditions": partial(upper_tail, families=_random_mixture(conditional=True)),
    "deterministic-1e-4": partial(upper_tail, families=[mixtures.deterministic_mixture], probability=1e-4),
    "deterministic-1e-5": partial(upper_tail, families=[mixtures.deterministic_mixture], probability=1e-5),
}
