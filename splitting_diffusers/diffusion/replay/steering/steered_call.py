"""Running a stock call while someone else decides what its networks, its scheduler and its draws give."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...schedulers.supplied_noise import supplying_noise
from ..nested import Arguments, map_tensors
from ..refusal import Interrupted
from ..stock.call import StockCall
from ..stock.networks import make_room
from .coroutine import Coroutine
from .memo import Memo
from .private_copy import private_copy
from .randomness import SuppliedDraws, random_state


class SteeredCall(ABC):
    """A call of a private copy of the pipeline. Subclasses answer for what is steered.

    Attributes:
        segment: How many times the call has entered `scheduler.step`. Subclasses count it.
    """

    def __init__(self, call: StockCall, arguments: dict[str, Any], memo: Memo) -> None:
        self.call, self.segment, self._memo = call, 0, memo
        self._arguments = arguments
        # A pipeline that derives numbers from this seed gives another result each time, which the checks notice.
        self._generator = torch.Generator(call.device if call.device.type == "cuda" else "cpu")
        self._generator.manual_seed(secrets.randbits(31))
        self.coroutine = Coroutine(self._run, call.device)

    @abstractmethod
    def network(self, name: str, function: Callable[..., Any], arguments: Arguments) -> Any: ...

    @abstractmethod
    def step(self, scheduler: Any, function: Callable[..., Any], arguments: Arguments) -> Any: ...

    @abstractmethod
    def draw(self, shape: Sequence[int]) -> Tensor: ...

    @abstractmethod
    def call_back(self, pipe: Any, callback: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        """What the user's `callback` returns. `pipe` is the private copy."""

    def resume_watchfully(self) -> Any:
        """Go on to the next pause, and refuse a pipeline that uses random numbers which we did not supply."""
        before = random_state(self._generator, self.call.device)
        value = self.coroutine.resume()
        if random_state(self._generator, self.call.device) != before:
            raise self.call.refusal(
                "it draws random numbers by other means than `torch.randn` in the pipeline or its scheduler "
                "(a network with dropout must be in `eval` mode)"
            )
        return value

    def run_network(self, function: Callable[..., Any], arguments: Arguments) -> Any:
        return self.coroutine.delegate(partial(self._with_room, function, *arguments[0], **arguments[1]))

    def run_helper(self, name: str, function: Callable[..., Any], arguments: Arguments) -> Any:
        """Run a network other than a denoiser. Before the first step, that is an encoder."""
        if self.segment:
            return self.run_network(function, arguments)
        return self.coroutine.delegate(partial(self._memo.call, name, partial(self._with_room, function), arguments))

    def run_step(self, scheduler: Any, function: Callable[..., Any], arguments: Arguments, sample: Tensor) -> Any:
        args, kwargs = arguments
        if not hasattr(scheduler, "noise_sampler"):
            return function(*args, **kwargs)
        with supplying_noise(scheduler, sample, self.draw):
            return function(*args, **kwargs)

    def _with_room(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        make_room(self.call.pipe, function)
        return function(*args, **kwargs)

    def _run(self) -> Any:
        pipe = private_copy(self.call.pipe, self.call.device, self.network, self.step)
        arguments = {name: self._own(pipe, name, value) for name, value in self._arguments.items()}
        if "generator" in self.call.parameters:
            arguments["generator"] = self._generator
        with torch.set_grad_enabled(self.call.needs_grad), SuppliedDraws(self.draw, self._generator):
            output = self.call.function(pipe, **arguments)
        self._check_not_interrupted(pipe)
        return output

    def _own(self, pipe: Any, name: str, value: Any) -> Any:
        """An argument that this call can change without harm."""
        # Pipelines recognise the callback classes of diffusers, so those go in as they are and always run.
        if "callback" not in name or not callable(value) or hasattr(value, "tensor_inputs"):
            return map_tensors(Tensor.clone, value)

        def callback(*args: Any) -> Any:
            changed = self.call_back(pipe, value, args)
            self._check_not_interrupted(pipe)
            return args[-1] if changed is None and isinstance(args[-1], dict) else changed

        return callback

    def _check_not_interrupted(self, pipe: Any) -> None:
        if any(getattr(each, "_interrupt", False) for each in (pipe, self.call.owner)):
            raise Interrupted
