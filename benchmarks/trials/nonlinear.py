"""Families of nonlinear SDEs in one dimension. A transfer matrix gives the law of their Euler steps."""

import math

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from .chains import GRID, chain_law, graded_edges, gradient_diffusion_law
from .euler import Coefficient, Euler, sde_model
from .laws import Law
from .models import Model, Sizes, log_uniform


def _scalar(drift: Coefficient, diffusion: Coefficient, start: float, duration: float, steps: int) -> Euler:
    return Euler(drift, diffusion, torch.tensor([start], dtype=torch.float64), duration, steps, lambda x: x[:, 0])


def geometric(rng: np.random.Generator, sizes: Sizes) -> Model:
    """dX = μX dt + σX dW from 1, whose end is log-normal."""
    growth = rng.uniform(-0.5, 1)
    volatility = log_uniform(rng, 0.15, 0.7)
    euler = _scalar(lambda t, x: growth * x, lambda t, x: volatility * x, 1.0, 1.0, sizes.steps(rng))
    edges = graded_edges(-2, math.exp(growth + 9 * volatility), 0.05)
    return sde_model(
        f"Growth {growth:.2f}, volatility {volatility:.2f}",
        euler,
        lambda: chain_law(euler.moments, 1.0, euler.steps, edges),
        lambda: Law.normal(growth - volatility**2 / 2, volatility).map(torch.exp),
        rng,
    )


def square_root_diffusion(rate: float, volatility: float, start: float, steps: int) -> Euler:
    """dX = κ(1 − X⁺) dt + ξ√X⁺ dW on [0, 1]."""
    return _scalar(
        lambda t, x: rate * (1 - x.clamp(min=0)), lambda t, x: volatility * x.clamp(min=0).sqrt(), start, 1.0, steps
    )


def square_root_edges() -> np.ndarray:
    return graded_edges(-2, 40, 0.1)


def cir(rng: np.random.Generator, sizes: Sizes) -> Model:
    """Cox, Ingersoll and Ross' process, within Feller's condition. Its end is a scaled noncentral χ²."""
    rate = rng.uniform(0.5, 3)
    volatility = math.sqrt(2 * rate * rng.uniform(0.1, 0.8))
    start = rng.uniform(0.5, 2)
    euler = square_root_diffusion(rate, volatility, start, sizes.steps(rng))
    scale = volatility**2 * (1 - math.exp(-rate)) / (4 * rate)
    end = stats.ncx2(4 * rate / volatility**2, start * math.exp(-rate) / scale, scale=scale)
    return sde_model(
        f"Rate {rate:.2f}, volatility {volatility:.2f}",
        euler,
        lambda: chain_law(euler.moments, start, euler.steps, square_root_edges()),
        lambda: Law.from_cdf(end.cdf, 0, end.isf(1e-14)),
        rng,
    )


def double_well(noise: float, tilt: float, duration: float, steps: int, rng: np.random.Generator) -> Model:
    """dX = (X − X³ + tilt) dt + σ dW, from the left well."""
    euler = _scalar(lambda t, x: x - x**3 + tilt, lambda t, x: torch.full_like(x, noise), -1.0, duration, steps)
    edges = np.linspace(-3, 3, GRID + 1)
    return sde_model(
        f"Double well, noise {noise:.2f}, tilt {tilt:.2f}, until {duration:.1f}",
        euler,
        lambda: chain_law(euler.moments, -1.0, steps, edges),
        lambda: gradient_diffusion_law(lambda x: x**4 / 4 - x**2 / 2 - tilt * x, noise, -1.0, duration, 2.6),
        rng,
        fewest_steps=math.ceil(duration / 0.2),
    )


def wells(rng: np.random.Generator, sizes: Sizes) -> Model:
    steps = sizes.steps(rng)
    duration = min(6.0, steps * rng.uniform(0.05, 0.12))
    return double_well(rng.uniform(0.35, 0.8), rng.uniform(-0.1, 0.1), duration, steps, rng)


def absorbing_wall(rng: np.random.Generator, sizes: Sizes) -> Model:
    """Brownian motion with drift μ from a > 0, which stops at zero.

    By the method of images, P(X > x) = Φ(a + μ − x) − exp(−2aμ)·Φ(μ − a − x) for x ≥ 0. Euler's steps miss the visits
    between them, so their bias falls only as √h.
    """
    start = rng.uniform(0.5, 3)
    drift = rng.uniform(-0.5, 0.5)
    steps = sizes.steps(rng)

    def alive(x: Tensor) -> Tensor:
        return (x > 0).to(x)

    def with_atom(above: Law, survival: float) -> Law:
        return Law(np.append(0, above.points), np.append(1 - survival, survival * above.masses))

    def survival(x: np.ndarray) -> np.ndarray:
        image = math.exp(-2 * start * drift) * stats.norm.cdf(drift - start - x)
        return stats.norm.cdf(start + drift - x) - image

    def limit() -> Law:
        return with_atom(Law.from_cdf(lambda x: -survival(x), 0, start + 9), float(survival(np.zeros(()))))

    def law() -> Law:
        return chain_law(euler.moments, start, steps, graded_edges(-3, start + 9, 0.1)).map(torch.relu)

    initial = torch.tensor([start], dtype=torch.float64)
    euler = Euler(lambda t, x: drift * alive(x), lambda t, x: alive(x), initial, 1.0, steps, lambda x: x[:, 0].relu())
    return sde_model(f"Wall at a distance of {start:.2f}", euler, law, limit, rng)
