"""Heston's model, whose log price has a known characteristic function in continuous time and at Euler's steps."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .chains import GRID, transfer_matrix
from .euler import Euler, sde_model
from .laws import Law, middles
from .models import Model, Sizes
from .nonlinear import square_root_diffusion, square_root_edges

# The log price keeps within this many of its typical deviations, below and above zero.
_BELOW, _ABOVE = 18, 10


@dataclass(frozen=True)
class Heston:
    """dY = −θV/2 dt + √(θV) (ρ dW + √(1 − ρ²) dB) and dV = κ(1 − V) dt + ξ√V dW, from Y = 0 and V = 1, on [0, 1]."""

    theta: float
    kappa: float
    xi: float
    rho: float
    steps: int

    def drift(self, t: float, x: Tensor) -> Tensor:
        variance = x[:, 1].clamp(min=0)
        return torch.stack([-self.theta * variance / 2, self.kappa * (1 - variance)], 1)

    def diffusion(self, t: float, x: Tensor) -> Tensor:
        scale = math.sqrt(self.theta)
        matrix = x.new_tensor([[scale * self.rho, scale * math.sqrt(1 - self.rho**2)], [self.xi, 0]])
        return x[:, 1].clamp(min=0).sqrt()[:, None, None] * matrix

    def continuous(self, u: np.ndarray) -> np.ndarray:
        """E exp(iuY), by Heston's (1993) formula."""
        rate = self.kappa - 1j * self.rho * self.xi * math.sqrt(self.theta) * u
        root = np.sqrt(rate**2 + self.xi**2 * self.theta * (1j * u + u**2))
        ratio = (rate - root) / (rate + root)
        decay = np.exp(-root)
        level = self.kappa * (rate - root - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        start = (rate - root) * (1 - decay) / (1 - ratio * decay)
        return np.exp((level + start) / self.xi**2)

    def discrete(self, u: np.ndarray) -> np.ndarray:
        """E exp(iuY) at Euler's steps, by the transfer matrix of V.

        Given a step from v to v′ with mean m, that of Y is N(−θvh/2 + ρ√θ·(v′ − m)/ξ, (1 − ρ²)·θvh).
        """
        chain = square_root_diffusion(self.kappa, self.xi, 1.0, self.steps)
        edges = square_root_edges()
        slope = 1j * u[:, None] * self.rho * math.sqrt(self.theta) / self.xi

        def step_from(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            means, deviations = chain.moments(points)
            variances = self.theta * points.clip(min=0) / self.steps
            exponent = -(1j * u + (1 - self.rho**2) * u**2)[:, None] * variances / 2 - slope * means
            return np.exp(exponent), transfer_matrix(means, deviations, edges)

        arrival = np.exp(slope * middles(edges))
        departure, matrix = step_from(np.ones(1))
        masses = departure @ matrix * arrival
        departure, matrix = step_from(middles(edges))
        # Subnormal numbers would slow the products down.
        matrix[matrix < 1e-30] = 0
        for _ in range(self.steps - 1):
            masses = masses * departure
            masses = (masses.real.copy() @ matrix + 1j * (masses.imag.copy() @ matrix)) * arrival
        return masses.sum(1)

    def price_law(self, continuous: bool) -> Law:
        """By Gil-Pelaez' inversion, F(y) = 1/2 − ∫ Im(exp(−iuy)·φ(u)) / (πu) du, with the midpoint rule."""
        edges = math.sqrt(self.theta) * np.linspace(-_BELOW, _ABOVE, GRID + 1)
        spacing = 2 * math.pi / (edges[-1] - edges[0])
        u = spacing * (np.arange(160) + 0.5)
        transform = self.continuous(u) if continuous else self.discrete(u)
        cdf = 0.5 - (np.exp(-1j * np.outer(edges, u)) * transform).imag @ (spacing / (math.pi * u))
        return Law.from_table(edges, cdf).map(torch.exp)


def heston(rng: np.random.Generator, sizes: Sizes) -> Model:
    kappa = rng.uniform(1, 3)
    xi = math.sqrt(2 * kappa * rng.uniform(0.1, 0.6))
    model = Heston(rng.uniform(0.02, 0.12), kappa, xi, rng.uniform(-0.8, 0), sizes.steps(rng))
    initial = torch.tensor([0.0, 1.0], dtype=torch.float64)
    euler = Euler(model.drift, model.diffusion, initial, 1.0, model.steps, lambda x: x[:, 0].exp())
    return sde_model(
        f"Heston, correlation {model.rho:.2f}",
        euler,
        lambda: model.price_law(continuous=False),
        lambda: model.price_law(continuous=True),
        rng,
    )
