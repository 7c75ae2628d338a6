"""Processes whose tails are known in closed form, and cheap ways to repeat a run."""

import math

import torch
from diffusers import DDPMScheduler
from scipy import stats

from splitting_diffusers import Denoising
from splitting_diffusers.process.protocol import ConditionalProcess


class Repeated(ConditionalProcess):
    """A walk to a standard normal end, once for each condition: many runs for little more than the price of one.

    The walk takes `sizes` as its steps' shares of the variance. Its preview is `preview(state, steps taken)`.
    """

    def __init__(self, runs, sizes=(1,) * 12, shape=(1,), preview=lambda x, taken: x):
        self._runs, self.shape, self._preview, self.costs, self.spent = runs, shape, preview, [1] * len(sizes), 0
        self._deviations = [math.sqrt(size / sum(sizes)) for size in sizes]

    num_conditions = property(lambda self: self._runs)

    def start_under(self, conditions, noise):
        return torch.zeros(len(conditions), *self.shape), 0

    def advance(self, state, step, noise):
        self.spent += len(state[0])
        return state[0] + self._deviations[step] * noise(state[0]), step + 1

    def fork(self, state, index):
        return state[0][index], state[1]

    def preview(self, state):
        return self._preview(*state)

    def finish(self, state):
        return state[0]

    def condition_fingerprint(self, condition):
        return {}

    def identity(self):
        return {}


def first(x):
    return x.flatten(1)[:, 0]


def level_for(probability):
    return float(stats.norm.isf(probability))


def gaussian_denoising(steps=10, means=None, scheduler=None, **options):
    """DDPM with the exact denoiser of N(mean, 1), and the standard deviation of the chain's own end."""
    scheduler = scheduler or DDPMScheduler(clip_sample=False, timestep_spacing="trailing", beta_end=0.012)
    table = scheduler.alphas_cumprod

    def network(x, t, mean=0.0):
        return (1 - table[t]).sqrt() * (x - table[t].sqrt() * mean)

    scheduler.set_timesteps(steps)
    signals, variance = [*table[scheduler.timesteps].tolist(), 1.0], 1.0
    for now, later in zip(signals, signals[1:], strict=False):  # noqa: RUF007
        variance = now / later * variance + (1 - later) / (1 - now) * (1 - now / later)
    conditions = None if means is None else {"mean": torch.as_tensor(means)[:, None]}
    return Denoising(network, scheduler, (1,), steps, conditions, **options), math.sqrt(variance)
