"""Guessing where a particle will end, without knowing what its network predicts.

The inputs and outputs of a network are cut into *blocks*, each of the size of the sampler's state: the state itself,
the two halves of guidance, a condition that is joined to it. All coordinates of a block share one coefficient, so a
single pilot path of many dimensions can fit a regression on them.

That regression is a *surrogate* of the network. The expected clean sample is a martingale, so a step's output is about
linear in its input and in the blocks of the step before. With that in the place of the network, and with no more noise,
the loop itself finishes a path, and so also decodes it, converts its units or rolls it out.

It cannot change the law, as previews only decide where the effort goes.
"""

import math
from collections.abc import Callable, Iterable, Sequence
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

    def each_of(self, evaluation: Evaluation) -> list[Tensor]:
        """The same as views, each (paths, width), in their own dtypes and on their own devices."""
        tensors = self.fitting([*evaluation.inputs, *evaluation.outputs])
        return [block for each in tensors for block in each.reshape(len(each), -1, self.width).unbind(1)]


def combined(coefficients: Tensor, blocks: Tensor) -> Tensor:
    """From (outputs, blocks) and (paths, blocks, width) to (paths, outputs, width). No autocast narrows a sum."""
    return (coefficients[:, :, None] * blocks[:, None]).sum(2)


class Forecast(NamedTuple):
    """A step's outputs are these `means`, but for their blocks, which are `offsets` + `coefficients` · regressors."""

    means: list[Tensor]
    coefficients: Tensor
    offsets: Tensor


def fit_surrogate(blocks: Blocks, pilot: Iterable[Evaluation]) -> list[Forecast]:
    """A forecast for each of the `pilot`'s steps."""
    columns = slice(None, None, -(-blocks.width // TUNING.fitted_values))
    forecasts: list[Forecast] = []
    before: list[Tensor] = []
    for evaluation in pilot:
        paths = len(evaluation.outputs[0])
        inputs, outputs = blocks.of(evaluation.inputs, paths), blocks.of(evaluation.outputs, paths)
        regressors = torch.cat([inputs, *before], 1)
        before = [inputs, outputs]
        x, y = ((each - each.mean(0))[..., columns].cpu().double().numpy() for each in (regressors, outputs))
        fitted = least_squares(as_columns(x), as_columns(y)).T.astype(np.float32)
        coefficients = to_device(torch.from_numpy(fitted), blocks.device)
        means = [each.float().mean(0) if each.is_floating_point() else each[0] for each in evaluation.outputs]
        forecasts.append(Forecast(means, coefficients, (outputs - combined(coefficients, regressors)).mean(0)))
    return forecasts


def as_columns(blocks: np.ndarray) -> np.ndarray:
    """(paths · width, blocks)."""
    return blocks.transpose(0, 2, 1).reshape(blocks.shape[0] * blocks.shape[2], blocks.shape[1])


def least_squares(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Columns that agree to float32's precision, as an input and its copy for guidance do, share a coefficient."""
    return np.linalg.lstsq(x, y, rcond=1e-5)[0]


class PreviewCall(PausedCall):
    """Goes on from its log with the surrogate. `before` has the blocks of the log's last step."""

    def __init__(
        self, sampler: Sampler, trace: Trace, conditions: Tensor, surrogate: Sequence[Forecast], before: Tensor
    ) -> None:
        self._blocks, self._surrogate, self._before = Blocks(trace), surrogate, before
        super().__init__(sampler, trace, conditions, self._blocks.fitting, sketches=False)

    def compute(self, use: Use, inputs: list[Tensor], function: Callable[..., Any], arguments: Arguments) -> Any:
        blocks, forecast = self._blocks, self._surrogate[self.step]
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
