"""Where a loop adds noise and how much, from dry runs alone.

Take two made-up paths with the same start and the same outputs of the network, but other later draws. With the outputs
held, a sampler's update is about linear. So the difference Δ between the inputs that they give the network obeys

    Δₖ = aₖ·Δₖ₋₁ + cₖ·δₖ,

where δₖ is the difference of their draws. The part of Δₖ at right angles to Δₖ₋₁ has the size cₖ of that step's noise.
It is zero for a draw that is multiplied by zero.

A variance-preserving sampler has cₖ² ≈ βₖ. So the ratio σ of noise to signal in the state that draw k has made obeys

    log(1 + σ²) ≈ Σ cⱼ²  over j ≥ k.

Where σ is below 1, and splits are worth having, the same holds for a variance-exploding one.
"""

import math
from typing import NamedTuple

import numpy as np
import torch

from .checks import Examiner
from .dry_runs import Path
from .rows import SKETCH_SIZE
from .tuning import TUNING

# Beyond this sum the state is all noise.
_LARGEST_SUM = 20.0


class Schedule(NamedTuple):
    """`sizes` has cₖ for each step. The first step's draws are the start, and count as zero."""

    sizes: np.ndarray

    @property
    def restarts(self) -> list[int]:
        """The steps at which noise that had died down begins anew, as in each stage of a rollout."""
        (steps,) = np.nonzero(self.sizes)
        sizes = self.sizes[steps]
        rises = (n for n in range(1, len(steps)) if sizes[n] > TUNING.noise_ratio * sizes[max(n - 2, 0) : n].max())
        return [int(steps[n]) for n in rises]

    @property
    def dies_down(self) -> bool:
        """Whether the noise shrinks as a denoiser's does."""
        sizes = self.sizes[self.sizes > 0]
        return len(sizes) > 1 and sizes.max() > TUNING.noise_ratio * sizes.min()

    @property
    def noise_levels(self) -> list[float] | None:
        """σ as each step begins, in a single denoising. It would say nothing of a rollout's earlier stages."""
        if not self.dies_down or self.restarts:
            return None
        sizes = self.sizes[self.sizes > 0]
        sums = np.append(_LARGEST_SUM, np.cumsum(sizes[::-1] ** 2)[::-1].clip(max=_LARGEST_SUM))
        draws_before: np.ndarray = np.cumsum(self.sizes > 0) - (self.sizes > 0)
        return np.sqrt(np.expm1(sums[draws_before])).tolist()


def measure_schedule(examiner: Examiner) -> Schedule:
    """For a loop that has been examined. A small state takes several pairs of paths, to have right angles at all."""
    trace, found = examiner.trace, examiner.found
    sizes = np.zeros(len(trace.steps))
    if not found.is_repeatable or not any(step.draws for step in trace.steps[1:-1]):
        return Schedule(sizes)
    paths = [Path(0, 4 + 2 * number, 0) for number in range(-(-SKETCH_SIZE // math.prod(trace.state_shape)))]
    runs = [examiner.run(paths[first : first + found.batch_size]) for first in range(0, len(paths), found.batch_size)]
    others = torch.cat([torch.cat(sketches[:-1], 1) for sketches in runs]).cpu().double().numpy()
    first = torch.cat(found.reference[:-1], 1).cpu().double().numpy()
    # (inputs, paths · SKETCH_SIZE), for the inputs of all the steps in turn. Two draws differ by √2.
    changes = (others - first).transpose(1, 0, 2).reshape(first.shape[1], -1) / math.sqrt(2 * len(paths))
    ends = np.cumsum([len(use.inputs) for use in trace.uses])[:-1]
    floors = np.split(TUNING.least_noise * np.linalg.norm(first[0], axis=1), ends)
    earlier: dict[int, np.ndarray] = {}
    for step, (use, change, floor) in enumerate(zip(trace.uses, np.split(changes, ends), floors, strict=True)):
        before = earlier.get(id(use.template), np.zeros_like(change))
        earlier[id(use.template)] = change
        factors = (change * before).sum(1) / np.square(before).sum(1).clip(min=1e-300)
        fresh = np.linalg.norm(change - factors[:, None] * before, axis=1)
        if trace.steps[step].draws:
            each = np.where(fresh > floor, fresh, 0) / np.sqrt([max(shape.numel(), 1) for shape in use.inputs])
            sizes[step] = each.max(initial=0)
    return Schedule(np.nan_to_num(sizes))
