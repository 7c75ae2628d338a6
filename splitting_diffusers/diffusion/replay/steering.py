"""Running a stock call while someone else decides what its networks, its scheduler and its draws give.

The call runs on a private copy of the pipeline, which shares the weights. In the copy each network is a `StandIn`, and
each scheduler's `step` reports to the `SteeredCall`, whose subclasses answer for them.
"""

import copy
import functools
import secrets
import types
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from diffusers import DiffusionPipeline
from torch import Tensor, nn

from ...basics.devices import random_state
from ...basics.keywords import positional_names
from ..interception import SuppliedDraws, main_input
from ..nested import PLAIN, Arguments, cloned, is_scheduler, leaves, map_parts, map_tensors, outline, tensors
from ..placement import load, make_room
from ..schedulers.catalogue import TOKENS
from ..schedulers.stepping import forecast, lookalike, supplying_noise
from .coroutine import Coroutine
from .module_state import ModuleState, Place, WeightsWritten
from .stock_call import Interrupted, StockCall

# Gets the scheduler, its own `step`, and the arguments.
OnStep = Callable[[Any, Callable[..., Any], Arguments], Any]

_METHODS = ("encode", "decode", "generate")
_RETURN_SELF = ("to", "cpu", "cuda", "float", "half", "eval", "train", "requires_grad_")
_SHARED_LIBRARIES = ("transformers", "tokenizers", "accelerate", "torch", "logging", "threading", "PIL")
_DEPTH = 4
_REPORT = "_report_step"
_USUAL_STEP_ARGUMENTS = ["model_output", "timestep", "sample"]


class _Entry(NamedTuple):
    key: object
    inputs: list[Tensor]
    output: Any


class Memo:
    """The last `size` results of a pipeline's encoders, so that a fast-forward need not run them again."""

    def __init__(self, size: int = 16) -> None:
        self._entries: deque[_Entry] = deque(maxlen=size)

    def call(self, name: str, function: Callable[..., Any], arguments: Arguments) -> Any:
        args, kwargs = arguments
        if torch.is_grad_enabled() or not all(isinstance(leaf, (Tensor, *PLAIN)) for leaf in leaves(arguments)):
            return function(*args, **kwargs)
        key, inputs = (name, outline(arguments, repr)), tensors(arguments)
        for index, entry in enumerate(self._entries):
            if entry.key == key and all(map(torch.equal, entry.inputs, inputs)):
                del self._entries[index]
                break
        else:
            entry = _Entry(key, cloned(inputs), copy.deepcopy(function(*args, **kwargs)))
        self._entries.append(entry)
        # The pipeline may write to what it gets.
        return copy.deepcopy(entry.output)


