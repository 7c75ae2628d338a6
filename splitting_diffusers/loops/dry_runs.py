"""Dry runs: whole calls with made-up draws, and with made-up outputs in the place of the network's.

They cost no NFE, but for one real evaluation for each kind of input, which shows what an output looks like.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics.checks import describe
from ..basics.fingerprints import digest, tensor_digest
from ..diffusion.interception import main_input, rows_in
from ..diffusion.nested import Arguments, leaves, map_tensors, outline
from ..diffusion.replay.trace import made_up, precision
from ..process.purity import tensors_of
from .call import Call, Refusal, Sampler, Step, Trace, TracedCall, Use, plain, wants_gradient
from .rows import Strayed, sketch, tensors_in, with_tensors
from .tuning import TUNING

EQUAL_COSTS = (
    "A budget needs equal paths, which rules out adaptive steps and rejection. So does choosing a network at random, "
    "or one that adds to a list among its arguments"
)
_WINDOWS = 1009


@dataclass
class Ledger:
    """The rows that preparing a call has given the networks, and the `templates` of the outputs that they bought."""

    budget: int | None
    rows: int = 0
    templates: dict[object, Any] = field(default_factory=dict)

    def spend(self, rows: int) -> None:
        if self.budget is not None and self.rows + rows > self.budget:
            raise Refusal(f"the budget is too small, as preparing it alone takes {self.rows + rows:,} NFE or more")
        self.rows += rows


class MadeUp:
    """Numbers like normal draws, by path. A path's depend on its entry of `seeds`, and odd seeds give larger ones.

    They are windows on one row of numbers for each path, so that a step costs next to nothing.
    """

    def __init__(self, seeds: Sequence[int], device: torch.device) -> None:
        self._seeds, self._device = seeds, device
        self._rows = torch.empty(len(seeds), 0, device="cpu")

    def window(self, shape: Sequence[int], *place: int) -> Tensor:
        size, first = math.prod(shape), hash(place) % _WINDOWS
        if self._rows.shape[1] < _WINDOWS + size:
            rows = {seed: made_up([_WINDOWS + size], self._device, seed) * (1 + seed % 2) for seed in set(self._seeds)}
            alike = self._seeds[:1] if len(rows) == 1 else self._seeds
            self._rows = torch.stack([rows[seed] for seed in alike]).expand(len(self._seeds), -1)
        return self._rows[:, first : first + size].reshape(len(self._seeds), *shape)


class Tracer(Call):
    """The first dry run, for one sample. It also finds what the loop changes in the modules."""

    def __init__(self, sampler: Sampler, ledger: Ledger) -> None:
        super().__init__(sampler, torch.zeros(1, dtype=torch.int64, device="cpu"))
        self._ledger = ledger
        self._steps = [Step()]
        self._numbers = MadeUp([0], sampler.device)
        self._own_draws: list[tuple[tuple[int, ...], str]] = []
        self._differentiates = False
        self._weights: list[str] = []
        self._cache: str | None = None

    def trace(self) -> Trace:
        with closing(self):
            try:
                samples = self.resume()
            finally:
                self.sampler.module_state.look()
        if self.was_bypassed:
            raise Refusal("it calls its `network` on another thread, where its rows cannot be counted or logged")
        if len(self._steps) == 1:
            raise Refusal("it never calls its `network`. Give the module that it calls, as in `network=model.unet`")
        if samples.shape[:1] != (1,):
            raise Refusal(f"it must return `count` samples, but for count=1 it returned {describe(samples)}")
        if self._weights != self._read_weights():
            raise Refusal("it swaps or changes its network's weights, which all paths share. Do that before the loop")
        if self.hint is not None and self.hint.shape != samples.shape:
            raise Refusal(f"`Loop.hint` needs the samples' {describe(samples)}, but got {describe(self.hint)}")
        return Trace(self._steps, samples, self._own_draws, self._differentiates, self.hint is not None, self._cache)

    def draw(self, shape: Sequence[int]) -> Tensor:
        self._steps[-1].draws.append(tuple(shape))
        return self._numbers.window(shape, len(self._steps), len(self._steps[-1].draws))[0]

    def own_draw(self, shape: Sequence[int], generator: torch.Generator) -> None:
        self._own_draws.append((tuple(shape), digest(generator.get_state().numpy().tobytes())))

    def network(self, number: int, function: Callable[..., Any], arguments: Arguments) -> Any:
        step, inputs = len(self._steps), tensors_in(arguments)
        if step > TUNING.most_steps:
            raise Refusal(f"it has not ended after {TUNING.most_steps:,} steps. {EQUAL_COSTS}")
        if step == 1:
            self._weights = self.coroutine.delegate(self._read_weights)
        if step < TUNING.watched_steps or not step % TUNING.watched_steps:
            with self.released():
                self.sampler.module_state.look()
        self._differentiates |= any(map(wants_gradient, inputs))
        shapes, template = [each.shape for each in inputs], self._template(number, function, arguments)
        use = self._steps[-1].use = Use(number, rows_in(arguments), shapes, template, tensors_in(template))
        self._steps.append(Step())
        first, *others = (each.clone() for each in use.outputs)
        if step > TUNING.patient_steps and first.is_floating_point():
            # It may be rejecting these outputs for ever. With others it ends, and the next run then strays.
            first *= self._numbers.window(first.shape, step)[0].to(first)
        return with_tensors(template, [_tied(each, inputs) for each in (first, *others)])

    def _template(self, number: int, function: Callable[..., Any], arguments: Arguments) -> Any:
        flags = outline(arguments, lambda leaf: leaf if isinstance(leaf, bool | str) else type(leaf).__name__)
        key = number, flags, tuple(each.shape for each in tensors_in(arguments)), precision(self.sampler.device)
        if key not in self._ledger.templates:
            with self.released():
                self.sampler.module_state.look()
            try:
                output = self._watched(number, function, arguments)
            finally:
                # What a network does to itself, such as counting its calls, is not the loop's doing.
                with self.released():
                    self.sampler.module_state.overlook()
            if not tensors_in(output) or any(isinstance(leaf, np.ndarray) for leaf in leaves(output)):
                raise Refusal(f"its `network` must return tensors, but returned {describe(output)}")
            self._ledger.templates[key] = with_tensors(output, [plain(each).clone() for each in tensors_in(output)])
        return self._ledger.templates[key]

    def _watched(self, number: int, function: Callable[..., Any], arguments: Arguments) -> Any:
        """A real evaluation. If it leaves tensors behind, a second one shows whether those depend on its input.

        Later steps may read such a cache, and so may the loop. Paths that take turns would then get each other's.
        """
        main = main_input(arguments)
        halved = map_tensors(lambda each: each / 2 if each is main and each.is_floating_point() else each, arguments)
        output, first = self._with_what_it_leaves(number, function, arguments)
        if first and self._cache is None:
            _, second = self._with_what_it_leaves(number, function, halved)
            self._cache = next((name for name, total in second.items() if total != first.get(name)), None)
        return output

    def _with_what_it_leaves(
        self, number: int, function: Callable[..., Any], arguments: Arguments
    ) -> tuple[Any, dict[str, float]]:
        """The output, and the sum of each tensor that was made or written to, where the user's code can find it."""

        def held() -> dict[str, tuple[Tensor, int]]:
            with self.released():
                found = tensors_of({"network": self.sampler.networks[number], "function": self.sampler.function})
            return {name: (each, 0 if each.is_inference() else each._version) for name, each in found.items()}  # noqa: SLF001

        self._ledger.spend(rows_in(arguments))
        before = {id(each): (each, version) for each, version in held().values()}
        output = self.evaluate(function, arguments)
        left = {
            name: each for name, (each, version) in held().items() if before.get(id(each), (None, -1))[1] != version
        }
        readable = {name: each for name, each in left.items() if type(each) is Tensor and not each.is_meta}
        return output, {name: float(plain(each).abs().float().nan_to_num().sum()) for name, each in readable.items()}

    def _read_weights(self) -> list[str]:
        """Digests of each network's first and last weight."""
        digests = []
        for network in self.sampler.networks:
            weights = list(network.parameters())
            with suppress(Exception):  # Offloaded and quantised weights refuse to be read, each in their own way.
                digests.append(tensor_digest(*weights[:1], *weights[-1:]))
        return digests


