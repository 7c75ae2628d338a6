"""Keys by which a coupling ranks the particles: the predicted clean sample, found without a pilot.

A denoiser gets x = α·x₀ + s·ε, and gives o = h·x̂₀ + e·ε̂. So s·o − e·x is a multiple of x̂₀, which is all that a ranking
needs. A dry run on small numbers, which no clipping reaches, gives the coefficients of each step of the loop:

    x′ = a·x + b·o + c·z.

Were the data a single point, ε̂ would be ε. So the noise that enters the next step has the size

    s′² = (a·s + b·e)² + c²,  and the signal has  α′ = a·α + b·h.

This holds for any share of fresh noise, with s = 1 at the start. It leaves h and e, for which there are few
*parameterisations* in use. Each ties α to s in its own way. Under the right one, the loop keeps that tie, and removes
its noise but never more than there is. The one that misses this least is taken. If all miss it by much, the key is x.

A wrong choice cannot change the law, as keys only decide who gets which draw.
"""

import math
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..diffusion.nested import Arguments
from .call import Use
from .checks import Examiner
from .dry_runs import DryRun, MadeUp, Path
from .previews import Blocks, as_columns, least_squares
from .rows import Strayed
from .schedule import Schedule
from .tuning import TUNING


class _Parameterisation(NamedTuple):
    """Functions of α and s: the `weights` h and e, and how far they `stray` from their tie. α begins as `signal`."""

    weights: Callable[[float, float], tuple[float, float]]
    stray: Callable[[float, float], float]
    signal: float = 0.0


_PARAMETERISATIONS = (
    # The clean sample.
    _Parameterisation(lambda signal, s: (1.0, 0.0), lambda signal, s: 0.0),
    # The noise. The signal then comes from the start alone, so it must not shrink.
    _Parameterisation(lambda signal, s: (0.0, 1.0), lambda signal, s: max(1 - signal, 0.0), signal=1.0),
    # The velocity of Salimans and Ho (2022). EDM's inner network gives its opposite, which only turns the sign of α.
    _Parameterisation(lambda signal, s: (-s, signal), lambda signal, s: abs(math.hypot(signal, s) - 1)),
    # The velocity of a straight flow, in either direction of time.
    _Parameterisation(lambda signal, s: (-1.0, 1.0), lambda signal, s: abs(signal + s - 1)),
    _Parameterisation(lambda signal, s: (1.0, -1.0), lambda signal, s: abs(signal + s - 1)),
)


class _Blocks(NamedTuple):
    """Those of one step, each (numbers, blocks)."""

    draws: np.ndarray
    inputs: np.ndarray
    outputs: np.ndarray


class _Update(NamedTuple):
    """The coefficients of one step. `b` has one for each block of the output, such as the halves of guidance."""

    a: float
    b: np.ndarray
    c: float


