"""Objects written for torchsde, held to the contract of `torchsde.sdeint`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..basics.checks import one_of
from .coefficients import Draw, Shape, matrix_product
from .user_functions import Guarded, as_tensor_like

_METHODS = {
    "drift": "f",
    "diffusion": "g",
    "diffusion_prod": "g_prod",
    "drift_and_diffusion": "f_and_g",
    "drift_and_diffusion_prod": "f_and_g_prod",
}
_Step = Callable[[Tensor, Tensor], Tensor]


def is_torchsde_object(candidate: Any) -> bool:
    return any(hasattr(candidate, name) for name in ("noise_type", *_METHODS.values()))


def common_owner(drift: Any, diffusion: Any) -> Any:
    """The torchsde object whose methods `f` and `g` these are, or None. They then follow its contract too."""
    owner = getattr(drift, "__self__", None)
    if not (hasattr(owner, "noise_type") and callable(diffusion)):
        return None
    return owner if (drift, diffusion) == (getattr(owner, "f", None), getattr(owner, "g", None)) else None


class TorchsdeObject:
    """The object's methods are tried once here, at `time` on the states `y0`, as torchsde tries them.

    An object may be written for exactly as many rows as `y0` has. It then gets the particles in blocks of that size.
    """

    def __init__(self, sde: Any, names: Mapping[str, str] | None, time: float, y0: Tensor) -> None:
        kinds = ("diagonal", "scalar", "additive", "general")
        self._noise_type = one_of("noise_type", getattr(sde, "noise_type", None), kinds)
        self.is_stratonovich = one_of("sde_type", getattr(sde, "sde_type", "ito"), ("ito", "stratonovich")) != "ito"
        self._methods = _methods(sde, names or {})
        self._block: int | None = None
        self._maps_blocks = True
        any_count = next(count for count in (2, 3, 5, 7, 11, 13) if count not in y0.shape)
        try:
            self._noise_shape = self._check_contract(time, y0[[0] * any_count])
        except Exception:  # With torchsde's own batch size, the same mistake raises again.
            self._noise_shape = self._check_contract(time, y0)
            self._block = len(y0)
            self._check_rows_agree(time, y0[[0] * len(y0)])

    def increment(self, time: float, x: Tensor, dt: float, scale: float, draw: Draw) -> Tensor:
        step = partial(self._increment, time, dt, scale)
        z = draw() if self._noise_shape == x.shape[1:] else draw(self._noise_shape)
        return step(x, z) if self._block is None else self._in_blocks(step, x, z, self._block)

    def check(self) -> None:
        """Everything was checked by the constructor."""

    def _increment(self, time: float, dt: float, scale: float, x: Tensor, z: Tensor) -> Tensor:
        # The order of preference is torchsde's.
        methods = self._methods
        if "f_and_g_prod" in methods:
            f, shock = methods["f_and_g_prod"](time, x, z * scale)
            return _like("f_and_g_prod", f, x) * dt + _like("f_and_g_prod", shock, x)
        if "f" in methods and "g_prod" in methods:
            return _like("f", methods["f"](time, x), x) * dt + _like("g_prod", methods["g_prod"](time, x, z * scale), x)
        if "f_and_g" in methods:
            f, g = methods["f_and_g"](time, x)
            change = _like("f_and_g", f, x) * dt
        else:
            change, g = _like("f", methods["f"](time, x), x) * dt, methods["g"](time, x)
        g = self._diffusion(g, x)
        return torch.add(change, matrix_product(g, z, x) if g.ndim > x.ndim else g * z.reshape(x.shape), alpha=scale)

    def _diffusion(self, value: Any, x: Tensor) -> Tensor:
        g = as_tensor_like("g", value, x)
        is_diagonal, is_matrix = g.shape in ((), x.shape), g.shape[:-1] == x.shape
        allowed = {"diagonal": is_diagonal, "scalar": g.shape == (*x.shape, 1)}.get(self._noise_type, is_matrix)
        # With one coordinate, every noise type means the same by diagonal noise.
        if not (allowed or (is_diagonal and x[0].numel() == 1)):
            last = {"diagonal": "", "scalar": ", 1"}.get(self._noise_type, ", m")
            raise ValueError(
                f"With noise_type {self._noise_type!r}, the diffusion `g` must have shape "
                f"({', '.join(map(str, x.shape))}{last}), got shape {tuple(g.shape)}."
            )
        return g

    def _check_contract(self, time: float, y: Tensor) -> Shape:
        """Returns the shape of one particle's noise."""
        if "f_and_g" in self._methods or "g" in self._methods:
            both = self._methods.get("f_and_g")
            g = self._diffusion(both(time, y)[1] if both else self._methods["g"](time, y), y)
            shape = tuple(g.shape[-1:] if g.ndim > y.ndim else y.shape[1:])
        elif self._noise_type in ("diagonal", "scalar"):
            shape = tuple(y.shape[1:]) if self._noise_type == "diagonal" else (1,)
        else:
            raise ValueError("The number of Brownian motions cannot be told from a product. Define `g` as well.")
        self._increment(time, 1.0, 1.0, y, y.new_ones(len(y), *shape))
        return shape

    def _check_rows_agree(self, time: float, same_rows: Tensor) -> None:
        z = same_rows.new_ones(len(same_rows), *self._noise_shape)
        for dt, scale in ((1.0, 0.0), (0.0, 1.0)):
            change = self._increment(time, dt, scale, same_rows, z)
            if not torch.allclose(change, change[:1], rtol=1e-3, atol=1e-5 * float(change.abs().max())):
                raise ValueError(
                    "The object gives each row of `initial` coefficients of its own, so the rows are different SDEs. "
                    "Make one `SDE` for each, or add those parameters to the state."
                )

    def _in_blocks(self, step: _Step, x: Tensor, z: Tensor, size: int) -> Tensor:
        rows = torch.arange(-(-len(x) // size) * size, device=x.device).clamp(max=len(x) - 1).view(-1, size)
        if self._maps_blocks:
            try:
                return torch.vmap(step)(x[rows], z[rows]).flatten(0, 1)[: len(x)]
            except Exception:  # vmap refuses much that is right, and the loop raises whatever is not.
                self._maps_blocks = False
        return torch.cat([step(x[block], z[block]) for block in rows])[: len(x)]


def _like(name: str, value: Any, x: Tensor) -> Tensor:
    tensor = as_tensor_like(name, value, x)
    if tensor.shape != x.shape:
        raise ValueError(f"`{name}` must return shape {tuple(x.shape)} like y, got shape {tuple(tensor.shape)}.")
    return tensor


def _methods(sde: Any, names: Mapping[str, str]) -> dict[str, Guarded]:
    for role, name in names.items():
        one_of("names", role, (*_METHODS, "prior_drift"))
        if role in _METHODS and not hasattr(sde, name):
            raise ValueError(f"`names` gives {name!r} as the {role}, but {type(sde).__name__} has no such method.")
    found = {usual: getattr(sde, names.get(role, usual), None) for role, usual in _METHODS.items()}
    methods = {usual: Guarded(method) for usual, method in found.items() if method is not None}
    if not any(needed <= methods.keys() for needed in ({"f", "g"}, {"f", "g_prod"}, {"f_and_g"}, {"f_and_g_prod"})):
        raise ValueError(f"{type(sde).__name__} must define `f` with `g` or `g_prod`, or `f_and_g`, or `f_and_g_prod`.")
    return methods