class Path(NamedTuple):
    """A made-up path: the seeds of its first step's draws, of its later ones, and of its outputs."""

    start: int
    later: int
    outputs: int
    condition: int = 0


# Gets the run, and what `TracedCall.answer` gets.
Probe = Callable[["DryRun", Use, Callable[..., Any], Arguments], None]


class DryRun(TracedCall):
    """A batch of made-up `paths`. A path gets the same numbers in any batch.

    Args:
        fixed: The numbers of the loop's own draws that are the same in every call. The others are made up too.
        probes: What to do at some steps, besides.
        first_pause: It pauses before this step, and before each later one.
        is_compared: Whether it makes sketches of the inputs.

    Attributes:
        sketches: Of the network's inputs at each step so far, and then of the samples.
    """

    def __init__(
        self,
        sampler: Sampler,
        trace: Trace,
        paths: Sequence[Path],
        fixed: frozenset[int],
        probes: Mapping[int, Probe] | None = None,
        first_pause: float = math.inf,
        is_compared: bool = True,
    ) -> None:
        super().__init__(sampler, trace, torch.tensor([path.condition for path in paths], device="cpu"))
        self._fixed, self._probes = fixed, probes or {}
        self._first_pause, self._is_compared = first_pause, is_compared
        self._starts = MadeUp([path.start for path in paths], trace.device)
        self._laters = MadeUp([path.later for path in paths], trace.device)
        self._factors = MadeUp([path.outputs for path in paths], trace.device)
        self._own_draws = 0
        self._outputs: dict[int, list[Tensor]] = {}
        self.sketches: list[Tensor] = []

    def begin_step(self) -> None:
        if self.step >= self._first_pause:
            self.coroutine.pause(None)

    def normal(self, number: int) -> Tensor:
        numbers = self._laters if self.step else self._starts
        return numbers.window(self.trace.steps[self.step].draws[number], self.step, number)

    def own_draw(self, shape: Sequence[int], generator: torch.Generator) -> Tensor | None:
        number, self._own_draws = self._own_draws, self._own_draws + 1
        if number == len(self.trace.own_draws):
            raise Strayed("makes more draws from generators of its own")
        if number in self._fixed:
            return None
        return self.trace.draw_layout.join(self._starts.window(self.trace.own_draws[number][0], number), shape)

    def answer(self, use: Use, inputs: list[Tensor], function: Callable[..., Any], arguments: Arguments) -> Any:
        if self._is_compared:
            self.sketches.append(sketch(inputs, self.paths, self.trace.device))
        if self.step in self._probes:
            self._probes[self.step](self, use, function, arguments)
        if id(use.template) not in self._outputs:
            self._outputs[id(use.template)] = self.joined(use, list(map(self._varied, use.outputs)))
        outputs = [each.clone() for each in self._outputs[id(use.template)]]
        return self.tied(use, outputs, arguments)

    def tied(self, use: Use, outputs: list[Tensor], arguments: Arguments) -> Any:
        """What the network would return, if it gave these `outputs` for the batch, with a gradient if one is due."""
        if self.trace.differentiates:
            outputs = [_tied(each, tensors_in(arguments)) for each in outputs]
        return with_tensors(use.template, outputs)

    def finished(self, samples: Tensor) -> Tensor:
        samples = super().finished(samples)
        if self.trace.hints and (self.hint is None or self.hint.shape != samples.shape):
            raise Strayed("gives `Loop.hint` only some of the samples")
        self.sketches.append(sketch([samples], self.paths, self.trace.device))
        return samples

    def _varied(self, output: Tensor) -> Tensor:
        """A real output by path, times positive factors, so that a variance or a probability stays one."""
        if not output.is_floating_point():
            return output.expand(self.paths, *output.shape)
        return output * (1 + self._factors.window(output.shape).to(output.device).tanh() / 4)


def _tied(output: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """`output`, with a gradient in the `inputs` that want one. Like a network's, it ties each row to that row alone."""
    for tensor in filter(wants_gradient, inputs if output.is_floating_point() else ()):
        change = tensor - tensor.detach()
        if output.ndim and tensor.shape[:1] == output.shape[:1]:
            rows = change.reshape(len(output), -1)
            columns = torch.arange(output[0].numel(), device=rows.device) % rows.shape[1]
            output = output + rows[:, columns].view(output.shape).to(output) / 4
        else:
            output = output + 0 * change.sum().to(output)
    return output
