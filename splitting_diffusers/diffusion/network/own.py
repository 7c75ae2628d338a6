"""Calling a network that the user wrote: nothing is assumed of it, and what it returns is checked."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ...basics.checks import describe, warn
from ...basics.fingerprints import nearly_equal

_RANDOM_IN_TRAINING = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d)
_MIXING_IN_TRAINING = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d)


class OwnNetwork:
    """Takes and gives rows of `shape`, or of one number each if that is empty.

    Args:
        may_add_variance, must_add_variance: Whether the output has a second set of channels.
        calls: How many timesteps a path has.
    """

    def __init__(
        self,
        network: Callable[..., Any],
        shape: tuple[int, ...],
        may_add_variance: bool,
        must_add_variance: bool,
        calls: int,
    ) -> None:
        if not callable(network):
            raise TypeError(f"`network` must be callable as network(x, t, **conditions), got {describe(network)}.")
        _warn_if_training(getattr(network, "__self__", network))
        self._network, self._shape = network, shape
        doubled = (2 * shape[0], *shape[1:]) if shape else (2,)
        self._allowed = [doubled] * may_add_variance + [shape] * (not must_add_variance)
        self._calls = calls
        self._timesteps: list[Tensor] = []
        self._witness: dict[str, Tensor] = {}

    def restart(self) -> None:
        """New paths begin."""
        self._timesteps, self._witness = [], {}

    def __call__(self, sample: Tensor, timestep: Tensor, /, **rows: Tensor) -> Tensor:
        call, keeps = len(self._timesteps), False
        # The batches of one call share their timestep.
        if not self._timesteps or timestep is not self._timesteps[-1]:
            self._timesteps.append(timestep)
            keeps = call in (0, self._calls // 2, self._calls - 1)
        # Copied first, because the network may change what it is given.
        kept = {f"rows/{name}": row[-1:].clone() for name, row in rows.items()} if keeps else {}
        output = self._evaluate(sample, timestep, rows)
        if keeps:
            kept |= {"x": sample[-1:].clone(), "t": timestep.clone(), "output": output[-1:].clone()}
            self._witness |= {f"call {call}/{name}": tensor for name, tensor in kept.items()}
        return output

    def witness(self) -> dict[str, Tensor]:
        """The inputs and the output for one row of the latest paths' first, middle and last call."""
        return {name: tensor.cpu() for name, tensor in self._witness.items()}

    def reproduces(self, witness: Mapping[str, Tensor], tolerance: float, device: torch.device) -> bool:
        for call in {name.partition("/")[0] for name in witness if name.startswith("call ")}:
            own = {name.partition("/")[2]: t.to(device) for name, t in witness.items() if name.startswith(f"{call}/")}
            rows = {name.removeprefix("rows/"): row.clone() for name, row in own.items() if name.startswith("rows/")}
            if not nearly_equal(own["output"], self._evaluate(own["x"], own["t"], rows), tolerance):
                return False
        return True

    def _evaluate(self, sample: Tensor, timestep: Tensor, rows: Mapping[str, Tensor]) -> Tensor:
        returned = self._network(sample.reshape(len(sample), *self._shape).clone(), timestep.clone(), **rows)
        output = returned if isinstance(returned, Tensor) else getattr(returned, "sample", returned)
        if not isinstance(output, Tensor) or output.shape not in [(len(sample), *shape) for shape in self._allowed]:
            raise ValueError(
                f"`network` must return a tensor of shape {(len(sample), *self._allowed[-1])} for x of shape "
                f"{(len(sample), *self._shape)}, or an object that has one as `.sample`; got {describe(output)}."
            )
        # A copy, because the network may return one buffer every time.
        return output.detach().reshape(len(sample), -1, *self._shape[1:]).to(sample.dtype, copy=True)


def _warn_if_training(network: object) -> None:
    for layer in network.modules() if isinstance(network, nn.Module) else ():
        is_random = isinstance(layer, _RANDOM_IN_TRAINING) and layer.p > 0
        if layer.training and (is_random or isinstance(layer, _MIXING_IN_TRAINING)):
            warn(f"The network's {type(layer).__name__} is in training mode. Call `.eval()` on the network first.")
            return
