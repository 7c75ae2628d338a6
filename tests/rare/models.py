"""Processes whose tails are known in closed form, and cheap ways to repeat a run."""

import math

import torch
from diffusers import DDPMScheduler
from scipy import stats

from splitting_diffusers import Denoising, Tail, sample
from splitting_diffusers.process.protocol import ConditionalProcess

from ..chains import seed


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


class Decided(Repeated):
    """A deterministic sampler of the standard normal law, whose previews are right from the step `clear_from` on."""

    def __init__(self, runs, shape=(1,), steps=12, clear_from=1):
        super().__init__(runs, (1,) * steps, shape, lambda x, taken: x * (taken >= clear_from))
        self.random_steps = [False] * steps

    def start_under(self, conditions, noise):
        return noise(torch.zeros(len(conditions), *self.shape)), 0

    def advance(self, state, step, noise):
        self.spent += len(state[0])
        return state[0], step + 1


class HalfSeen(Decided):
    """Like the digits under DDIM: until the step `clear_from`, a preview shows only 70% of the first coordinate."""

    def __init__(self, runs, clear_from=8):
        super().__init__(runs, (12,), steps=16)
        self._clear_from = clear_from

    def preview(self, state):
        x, taken = state
        return x if taken >= self._clear_from else math.sqrt(0.7) * x + math.sqrt(0.3) * x.roll(1, 1)


class Chain(Repeated):
    """Euler's steps of dX = drift(X) dt + noise dW, from N(start, spread²)."""

    preview_is_prediction = False

    def __init__(self, runs, drift, noise, start, duration, steps, spread=0.0):
        super().__init__(runs, (1,) * steps)
        self._drift, self._length, self._start, self._spread = drift, duration / steps, start, spread
        self._deviation = noise * math.sqrt(self._length)

    def start_under(self, conditions, noise):
        return self._start + self._spread * noise(torch.zeros(len(conditions), 1)), 0

    def advance(self, state, step, noise):
        x = state[0]
        return x + self._length * self._drift(x) + self._deviation * noise(x), step + 1


def runs_of(process, score, level, paths):
    """One estimate for each of the process's conditions, which are independent runs but for their first pilot."""
    budget = process.num_conditions * paths * sum(process.costs)
    runs = sample(process, budget, focus=Tail(score, above=level), num_groups=4, generator=seed(0))
    return runs.probability(lambda x: score(x) > level)


def is_unbiased(estimate, truth, within):
    """The check must also be sharp: its standard error is at most `within` of the truth."""
    ratios = estimate.value.numpy() / truth
    return abs(ratios.mean() - 1) < 3.3 * stats.sem(ratios) and stats.sem(ratios) < within


def worth(estimate, truth, paths):
    return truth / paths / float((estimate.value - truth).square().mean())


def coverage(estimate, truth):
    low, high = estimate.interval(0.95)
    return float(((low <= truth) & (truth <= high)).double().mean())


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
