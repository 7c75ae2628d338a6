"""Guessing where a particle will end, without knowing what its network predicts.

The inputs and outputs of a network are cut into *blocks*, each of the size of the sampler's state: the state itself,
the two halves of guidance, a condition that is joined to it. All coordinates of a block share one coefficient, so a
single pilot path of many dimensions can fit a regression on them. There are two:

- *Keys*, by which a coupling ranks the particles. Whether a network gives the noise, the velocity or the clean sample,
  the expected clean sample is a·input + b·output. So the state at the end is regressed on each step's blocks.
- A *surrogate* of the network, for previews. The expected clean sample is a martingale, so a step's output is about
  linear in its input and in the blocks of the step before. With that in the place of the network, and with no more
  noise, the loop itself finishes a path, and so also decodes it, converts its units or rolls it out.

Neither can change the law: keys only decide who gets which draw, and previews only where the effort goes.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics.devices import to_device
from ..diffusion.nested import Arguments
from .call import Sampler, Trace, Use
from .replay import Evaluation, PausedCall
from .rows import as_rows
from .tuning import TUNING

# The share of the samples' variance that the last step must explain, if they are to count as a state.
_EXPLAINED = 0.5


class Blocks:
    """Cuts tensors by path into blocks, (paths, blocks, width) in float32."""

    def __init__(self, trace: Trace) -> None:
        self.width = math.prod(trace.state_shape)
        self._axes = 1 + min(len(trace.state_shape), 2)
        self.device = trace.device

    def fits(self, tensor: Tensor) -> bool:
        count, rest = divmod(math.prod(tensor.shape[1:]), self.width)
        return tensor.is_floating_point() and tensor.ndim >= self._axes and not rest and 0 < count <= TUNING.most_blocks

    def fitting(self, tensors: Sequence[Tensor]) -> list[Tensor]:
        return list(filter(self.fits, tensors))

    def of(self, tensors: Sequence[Tensor], paths: int) -> Tensor:
        rows = [as_rows(each).to(self.device) for each in self.fitting(tensors)]
        if not rows:
            return torch.zeros(paths, 0, self.width, dtype=torch.float32, device=self.device)
        return torch.cat(rows, 1).view(paths, -1, self.width)

    def of_step(self, evaluation: Evaluation) -> Tensor:
        """Those of the inputs, and then those of the outputs."""
        return self.of([*evaluation.inputs, *evaluation.outputs], len(evaluation.outputs[0]))


def combined(coefficients: Tensor, blocks: Tensor) -> Tensor:
    """From (outputs, blocks) and (paths, blocks, width) to (paths, outputs, width). No autocast narrows a sum."""
    return (coefficients[:, :, None] * blocks[:, None]).sum(2)


class Forecast(NamedTuple):
    """A step's outputs are these `means`, but for their blocks, which are `offsets` + `coefficients` · regressors."""

    means: list[Tensor]
    coefficients: Tensor
    offsets: Tensor


