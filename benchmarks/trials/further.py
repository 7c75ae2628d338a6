"""Families for `estimate` alone, whose drifts oscillate in time, jump in the state, or are nearly singular."""

import math

import numpy as np
import torch
from scipy import stats

from .chains import chain_law, graded_edges
from .euler import Coefficient, Euler, sde_model
from .laws import CELLS, NORMAL_RANGE, Law, middles
from .linear import Linear
from .models import Model, Sizes, choose, log_uniform


def _with_unit_noise(drift: Coefficient, start: float, duration: float, steps: int) -> Euler:
    initial = torch.tensor([start], dtype=torch.float64)
    return Euler(drift, lambda t, x: torch.ones_like(x), initial, duration, steps, lambda x: x[:, 0])


def seasonal(rng: np.random.Generator, sizes: Sizes) -> Model:
    """dX = (a·cos(2πft + φ) − κX) dt + dW, with 4, 8 or 12 of the user's steps to a cycle.

    A grid whose step is a whole number of cycles sees a constant force, as does one with half as many steps.
    """
    steps = sizes.steps(rng)
    cycles = steps / choose(rng, [4, 8, 12])
    amplitude = log_uniform(rng, 1, 10)
    phase = rng.uniform(0, 2 * math.pi)
    rate = rng.uniform(0.3, 3)

    def force(t: float) -> float:
        return amplitude * math.cos(2 * math.pi * cycles * t + phase)

    linear = Linear(np.array([[-rate]]), force, lambda t: 1.0, rng.standard_normal(1), np.ones(1), steps)
    return linear.model(f"{cycles:.3g} cycles of amplitude {amplitude:.1f}", rng)


def dry_friction(rng: np.random.Generator, sizes: Sizes) -> Model:
    """dX = −θ·sign(X) dt + dW on [0, 1] from a, which is also the state under bang-bang control.

    The formulas of Girsanov and Tanaka, with the joint law of Brownian motion and its local time, give the end the
    density exp(θ(|a| − |x|) − θ²/2)·φ(x − a) + θ·exp(−2θ|x|)·Φ(θ − |a| − |x|).
    """
    friction = log_uniform(rng, 0.5, 4)
    start = rng.uniform(-1.5, 1.5)
    euler = _with_unit_noise(lambda t, x: -friction * x.sign(), start, 1.0, sizes.steps(rng))
    span = abs(start) + NORMAL_RANGE

    def law() -> Law:
        # Zero is an edge, so no cell holds the jump.
        return chain_law(euler.moments, start, euler.steps, graded_edges(-span, span, 0.5))

    def limit() -> Law:
        x = middles(np.linspace(-span, span, CELLS + 1))
        tilt = np.exp(friction * (abs(start) - np.abs(x)) - friction**2 / 2)
        laplace = friction * np.exp(-2 * friction * np.abs(x))
        reached = stats.norm.cdf(friction - abs(start) - np.abs(x))
        return Law(x, tilt * stats.norm.pdf(x - start) + laplace * reached)

    return sde_model(f"Friction {friction:.2f} from {start:.2f}", euler, law, limit, rng)


def bridge(rng: np.random.Generator, sizes: Sizes) -> Model:
    """The Brownian bridge dX = (b − X) / (1 − t) dt + dW from 0, at a time T shortly before it is pinned to b.

    Its law is N(bT, T(1 − T)). Euler's steps have the same mean, but a variance of at least h, so their bias is not
    of first order until h is below 1 − T.
    """
    pin = rng.normal()
    duration = 1 - log_uniform(rng, 0.01, 0.2)
    steps = sizes.steps(rng)
    euler = _with_unit_noise(lambda t, x: (pin - x) / (1 - t), 0.0, duration, steps)

    def law() -> Law:
        # The later steps shrink the noise of the step that ends at t by factors whose product is (1 − T) / (1 − t).
        length = duration / steps
        ends = length * np.arange(1, steps + 1)
        factors = (1 - duration) / (1 - ends)
        return Law.normal(pin * duration, math.sqrt(length * (factors @ factors)))

    def limit() -> Law:
        return Law.normal(pin * duration, math.sqrt(duration * (1 - duration)))

    return sde_model(f"Bridge to {pin:.2f}, until {duration:.3f}", euler, law, limit, rng)
