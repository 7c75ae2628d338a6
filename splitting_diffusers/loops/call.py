"""One call of a user's function, in which someone else decides what the draws and the networks give.

A *step* is one use of a network with the draws before it. The last step has no network: it ends with the samples.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import handle_torch_function

from ..basics.checks import describe
from ..basics.devices import to_device
from ..diffusion.interception import rows_in
from ..diffusion.nested import Arguments
from ..diffusion.replay.coroutine import Coroutine
from ..diffusion.replay.module_state import ModuleState
from .randomness import AnsweredDraws
from .rows import Layout, Strayed, tensors_in, with_tensors

# The call that the current thread runs, if any.
RUNNING: ContextVar["Call | None"] = ContextVar("running", default=None)

_ABSENT = object()
_NO_ROWS = "gets an output from its network that lacks a row for each sample"
_functorch = torch._C._functorch  # noqa: SLF001


class Refusal(ValueError):
    """Its argument is the reason, as a clause."""

    def __str__(self) -> str:
        return f"`Loop` cannot run this function: {self.args[0]}."


@dataclass(frozen=True)
class Sampler:
    """What the user gave.

    Attributes:
        function: Takes a count, and each sample's row of the `conditions` by keyword.
        has_grad: Whether gradients were enabled where the user called us.
        module_state: That of the networks, and of the modules around them, before any call.
    """

    function: Callable[..., Any]
    networks: Sequence[nn.Module]
    conditions: Mapping[str, Tensor]
    max_batch_size: int | None
    device: torch.device
    has_grad: bool
    module_state: ModuleState

    @property
    def num_conditions(self) -> int:
        return max(map(len, self.conditions.values()), default=1)


class Use(NamedTuple):
    """The network of this number gets `rows` and tensors of the shapes `inputs`, and gives the like of `template`."""

    network: int
    rows: int
    inputs: list[torch.Size]
    template: Any
    outputs: list[Tensor]


@dataclass
class Step:
    draws: list[tuple[int, ...]] = field(default_factory=list)
    use: Use | None = None


@dataclass
class Trace:
    """What a call does for one sample.

    Attributes:
        samples: Made-up ones, of the right shape, dtype and device.
        own_draws: The shape of each draw from a generator of the loop's own, and that generator's state as a hash.
        differentiates: Whether a network gets an input whose gradient is wanted.
        hints: Whether the loop calls `Loop.hint`.
        cache: Where a network leaves something that depends on its input, if it does.
        draw_layout, network_layout: Those of a batch's draws, and of what its networks get and give.
    """

    steps: list[Step]
    samples: Tensor
    own_draws: list[tuple[tuple[int, ...], str]]
    differentiates: bool
    hints: bool
    cache: str | None
    draw_layout: Layout = field(default_factory=Layout)
    network_layout: Layout = field(default_factory=Layout)

    @cached_property
    def uses(self) -> list[Use]:
        return [step.use for step in self.steps if step.use is not None]

    @cached_property
    def device(self) -> torch.device:
        """Where the network's results lie."""
        return self.uses[0].outputs[0].device

    @cached_property
    def state_shape(self) -> tuple[int, ...]:
        """That of the largest draw, which is the sampler's state."""
        return max((shape for step in self.steps for shape in step.draws), key=math.prod, default=(1,))


