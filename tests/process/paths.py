"""Running an SDE by hand, on draws that another solver can be given too."""

import torch

from ..chains import seed


class Draws:
    def __init__(self):
        self.generator, self.made = seed(0), []

    def __call__(self, like, shape=None):
        shape = like.shape[1:] if shape is None else shape
        self.made.append(torch.randn(len(like), *shape, generator=self.generator, dtype=like.dtype))
        return self.made[-1].clone()


@torch.no_grad()
def ends(process, count, draws=None):
    draws = draws or Draws()
    state = process.start(count, draws)
    for step in range(len(process.costs)):
        state = process.advance(state, step, draws)
    return process.finish(state)
