"""Stochastic differential equations as a `Process`."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..basics.checks import real_number, whole_number
from ..basics.devices import to_device
from .coefficients import Coefficients, Dynamics
from .precision import FiniteWatch, RoundingWatch, time_grid, warn_if_times_blur
from .protocol import Noise, UserCode
from .sde_fingerprint import fingerprint
from .starts import Start
from .torchsde_objects import TorchsdeObject, common_owner, is_torchsde_object

Values = Tensor | ArrayLike


class _State(NamedTuple):
    x: Tensor
    start_watch: FiniteWatch
    watch: FiniteWatch
    rounding: RoundingWatch


class SDE:
    """dX = f(t, X) dt + g(t, X) dW, with the drift f and the diffusion g. One step of one particle costs 1.

    A step is Euler-Maruyama's, x + Δ(t, x) with Δ(t, x) = f(t, x)·h + g(t, x)·√|h|·z and z standard normal. For a
    torchsde object of the Stratonovich type it is the midpoint rule, x + Δ(t + h/2, x + Δ(t, x)/2) with the same z.

    Args:
        drift: A constant, or a function of a scalar tensor t and states x (n, *shape). Its value is like x, or is
            shared by all particles: a number or one state's shape. Or an object written for torchsde; `diffusion`
            is then left out.
        diffusion: The same, for diagonal noise. Or matrices for m Brownian motions, (n, *shape, m) or (*shape, m).
        initial: The start state, or a function from standard normal draws (n, *shape) to start states. For a
            torchsde object it may be y0, (batch, d): each path then starts from a row taken at random.
        shape: The shape of one state. Default: that of `initial`.
        t1, num_steps, t0: A uniform time grid. With t1 below t0, time runs downward and h is negative.
        times: An increasing or decreasing time grid, instead of the uniform one.
        dtype, device: Default: those of the tensor `initial`, else of the coefficients' parameters, else torch's
            default dtype on the CPU.
        names: As in torchsde: other names for an object's methods, such as {"drift": "prior"}.
    """

    declared_members: Sequence[str] = ("times", "is_continuous", "user_code")
    is_continuous = True

    def __init__(
        self,
        drift: Any,
        diffusion: Callable[[Tensor, Tensor], Values] | Values | None = None,
        initial: Callable[[Tensor], Values] | Values | None = None,
        shape: Sequence[int] | int | None = None,
        t1: float | None = None,
        num_steps: int | None = None,
        *,
        t0: float | None = None,
        times: Values | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        names: Mapping[str, str] | None = None,
    ) -> None:
        if (owner := common_owner(drift, diffusion)) is not None:
            drift, diffusion = owner, None
        is_object = diffusion is None
        if is_object and not is_torchsde_object(drift):
            raise TypeError("`diffusion` is required, unless `drift` is an object written for torchsde.")
        if names is not None and not is_object:
            raise TypeError("`names` applies to an object written for torchsde, given without `diffusion`.")
        self._start = Start(initial, shape, dtype, device, is_object, _first_parameter(drift, diffusion))
        self.shape, self.dtype, self.device = self._start.shape, self._start.dtype, self._start.device
        self._set_times(time_grid(t0, t1, num_steps, times))
        given = {"drift": drift, "diffusion": diffusion, "initial": initial}
        self._code = {name: each for name, each in given.items() if callable(each) or is_torchsde_object(each)}
        self._dynamics: Dynamics
        if is_object:
            with torch.no_grad():
                self._dynamics = TorchsdeObject(drift, names, self._times[0], self._start.examples())
            self._midpoint = self._dynamics.is_stratonovich
            drift, diffusion = getattr(drift, "f", None), getattr(drift, "g", None)
        else:
            self._dynamics, self._midpoint = Coefficients(drift, diffusion, self._start.rows), False
        self._functions = {"drift": drift, "diffusion": diffusion}

    @staticmethod
    def steps_for_budget(budget: int, *, weak_order: float = 1.0, scale: float = 2.8) -> int:
        """scale · B^(1/(1+2p)) steps, which keeps a bias of weak order p in proportion to the sampling error.

        The default scale gives the paper's 130 steps at B = 100,000.
        """
        weak_order, scale = real_number("weak_order", weak_order), real_number("scale", scale)
        if weak_order <= 0 or scale <= 0:
            raise ValueError(f"`weak_order` and `scale` must be positive, got {weak_order} and {scale}.")
        return max(1, round(scale * whole_number("budget", budget) ** (1 / (1 + 2 * weak_order))))

    def with_num_steps(self, num_steps: int) -> "SDE":
        """The same equation on a grid of `num_steps` steps, which is dense where this one is."""
        places = np.linspace(0, len(self.costs), whole_number("num_steps", num_steps, most=10**7) + 1)
        other = copy.copy(self)
        times = time_grid(None, None, None, np.interp(places, range(len(self._times)), self._times))
        other._set_times(times)  # noqa: SLF001
        return other

    def start(self, count: int, noise: Noise) -> _State:
        x = self._start.states(count, lambda *shape: noise(self._zeros(count), *shape))
        start_watch = FiniteWatch("`initial` gave NaN or infinity.")
        start_watch.see(x, 0)
        watch = FiniteWatch(
            f"A path blew up to NaN or infinity in step {{step}} of {len(self.costs)}. "
            "Try more steps (`num_steps`), or check where the drift and the diffusion are defined."
        )
        return _State(x, start_watch, watch, RoundingWatch(len(self.costs), self.dtype))

    def advance(self, state: _State, step: int, noise: Noise) -> _State:
        x, start_watch, watch, rounding = state
        time = self._times[step]
        h = self._times[step + 1] - time
        draw: Callable[..., Tensor] = partial(noise, x)
        if self._midpoint:
            draw = cache(draw)
            middle = x + self._dynamics.increment(time, x, h / 2, math.sqrt(abs(h)) / 2, draw)
            change = self._dynamics.increment(time + h / 2, middle, h, math.sqrt(abs(h)), draw)
        else:
            change = self._dynamics.increment(time, x, h, math.sqrt(abs(h)), draw)
        if step in rounding.steps:
            rounding.see(x, change)
        # Added to x in one piece, a small drift survives rounding on average wherever the noise does.
        x = change.add_(x).contiguous()
        watch.see(x, step)
        return _State(x, start_watch, watch, rounding)

    def fork(self, state: _State, index: Tensor) -> _State:
        return state._replace(x=state.x.index_select(0, to_device(index, state.x.device)))

    def preview(self, state: _State) -> Tensor:
        return state.x

    def finish(self, state: _State) -> Tensor:
        for watch in (state.start_watch, self._dynamics, state.watch, state.rounding):
            watch.check()
        return state.x

    def fingerprint(self) -> dict[str, Any]:
        keys = fingerprint(self._start, self._dynamics, self._functions, self.times)
        return keys | {"solver": "midpoint" if self._midpoint else "euler"}

    def user_code(self) -> UserCode | None:
        has_our_steps = type(self).advance is SDE.advance and type(self).start is SDE.start
        return UserCode(self._code, self._evaluate) if has_our_steps else None

    def _evaluate(self, conditions: Tensor, noise: Noise, share: float) -> Tensor:
        """f + g·z at states near the start, with their signs."""
        draw = partial(noise, self._zeros(len(conditions)))
        x = self._start.states(len(conditions), draw)
        spread = 0.1 * draw()
        x = torch.where(x == 0, spread.abs(), x * spread.exp())
        return self._dynamics.increment(self._times[round(share * (len(self.costs) - 1))], x, 1.0, 1.0, draw)

    def _zeros(self, count: int) -> Tensor:
        return self._start.rows.new_zeros(count, *self.shape)

    def _set_times(self, times: Tensor) -> None:
        warn_if_times_blur(times, self.dtype)
        self.times, self._times, self.costs = times, times.tolist(), [1] * (len(times) - 1)


def _first_parameter(*coefficients: Any) -> Tensor | None:
    owners = [getattr(coefficient, "__self__", coefficient) for coefficient in coefficients]
    modules = [owner for owner in owners if isinstance(owner, torch.nn.Module)]
    tensors = (tensor for module in modules for tensor in (*module.parameters(), *module.buffers()))
    return next((tensor for tensor in tensors if tensor.is_floating_point()), None)