class Call(ABC):
    """The function for a batch of `conditions`, on a thread of its own. Subclasses answer for what is intercepted.

    The networks are intercepted only while the function's own code runs. At every pause they are as the user left them.

    Attributes:
        hint: What the loop last gave `Loop.hint`.
        was_bypassed: Whether another thread has used a network while the function ran.
    """

    def __init__(self, sampler: Sampler, conditions: Tensor) -> None:
        self.sampler = sampler
        self.paths = len(conditions)
        self.hint: Tensor | None = None
        self.was_bypassed = False
        self.coroutine = Coroutine(partial(self._run, conditions), sampler.device)
        self._replaced: list[tuple[dict[str, Any], str, Any, Any]] = []

    @abstractmethod
    def draw(self, shape: Sequence[int]) -> Tensor:
        """Standard normal numbers for one of the loop's draws."""

    @abstractmethod
    def network(self, number: int, function: Callable[..., Any], arguments: Arguments) -> Any:
        """What the loop gets from its network of this `number`, which `function` would run."""

    def own_draw(self, shape: Sequence[int], generator: torch.Generator) -> Tensor | None:
        """See `AnsweredDraws`."""
        return None

    def finished(self, samples: Tensor) -> Tensor:
        """What `resume` gives once the function has returned."""
        return samples

    def resume(self) -> Any:
        """Go on to the next pause, or to the end."""
        self._intercept()
        try:
            return self.coroutine.resume()
        finally:
            self._release()

    def close(self) -> None:
        """End the call wherever it is, and undo what it has done to the modules."""
        self.coroutine.close()
        if self.sampler.module_state.unsteady:
            self.sampler.module_state.restore()

    def evaluate(self, function: Callable[..., Any], arguments: Arguments) -> Any:
        """Really run a network. A transform of `torch.func` holds only on its own thread, so there it runs in place."""
        run = partial(function, *arguments[0], **arguments[1])
        with self.released():
            return run() if _functorch.peek_interpreter_stack() is not None else self.coroutine.delegate(run)

    @contextmanager
    def released(self) -> Iterator[None]:
        """For the while, the networks are as the user left them."""
        self._release()
        try:
            yield
        finally:
            self._intercept()

    def _run(self, conditions: Tensor) -> Tensor:
        RUNNING.set(self)
        rows = {name: table[to_device(conditions, table.device)] for name, table in self.sampler.conditions.items()}
        with torch.set_grad_enabled(self.sampler.has_grad), AnsweredDraws(self.draw, self.own_draw):
            returned = self.sampler.function(self.paths, **rows)
        return self.finished(as_samples(returned, "The function of a `Loop` must return"))

    def _intercept(self) -> None:
        """Above a module's hooks, so that those see only real evaluations, and at `forward`, which some loops call."""
        for number, network in enumerate(self.sampler.networks):
            attributes = vars(network)
            for name in ("_compiled_call_impl" if attributes.get("_compiled_call_impl") else "_call_impl", "forward"):
                ours = _Intercepted(self, number, getattr(network, name))
                self._replaced.append((attributes, name, attributes.get(name, _ABSENT), ours))
                attributes[name] = ours

    def _release(self) -> None:
        is_intact = True
        while self._replaced:
            attributes, name, original, ours = self._replaced.pop()
            is_intact &= attributes.pop(name, None) is ours
            if original is not _ABSENT:
                attributes[name] = original
        if not is_intact:
            raise Refusal("it replaces the `forward` of its network. Do that once, before the loop")


class _Intercepted:
    """Passes for a network's `function`, and hands it to the `call` when that is what runs it."""

    def __init__(self, call: Call, number: int, function: Callable[..., Any]) -> None:
        self._call, self._number, self.__wrapped__ = call, number, function

    def __deepcopy__(self, memo: Any) -> NoReturn:
        raise Refusal("it copies its network. Do that once, before the loop, and give the copy as `network`")

    @torch.compiler.disable
    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if RUNNING.get() is not self._call:
            self._call.was_bypassed = True
            return self.__wrapped__(*args, **kwargs)
        # By way of `AnsweredDraws`, which is off while it passes a function on. So the network runs at its full speed.
        return handle_torch_function(self._call.network, (), self._number, self.__wrapped__, (args, kwargs))


def as_samples(value: Any, demand: str) -> Tensor:
    """A copy of a tensor, an array or a list of either."""
    if isinstance(value, list) and value and all(isinstance(each, Tensor | np.ndarray) for each in value):
        return torch.stack([as_samples(each, demand) for each in value])
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if not isinstance(value, Tensor):
        raise TypeError(f"{demand} a tensor or an array with a row for each sample, got {describe(value)}.")
    return plain(value).clone()


def plain(tensor: Tensor) -> Tensor:
    """`tensor` outside of autograd, and of any transform of `torch.func`."""
    while _functorch.is_functorch_wrapped_tensor(tensor):
        if _functorch.is_batchedtensor(tensor):
            raise Refusal("it calls its network under `torch.vmap`, which hides the rows. Give it the whole batch")
        tensor = _functorch.get_unwrapped(tensor)
    return tensor.detach()


