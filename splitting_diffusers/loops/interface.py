"""`Loop`, and the process that it prepares for each call."""

import inspect
import warnings
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ..basics.checks import describe, optional_whole_number
from ..diffusion.denoising import checked_conditions
from ..diffusion.replay.module_state import ModuleState
from ..process.protocol import Needs, Noise
from ..process.purity import networks_of
from .call import RUNNING, Sampler, as_samples
from .preparation import prepare
from .process import LoopProcess
from .stepping import State


class Loop:
    """An unchanged sampling loop, as a process for `sample`, `estimate`, `fit` and `stream`.

    Its draws from torch's global generator are answered, so it is coupled and split as it stands. One row passed to
    the network costs 1 of the budget. The function is called many times, also with made-up outputs of the network, so
    it should do nothing but sample.

    Args:
        function: Called as `function(count, **rows)`, it returns `count` samples. `rows` has each sample's row of each
            of the `conditions`, and `steps` if that is given.
        network: The module that the function calls at each step, or several.
        conditions: Tensors with one row for each condition. They are not copied. A run then returns a list, with the
            samples of each.
        steps: The number of steps, if the function takes it. `estimate` may then ask for fewer.
        max_batch_size: The largest `count`.
    """

    declared_members: Sequence[str] = ("prepare",)

    def __init__(
        self,
        function: Callable[..., Any],
        network: nn.Module | Sequence[nn.Module],
        conditions: Mapping[str, Tensor] | None = None,
        steps: int | None = None,
        *,
        max_batch_size: int | None = None,
    ) -> None:
        self._function, self._networks = function, _modules(network)
        self._conditions = {} if conditions is None else checked_conditions(conditions)
        self._steps = optional_whole_number("steps", steps)
        self._max_batch_size = optional_whole_number("max_batch_size", max_batch_size)
        if steps is not None and "steps" in self._conditions:
            raise ValueError("With `steps`, none of the `conditions` may have that name.")
        _check_signature(function, [*self._conditions, *([] if steps is None else ["steps"])])

    @staticmethod
    def hint(guess: Tensor) -> None:
        """Inside the loop: the best guess so far of the finished samples. Outside a run it does nothing."""
        if (call := RUNNING.get()) is not None:
            call.hint = as_samples(guess, "`Loop.hint` needs")

    def prepare(self, needs: Needs) -> tuple[LoopProcess, int]:
        """The loop is examined anew for each call, because what its function refers to may have changed."""
        return prepare(self._sampler, self._steps, needs)

    @property
    def shape(self) -> Sequence[int]:
        """The shape of one sample."""
        return self._alone.shape

    @property
    def costs(self) -> Sequence[int]:
        """The rows that each step gives the network, for one sample."""
        return self._alone.costs

    def start(self, count: int, noise: Noise) -> State:
        return self._alone.start(count, noise)

    def advance(self, state: State, step: int, noise: Noise) -> State:
        return self._alone.advance(state, step, noise)

    def fork(self, state: State, index: Tensor) -> State:
        return self._alone.fork(state, index)

    def finish(self, state: State) -> Tensor:
        return self._alone.finish(state)

    @cached_property
    def _alone(self) -> LoopProcess:
        """For the members that are read outside a call. No budget pays for its few rows."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A call says how it runs the loop.
            return self.prepare(Needs(ranks=False))[0]

    def _sampler(self, steps: int | None) -> Sampler:
        function = self._function if steps is None else partial(self._function, steps=steps)
        weights = chain(*(chain(each.parameters(), each.buffers()) for each in self._networks))
        devices = (each.device for each in chain(weights, self._conditions.values()) if not each.is_meta)
        device = next(devices, torch.get_default_device())
        if device.type == "cpu" and torch.cuda.is_initialized():
            device = torch.device("cuda", torch.cuda.current_device())  # The weights may be offloaded.
        modules = dict.fromkeys([*self._networks, *networks_of(self._function)])
        state = ModuleState(each for each in modules if not any(map(_is_scripted, each.modules())))
        has_grad = torch.is_grad_enabled()
        return Sampler(function, self._networks, self._conditions, self._max_batch_size, device, has_grad, state)


def _is_scripted(layer: nn.Module) -> bool:
    """TorchScript keeps a layer's attributes where Python cannot watch them."""
    return isinstance(layer, torch.jit.ScriptModule)


def _modules(network: Any) -> list[nn.Module]:
    is_list = isinstance(network, list | tuple | nn.ModuleList)
    modules = list(network) if is_list else [network]
    if not modules or not all(isinstance(each, nn.Module) for each in modules):
        raise TypeError(
            f"`network` must be the nn.Module whose rows are counted, or a list of those, got {describe(network)}."
        )
    return list(dict.fromkeys(modules))


def _check_signature(function: Any, keywords: list[str]) -> None:
    call = ", ".join(["count", *(f"{name}=..." for name in keywords)])
    if not callable(function):
        raise TypeError(f"`function` must be callable as function({call}), got {describe(function)}.")
    try:
        signature = inspect.signature(function)
    except ValueError:  # Some built-in functions have none.
        return
    try:
        signature.bind(1, **dict.fromkeys(keywords))
    except TypeError as error:
        raise TypeError(f"`function` must be callable as function({call}): {error}.") from None
