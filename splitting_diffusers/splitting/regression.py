"""The paper's variance table: cross-fitted regression of orthant events on the paths' states.

A *query* is an event Y = 1{X_j ≤ c_j for some coordinates j} of the finished sample X, and its *mass* is F = P(Y = 1).
With u_i = P(Y = 1 | the path up to the end of segment i) and Q_i = E[u_i²], segment i adds the variance Q_i − Q_{i−1}.
A network estimates u_i. The paths are dealt into *folds*, and no path is scored by a network that was trained on it.
"""

import math
from itertools import pairwise

import numpy as np
import torch
import torch.nn.functional as F
from scipy.optimize import isotonic_regression
from torch import Tensor
from torch.optim.adamw import adamw

from ..basics.devices import plain_cpu
from ..queries import Query, draw_queries

_WIDTHS = (128, 64, 1)
_TRAINING_STEPS = 120
_TRAINING_BATCH = 384
_LEARNING_RATE = 1e-2
FOLDS = 5
# The table gains nothing from more paths than this, and the time grows with them.
_MAX_PATHS = 8192
_TRAINING_ROWS = 2**16
_ROWS_AT_ONCE = 4096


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
        batches = torch.from_numpy(
            np.stack([rng.choice(pool, (_TRAINING_STEPS, _TRAINING_BATCH)) for pool in pools], axis=1)
        )
        parameters = [parameter.requires_grad_() for parameter in self._parameters]
        first, second = ([torch.zeros_like(parameter) for parameter in parameters] for _ in range(2))
        counts = [parameter.new_zeros(()) for parameter in parameters]
        for step, rows in enumerate(batches):
            loss = (self(inputs[rows]) - labels[rows]).square().mean(1).sum()
            gradients = list(torch.autograd.grad(loss, parameters))
            rate = _LEARNING_RATE * min(1.0, 2 * (1 - step / _TRAINING_STEPS))
            # The function, not the optimiser class: that imports torch's compiler, which takes longer than the fit.
            with torch.no_grad():
                adamw(
                    parameters, gradients, first, second, [], counts, fused=True, amsgrad=False,
                    beta1=0.9, beta2=0.99, lr=rate, weight_decay=0.01, eps=1e-8, maximize=False,
                )  # fmt: skip
        self._parameters = [parameter.detach() for parameter in parameters]


class _Margins:
    """The MLP's inputs. A margin is (forecast − threshold) / (the forecast's error), for one coordinate.

    In these units an event looks the same at every time, so a small network is sharp even in the last steps.
    """

    def __init__(self, previews: Tensor, finals: Tensor) -> None:
        paths, self.times, _ = previews.shape
        self.mean = finals.mean(0)
        self._forecast = finals.new_empty(len(self.mean), paths, self.times)
        self._inverse_error = finals.new_empty(len(self.mean), self.times)
        target, clock = finals - self.mean, []
        for time in range(self.times):
            centred = previews[:, time] - previews[:, time].mean(0)
            forecast = _slope(centred, target) * centred
            error = (target - forecast).square().mean(0).sqrt()
            self._forecast[..., time] = (self.mean + forecast).T
            self._inverse_error[:, time] = 1 / (error + 0.01 * error.mean() + 1e-5)
            clock.append([time / self.times, math.log(error.mean() + 1e-3)])
        self._clock = finals.new_tensor(clock)

    def __call__(self, query: Query, paths: Tensor, times: Tensor | None = None) -> Tensor:
        """Inputs for `paths` at all times, (paths, times, 6), or each path at its own time, (paths, 6)."""
        active, thresholds = query.coordinates, query.thresholds
        if times is None:
            margins = self._forecast[active[:, None], paths].sub_(thresholds[:, None, None])
            margins, clock = margins.mul_(self._inverse_error[active, None]), self._clock.expand(len(paths), -1, -1)
        else:
            margins = self._forecast[active[:, None], paths, times].sub_(thresholds[:, None])
            margins, clock = margins.mul_(self._inverse_error[active[:, None], times]), self._clock[times]
        # The largest margin decides an orthant event. The sum tells how many others come close.
        largest = margins.amax(0).clamp_(-6, 6).asinh_()
        crowd = margins.add_(2.5).clamp_(0, 6).sum(0).log1p_()
        width = torch.full_like(largest, len(active) / len(self.mean))
        logit = torch.full_like(largest, math.log(query.mass / (1 - query.mass)))
        return torch.cat([torch.stack([largest, crowd, width, logit], dim=-1), clock], dim=-1)


