"""Textbook methods for P(score > level). Each returns its estimate and its NFE."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .models import Sampler, finish, normal_draws

_BINS = 20
_CHAIN_LENGTH = 10


def weighted_ensemble(
    sampler: Sampler, score: Callable[[Tensor], Tensor], level: float, paths: int, generator: torch.Generator
) -> tuple[float, int]:
    """Huber and Kim's (1996) weighted ensemble, with 20 even bins from the mean score to the level.

    After each step the occupied bins get equal numbers of particles, which are resampled systematically within the bin
    and share its weight. A particle's bin is that of its preview.
    """
    noise = normal_draws(sampler, paths, generator)
    weights = np.full(paths, 1 / paths)
    x = sampler.start(noise[0])
    for index in range(sampler.steps - 1):
        x, preview = sampler.step(index, x, noise[index + 1])
        scores = score(sampler.observe(preview)).numpy()
        bins = np.digitize(scores, np.linspace(min(weights @ scores, level), level, _BINS))
        parents, weights = _resample(bins, weights, generator)
        x = x[parents]
    x, _ = sampler.step(sampler.steps - 1, x, noise[-1])
    return float(weights @ (score(sampler.observe(x)) > level).numpy()), paths * sampler.steps


def _resample(bins: np.ndarray, weights: np.ndarray, generator: torch.Generator) -> tuple[np.ndarray, np.ndarray]:
    _, bins = np.unique(bins, return_inverse=True)
    totals = np.bincount(bins, weights)
    # Bin b takes up the stretch from b to b + 1, and its particles share that by weight.
    order = np.argsort(bins, kind="stable")
    ends = np.cumsum((weights / totals[bins])[order])
    new_bins = np.arange(len(bins)) % len(totals)
    ranks = np.arange(len(bins)) // len(totals)
    counts = np.bincount(new_bins)
    shifts = torch.rand(len(totals), generator=generator, dtype=torch.float64).numpy()
    places = new_bins + (ranks + shifts[new_bins]) / counts[new_bins]
    return order[np.searchsorted(ends, places).clip(max=len(bins) - 1)], (totals / counts)[new_bins]


def subset_simulation(
    sampler: Sampler,
    score: Callable[[Tensor], Tensor],
    level: float,
    paths: int,
    stages: int,
    generator: torch.Generator,
) -> tuple[float, int]:
    """Au and Beck's (2001) subset simulation on all of a path's noise, sized so that `stages` stages cost `paths`.

    Each stage keeps the best tenth, and grows a chain of ten from each by z → √(1 − s²)·z + s·ξ, which keeps the normal
    law. A move is accepted if the score stays above the stage's threshold, and s is steered to accept 44%.
    """
    chains = max(2, paths // (_CHAIN_LENGTH + (stages - 1) * (_CHAIN_LENGTH - 1)))
    noise = normal_draws(sampler, chains * _CHAIN_LENGTH, generator)
    scores = score(finish(sampler, noise))
    probability, spent, size = 1.0, len(scores), 0.6
    while spent < 2 * paths:
        threshold = scores.sort().values[-chains - 1]
        (survivors,) = torch.where(scores > threshold)
        if threshold >= level or len(survivors) == 0:
            break
        probability *= len(survivors) / len(scores)
        shuffled = survivors[torch.randperm(len(survivors), generator=generator)]
        seeds = shuffled[torch.arange(chains) % len(survivors)]
        states = [(noise[:, seeds], scores[seeds])]
        for _ in range(_CHAIN_LENGTH - 1):
            current, current_scores = states[-1]
            proposed = math.sqrt(1 - size**2) * current + size * normal_draws(sampler, chains, generator)
            proposed_scores = score(finish(sampler, proposed))
            accepted = proposed_scores > threshold
            states.append((proposed.where(accepted[:, None], current), proposed_scores.where(accepted, current_scores)))
            size = min(1.0, size * math.exp((float(accepted.double().mean()) - 0.44) / 2))
            spent += chains
        noise = torch.cat([state for state, _ in states], 1)
        scores = torch.cat([state_scores for _, state_scores in states])
    return probability * float((scores > level).double().mean()), spent * sampler.steps
