"""A denoiser whose sampler has a law in closed form."""

import math

from diffusers import DDIMScheduler, DDPMScheduler
from torch import Tensor

from splitting_diffusers import Denoising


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