@torch.inference_mode(False)
@torch.no_grad()
@plain_cpu()
def regression_table(records: Tensor, num_queries: int, rng: np.random.Generator) -> np.ndarray:
    """The variance (queries, segments), from each path's standardised preview at the end of each segment.

    `records` is (paths, segments, coordinates), and its last segment ends with the finished sample.
    """
    records = records[:_MAX_PATHS].float()
    finals = records[:, -1]
    queries = draw_queries(finals, num_queries, rng)
    outcomes = torch.stack([(finals[:, q.coordinates] <= q.thresholds).all(1) for q in queries]).float()
    masses = outcomes.double().mean(1).numpy()
    if records.shape[1] == 1:
        return (masses * (1 - masses))[:, None]
    margins = _Margins(records[:, :-1], finals)
    network = _train(margins, queries, outcomes, rng)
    raw = [_second_moments(network, margins, *pair) for pair in zip(queries, outcomes, strict=True)]
    return np.stack([increments(*pair) for pair in zip(raw, masses, strict=True)])


def preview_spread(records: Tensor, scales: Tensor) -> np.ndarray:
    """The variance (segments,) of the coordinates times `scales`, summed.

    Each preview is taken to be a multiple of the one before plus news, and the later multiples carry that news to
    the end. Unlike differences of errors, this is accurate in relative terms where a segment adds little.
    With previews P_i = b_i·P_{i−1} + N_i, segment i has (b_{i+1}···b_L)²·‖N_i‖².
    """
    previews = [(preview - preview.mean(0)) * scales for preview in records.unbind(1)]
    spread, carried = [], 1.0
    for later, earlier in pairwise([*reversed(previews), torch.zeros_like(previews[0])]):
        slope = _slope(earlier, later)
        spread.append(carried**2 * float((later - slope * earlier).square().sum()))
        carried *= slope
    return np.array(spread[::-1])


def _slope(preview: Tensor, target: Tensor) -> float:
    """The least-squares slope between centred values.

    There is one for all coordinates: one each would leak the held-out paths' outcomes into their inputs.
    """
    return float((preview * target).sum() / preview.square().sum().clamp(min=1e-12))


def increments(second_moments: np.ndarray, mass: float) -> np.ndarray:
    """v_i = Q_{i+1} − Q_i, after forcing F² ≤ Q_1 ≤ … ≤ Q_L = F."""
    ordered = isotonic_regression(second_moments.clip(mass**2, mass)).x
    return np.diff([mass**2, *ordered, mass]).clip(min=0)


def _train(margins: _Margins, queries: list[Query], outcomes: Tensor, rng: np.random.Generator) -> FoldedMLP:
    size = (len(queries), -(-_TRAINING_ROWS // len(queries)))
    paths = torch.from_numpy(rng.integers(outcomes.shape[1], size=size))
    times = torch.from_numpy(rng.integers(margins.times, size=size))
    inputs = torch.cat([margins(*row) for row in zip(queries, paths, times, strict=True)])
    network = FoldedMLP(inputs, FOLDS, rng)
    network.train(inputs, outcomes.gather(1, paths).flatten(), paths.flatten().numpy() % FOLDS, rng)
    return network


def _second_moments(network: FoldedMLP, margins: _Margins, query: Query, outcomes: Tensor) -> np.ndarray:
    """The mean of 2pY − p² over held-out predictions p, at each time. It estimates Q = E[u²] from below."""
    total, count = torch.zeros(margins.times, dtype=torch.float64), len(outcomes)
    stride = FOLDS * max(1, _ROWS_AT_ONCE // (FOLDS * margins.times))
    for first in range(0, count, stride):
        # Row k of `slots` lists paths of fold k. Slots past the last path are padding.
        slots = torch.arange(first, min(first + stride, count + -count % FOLDS)).view(-1, FOLDS).T.flatten()
        paths = slots.clamp(max=count - 1)
        p = network(margins(query, paths).view(FOLDS, len(paths) // FOLDS * margins.times, -1)).view(len(paths), -1)
        total += (p * (2 * outcomes[paths, None] - p))[slots < count].sum(0)
    return total.numpy() / count