def wants_gradient(tensor: Tensor) -> bool:
    is_dual = torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    return (tensor.requires_grad and torch.is_grad_enabled()) or is_dual


class TracedCall(Call):
    """A call that must do for each of its paths what the `trace` does for one. Otherwise it raises `Strayed`.

    Attributes:
        step: The number of the current step.
    """

    def __init__(self, sampler: Sampler, trace: Trace, conditions: Tensor) -> None:
        super().__init__(sampler, conditions)
        self.trace = trace
        self.step = -1
        self._draws = 0
        self._has_ended_step = True

    @abstractmethod
    def begin_step(self) -> None:
        """The place to pause."""

    @abstractmethod
    def normal(self, number: int) -> Tensor:
        """The step's draw of this `number`, by path."""

    @abstractmethod
    def answer(self, use: Use, inputs: list[Tensor], function: Callable[..., Any], arguments: Arguments) -> Any:
        """What the loop gets from the step's network. `inputs` are the tensors among the `arguments`, by path."""

    def draw(self, shape: Sequence[int]) -> Tensor:
        if self._draws == len(self._current().draws):
            raise Strayed("makes more random draws")
        self._draws += 1
        return self.trace.draw_layout.join(self.normal(self._draws - 1), shape)

    def network(self, number: int, function: Callable[..., Any], arguments: Arguments) -> Any:
        use, inputs = self._end_step(), tensors_in(arguments)
        if use is None or (use.network, len(use.inputs)) != (number, len(inputs)):
            raise Strayed("uses its network more often, or in another way")
        if rows_in(arguments) != self.paths * use.rows:
            raise Strayed(f"gives its network {rows_in(arguments)} rows where {self.paths * use.rows} were due")
        if not self.trace.differentiates and any(map(wants_gradient, inputs)):
            raise Strayed("takes a gradient through its network")
        return self.answer(use, self.by_path(inputs, use.inputs), function, arguments)

    def finished(self, samples: Tensor) -> Tensor:
        if self._end_step() is not None:
            raise Strayed("uses its network less often")
        if samples.shape != (self.paths, *self.trace.samples.shape[1:]):
            raise Strayed(f"returns the shape {tuple(samples.shape)} for a count of {self.paths}")
        return samples

    def by_path(self, tensors: Sequence[Tensor], shapes: Sequence[torch.Size]) -> list[Tensor]:
        """The inputs or the outputs of a network."""
        split = self.trace.network_layout.split
        return [split(plain(tensor), shape, self.paths) for tensor, shape in zip(tensors, shapes, strict=True)]

    def outputs_of(self, use: Use, output: Any) -> list[Tensor]:
        """The tensors in a real `output`, by path."""
        tensors = tensors_in(output)
        if [each.shape for each in tensors] != [self._batched(each.shape) for each in use.outputs]:
            raise Strayed(_NO_ROWS)
        return self.by_path(tensors, [each.shape for each in use.outputs])

    def joined(self, use: Use, outputs: Sequence[Tensor]) -> list[Tensor]:
        """The reverse, as new tensors."""
        join = self.trace.network_layout.join
        return [
            join(own, self._batched(each.shape)).to(each.dtype, copy=True)
            for own, each in zip(outputs, use.outputs, strict=True)
        ]

    def stand_in(self, use: Use, outputs: Sequence[Tensor]) -> Any:
        """What the network would return, if it gave these `outputs` by path."""
        return with_tensors(use.template, self.joined(use, outputs))

    def _batched(self, shape: torch.Size) -> tuple[int, ...]:
        if self.paths > 1 and not shape:
            raise Strayed(_NO_ROWS)
        return tuple(shape) if self.paths == 1 else (self.paths * shape[0], *shape[1:])

    def _current(self) -> Step:
        if self._has_ended_step:
            self.step, self._has_ended_step = self.step + 1, False
            self.begin_step()
        return self.trace.steps[self.step]

    def _end_step(self) -> Use | None:
        step = self._current()
        if self._draws != len(step.draws):
            raise Strayed("makes fewer random draws")
        self._draws, self._has_ended_step = 0, True
        return step.use
