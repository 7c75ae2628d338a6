"""A function that can pause anywhere. It has a thread of its own, but never runs at the same time as its caller."""

import contextvars
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from queue import SimpleQueue
from typing import Any, NamedTuple, Self

import torch


class _Stop(BaseException):
    """Unwinds a body that is no longer wanted."""


class _Message(NamedTuple):
    """Either side hands over with a value or an error. The body may instead bring an errand for its caller."""

    value: Any = None
    error: BaseException | None = None
    errand: Callable[[], Any] | None = None


class Coroutine:
    """`resume` and `close` are for the caller, and `pause` and `delegate` for the body."""

    def __init__(self, body: Callable[[], Any], device: torch.device) -> None:
        self._device = device
        self._to_body: SimpleQueue[_Message] = SimpleQueue()
        self._to_caller: SimpleQueue[_Message] = SimpleQueue()
        self._closing = False
        self.finished = False
        arguments = (self._run, body, _TorchSettings.current(device))
        self._thread = threading.Thread(target=contextvars.copy_context().run, args=arguments, daemon=True)

    def resume(self) -> Any:
        """Run the body until it pauses or returns, and give that value. Any error also ends the thread."""
        try:
            if self._thread.ident is None:
                self._thread.start()
            else:
                self._to_body.put(_Message())
            while (message := self._to_caller.get()).errand is not None:
                try:
                    reply = _Message(message.errand())
                except Exception as error:
                    reply = _Message(error=error)
                self._to_body.put(reply)
            if message.error is not None:
                raise message.error
        except BaseException:
            self.close()
            raise
        if self.finished:
            self._thread.join()
        return message.value

    def close(self) -> None:
        self._closing = True
        self._to_body.put(_Message())
        if self._thread.ident is not None:
            self._thread.join()

    def pause(self, value: Any) -> None:
        self._hand_over(_Message(value))

    def delegate(self, function: Callable[[], Any]) -> Any:
        """Call `function` on the caller's thread, where its compiled graphs, kernel caches and Ctrl-C are."""
        settings = _TorchSettings.current(self._device)

        def errand() -> Any:
            with settings.applied():
                return function()

        return self._hand_over(_Message(errand=errand))

    def _hand_over(self, message: _Message) -> Any:
        if self._closing:
            raise _Stop
        self._to_caller.put(message)
        reply = self._to_body.get()
        if self._closing:
            raise _Stop
        if reply.error is not None:
            raise reply.error
        return reply.value

    def _run(self, body: Callable[[], Any], settings: "_TorchSettings") -> None:
        try:
            with settings.applied():
                message = _Message(body())
        except _Stop:
            message = _Message()
        except BaseException as error:
            message = _Message(error=error)
        self.finished = True
        self._to_caller.put(message)


@dataclass(frozen=True)
class _TorchSettings:
    """What torch keeps for each thread."""

    device: torch.device
    grad: bool
    inference: bool
    autocast: dict[str, torch.dtype | None]
    default_device: torch.device
    stream: Any

    @classmethod
    def current(cls, device: torch.device) -> Self:
        kinds = filter(torch.amp.is_autocast_available, {"cpu", device.type})
        autocast = {kind: torch.get_autocast_dtype(kind) if torch.is_autocast_enabled(kind) else None for kind in kinds}
        stream = torch.cuda.current_stream(device) if device.type == "cuda" else None
        grad = torch.is_grad_enabled()
        inference = torch.is_inference_mode_enabled()
        return cls(device, grad, inference, autocast, torch.get_default_device(), stream)

    @contextmanager
    def applied(self) -> Iterator[None]:
        here = self.current(self.device)
        with ExitStack() as stack:
            if self.inference != here.inference:
                stack.enter_context(torch.inference_mode(self.inference))
            stack.enter_context(torch.set_grad_enabled(self.grad))
            for kind, dtype in self.autocast.items() - here.autocast.items():
                stack.enter_context(torch.autocast(kind, dtype, enabled=dtype is not None))
            if self.default_device != here.default_device:
                stack.enter_context(self.default_device)
            if self.stream is not None:
                stack.enter_context(torch.cuda.device(self.stream.device))
                stack.enter_context(torch.cuda.stream(self.stream))
            yield
