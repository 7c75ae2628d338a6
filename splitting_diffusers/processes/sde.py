"""Itô SDEs, solved by Euler-Maruyama."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics.checks import describe, one_of, real_number, whole_number
from ..basics.fingerprints import sketch, tensor_digest, trial_points
from .finite import FiniteWatch
from .protocol import Noise


class _State(NamedTuple):
    x: Tensor
    watch: FiniteWatch


class SDE:
    """dX = drift(t, X) dt + diffusion(t, X) dW. One step of one particle costs 1.

    Args:
        drift: Maps a scalar tensor t and states (n, *shape) to (n, *shape). Or an object written for torchsde,
            with `f`, `g` and `noise_type`; `diffusion` is then left out.
        diffusion: Returns a number, a tensor like x (diagonal noise), or matrices (n, *shape, m) for m
            Brownian motions.
        initial: The start state, or a function from standard normal draws (n, *shape) to start states.
        shape: The shape of one state. Default: that of the tensor `initial`.
        t1, num_steps, t0: A uniform time grid.
        times: An increasing time grid, instead of the uniform one.
        dtype, device: Default: those of the tensor `initial`, else float32 on the CPU.
    """

    def __init__(
        self,
        drift: Any,
        diffusion: Callable[[Tensor, Tensor], Tensor | float] | None = None,
        initial: Tensor | Callable[[Tensor], Tensor] | None = None,
        shape: Sequence[int] | None = None,
        t1: float | None = None,
        num_steps: int | None = None,
        *,
        t0: float | None = None,
        times: Sequence[float] | Tensor | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        self._drift, self._diffusion = _coefficients(drift, diffusion)
        if initial is None:
            raise TypeError("`initial` is required: a tensor, or a function of standard normal draws.")
        self._initial = initial if callable(initial) else torch.as_tensor(initial)
        like = self._initial if isinstance(self._initial, Tensor) else torch.zeros(())
        if shape is None and callable(initial):
            raise TypeError("`shape` is required when `initial` is a function.")
        sizes = like.shape if shape is None else [shape] if isinstance(shape, int) else shape
        self.shape = tuple(whole_number("shape", size) for size in sizes)
        if like.shape not in ((), self.shape, (1, *self.shape)):
            raise ValueError(f"`initial` must be one state of shape {self.shape}, got {describe(like)}.")
        self.dtype = dtype or (torch.float64 if like.dtype == torch.float64 else torch.float32)
        if self.dtype not in (torch.float32, torch.float64):
            raise ValueError(f"`dtype` must be torch.float32 or torch.float64, got {self.dtype}.")
        self.device = torch.device(device or like.device)
        self.times = _time_grid(t0, t1, num_steps, times)
        self.costs = [1] * (len(self.times) - 1)
        self._t = self.times.to(self.dtype).to(self.device).unbind()
        self._dt = self.times.diff().tolist()

    @staticmethod
    def steps_for_budget(budget: int, *, weak_order: float = 1.0, scale: float = 2.8) -> int:
        """scale · B^(1/(1+2p)) steps, which keeps a bias of weak order p in proportion to the sampling error.

        The default scale gives the paper's 130 steps at B = 100,000.
        """
        if real_number("weak_order", weak_order) <= 0 or real_number("scale", scale) <= 0:
            raise ValueError(f"`weak_order` and `scale` must be positive, got {weak_order} and {scale}.")
        return max(1, round(scale * whole_number("budget", budget) ** (1 / (1 + 2 * weak_order))))

    def start(self, count: int, noise: Noise) -> _State:
        x = torch.zeros(count, *self.shape, dtype=self.dtype, device=self.device)
        if isinstance(self._initial, Tensor):
            x = x + self._initial.to(x)
        else:
            x = _like("initial", self._initial(noise(x)), x)
        FiniteWatch("`initial` gave NaN or infinity.").see(x, 0)
        return _State(
            x,
            FiniteWatch(
                f"A path blew up to NaN or infinity in step {{step}} of {len(self.costs)}. "
                "Try more steps (`num_steps`), or check where the drift and the diffusion are defined."
            ),
        )

    def advance(self, state: _State, step: int, noise: Noise) -> _State:
        x, t, dt = state.x, self._t[step], self._dt[step]
        drift = _like("drift", self._drift(t, x), x)
        sigma: Any = self._diffusion(t, x)
        sigma = sigma.item() if isinstance(sigma, np.number) else sigma
        if isinstance(sigma, int | float) or (isinstance(sigma, Tensor) and sigma.shape in ((), x.shape)):
            shock = noise(x) * sigma
        elif isinstance(sigma, Tensor) and sigma.shape[:-1] == x.shape:
            shock = torch.einsum("n...m,nm->n...", sigma.to(x.dtype), noise(x, sigma.shape[-1:]))
        else:
            raise ValueError(
                f"`diffusion` must return a number, a tensor of shape {tuple(x.shape)} like x, or matrices "
                f"of shape ({', '.join(map(str, x.shape))}, m); got {describe(sigma)}."
            )
        x = torch.add(x, drift, alpha=dt).add_(shock, alpha=math.sqrt(dt))
        state.watch.see(x, step)
        return _State(x, state.watch)

    def fork(self, state: _State, index: Tensor) -> _State:
        return _State(state.x[index], state.watch)

    def preview(self, state: _State) -> Tensor:
        return state.x

    def finish(self, state: _State) -> Tensor:
        state.watch.check()
        return state.x

    def fingerprint(self) -> dict[str, Any]:
        x = trial_points(self.shape).to(self.dtype).to(self.device)
        t = self._t[len(self._t) // 2]
        with torch.no_grad():
            return {
                "times": tensor_digest(self.times),
                "initial": sketch(self._initial if isinstance(self._initial, Tensor) else self._initial(x)),
                "drift": sketch(torch.as_tensor(self._drift(t, x))),
                "diffusion": sketch(torch.as_tensor(self._diffusion(t, x))),
            }


def _like(name: str, value: Any, x: Tensor) -> Tensor:
    if not isinstance(value, Tensor) or value.shape != x.shape:
        raise ValueError(f"`{name}` must return a tensor of shape {tuple(x.shape)}, got {describe(value)}.")
    return value.to(x.dtype)


def _coefficients(drift: Any, diffusion: Any) -> tuple[Callable[..., Any], Callable[..., Any]]:
    if diffusion is None and hasattr(drift, "f") and hasattr(drift, "g"):
        one_of("noise_type", getattr(drift, "noise_type", None), ("diagonal", "scalar", "additive", "general"))
        if getattr(drift, "sde_type", "ito") != "ito":
            raise ValueError(f"Only Itô SDEs are solved, but `sde_type` is {drift.sde_type!r}.")
        return drift.f, drift.g
    for name, function in (("drift", drift), ("diffusion", diffusion)):
        if not callable(function):
            raise TypeError(f"`{name}` must be a function of (t, x), got {function!r}.")
    return drift, diffusion


def _time_grid(t0: float | None, t1: float | None, num_steps: int | None, times: Any) -> Tensor:
    if times is None:
        if t1 is None or num_steps is None:
            raise TypeError("Give `t1` and `num_steps`, or `times`.")
        first, last = real_number("t0", t0 or 0.0), real_number("t1", t1)
        if last <= first:
            raise ValueError(f"`t1` must be later than `t0`, got {last} and {first}.")
        return torch.linspace(first, last, whole_number("num_steps", num_steps, most=10**7) + 1, dtype=torch.float64)
    if any(value is not None for value in (t0, t1, num_steps)):
        raise TypeError("`times` replaces `t0`, `t1` and `num_steps`; give one or the other.")
    grid = torch.as_tensor(times, dtype=torch.float64, device="cpu")
    if grid.ndim != 1 or len(grid) < 2 or not (grid.isfinite().all() and (grid.diff() > 0).all()):
        raise ValueError("`times` must be a strictly increasing sequence of at least two finite numbers.")
    return grid
