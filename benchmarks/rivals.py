"""Sobol and stratified noise without trees or ranks: what a user of quasi-Monte Carlo would try first."""

import math
from collections.abc import Callable, Sequence
from unittest import mock

import numpy as np
import torch
from scipy.fft import idct
from torch import Tensor
from torch.quasirandom import SobolEngine

from splitting_diffusers import Process, SplittingPipeline, WeightedSamples


def _sobol_normal(count: int, dimension: int, generator: torch.Generator) -> Tensor:
    seed = int(torch.randint(2**31, (), generator=generator))
    return torch.special.ndtri(SobolEngine(dimension, True, seed).draw(count, dtype=torch.float64) + 2**-31).float()


def sobol_paths(process: Process, budget: int, generator: torch.Generator, rotate: bool = False) -> WeightedSamples:
    """One scrambled Sobol point for each path.

    With `rotate`, the first coordinates drive the slowest cosines over time, much as a Brownian bridge would.
    """
    count, steps, width = budget // sum(process.costs), len(process.costs), math.prod(process.shape)
    draws = _sobol_normal(count, (steps + 1) * width, generator).view(count, steps + 1, width)
    return _driven_by(draws, process, rotate)


def latin_paths(process: Process, budget: int, generator: torch.Generator) -> WeightedSamples:
    """A Latin hypercube of the start and of every cosine over time. Unlike Sobol points, it has any dimension."""
    shape = budget // sum(process.costs), len(process.costs) + 1, math.prod(process.shape)
    ranks = torch.rand(shape, generator=generator).argsort(0)
    points = (ranks + torch.rand(shape, generator=generator, dtype=torch.float64)) / shape[0]
    return _driven_by(torch.special.ndtri(points.clamp(min=1e-300)).float(), process, rotate=True)


def _driven_by(draws: Tensor, process: Process, rotate: bool) -> WeightedSamples:
    """`draws` is (paths, 1 + steps, coordinates)."""
    count, steps = len(draws), len(process.costs)
    if rotate:
        draws[:, 1:] = torch.from_numpy(np.asarray(idct(draws[:, 1:].numpy(), axis=1, norm="ortho")))

    def noise_at(position: int) -> Callable[..., Tensor]:
        return lambda like, shape=None: draws[:, position].reshape(like.shape)

    state = process.start(count, noise_at(0))
    for step in range(steps):
        state = process.advance(state, step, noise_at(step + 1))
    return WeightedSamples(process.finish(state), nfe=count * sum(process.costs))


def sobol_images(pipe: SplittingPipeline, budget: int, steps: int, generator: torch.Generator) -> WeightedSamples:
    """A path has more coordinates than Sobol tables do, so each step gets its own points, in shuffled order."""

    def draw(shape: Sequence[int], **_: object) -> Tensor:
        points = _sobol_normal(shape[0], math.prod(shape[1:]), generator)
        return points[torch.randperm(shape[0], generator=generator)].view(*shape)

    size = pipe.unet.config.sample_size
    latents = draw((budget // steps, pipe.unet.config.in_channels, size, size))
    with mock.patch("diffusers.schedulers.scheduling_ddpm.randn_tensor", draw):
        return pipe(latents=latents, num_inference_steps=steps, split=False, output_type="pt").samples
