"""A batch from a pipeline that makes only one sample at a time: one stock call for each particle, run in step.

Some pipelines refuse a batch, some forget to repeat an input for it, and some take a norm over all of it. Their
denoisers and schedulers take batches all the same. So each *member* call pauses where it would use one, and the rows of
all members are joined into what a batched call would have passed. Encoders and decoders run for each member alone.
"""

from collections import deque
from collections.abc import Callable, Collection, Sequence
from contextlib import ExitStack, closing
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ..interception import SuppliedDraws, main_input, rows_in
from ..nested import Arguments, map_tensors, outline, tensors
from .steering import Memo, SteeredCall, listed_rows, sample_in, stacked_rows, unhooked
from .stock_call import as_tensor, fields_of

_OUT_OF_STEP = "its calls for single samples do not keep in step"


class _Draw(NamedTuple):
    shape: tuple[int, ...]


class _Denoise(NamedTuple):
    network: nn.Module
    name: str
    function: Callable[..., Any]
    arguments: Arguments


class _Step(NamedTuple):
    scheduler: Any
    function: Callable[..., Any]
    arguments: Arguments


def run_in_lockstep(batch: SteeredCall, singles: Sequence[dict[str, Any]], denoisers: Collection[str]) -> Tensor:
    """The samples of one call for each of the arguments `singles`. To `batch` they look like one call."""
    exchange = _Exchange(batch, len(singles))
    with ExitStack() as stack:
        calls = [stack.enter_context(closing(_Member(exchange, each, denoisers).coroutine)) for each in singles]
        while True:
            outputs = [call.resume() for call in calls]
            if all(call.finished for call in calls):
                samples = [as_tensor(next(iter(fields_of(output).values()))) for output in outputs]
                return torch.cat([each for each in samples if each is not None])
            if any(call.finished for call in calls):
                raise batch.call.refusal(_OUT_OF_STEP)


class _Exchange:
    """Collects a request from each of `count` members, and holds the replies until they go on, in the same order."""

    def __init__(self, batch: SteeredCall, count: int) -> None:
        self.batch = batch
        self.replies: deque[Any] = deque()
        self._count = count
        self._requests: list[Any] = []

    def add(self, request: Any) -> None:
        self._requests.append(request)
        if len(self._requests) < self._count:
            return
        requests, self._requests = self._requests, []
        if len(set(map(_kind, requests))) > 1:
            raise self.batch.call.refusal(_OUT_OF_STEP)
        self.replies.extend(_replies(self.batch, requests))


def _kind(request: Any) -> object:
    """Equal for requests that can be joined: they differ only in the values of their tensors."""
    if isinstance(request, _Denoise):
        return request.name, outline(request.arguments, repr)
    if isinstance(request, _Step):
        return type(request.scheduler), outline(request.arguments, repr)
    return request


def _replies(batch: SteeredCall, requests: Sequence[Any]) -> list[Any]:
    first, count = requests[0], len(requests)
    if isinstance(first, _Draw):
        return [batch.draw(first.shape) for _ in requests]
    each = [request.arguments for request in requests]
    if isinstance(first, _Denoise):
        arguments = _joined(each, rows_in(first.arguments), main_input(first.arguments))
        output = stacked_rows(batch.use(first.network, first.name, first.function, arguments), arguments)
        return [listed_rows(map_tensors(partial(_share, number, count), output)) for number in range(count)]
    rows = len(sample_in(first.scheduler, first.arguments))
    arguments = map_tensors(lambda *own: torch.cat(own) if own[0].ndim > 1 and len(own[0]) == rows else own[0], *each)
    with SuppliedDraws(batch.draw, [batch.generator]):
        result = batch.step(first.scheduler, first.function, arguments)
    # The first member's scheduler steps for all. The others must know how far it has come.
    for request in requests[1:]:
        vars(request.scheduler).update(vars(unhooked(first.scheduler)))
    return [map_tensors(partial(_share, number, count), result) for number in range(count)]


def _joined(values: Sequence[Any], rows: int, main: Any) -> Any:
    """One input of a denoiser for all members. What has an entry for each of the `rows` of its `main` input is joined.

    The rest is shared. The checks find it if that is wrong.
    """
    first = values[0]
    if isinstance(first, Tensor):
        # An image model that was extended to video takes the text once for each frame.
        frames = main.shape[2] if isinstance(main, Tensor) and (main.ndim, first.ndim) == (5, 3) else 1
        return torch.cat(list(values)) if first.ndim and len(first) in (rows, rows * frames) else first
    if type(first) is list and len(first) == rows and (isinstance(main, list) or not tensors(first)):
        return [entry for value in values for entry in value]
    if type(first) in (list, tuple):
        return type(first)(_joined(each, rows, main) for each in zip(*values, strict=True))
    if type(first) is dict:
        # A scale has an entry for each layer, and there may happen to be as many layers as rows.
        by_row = [key for key in first if not str(key).endswith("scale")]
        return first | {key: _joined([value[key] for value in values], rows, main) for key in by_row}
    return first


def _share(number: int, count: int, tensor: Tensor) -> Tensor:
    """A copy of one member's rows, since it may write to them."""
    return (tensor.chunk(count)[number] if tensor.ndim and not len(tensor) % count else tensor).clone()


class _Member(SteeredCall):
    """One particle's call. It pauses after each request, until all the others have made theirs."""

    def __init__(self, exchange: _Exchange, arguments: dict[str, Any], denoisers: Collection[str]) -> None:
        batch = exchange.batch
        super().__init__(batch.call, arguments, Memo(size=0), batch.module_state)
        self.generator = batch.generator
        self._batch = batch
        self._exchange = exchange
        self._denoisers = denoisers

    def use(self, network: nn.Module, name: str, function: Callable[..., Any], arguments: Arguments) -> Any:
        if name in self._denoisers:
            return self._ask(_Denoise(network, name, function, arguments))
        return self.coroutine.delegate(partial(self._batch.use, network, name, function, arguments))

    def reach_into(self, network: nn.Module) -> None:
        self.coroutine.delegate(partial(self._batch.reach_into, network))

    def network(self, name: str, function: Callable[..., Any], arguments: Arguments) -> Any:
        return self._batch.network(name, function, arguments)

    def step(self, scheduler: Any, function: Callable[..., Any], arguments: Arguments) -> Any:
        return self._ask(_Step(scheduler, function, arguments))

    def draw(self, shape: Sequence[int]) -> Tensor:
        return self._ask(_Draw(tuple(shape)))

    def call_back(self, pipe: Any, callback: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        return self._batch.call_back(pipe, callback, args)

    def _ask(self, request: Any) -> Any:
        # As an errand it keeps this thread's settings, such as an autocast that the pipeline has entered.
        self.coroutine.delegate(partial(self._exchange.add, request))
        self.coroutine.pause(None)
        return self._exchange.replies.popleft()
