"""Small processes whose laws are known in closed form."""

import math

import torch

from splitting_diffusers import SDE
from splitting_diffusers.process.protocol import UserCode


def seed(number):
    return torch.Generator().manual_seed(number)


def ou(steps=8, shape=(1,), rate=2.0, **options):
    return SDE(lambda t, x: -rate * x, lambda t, x: 1.0, lambda z: z, shape, 1.0, steps, **options)


def ou_variances(steps=8, rate=2.0):
    """What the start, and then each step, adds to the variance of the Euler chain's end."""
    decay = (1 - rate / steps) ** 2
    return [decay**steps, *(decay ** (steps - 1 - step) / steps for step in range(steps))]


def ou_deviation(steps=8):
    return math.sqrt(sum(ou_variances(steps)))


class Walk:
    """A random walk with any step costs. It counts what it spends, so it offers no code to check at the door."""

    declared_members = ("user_code",)

    def __init__(self, costs=(1,) * 8, shape=(1,), random_steps=None):
        self.costs, self.shape, self.spent = costs, shape, 0
        self.random_steps = random_steps or [True] * len(costs)

    def user_code(self):
        return UserCode({}, None)

    def start(self, count, noise):
        return 0.1 * noise(torch.zeros(count, *self.shape))

    def advance(self, state, step, noise):
        self.spent += len(state) * self.costs[step]
        return state + noise(state) * (step + 1) * self.random_steps[step]

    def fork(self, state, index):
        return state[index]

    def finish(self, state):
        return state
