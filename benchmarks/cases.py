"""The SDE cases on which the defaults are measured: the paper's models, and others that were never tuned on."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial

import torch
from torch import Tensor

from splitting_diffusers import SDE, Process, WeightedSamples, sample
from splitting_diffusers.metrics import KS, QueryKS

from .models import cached, make_process, sampler_law, true_law
from .results import seeded

Errors = dict[str, Callable[[WeightedSamples], float]]


@dataclass(frozen=True)
class Case:
    """`errors()` names each error to report. "sampling" is always against the law of the sampler itself."""

    title: str
    process: Process
    budget: int
    errors: Callable[[], Errors]


def _paper_case(title: str, model: str, budget: int) -> Case:
    return Case(
        title,
        make_process(model, budget),
        budget,
        cache(lambda: {"ks": true_law(model), "sampling": sampler_law(model, budget)}),
    )


def _reference(name: str, process: Process, paths: int) -> Tensor:
    return cached(name, lambda: sample(process, batch_size=paths, generator=seeded("reference", name)).values)


def _heston() -> SDE:
    """Log price and variance, with correlation −0.7."""

    def drift(t: Tensor, x: Tensor) -> Tensor:
        variance = x[:, 1].clamp(min=0)
        return torch.stack([-variance / 2, 2 * (0.04 - variance)], dim=1)

    loadings = torch.tensor([[1.0, 0.0], [-0.7 * 0.3, math.sqrt(0.51) * 0.3]])
    return SDE(
        drift,
        lambda t, x: x[:, 1, None, None].clamp(min=0).sqrt() * loadings,
        torch.tensor([0.0, 0.04]),
        t1=1.0,
        num_steps=100,
    )


def _heston_errors() -> Errors:
    reference = WeightedSamples(_reference("heston", _heston(), 400_000))

    def price(x: Tensor) -> Tensor:
        return x[:, 0].exp()

    def shortfall(samples: WeightedSamples) -> float:
        return float(samples.expected_shortfall(0.025, price))

    distance, truth = KS(reference.map(price)), shortfall(reference)
    return {"sampling": lambda s: distance(s.map(price)), "shortfall": lambda s: abs(shortfall(s) - truth)}


def _lorenz96(t1: float) -> SDE:
    def drift(t: Tensor, x: Tensor) -> Tensor:
        return (x.roll(-1, 1) - x.roll(2, 1)) * x.roll(1, 1) - x + 8

    start = 8 * torch.sin(torch.arange(12.0))
    return SDE(drift, lambda t, x: 1.0, lambda z: start + 0.1 * z, (12,), t1, round(100 * t1))


def _query_errors(name: str, process: Process) -> Errors:
    return {"sampling": QueryKS(_reference(name, process, 100_000), 256)}


def _quiet() -> SDE:
    """Nearly all the randomness is in the start, and the flow mixes 12 coordinates."""
    turn = torch.randn(12, 12, generator=torch.Generator().manual_seed(0))
    return SDE(lambda t, x: x @ (turn - turn.T) / 2, lambda t, x: 0.01, lambda z: z * z, (12,), 1.0, 100)


def _query_case(name: str, title: str, process: Process, budget: int) -> tuple[str, Case]:
    return name, Case(title, process, budget, cache(partial(_query_errors, name, process)))


CASES: dict[str, Case] = dict(
    [
        ("ou", _paper_case("OU, 100k", "ou", 100_000)),
        ("ou-1m", _paper_case("OU, 1M", "ou", 1_000_000)),
        ("langevin", _paper_case("Langevin, 100k", "langevin", 100_000)),
        ("edm", _paper_case("EDM, 100k", "edm", 100_000)),
        ("heston", Case("Heston price, 100k", _heston(), 100_000, cache(_heston_errors))),
        _query_case("lorenz", "Lorenz-96, 12-D, to t = 1, 100k", _lorenz96(1.0), 100_000),
        _query_case("chaos", "Lorenz-96, 12-D, to t = 4, 100k", _lorenz96(4.0), 100_000),
        _query_case("quiet", "Random start, almost no noise, 12-D, 100k", _quiet(), 100_000),
    ]
)
