"""What a call does for one sample, learnt from a dry run: one whose denoisers give made-up outputs.

The `Trace` lists the draws and the denoiser calls of each segment, with *templates* of what they return, from which a
fast-forward makes its stand-in values.
"""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...basics.devices import to_device
from ..interception import rows_in, takes_timestep
from ..nested import PLAIN, Arguments, cloned, leaves, map_tensors, outline, tensors
from ..schedulers.stepping import supplying_noise
from .module_state import ModuleState, Place
from .steering import Memo, SteeredCall, listed_rows, sample_in, unhooked
from .stock_call import StockCall, as_tensor, fields_of, networks

# Made-up numbers repeat after this many, a prime, so that a large tensor of them is cheap.
_PERIOD = 1021


class DenoiserCall(NamedTuple):
    """One use of the network `name`, with the `rows` that it gets for one sample and a template of its output."""

    name: str
    rows: int
    template: Any


@dataclass
class Segment:
    """Segment 0 runs up to the first call of `scheduler.step`, and segment k + 1 starts with call k.

    Attributes:
        draws: The shape of each normal draw.
        result: A template of what that `step` returned.
        is_random: Whether the draws change anything.
        ends_step: False in the middle of a second-order solver's step.
        rewired: What its callbacks change in the networks.
    """

    draws: list[tuple[int, ...]] = field(default_factory=list)
    calls: list[DenoiserCall] = field(default_factory=list)
    result: Any = None
    is_random: bool = False
    ends_step: bool = True
    rewired: set[Place] = field(default_factory=set)


@dataclass(frozen=True)
class Trace:
    """What a call does for one sample.

    Attributes:
        fields: The call's output, on the CPU.
        values: Its samples, likewise.
        scheduler: As it was on entering the first step.
        first_inputs: The tensors that the denoisers got before that.
        differentiates: Whether the pipeline takes a gradient through a denoiser.
        callbacks_act: Whether a callback changes more than the latents.
    """

    segments: list[Segment]
    fields: dict[str, Any]
    values: Tensor
    scheduler: Any
    first_inputs: list[Tensor]
    module_state: ModuleState
    differentiates: bool
    callbacks_act: bool

    @property
    def num_calls(self) -> int:
        """How often the call enters `scheduler.step`."""
        return len(self.segments) - 1

    @property
    def denoisers(self) -> set[str]:
        return {call.name for segment in self.segments for call in segment.calls}


@dataclass
class TraceCache:
    """What tracing has learnt of a pipeline's networks, and the rows that they were given for it or for checks."""

    untimed_denoisers: set[str] = field(default_factory=set)
    templates: dict[object, Any] = field(default_factory=dict)
    rows: int = 0


def trace(call: StockCall, arguments: dict[str, Any], known: TraceCache, memo: Memo) -> Trace:
    """Dry-run `call` with `arguments`. A denoiser runs only once for each shape of input that is not `known`."""
    while True:
        module_state = ModuleState(network for _, network in networks(call.pipe))
        tracer = _Tracer(call, arguments, known, memo, module_state)
        with module_state.restored_on_failure(), closing(tracer.coroutine):
            output = tracer.resume_checking_draws()
        module_state.look()
        module_state.restore_all()
        if not tracer.was_cut_short:
            break
    if not tracer.segment:
        raise call.refusal("its call never uses the `step` of a scheduler that it holds")
    if not any(segment.calls for segment in tracer.segments):
        raise call.refusal("none of the networks that it holds is called as a denoiser")
    fields = map_tensors(Tensor.cpu, fields_of(output))
    values = as_tensor(next(iter(fields.values()), None))
    if values is None or not values.ndim:
        raise call.refusal("its output is not an array of numbers")
    return Trace(
        tracer.segments,
        fields,
        values,
        tracer.scheduler,
        tracer.first_inputs,
        module_state,
        tracer.differentiates,
        tracer.callbacks_act,
    )