class _SmallRun(DryRun):
    """A dry run with small draws, and small outputs that stay the same, so that a multistep solver reads as one step.

    Attributes:
        seen: For each step, some coordinates of its `_Blocks`, by path.
    """

    def __init__(self, examiner: Examiner, blocks: Blocks, seeds: Sequence[int]) -> None:
        super().__init__(examiner.sampler, examiner.trace, [Path(seed, seed, seed) for seed in seeds], examiner.fixed)
        self._blocks, self._numbers = blocks, MadeUp([seed + 1 for seed in seeds], examiner.trace.device)
        self._drawn: list[Tensor] = []
        self._given: dict[int, list[Tensor]] = {}
        self.seen: list[tuple[Tensor, ...]] = []

    def normal(self, number: int) -> Tensor:
        self._drawn.append(TUNING.small * super().normal(number))
        return self._drawn[-1]

    def answer(self, use: Use, inputs: list[Tensor], function: Callable[..., Any], arguments: Arguments) -> Any:
        if id(use.template) not in self._given:
            self._given[id(use.template)] = [self._small(*each) for each in enumerate(use.outputs)]
        outputs = self._given[id(use.template)]
        self.seen.append(tuple(map(self._sampled, (self._drawn, inputs, outputs))))
        self._drawn = []
        return self.tied(use, self.joined(use, outputs), arguments)

    def _small(self, number: int, output: Tensor) -> Tensor:
        """With the signs of a real `output`, so that a variance or a probability stays one."""
        by_path = output.expand(self.paths, *output.shape)
        if not self._blocks.fits(by_path):
            return by_path
        return TUNING.small * self._numbers.window(output.shape, number).to(output).copysign(output)

    def _sampled(self, tensors: Sequence[Tensor]) -> Tensor:
        return self._blocks.of(tensors, self.paths)[..., :: -(-self._blocks.width // TUNING.update_values)].clone()


def find_keys(examiner: Examiner, blocks: Blocks, schedule: Schedule) -> list[list[float]]:
    """For each step, the key's coefficient on each block of the inputs and outputs. Empty if there is no telling."""
    # A loop may well fail on outputs that its network would never give.
    with suppress(Exception, Strayed), np.errstate(all="ignore"):
        steps = _run_small(examiner, blocks)
        stages = pairwise([0, *schedule.restarts, len(steps)])
        return [key.tolist() for first, end in stages for key in _keys_of_stage(steps[first:end])]
    return []


def weighted_sum(coefficients: Sequence[float], blocks: Sequence[Tensor]) -> Tensor:
    """Of the first `blocks`, in float32, with zeros for what is not finite."""
    total = torch.zeros_like(blocks[0], dtype=torch.float32)
    for coefficient, block in zip(coefficients, blocks, strict=False):
        if coefficient:
            total.add_(block.to(total), alpha=coefficient)
    return total.nan_to_num_(0.0, 0.0, 0.0)


def _run_small(examiner: Examiner, blocks: Blocks) -> list[_Blocks]:
    """The paths' differences from their mean, in which a constant of the loop cancels."""
    seeds = range(0, 2 + 2 * math.ceil(TUNING.update_values / blocks.width), 2)
    size, runs = examiner.found.batch_size, []
    for first in range(0, len(seeds), size):
        with closing(_SmallRun(examiner, blocks, seeds[first : first + size])) as run:
            examiner.seeded(run.resume)
        runs.append(run.seen)

    def centred(parts: Sequence[Tensor]) -> np.ndarray:
        values = np.concatenate([each.cpu().numpy() for each in parts], dtype=np.float64)
        return as_columns(values - values.mean(0))

    return [_Blocks(*map(centred, zip(*step, strict=True))) for step in zip(*runs, strict=True)]


def _keys_of_stage(steps: Sequence[_Blocks]) -> list[np.ndarray]:
    """Those of one denoising. Its state is the block of the input that takes most of the start."""
    starts = np.linalg.norm(least_squares(steps[0].draws, steps[0].inputs), axis=0)
    state = int(starts.argmax())
    updates = [_update(now, then, state) for now, then in pairwise(steps)]
    keys = [np.eye(step.inputs.shape[1] + step.outputs.shape[1])[state] for step in steps]
    miss, weights = min(_followed(each, float(starts[state]), updates) for each in _PARAMETERISATIONS)
    if not miss < TUNING.largest_miss:
        return keys
    for key, step, (s, e), update in zip(keys, steps, weights, [*updates, updates[-1]], strict=True):
        key *= -e
        key[step.inputs.shape[1] :] = s * _shares(update.b, step.outputs.shape[1])
    return keys


def _update(now: _Blocks, then: _Blocks, state: int) -> _Update:
    regressors = np.column_stack([now.inputs[:, state], now.outputs, then.draws])
    a, *others = least_squares(regressors, then.inputs[:, state]).tolist()
    count = now.outputs.shape[1]
    return _Update(a, np.array(others[:count]), math.hypot(*others[count:]))


def _followed(
    kind: _Parameterisation, start: float, updates: Sequence[_Update]
) -> tuple[float, list[tuple[float, float]]]:
    """By what share of the `start`'s noise the loop misses this `kind`, and the noise and e at each step."""
    signal, s, overshoot, stray = kind.signal, 1.0, 0.0, 0.0
    found = [(start, kind.weights(signal, s)[1])]
    for a, shares, c in updates:
        b, (h, e) = float(shares.sum()) / start, kind.weights(signal, s)
        left = a * s + b * e
        signal, s = a * signal + b * h, math.hypot(left, c / start)
        overshoot, stray = overshoot - min(left, 0.0), max(stray, kind.stray(signal, s))
        found.append((start * s, kind.weights(signal, s)[1]))
    return s + overshoot + stray, found


def _shares(b: np.ndarray, count: int) -> np.ndarray:
    """Those of `count` blocks in the output that the loop uses. They are even where a step does not tell."""
    return b / b.sum() if len(b) == count and abs(b.sum()) > TUNING.rounding else np.ones(count) / count
