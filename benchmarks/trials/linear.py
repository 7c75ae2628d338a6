"""Families of linear SDEs, whose ends are normal."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import integrate

from .euler import Euler, sde_model
from .laws import Law
from .models import Model, Sizes, log_uniform, unit_vector


@dataclass(frozen=True)
class Linear:
    """dX = (A·X + force(t)) dt + noise(t) dW on [0, 1], observed as w·X. Force and noise are alike in each coordinate.

    With v(t) = exp(Aᵀ(1 − t))·w, the end has the mean v(0)·E X₀ + ∫ force·Σᵢvᵢ dt and the variance
    |v(0)|²·Var X₀ + ∫ noise²·|v|² dt. Euler's steps have powers of I + h·A for the exponential, and sums.
    """

    matrix: np.ndarray
    force: Callable[[float], float]
    noise: Callable[[float], float]
    initial: np.ndarray
    weights: np.ndarray
    steps: int
    initial_deviation: float = 0.0

    def law(self) -> Law:
        length = 1 / self.steps
        state = np.append(self.weights, [0.0, 0.0])
        for index in reversed(range(self.steps)):
            state = state + length * self._rates(index * length, state)
        return self._normal(state)

    def limit(self) -> Law:
        solution = integrate.solve_ivp(
            lambda elapsed, state: self._rates(1 - elapsed, state),
            (0, 1),
            np.append(self.weights, [0.0, 0.0]),
            max_step=0.5 / self.steps,
            rtol=1e-9,
            atol=1e-12,
        )
        return self._normal(solution.y[:, -1])

    def model(self, title: str, rng: np.random.Generator) -> Model:
        matrix = torch.from_numpy(self.matrix)
        weights = torch.from_numpy(self.weights)
        euler = Euler(
            lambda t, x: x @ matrix.T.to(x) + self.force(t),
            lambda t, x: torch.full_like(x, self.noise(t)),
            torch.from_numpy(self.initial),
            1.0,
            self.steps,
            lambda x: x @ weights,
            self.initial_deviation,
        )
        # At n steps, Euler's method overshoots a decay rate above n, and inflates a rotation by exp(ω² / 2n).
        rates = np.linalg.eigvals(self.matrix)
        fewest_steps = math.ceil(max(4, np.abs(rates).max(), (rates.imag**2).max() / 2))
        return sde_model(title, euler, self.law, self.limit, rng, fewest_steps)

    def _rates(self, t: float, state: np.ndarray) -> np.ndarray:
        """How v, the mean and the variance change as t falls."""
        v = state[:-2]
        return np.append(v @ self.matrix, [self.force(t) * v.sum(), self.noise(t) ** 2 * (v @ v)])

    def _normal(self, state: np.ndarray) -> Law:
        v = state[:-2]
        mean = state[-2] + v @ self.initial
        variance = state[-1] + self.initial_deviation**2 * (v @ v)
        return Law.normal(mean, math.sqrt(variance))


def _constant(value: float) -> Callable[[float], float]:
    return lambda t: value


def _diagonal(rng: np.random.Generator, rates: np.ndarray, steps: int, noise: float, start: float = 0.0) -> Linear:
    initial = rng.standard_normal(len(rates))
    weights = unit_vector(rng, len(rates))
    return Linear(-np.diag(rates), _constant(rng.normal()), _constant(noise), initial, weights, steps, start)


def brownian(rng: np.random.Generator, sizes: Sizes) -> Model:
    rates = np.zeros(sizes.dimension(rng, 30))
    return _diagonal(rng, rates, sizes.steps(rng), log_uniform(rng, 0.3, 2)).model("Brownian motion", rng)


def mean_reverting(rng: np.random.Generator, sizes: Sizes) -> Model:
    rates = rng.uniform(0.3, 3, sizes.dimension(rng, 10))
    return _diagonal(rng, rates, sizes.steps(rng), log_uniform(rng, 0.3, 2)).model("Ornstein-Uhlenbeck", rng)


def stiff(rng: np.random.Generator, sizes: Sizes) -> Model:
    """One rate is so fast that Euler's steps are unstable at a fraction of the user's count."""
    steps = sizes.steps(rng)
    rates = rng.uniform(0.3, 3, sizes.dimension(rng, 4))
    rates[0] = steps * rng.uniform(0.2, 0.9)
    return _diagonal(rng, rates, steps, log_uniform(rng, 0.3, 2)).model(f"Rate {rates[0]:.0f}", rng)


def random_start(rng: np.random.Generator, sizes: Sizes) -> Model:
    """The start decides most of the end."""
    rates = rng.uniform(-1, 0.5, sizes.dimension(rng, 6))
    noise = log_uniform(rng, 0.02, 0.4)
    return _diagonal(rng, rates, sizes.steps(rng), noise, start=1.0).model(f"Random start, noise {noise:.2f}", rng)


def start_and_noise(rng: np.random.Generator, sizes: Sizes) -> Model:
    """Brownian motion whose start holds 50% to 95% of the end's variance."""
    share = rng.uniform(0.5, 0.95)
    rates = np.zeros(sizes.dimension(rng, 30))
    linear = _diagonal(rng, rates, sizes.steps(rng), math.sqrt(1 - share), start=math.sqrt(share))
    return linear.model(f"A start with {share:.0%} of the variance", rng)


def oscillator(rng: np.random.Generator, sizes: Sizes) -> Model:
    steps = sizes.steps(rng)
    frequency = rng.uniform(0.3, 1) * math.sqrt(steps)
    damping = rng.uniform(0, 1.5)
    matrix = np.array([[-damping, frequency], [-frequency, -damping]])
    noise = _constant(log_uniform(rng, 0.3, 1.5))
    linear = Linear(matrix, _constant(0.0), noise, unit_vector(rng, 2), unit_vector(rng, 2), steps)
    return linear.model(f"Frequency {frequency:.1f}", rng)


def pulse(rng: np.random.Generator, sizes: Sizes) -> Model:
    """A bell-shaped pulse of force or of noise, which the user's steps resolve and coarser ones step over."""
    steps = sizes.most_steps
    centre = rng.uniform(0.1, 0.9)
    width = rng.uniform(0.6, 1.2) / steps
    size = log_uniform(rng, 0.3, 3)

    def bell(t: float) -> float:
        return size * math.exp(-(((t - centre) / width) ** 2) / 2) / (width * math.sqrt(2 * math.pi))

    if rng.random() < 0.5:
        kind, force, noise = "force", bell, _constant(1.0)
    else:
        kind, force, noise = "noise", _constant(0.0), lambda t: math.sqrt(1 + bell(t))
    linear = Linear(-rng.uniform(0, 1, (1, 1)), force, noise, rng.standard_normal(1), np.ones(1), steps)
    return linear.model(f"Pulse of {kind} at {centre:.2f}", rng)