class _Tracer(SteeredCall):
    """Records the dry run. It is cut short when a network turns out to be a denoiser, and must then start again."""

    def __init__(
        self, call: StockCall, arguments: dict[str, Any], known: TraceCache, memo: Memo, module_state: ModuleState
    ) -> None:
        super().__init__(call, arguments, memo, module_state)
        self.is_watching = True
        self._known = known
        self._suspects: set[str] = set()
        self._helper_rows: Counter[str] = Counter()
        self.segments = [Segment()]
        self.scheduler: Any = None
        self.first_inputs: list[Tensor] = []
        self.differentiates = self.callbacks_act = self.was_cut_short = False

    def draw(self, shape: Sequence[int]) -> Tensor:
        segment = self.segments[-1]
        segment.draws.append(tuple(shape))
        segment.is_random = True
        return made_up(shape, self.call.device, self.segment, len(segment.draws))

    def network(self, name: str, function: Callable[..., Any], arguments: Arguments) -> Any:
        is_method = "." in name
        if is_method or not (name in self._known.untimed_denoisers or takes_timestep(function)):
            if not is_method:
                self._helper_rows[name] += rows_in(arguments)
                if self.segment:
                    self._suspects.add(name)
            return self.run_helper(name, function, arguments)
        inputs = tensors(arguments)
        self.differentiates |= torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
        if not self.segment:
            self.first_inputs += cloned(inputs)
        calls = self.segments[-1].calls
        calls.append(DenoiserCall(name, rows_in(arguments), self._template(name, function, arguments)))
        return listed_rows(differentiable(made_up_like(calls[-1].template, self.segment, len(calls), 1), inputs))

    def call_back(self, pipe: Any, callback: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        offered = args[-1] if isinstance(args[-1], dict) else {}
        lasting = cloned({name: value for name, value in offered.items() if name != "latents"})
        attributes = dict(vars(pipe))
        self.rewired = self.segments[-1].rewired
        changed = callback(*args)
        self.rewired = set()
        after = {
            name: value
            for name, value in {**offered, **(changed if isinstance(changed, dict) else {})}.items()
            if name != "latents"
        }
        same = outline(after) == outline(lasting) and all(map(torch.equal, tensors(after), tensors(lasting)))
        self.callbacks_act |= not same or any(attributes.get(name) is not value for name, value in vars(pipe).items())
        return changed

    def step(self, scheduler: Any, function: Callable[..., Any], arguments: Arguments) -> Any:
        if self._suspects:
            self._known.untimed_denoisers |= self._suspects
            self._known.rows += sum(self._helper_rows[name] for name in self._suspects)
            self.was_cut_short = True
            self.coroutine.pause(None)
        if not self.segment:
            self.module_state.end_set_up()
        elif self.segment < 64 or not self.segment % 16:
            self.module_state.look()
        before = cloned((unhooked(scheduler), arguments))
        sample = sample_in(scheduler, arguments)
        if not self.segment:
            self.scheduler = copy.deepcopy(before[0])
        self.segment += 1
        segment = Segment()
        self.segments.append(segment)
        result = self.run_step(scheduler, function, arguments, sample)
        segment.result = template_of(result)
        segment.ends_step = getattr(scheduler, "state_in_first_order", True)
        if segment.draws:
            spare, (args, kwargs) = before
            with supplying_noise(spare, sample, sample.new_zeros):
                segment.is_random = not torch.equal(tensors(spare.step(*args, **kwargs))[0], tensors(result)[0])
        return result

    def _template(self, name: str, function: Callable[..., Any], arguments: Arguments) -> Any:
        network = getattr(function, "__self__", function)
        flags = outline(arguments, lambda leaf: leaf if isinstance(leaf, bool | str) else type(leaf).__name__)
        key = name, id(network), type(network), flags, precision(self.call.device)
        if key not in self._known.templates:
            self._known.rows += rows_in(arguments)
            output = self.run_denoiser(function, arguments)
            if odd := [leaf for leaf in leaves(output) if not isinstance(leaf, (Tensor, *PLAIN))]:
                raise self.call.refusal(f"its {name} returns a {type(odd[0]).__name__}, which cannot be copied by row")
            self._known.templates[key] = template_of(output)
        return self._known.templates[key]


def precision(device: torch.device) -> torch.dtype | None:
    """The dtype of the autocast that is in force."""
    active = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if active else None


def template_of(nest: Any) -> Any:
    """`nest` with tensors of the same shapes that take no memory."""
    return map_tensors(lambda t: t.new_zeros(()).expand(t.shape) if _is_replaced(t) else t.detach().clone(), nest)


def filled(template: Any, value: float, copies: int) -> Any:
    """What `template` stands for, for `copies` times as many particles, with `value` everywhere."""
    return map_tensors(lambda t: t.new_full((copies * len(t), *t.shape[1:]), value) if _is_replaced(t) else t, template)


def made_up(shape: Sequence[int], device: torch.device, *seed: int) -> Tensor:
    """Numbers that look like normal draws, and depend on `seed` alone."""
    count = torch.Size(shape).numel()
    pattern = np.random.default_rng(seed).standard_normal(min(count, _PERIOD), np.float32)
    return to_device(torch.from_numpy(pattern), device).repeat(-(-count // _PERIOD))[:count].view(tuple(shape))


def made_up_like(template: Any, *seed: int) -> Any:
    return map_tensors(lambda t: made_up(t.shape, t.device, *seed).to(t.dtype) if _is_replaced(t) else t, template)


def differentiable(output: Any, inputs: Any) -> Any:
    """`output`, with a gradient of zero in `inputs`, for a pipeline that guides by the denoiser's gradient."""
    wanted = [tensor for tensor in tensors(inputs) if tensor.requires_grad] if torch.is_grad_enabled() else []
    if not wanted:
        return output
    zero = sum((0 * tensor).sum() for tensor in wanted)
    return map_tensors(lambda tensor: tensor + zero if _is_replaced(tensor) else tensor, output)


def _is_replaced(tensor: Tensor) -> bool:
    return tensor.is_floating_point() and tensor.ndim > 0
