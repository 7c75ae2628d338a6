"""Telling whether two SDEs compute the same thing, from their values at fixed states and at every time.

The states lie on the first steps of a few paths, and around those at four scales. Whole paths would not do: chaos
turns another machine's rounding into other states.
"""

import math
import warnings
from collections.abc import Iterable, Mapping
from contextlib import suppress
from itertools import cycle, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..basics.fingerprints import sketch, tensor_digest, trial_points
from .coefficients import Draw, Dynamics, Shape
from .starts import Start

_ROWS, _START_ROWS, _EARLY_STEPS = 2, 64, 8
_PERIODS, _LEAST_VISITS, _MOST_TIMES = 8, 32, 2048
_SCALES = (0.01, 1.0, 30.0, 1000.0)
# Fingerprints are compared to about 1e-3. Magnified by this much, a change of 1e-5 or 1e-7 shows and rounding does not.
_MAGNIFICATION = {torch.float32: 1e2, torch.float64: 1e4}


def fingerprint(start: Start, dynamics: Dynamics, functions: Mapping[str, Any], times: Tensor) -> dict[str, Any]:
    """`functions` are the drift and the diffusion as the user gave them, under those names."""
    with torch.no_grad(), warnings.catch_warnings(action="ignore"):
        normal, grid = _Normal(start), times.tolist()
        states = start.states(_START_ROWS, normal.draw(_START_ROWS))
        spread = _summary([torch.stack([states, states - states[:1]])], start.dtype)
        return {
            "times": tensor_digest(times),
            **_at_trial_points(start, functions, grid[len(grid) // 2]),
            "start": tensor_digest(start.rows) if isinstance(start.given, Tensor) else spread,
            "coefficients": _through_time(dynamics, grid, _early_states(dynamics, grid, states, normal), normal),
        }


class _Normal:
    """The same standard normal numbers on every machine and device."""

    def __init__(self, start: Start) -> None:
        self._start, self._rng = start, np.random.default_rng(0)

    def __call__(self, shape: Shape) -> Tensor:
        return torch.from_numpy(self._rng.standard_normal(shape)).to(self._start.dtype).to(self._start.device)

    def draw(self, count: int) -> Draw:
        return lambda shape=self._start.shape: self((count, *shape))


def _at_trial_points(start: Start, functions: Mapping[str, Any], time: float) -> dict[str, Any]:
    """The keys that every run folder holds. The points may lie outside a function's domain; its key is then absent."""
    x = trial_points(start.shape).to(start.dtype).to(start.device)
    t, keys = torch.scalar_tensor(time, dtype=start.dtype, device=start.device), {}
    with suppress(Exception):
        keys["initial"] = sketch(start.given if isinstance(start.given, Tensor) else start.given(x))
    for name, function in functions.items():
        with suppress(Exception):
            keys[name] = sketch(torch.as_tensor(function(t, x)))
    return keys


def _early_states(dynamics: Dynamics, grid: list[float], starts: Tensor, normal: _Normal) -> list[Tensor]:
    states = [starts[:_ROWS]]
    # A mistake in the coefficients is the run's to report.
    with suppress(Exception):
        for time, end in pairwise(grid[: _EARLY_STEPS + 1]):
            x = states[-1]
            states.append(x + dynamics.increment(time, x, end - time, math.sqrt(abs(end - time)), normal.draw(_ROWS)))
    return states


def _through_time(dynamics: Dynamics, grid: list[float], states: list[Tensor], normal: _Normal) -> dict[str, Any]:
    """A summary for each period of the run, so that a change at a single time is not lost among the rest."""
    steps = np.unique(np.linspace(0, len(grid) - 2, _MOST_TIMES).round().astype(int))
    periods = np.array_split(steps, min(_PERIODS, len(steps)))
    turns = cycle(states)
    summaries = {}
    for period in periods:
        # A short period repeats its times, to see as many states.
        visits = np.resize(period, max(len(period), _LEAST_VISITS // len(periods))).tolist()
        values = (_values(dynamics, grid[step], next(turns), normal) for step in visits)
        summaries[f"from step {period[0]}"] = _summary(values, states[0].dtype)
    return summaries


def _values(dynamics: Dynamics, time: float, x: Tensor, normal: _Normal) -> Tensor:
    """The drift and the noise term at x and around it at each scale: (2·scales + 2, rows, *shape)."""
    clouds = [x, *(x + scale * normal(x.shape) for scale in _SCALES)]

    def terms(y: Tensor) -> Tensor:
        parts = [dynamics.increment(time, y, *weights, normal.draw(len(y))) for weights in ((1.0, 0.0), (0.0, 1.0))]
        return torch.stack(parts).unflatten(1, (-1, len(x))).transpose(0, 1).flatten(0, 1)

    with suppress(Exception):
        return terms(torch.cat(clouds))
    # Some states lie outside the coefficients' domain.
    values = x.new_zeros(len(clouds), 2, *x.shape)
    for number, cloud in enumerate(clouds):
        with suppress(Exception):
            values[number] = terms(cloud)
    return values.flatten(0, 1)


def _summary(batches: Iterable[Tensor], dtype: torch.dtype) -> list[float]:
    """For each set of values in batches (sets, rows, *shape), two statistics that no coordinate's unit can dominate.

    With v a coordinate's values and w fixed weights, they are log‖v‖ and w·v/‖v‖, mixed over the coordinates. Each
    statistic s is given as the cosine and sine of s times the magnification.
    """
    squares = products = torch.zeros((), dtype=torch.float64, device="cpu")
    rng = np.random.default_rng(1)
    for batch in batches:
        values = batch.cpu().double().reshape(*batch.shape[:2], -1).nan_to_num(0.0, 0.0, 0.0).clamp(-1e100, 1e100)
        squares = squares + values.square().sum(1)
        products = products + torch.from_numpy(rng.standard_normal(values.shape[1])) @ values
    norms = squares.sqrt().clamp(min=1e-100)
    mixture = torch.from_numpy(rng.uniform(1, 2, norms.shape[1])) / math.sqrt(norms.shape[1])
    angles = _MAGNIFICATION[dtype] * (torch.cat([norms.log(), products / norms]) @ mixture)
    return [round(value, 6) for value in torch.cat([angles.cos(), angles.sin()]).tolist()]
