"""What a call does for one sample, learnt by running it once with made-up denoiser outputs."""

import copy
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...schedulers.supplied_noise import supplying_noise
from ..nested import PLAIN, Arguments, cloned, leaves, outline, tensors
from ..steering.made_up import differentiable, made_up, made_up_like, template_of
from ..steering.memo import Memo
from ..steering.private_copy import unhooked
from ..steering.steered_call import SteeredCall
from ..steering.step_call import sample_in
from ..stock.call import StockCall
from ..stock.networks import networks, rows_in, takes_timestep
from ..stock.outputs import as_tensor, fields_of
from ..stock.wiring import Wiring


class DenoiserCall(NamedTuple):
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
    """

    draws: list[tuple[int, ...]] = field(default_factory=list)
    calls: list[DenoiserCall] = field(default_factory=list)
    result: Any = None
    is_random: bool = False
    ends_step: bool = True


@dataclass(frozen=True)
class Trace:
    """
    Attributes:
        fields: The call's output.
        values: Its samples.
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
    wiring: Wiring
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
class Acquaintance:
    """What tracing has learnt of a pipeline's networks, and the rows that they were given for it or for checks."""

    untimed_denoisers: set[str] = field(default_factory=set)
    templates: dict[object, Any] = field(default_factory=dict)
    rows: int = 0


def trace(call: StockCall, arguments: dict[str, Any], known: Acquaintance, memo: Memo) -> Trace:
    """A denoiser runs only once for each shape of input that `known` has not seen."""
    wiring = Wiring(network for _, network in networks(call.pipe))
    while True:
        tracer = _Tracer(call, arguments, known, memo, wiring)
        try:
            output = tracer.resume_watchfully()
        except BaseException:
            wiring.restore_everything()
            raise
        finally:
            tracer.coroutine.close()
        if not tracer.was_cut_short:
            break
        wiring.restore_everything()
        wiring = Wiring(network for _, network in networks(call.pipe))
    wiring.look()
    wiring.restore()
    if not tracer.segment:
        raise call.refusal("its call never uses the `step` of a scheduler that it holds")
    if not any(segment.calls for segment in tracer.segments):
        raise call.refusal("none of the networks that it holds is called as a denoiser")
    fields = fields_of(output)
    values = as_tensor(next(iter(fields.values()), None))
    if values is None or not values.ndim:
        raise call.refusal("its output is not an array of numbers")
    found = tracer.scheduler, tracer.first_inputs, wiring, tracer.differentiates, tracer.callbacks_act
    return Trace(tracer.segments, fields, values, *found)


class _Tracer(SteeredCall):
    """It is cut short when a network turns out to be a denoiser, and must then start again."""

    def __init__(
        self, call: StockCall, arguments: dict[str, Any], known: Acquaintance, memo: Memo, wiring: Wiring
    ) -> None:
        super().__init__(call, arguments, memo)
        self._known, self._wiring = known, wiring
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
                self._suspects |= {name} if self.segment else set()
            return self.run_helper(name, function, arguments)
        inputs = tensors(arguments)
        self.differentiates |= torch.is_grad_enabled() and any(tensor.requires_grad for tensor in inputs)
        self.first_inputs += [] if self.segment else cloned(inputs)
        calls = self.segments[-1].calls
        calls.append(DenoiserCall(name, rows_in(arguments), self._template(name, function, arguments)))
        return differentiable(made_up_like(calls[-1].template, self.segment, len(calls), 1), inputs)

    def call_back(self, pipe: Any, callback: Callable[..., Any], args: tuple[Any, ...]) -> Any:
        offered = args[-1] if isinstance(args[-1], dict) else {}
        lasting = cloned({name: value for name, value in offered.items() if name != "latents"})
        attributes = dict(vars(pipe))
        changed = callback(*args)
        after = {
            name: value
            for name, value in {**offered, **(changed if isinstance(changed, dict) else {})}.items()
            if name != "latents"
        }
        same = outline(after) == outline(lasting) and all(map(torch.equal, tensors(after), tensors(lasting)))
        self.callbacks_act |= not same or any(attributes.get(name) is not value for name, value in vars(pipe).items())
        return changed

    def run_network(self, function: Callable[..., Any], arguments: Arguments) -> Any:
        with self._wiring.excused():
            return super().run_network(function, arguments)

    def step(self, scheduler: Any, function: Callable[..., Any], arguments: Arguments) -> Any:
        if self._suspects:
            self._known.untimed_denoisers |= self._suspects
            self._known.rows += sum(self._helper_rows[name] for name in self._suspects)
            self.was_cut_short = True
            self.coroutine.pause(None)
        if self.segment < 64 or not self.segment % 16:
            self._wiring.look()
        before, sample = cloned((unhooked(scheduler), arguments)), sample_in(scheduler, arguments)
        self.scheduler = self.scheduler if self.segment else copy.deepcopy(before[0])
        self.segment += 1
        self.segments.append(segment := Segment())
        result = self.run_step(scheduler, function, arguments, sample)
        segment.result, segment.ends_step = template_of(result), getattr(scheduler, "state_in_first_order", True)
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
            output = self.run_network(function, arguments)
            if odd := [leaf for leaf in leaves(output) if not isinstance(leaf, (Tensor, *PLAIN))]:
                raise self.call.refusal(f"its {name} returns a {type(odd[0]).__name__}, which cannot be copied by row")
            self._known.templates[key] = template_of(output)
        return self._known.templates[key]


def precision(device: torch.device) -> torch.dtype | None:
    """The dtype of the autocast that is in force."""
    active = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.get_autocast_dtype(device.type) if active else None