@dataclass
class Regressions:
    """What a pilot has shown, for each step.

    Attributes:
        keys: The coefficients (1, blocks) of the expected state at the end.
        forecasts: The surrogate.
    """

    blocks: Blocks
    keys: list[Tensor] = field(default_factory=list)
    forecasts: list[Forecast] = field(default_factory=list)

    def __post_init__(self) -> None:
        self._columns = slice(None, None, -(-self.blocks.width // TUNING.fitted_values))
        self._seen: list[np.ndarray] = []
        self._before: Tensor | None = None

    def see(self, evaluation: Evaluation, fits_surrogate: bool) -> None:
        """The pilot's next step."""
        now = self.blocks.of_step(evaluation)
        self._seen.append(self._sampled(now))
        if fits_surrogate:
            self.forecasts.append(self._forecast(evaluation, now))
            self._before = now

    def fit_keys(self, samples: Tensor, restarts: Sequence[int]) -> None:
        """Once the pilot has its `samples`. A stage of a rollout ends with the state that its last step was given."""
        seen, self._seen, self._before = self._seen, [], None
        for first, end in zip([0, *restarts], [*restarts, len(seen)], strict=True):
            target = _state_among(seen[first:end])
            if end == len(seen) and samples[0].numel() == self.blocks.width:
                finished = as_rows(samples)[:, self._columns].cpu().double().numpy()
                target = finished if _regress(seen[-1], finished)[1] > _EXPLAINED else target
            self.keys += [self._coefficients(_regress(each, target)[0][None]) for each in seen[first:end]]

    def _sampled(self, blocks: Tensor) -> np.ndarray:
        return blocks[..., self._columns].cpu().double().numpy()

    def _coefficients(self, fitted: np.ndarray) -> Tensor:
        return to_device(torch.from_numpy(fitted.astype(np.float32)), self.blocks.device)

    def _forecast(self, evaluation: Evaluation, now: Tensor) -> Forecast:
        outputs = self.blocks.of(evaluation.outputs, len(now))
        inputs = now[:, : now.shape[1] - outputs.shape[1]]
        regressors = inputs if self._before is None else torch.cat([inputs, self._before], 1)
        x, y = (_columns(self._sampled(each - each.mean(0))) for each in (regressors, outputs))
        coefficients = self._coefficients(_least_squares(x, y).T)
        means = [each.float().mean(0) if each.is_floating_point() else each[0] for each in evaluation.outputs]
        return Forecast(means, coefficients, (outputs - combined(coefficients, regressors)).mean(0))


def _columns(blocks: np.ndarray) -> np.ndarray:
    """(paths · width, blocks)."""
    return blocks.transpose(0, 2, 1).reshape(blocks.shape[0] * blocks.shape[2], blocks.shape[1])


def _least_squares(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Columns that agree to float32's precision, as an input and its copy for guidance do, share a coefficient."""
    return np.linalg.lstsq(x, y, rcond=1e-5)[0]


def _regress(blocks: np.ndarray, target: np.ndarray) -> tuple[np.ndarray, float]:
    """The coefficients of the `blocks` beside a constant, and the share of the target's variance that they explain."""
    x, y = (each - each.mean(0) for each in (_columns(blocks), target.reshape(-1, 1)))
    coefficients = _least_squares(x, y)
    return coefficients[:, 0], float(np.square(x @ coefficients).sum() / np.square(y).sum().clip(min=1e-300))


def _state_among(seen: Sequence[np.ndarray]) -> np.ndarray:
    """The last step's first block that is not the same at the first step, as a condition is."""
    first, last = seen[0], seen[-1]
    moved = (b for b in range(last.shape[1]) if b >= first.shape[1] or not np.array_equal(first[:, b], last[:, b]))
    return last[:, next(moved, 0)] if last.shape[1] else np.zeros((len(last), last.shape[2]))


class PreviewCall(PausedCall):
    """Goes on from its log with the surrogate. `before` has the blocks of the log's last step."""

    def __init__(
        self, sampler: Sampler, trace: Trace, conditions: Tensor, regressions: Regressions, before: Tensor
    ) -> None:
        super().__init__(sampler, trace, conditions, regressions.blocks.fitting, sketches=False)
        self._regressions, self._before = regressions, before

    def compute(self, use: Use, inputs: list[Tensor], function: Callable[..., Any], arguments: Arguments) -> Any:
        blocks, forecast = self._regressions.blocks, self._regressions.forecasts[self.step]
        given = blocks.of(inputs, self.paths)
        predicted = forecast.offsets + combined(forecast.coefficients, torch.cat([given, self._before], 1))
        self._before = torch.cat([given, predicted], 1)
        outputs, rows = [], predicted.flatten(1)
        for mean in forecast.means:
            output = mean.expand(self.paths, *mean.shape)
            if blocks.fits(output):
                output, rows = rows[:, : mean.numel()].reshape(output.shape), rows[:, mean.numel() :]
            outputs.append(output)
        return self.stand_in(use, outputs)
