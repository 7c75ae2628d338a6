"""The small MLPs that predict a query's outcome: one for each fold, trained as a single batch."""

from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor
from torch.optim.adamw import adamw

_WIDTHS = (128, 64, 1)
_STEPS = 120
_BATCH = 384
_LEARNING_RATE = 1e-2


class FoldedMLP:
    """Maps inputs (folds, rows, features) to probabilities (folds, rows)."""

    def __init__(self, inputs: Tensor, folds: int, rng: np.random.Generator) -> None:
        self._folds = folds
        self._mean, self._scale = inputs.mean(0), inputs.std(0).clamp(min=1e-3)
        self._parameters = [
            torch.from_numpy(rng.uniform(-1, 1, (folds, rows, fan_out)) / np.sqrt(fan_in)).float()
            for fan_in, fan_out in pairwise((inputs.shape[1], *_WIDTHS))
            for rows in (fan_in, 1)
        ]

    def __call__(self, inputs: Tensor) -> Tensor:
        hidden = (inputs - self._mean) / self._scale
        for layer, (weight, bias) in enumerate(zip(self._parameters[::2], self._parameters[1::2], strict=True)):
            hidden = torch.baddbmm(bias, F.silu(hidden) if layer else hidden, weight)
        return hidden[..., 0].sigmoid()

    @torch.enable_grad()
    def train(self, inputs: Tensor, labels: Tensor, row_folds: np.ndarray, rng: np.random.Generator) -> None:
        """Minimise the mean of (p − label)² by AdamW. Network k never sees a row of fold k."""
        pools = [np.flatnonzero(row_folds != fold) for fold in range(self._folds)]
        batches = torch.from_numpy(np.stack([rng.choice(pool, (_STEPS, _BATCH)) for pool in pools], axis=1))
        parameters = [parameter.requires_grad_() for parameter in self._parameters]
        first, second = ([torch.zeros_like(parameter) for parameter in parameters] for _ in range(2))
        counts = [parameter.new_zeros(()) for parameter in parameters]
        for step, rows in enumerate(batches):
            loss = (self(inputs[rows]) - labels[rows]).square().mean(1).sum()
            gradients = list(torch.autograd.grad(loss, parameters))
            rate = _LEARNING_RATE * min(1.0, 2 * (1 - step / _STEPS))
            # The function, not the optimiser class: that imports torch's compiler, which takes longer than the fit.
            with torch.no_grad():
                adamw(
                    parameters, gradients, first, second, [], counts, fused=True, amsgrad=False,
                    beta1=0.9, beta2=0.99, lr=rate, weight_decay=0.01, eps=1e-8, maximize=False,
                )  # fmt: skip
        self._parameters = [parameter.detach() for parameter in parameters]
