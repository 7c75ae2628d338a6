"""The paper's three two-dimensional models, their step counts and their reference samples."""

import math
from collections.abc import Callable
from functools import cache
from pathlib import Path

import numba
import numpy as np
import torch
from scipy.linalg import expm
from scipy.special import ndtri
from scipy.stats import qmc
from torch import Tensor

from splitting_diffusers import SDE, Process, WeightedSamples, sample
from splitting_diffusers.metrics import KS

from .edm import EDM, mixture_points

CACHE = Path(__file__).with_name("cache")
REFERENCE_SIZE = 400_000
MODELS = ("ou", "langevin", "edm")
BUDGETS = (100_000, 200_000, 500_000, 1_000_000, 2_000_000, 5_000_000)
EULER_STEPS = dict(zip(BUDGETS, (130, 160, 220, 280, 350, 475), strict=True))
EDM_STEPS = dict(zip(BUDGETS, (40, 46, 55, 63, 73, 87), strict=True))

# dX = (OU_OFFSET + OU_MATRIX X) dt + OU_SIGMA dW
OU_MATRIX = np.array([[-1.475, 0.125], [0.125, -1.475]])
OU_OFFSET, OU_SIGMA = -0.27, 0.65


def make_process(model: str, budget: int) -> Process:
    if model == "edm":
        return EDM(EDM_STEPS[budget])
    steps = EULER_STEPS[budget]
    if model == "ou":
        matrix = torch.tensor(OU_MATRIX, dtype=torch.float32)
        return SDE(lambda t, x: OU_OFFSET + x @ matrix, lambda t, x: OU_SIGMA, lambda z: z, (2,), 1.0, steps)
    coupled = torch.tensor([[3.0, 1.0], [1.0, 3.0]])
    return SDE(
        lambda t, x: x @ coupled - 4 * x * x * x,
        lambda t, x: math.sqrt(2),
        lambda z: math.sqrt(0.05) * z - 1,
        (2,),
        2.0,
        steps,
    )


def ou_euler_law(steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean of X_K, and for each k the covariance of E[X_K | X_k], in the Euler chain of K steps."""
    move = np.eye(2) + OU_MATRIX / steps
    powers = np.stack([np.linalg.matrix_power(move, k) for k in range(steps, -1, -1)])
    parts = powers @ powers.transpose(0, 2, 1)
    parts[1:] *= OU_SIGMA**2 / steps
    return powers[1:].sum((0, 2)) * OU_OFFSET / steps, parts.cumsum(0)


def normal_points(log2_count: int, seed: int = 0) -> np.ndarray:
    """Scrambled Sobol points (n, 2) for the standard normal law. Their own KS error is below 0.0005."""
    return ndtri(qmc.Sobol(2, seed=seed).random_base2(log2_count))


def cached(name: str, compute: Callable[[], Tensor]) -> Tensor:
    path = CACHE / f"{name}.safetensors"
    if not path.exists():
        WeightedSamples(compute()).save(path)
    return WeightedSamples.load(path).values


def true_points(model: str) -> Tensor:
    """Samples of EDM's or Langevin's law without discretisation."""
    if model == "edm":
        return mixture_points(np.stack([normal_points(15, seed) for seed in range(2)]))
    return cached("langevin", lambda: _langevin(4000))


@cache
def true_law(model: str) -> KS:
    """The distance to the law without discretisation, as in the paper."""
    if model != "ou":
        return KS(true_points(model))
    decay, inverse = expm(OU_MATRIX), np.linalg.inv(OU_MATRIX)
    covariance = decay @ decay + OU_SIGMA**2 * inverse @ (decay @ decay - np.eye(2)) / 2
    return _gaussian((inverse @ (decay - np.eye(2))).sum(1) * OU_OFFSET, covariance)


@cache
def sampler_law(model: str, budget: int) -> KS:
    """The distance to the law of the sampler with the same steps: the sampling error alone."""
    if model == "ou":
        mean, covariances = ou_euler_law(EULER_STEPS[budget])
        return _gaussian(mean, covariances[-1])
    if model == "langevin":
        return KS(cached(f"langevin-{budget}", lambda: _langevin(EULER_STEPS[budget])))

    def draw() -> Tensor:
        generator = torch.Generator().manual_seed(2**31)
        return sample(make_process(model, budget), batch_size=REFERENCE_SIZE, generator=generator).values

    return KS(cached(f"edm-{budget}", draw))


def _gaussian(mean: np.ndarray, covariance: np.ndarray) -> KS:
    return KS(mean + normal_points(16) @ np.linalg.cholesky(covariance).T)


def _langevin(steps: int) -> Tensor:
    return torch.from_numpy(_langevin_paths(REFERENCE_SIZE, steps, np.random.default_rng(steps)))


@numba.njit
def _langevin_paths(count: int, steps: int, rng: np.random.Generator) -> np.ndarray:
    ends, dt = np.empty((count, 2)), 2.0 / steps
    for path in range(count):
        x, y = rng.normal(-1, math.sqrt(0.05)), rng.normal(-1, math.sqrt(0.05))
        for _ in range(steps):
            dx = (3 * x + y - 4 * x**3) * dt + math.sqrt(2 * dt) * rng.standard_normal()
            dy = (3 * y + x - 4 * y**3) * dt + math.sqrt(2 * dt) * rng.standard_normal()
            x, y = x + dx, y + dy
        ends[path] = x, y
    return ends
