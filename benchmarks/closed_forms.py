"""Processes whose means are known exactly, for the coverage of `estimate`."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from diffusers import DDIMScheduler, DDPMScheduler
from scipy import integrate, stats
from torch import Tensor

from splitting_diffusers import SDE, Denoising, Process

# Heston's mean reversion, long-run and starting variance, volatility of the variance, and correlation.
KAPPA, THETA, XI, RHO = 2.0, 0.04, 0.3, -0.7


@dataclass(frozen=True)
class Question:
    title: str
    process: Process
    fn: Callable[[Tensor], Tensor]
    truth: float | np.ndarray
    tolerance: float


def heston_call(strike: float = 1.0) -> float:
    """The price for the model of `cases`, by Lewis' integral of the characteristic function."""

    def integrand(frequency: float) -> float:
        u = frequency - 0.5j
        drift = KAPPA - 1j * RHO * XI * u
        root = np.sqrt(drift**2 + XI**2 * (1j * u + u**2))
        ratio, decay = (drift - root) / (drift + root), np.exp(-root)
        level = KAPPA * THETA * (drift - root - 2 * np.log((1 - ratio * decay) / (1 - ratio)))
        start = THETA * (drift - root) * (1 - decay) / (1 - ratio * decay)
        return np.exp((level + start) / XI**2 - 1j * frequency * math.log(strike)).real / (frequency**2 + 0.25)

    return 1 - math.sqrt(strike) / math.pi * integrate.quad(integrand, 0, np.inf, limit=200)[0]


def gaussian_denoiser(scheduler: DDPMScheduler | DDIMScheduler, steps: int, scale: float) -> tuple[Denoising, float]:
    """The exact denoiser of N(0, scale²) in four dimensions, and the variance that its sampler gives."""
    table = scheduler.alphas_cumprod

    def network(x: Tensor, t: Tensor) -> Tensor:
        return (1 - table[t]).sqrt() * x / (table[t] * scale**2 + 1 - table[t])

    scheduler.set_timesteps(steps)
    variance, signals = 1.0, [*table[scheduler.timesteps].tolist(), 1.0]
    for step, now in enumerate(signals[:-1]):
        then, total = signals[step + 1], now * scale**2 + 1 - now
        if isinstance(scheduler, DDIMScheduler):
            variance *= ((math.sqrt(now * then) * scale**2 + math.sqrt((1 - now) * (1 - then))) / total) ** 2
        else:
            kept = now / then
            variance = variance * (1 - (1 - kept) / total) ** 2 / kept + (1 - then) / (1 - now) * (1 - kept)
    return Denoising(network, scheduler, (4,), steps), variance


def questions() -> dict[str, Question]:
    growth = SDE(lambda t, x: 0.5 * x, lambda t, x: 0.4 * x, torch.ones(1), t1=1.0, num_steps=32)
    reverting = SDE(lambda t, x: -2 * x, lambda t, x: 1.0, torch.ones(2), t1=1.0, num_steps=10)
    mean, variance, edges = math.exp(-2), (1 - math.exp(-4)) / 4, torch.linspace(-0.5, 1.0, 4)
    turn = torch.tensor([[-0.2, 3.0], [-3.0, -0.2]])
    spiral = SDE(lambda t, x: x @ turn, lambda t, x: 0.3, torch.tensor([1.0, 0.0]), t1=1.0, num_steps=50)
    settings = {"clip_sample": False, "timestep_spacing": "trailing"}
    ddpm, ddpm_variance = gaussian_denoiser(DDPMScheduler(**settings), 250, 0.5)
    ddim, ddim_variance = gaussian_denoiser(DDIMScheduler(**settings), 50, 0.5)
    return {
        "growth": Question("Geometric Brownian motion: mean", growth, lambda x: x[:, 0], math.exp(0.5), 0.02),
        "square": Question("OU: second moment", reverting, lambda x: x[:, 0] ** 2, mean**2 + variance, 0.01),
        "cdf": Question(
            "OU: CDF at four points",
            reverting,
            lambda x: x[:, :1] <= edges,
            stats.norm.cdf(edges.numpy(), mean, math.sqrt(variance)),
            0.025,
        ),
        "spiral": Question("A noisy oscillator: mean", spiral, lambda x: x[:, 0], math.exp(-0.2) * math.cos(3), 0.01),
        "ddpm": Question("Exact DDPM, 250 steps: variance", ddpm, lambda x: x.square().mean(1), ddpm_variance, 0.012),
        "ddim": Question(
            "Exact DDIM, 50 steps: a probability",
            ddim,
            lambda x: x[:, 0] > 0.5,
            stats.norm.sf(0.5 / math.sqrt(ddim_variance)),
            0.01,
        ),
    }