class SteeredCall(ABC):
    """A call of a private copy of the pipeline. Subclasses answer for what is steered.

    Attributes:
        segment: How many times the call has entered `scheduler.step`. Subclasses count it.
        rewired: What callbacks have changed in the networks. Subclasses empty it.
        is_watching: Whether changes to the networks are being looked for.
        generator: The one that the pipeline is given. Its draws are answered.
    """

    def __init__(self, call: StockCall, arguments: dict[str, Any], memo: Memo, module_state: ModuleState) -> None:
        self.call = call
        self.module_state = module_state
        self.segment = 0
        self.rewired: set[Place] = set()
        self.is_watching = False
        self._latest: nn.Module | None = None
        self._memo = memo
        self._arguments = arguments
        # A pipeline that derives numbers from this seed gives another result each time, which the checks notice.
        self.generator = torch.Generator(call.device if call.device.type == "cuda" else "cpu")
        self.generator.manual_seed(secrets.randbits(31))
        self.coroutine = Coroutine(self.run, call.device)

    @abstractmethod
    def network(self, name: str, function: Callable[..., Any], arguments: Arguments) -> Any:
        """What the pipeline gets from its network `name`, which `function` would run."""

    @abstractmethod
    def step(self, scheduler: Any, function: Callable[..., Any], arguments: Arguments) -> Any:
        """What the pipeline gets from `scheduler.step`, which `function` would run."""

    @abstractmethod
    def draw(self, shape: Sequence[int]) -> Tensor:
        """What the pipeline gets from `torch.randn`."""

    @abstractmethod
    def call_back(self, pipe: Any, callback: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        """What the user's `callback` returns. `pipe` is the private copy."""

    def resume_checking_draws(self) -> Any:
        """Go on to the next pause, and refuse a pipeline that uses random numbers which we did not supply."""
        before = random_state(self.call.device, self.generator)
        value = self.coroutine.resume()
        if random_state(self.call.device, self.generator) != before:
            raise self.call.refusal(
                "it draws random numbers by other means than `torch.randn` in the pipeline or its scheduler "
                "(a network with dropout must be in `eval` mode)"
            )
        return value

    def use(self, network: nn.Module, name: str, function: Callable[..., Any], arguments: Arguments) -> Any:
        """The pipeline calls `function`, which is `network` or a method of it."""
        self._latest = network
        return self.network(name, function, arguments)

    def reach_into(self, network: nn.Module) -> None:
        """The pipeline takes a layer, a weight or the device of `network`, as `clip_skip` does.

        The network that it used last must then be on the device, though that use may have been skipped or remembered.
        """
        if network is self._latest:
            self.coroutine.delegate(partial(load, self.call.pipe, network))

    def run_denoiser(self, function: Callable[..., Any], arguments: Arguments) -> Any:
        """Its output is copied, because a CUDA graph writes the next one to the same place."""
        return stacked_rows(map_tensors(Tensor.clone, self.run_network(function, arguments)), arguments)

    def run_network(self, function: Callable[..., Any], arguments: Arguments) -> Any:
        return self.coroutine.delegate(partial(self._with_room, function, *arguments[0], **arguments[1]))

    def run_helper(self, name: str, function: Callable[..., Any], arguments: Arguments) -> Any:
        """Run a network other than a denoiser. Before the first step, that is an encoder."""
        if self.segment:
            return self.run_network(function, arguments)
        return self.coroutine.delegate(partial(self._memo.call, name, partial(self._with_room, function), arguments))

    def run_step(self, scheduler: Any, function: Callable[..., Any], arguments: Arguments, sample: Tensor) -> Any:
        args, kwargs = arguments
        if not sample.is_floating_point() and not sample.is_complex():
            raise self.call.refusal(TOKENS)
        if not hasattr(scheduler, "noise_sampler"):
            return function(*args, **kwargs)
        with supplying_noise(scheduler, sample, self.draw):
            return function(*args, **kwargs)

    def _with_room(self, function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        # What a network does to itself while it runs, such as filling a cache, is not the pipeline's doing.
        if self.is_watching:
            self.rewired |= self.module_state.look()
        make_room(self.call.pipe, self._latest)
        output = function(*args, **kwargs)
        if self.is_watching:
            self.module_state.overlook()
        return output

    def run(self) -> Any:
        """The body of the coroutine."""
        pipe = private_copy(self)
        arguments = {name: self._own(pipe, name, value) for name, value in self._arguments.items()}
        if "generator" in self.call.parameters:
            arguments["generator"] = self.generator
        with torch.set_grad_enabled(self.call.needs_grad), SuppliedDraws(self.draw, [self.generator]):
            output = self.call.stock_class.__call__(pipe, **arguments)
        self._check_not_interrupted(pipe)
        return output

    def _own(self, pipe: Any, name: str, value: Any) -> Any:
        """An argument that this call can change without harm."""
        if "callback" not in name or not callable(value):
            return map_tensors(Tensor.clone, value)

        def callback(*args: Any) -> Any:
            changed = self.call_back(pipe, partial(self._watched, value), args)
            self._check_not_interrupted(pipe)
            return args[-1] if changed is None and isinstance(args[-1], dict) else changed

        if not hasattr(value, "tensor_inputs"):
            return callback
        # Pipelines recognise the callback classes of diffusers.
        own = copy.copy(value)
        own.__class__ = _forwarding_class(value.__class__)
        vars(own)[_REPORT] = callback
        return own

    def _watched(self, callback: Callable[..., Any], *args: Any) -> Any:
        """Run a user's callback, and note what it changes in the networks."""
        was_watching, self.is_watching = self.is_watching, True
        if was_watching:
            self.module_state.look()
        else:
            self.module_state.overlook()
        try:
            with self.module_state.guarding_weights():
                return callback(*args)
        except WeightsWritten:
            raise self.call.refusal(
                "a callback writes to a network's weights, which all paths share. Change a scale instead, as "
                "`set_adapters` does, or change the weights before the call"
            ) from None
        finally:
            self.rewired |= self.module_state.look()
            self.is_watching = was_watching

    def _check_not_interrupted(self, pipe: Any) -> None:
        if any(getattr(each, "_interrupt", False) for each in (pipe, self.call.owner)):
            raise Interrupted


@functools.cache
def _forwarding_class(callback_class: Any) -> type:
    return type(
        callback_class.__name__, (callback_class,), {"__call__": lambda self, *args: vars(self)[_REPORT](*args)}
    )


class Rows(NamedTuple):
    """A list with a tensor for each row, as Z-Image's denoiser takes and gives them, held as one tensor."""

    stacked: Tensor


def _stacked(rows: list[Tensor]) -> Tensor | None:
    return torch.stack(rows) if len({row.shape for row in rows}) == 1 else None


def stacked_rows(nest: Any, arguments: Arguments, stack: Callable[[list[Tensor]], Tensor | None] = _stacked) -> Any:
    """`nest` with `Rows` for its lists of rows, if the denoiser that gets `arguments` takes its own rows as a list."""
    main = main_input(arguments)
    if not isinstance(main, list):
        return nest

    def convert(part: Any) -> Any:
        is_rows = isinstance(part, list) and len(part) == len(main) and all(isinstance(row, Tensor) for row in part)
        stacked = stack(part) if is_rows else None
        return part if stacked is None else Rows(stacked)

    return map_parts(convert, nest)


def listed_rows(nest: Any) -> Any:
    """The reverse of `stacked_rows`."""
    return map_parts(lambda part: list(part.stacked) if isinstance(part, Rows) else part, nest)


def private_copy(steered: SteeredCall) -> Any:
    """A copy of the call's pipeline that reports each use of a network or of `scheduler.step`.

    Whatever a call of the copy stores on the pipeline, its schedulers or its helpers stays in the copy.
    """
    pipe = steered.call.pipe
    own = _Copier(steered).copy("", pipe, 0)
    object.__setattr__(own, "__class__", _on_device(pipe.__class__, steered.call.device))
    return own


class _Copier:
    def __init__(self, steered: SteeredCall) -> None:
        self._steered = steered
        self._copies: dict[int, Any] = {}

    def copy(self, name: str, value: Any, depth: int) -> Any:
        if id(value) not in self._copies:
            self._copies[id(value)] = self._new(name, value, depth + 1)
        return self._copies[id(value)]

    def _new(self, name: str, value: Any, depth: int) -> Any:
        if isinstance(value, nn.ModuleList):
            return [self.copy(f"{name}[{index}]", item, depth) for index, item in enumerate(value)]
        if isinstance(value, nn.Module):
            return StandIn(name, value, self._steered)
        if is_scheduler(value):
            return _reporting(value, self._steered.step)
        if isinstance(value, Tensor):
            return value.clone()
        if depth > _DEPTH:
            return value
        if type(value) in (list, tuple):
            return type(value)(self.copy(f"{name}[{index}]", item, depth) for index, item in enumerate(value))
        if type(value) is dict:
            return {key: self.copy(f"{name}[{key}]", item, depth) for key, item in value.items()}
        if type(value) in (set, deque):
            return copy.copy(value)
        if isinstance(value, types.MethodType) and id(value.__self__) in self._copies:
            return types.MethodType(value.__func__, self._copies[id(value.__self__)])
        return self._new_helper(name, value, depth) if _is_helper(value) else value

    def _new_helper(self, name: str, value: Any, depth: int) -> Any:
        own = self._copies[id(value)] = object.__new__(type(value))
        prefix = name and f"{name}/"
        vars(own).update({key: self.copy(prefix + key, item, depth) for key, item in vars(value).items()})
        if isinstance(own, DiffusionPipeline):
            # The whole run has one progress bar, and frees offloaded models once.
            vars(own).update(_progress_bar_config={"disable": True}, maybe_free_model_hooks=lambda: None)
            vars(own)["_is_private_copy"] = True
        return own


def _is_helper(value: Any) -> bool:
    """Whether `value` is an ordinary Python object that a call might write to."""
    kind = type(value)
    if isinstance(value, DiffusionPipeline):
        return True
    is_shared = any(base.__module__.partition(".")[0] in _SHARED_LIBRARIES for base in kind.__mro__)
    return (
        hasattr(value, "__dict__") and kind.__new__ is object.__new__ and not is_shared and not hasattr(kind, "__del__")
    )


@functools.cache
def _on_device(pipeline_class: Any, device: torch.device) -> type:
    """A pipeline otherwise finds its device by walking through every layer of every network, in each call."""
    members = {"_execution_device": device, "__module__": pipeline_class.__module__}
    return type(pipeline_class.__name__, (pipeline_class,), members)


class StandIn:
    """Passes for a network, also in `isinstance`, but hands its calls to `steered`."""

    def __init__(self, name: str, network: nn.Module, steered: SteeredCall) -> None:
        vars(self)["_stands_for"] = name, network, steered

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return self._stands_for[1].__class__

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        name, network, steered = self._stands_for
        return steered.use(network, name, network, (args, kwargs))

    def __getattr__(self, attribute: str) -> Any:
        name, network, steered = vars(self)["_stands_for"]
        value = getattr(network, attribute)
        if isinstance(value, nn.Module | Tensor | torch.device):
            steered.reach_into(network)
            return getattr(network, attribute)
        if attribute in _RETURN_SELF:

            def keeping_stand_in(*args: Any, **kwargs: Any) -> "StandIn":
                value(*args, **kwargs)
                return self

            return keeping_stand_in
        if attribute != "forward" and attribute not in _METHODS:
            return value
        label = name if attribute == "forward" else f"{name}.{attribute}"
        return functools.wraps(value)(lambda *args, **kwargs: steered.use(network, label, value, (args, kwargs)))

    def __setattr__(self, attribute: str, value: Any) -> None:
        setattr(self._stands_for[1], attribute, value)

    def __bool__(self) -> bool:
        return bool(self._stands_for[1])

    def __len__(self) -> int:
        return len(self._stands_for[1])

    def __getitem__(self, key: Any) -> Any:
        return self._stands_for[1][key]


def _reporting(scheduler: Any, on_step: OnStep) -> Any:
    own = copy.deepcopy(scheduler)
    patched, inherited = vars(own).pop("step", None), type(own).step
    own.__class__ = _reporting_class(own.__class__)
    # A plain function, so that any copy which the pipeline makes of the scheduler reports too.
    vars(own)[_REPORT] = lambda self, arguments: on_step(self, patched or types.MethodType(inherited, self), arguments)
    return own


@functools.cache
def _reporting_class(base: Any) -> type:
    @functools.wraps(base.step)
    def step(self: Any, *args: Any, **kwargs: Any) -> Any:
        return vars(self)[_REPORT](self, (args, kwargs))

    return lookalike(base, step)


def unhooked(scheduler: Any) -> Any:
    """A shallow copy of a private copy's scheduler, whose `step` reports to nobody."""
    plain = copy.copy(scheduler)
    plain.__class__ = type(scheduler).__bases__[0]
    del vars(plain)[_REPORT]
    return plain


def sample_in(scheduler: Any, arguments: Arguments) -> Tensor:
    """The noisy sample that the step starts from."""
    sample = _named(scheduler, arguments).get("sample")
    return sample if isinstance(sample, Tensor) else max(reversed(tensors(arguments)), key=Tensor.numel)


def clean_sample(scheduler: Any, arguments: Arguments) -> Tensor:
    """The clean sample that the step's arguments predict. With an unusual `step`, the noisy one stands in."""
    named = _named(scheduler, arguments)
    sample = sample_in(scheduler, arguments).detach()
    if _step_positions(scheduler.__class__)[:3] != _USUAL_STEP_ARGUMENTS or not named.keys() >= set(
        _USUAL_STEP_ARGUMENTS
    ):
        return sample.clone()
    output, timestep, _ = (named.pop(name) for name in _USUAL_STEP_ARGUMENTS)
    clean = forecast(unhooked(scheduler), output.detach(), timestep, sample, **named)
    return clean if clean.shape == sample.shape else sample.clone()


def _named(scheduler: Any, arguments: Arguments) -> dict[str, Any]:
    return dict(zip(_step_positions(scheduler.__class__), arguments[0], strict=False)) | arguments[1]


@cache
def _step_positions(scheduler_class: Any) -> list[str]:
    return positional_names(scheduler_class, "step")
