"""Running a stock call while someone else decides what its networks, its scheduler and its draws give."""

import secrets
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..schedulers.supplied_noise import supplying_noise
from .call import StockCall
from .coroutine import Coroutine
from .memo import Memo
from .nested import map_tensors
from .private_copy import Arguments, private_copy
from .randomness import SuppliedDraws, random_state
from .refusal import Interrupted


class SteeredCall(ABC):
    """A call of a private copy of the pipeline. Subclasses answer for the three things that are steered.

    Attributes:
        segment: How many times the call has entered `scheduler.step`. Subclasses count it.
    """

    def __init__(self, call: StockCall, arguments: dict[str, Any], memo: Memo) -> None:
        self.call, self.segment, self._memo = call, 0, memo
        self._pipe = private_copy(call.pipe, self.network, self.step)
        # A pipeline that derives numbers from this seed gives another result each time, which the checks notice.
        self._generator = torch.Generator(call.device if call.device.type == "cuda" else "cpu")
        self._generator.manual_seed(secrets.randbits(31))
        self._arguments = {name: self._own(name, value) for name, value in arguments.items()}
        if "generator" in call.parameters:
            self._arguments["generator"] = self._generator
        self.coroutine = Coroutine(self._run, call.device)

    @abstractmethod
    def network(self, name: str, function: Callable[..., Any], arguments: Arguments) -> Any: ...

    @abstractmethod
    def step(self, scheduler: Any, function: Callable[..., Any], arguments: Arguments) -> Any: ...

    @abstractmethod
    def draw(self, shape: Sequence[int]) -> Tensor: ...

    @property
    def skips_callbacks(self) -> bool:
        return False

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
        return self.coroutine.delegate(lambda: function(*arguments[0], **arguments[1]))

    def run_helper(self, name: str, function: Callable[..., Any], arguments: Arguments) -> Any:
        """Run a network other than a denoiser. Before the first step, that is an encoder."""
        if self.segment:
            return self.run_network(function, arguments)
        return self.coroutine.delegate(lambda: self._memo.call(name, function, arguments))

    def run_step(self, scheduler: Any, function: Callable[..., Any], arguments: Arguments, sample: Tensor) -> Any:
        args, kwargs = arguments
        if not hasattr(scheduler, "noise_sampler"):
            return function(*args, **kwargs)
        with supplying_noise(scheduler, sample, self.draw):
            return function(*args, **kwargs)

    def _run(self) -> Any:
        with SuppliedDraws(self.draw, self._generator):
            output = self.call.function(self._pipe, **self._arguments)
        self._check_not_interrupted()
        return output

    def _own(self, name: str, value: Any) -> Any:
        """An argument that this call can change without harm."""
        if "callback" not in name or not callable(value) or hasattr(value, "tensor_inputs"):
            return map_tensors(Tensor.clone, value)

        def callback(*args: Any) -> Any:
            changed = None if self.skips_callbacks else value(*args)
            self._check_not_interrupted()
            return args[-1] if changed is None and isinstance(args[-1], dict) else changed

        return callback

    def _check_not_interrupted(self) -> None:
        if any(getattr(pipe, "_interrupt", False) for pipe in (self._pipe, self.call.owner)):
            raise Interrupted
