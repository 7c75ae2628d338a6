"""Real calls: the log of a batch's past, and the paused call that replays it and then goes on with the network."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..basics.devices import to_device
from ..diffusion.nested import Arguments
from .call import Refusal, Sampler, Trace, TracedCall, Use, plain, wants_gradient
from .rows import difference, sketch, tensors_in, with_tensors
from .tuning import TUNING


class Entry(NamedTuple):
    """One step, by path. Once the network has run it has its `outputs`, and the `sketch` of their inputs."""

    draws: list[Tensor]
    outputs: list[Tensor] | None = None
    sketch: Tensor | None = None


class Log(NamedTuple):
    """The `latest` of a batch's steps and forks. A fork is each particle's parent, so clones share their past."""

    latest: Entry | Tensor
    earlier: "Log | None"


def entries_of(log: Log | None, particles: Tensor) -> Iterator[Entry]:
    """The steps of some `particles` and of their ancestors, from the first. Each is copied only when it is due."""
    found = []
    on_device = cache(partial(to_device, particles))
    while log is not None:
        if isinstance(log.latest, Entry):
            found.append((log.latest, on_device))
        else:
            particles = log.latest[particles]
            on_device = cache(partial(to_device, particles))
        log = log.earlier
    for (draws, outputs, sketched), index in reversed(found):
        draws, outputs = _picked(draws, index), outputs and _picked(outputs, index)
        yield Entry(draws, outputs, None if sketched is None else _picked([sketched], index)[0])


def _picked(tensors: list[Tensor], index: Callable[[torch.device], Tensor]) -> list[Tensor]:
    return [each.index_select(0, index(each.device)) for each in tensors]


class Evaluation(NamedTuple):
    """Copies of what the network got and gave in one step, by path. Only the `inputs` that were asked for are kept."""

    inputs: list[Tensor]
    outputs: list[Tensor]
    sketch: Tensor | None


class PausedCall(TracedCall):
    """A call that takes a step for each entry that it is given, and then waits.

    Args:
        keeps: Picks the inputs to keep.
        sketches: Whether its steps will be logged.

    Attributes:
        latest: The last real evaluation.
    """

    def __init__(
        self,
        sampler: Sampler,
        trace: Trace,
        conditions: Tensor,
        keeps: Callable[[Sequence[Tensor]], list[Tensor]],
        sketches: bool,
    ) -> None:
        super().__init__(sampler, trace, conditions)
        self._keeps, self._sketches = keeps, sketches
        self._entries: Iterator[Entry] = iter(())
        self._entry = Entry([])
        self._logged: list[Tensor] = []
        self._replayed: list[Tensor] = []
        self.latest: Evaluation | None = None

    def advance(self, entries: Iterable[Entry]) -> Tensor | None:
        """The samples, if the last step is among the `entries`."""
        self._entries = iter(entries)
        return self.resume()

    def begin_step(self) -> None:
        while (entry := next(self._entries, None)) is None:
            self.coroutine.pause(None)
        self._entry = entry

    def normal(self, number: int) -> Tensor:
        return self._entry.draws[number]

    def answer(self, use: Use, inputs: list[Tensor], function: Callable[..., Any], arguments: Arguments) -> Any:
        if self._entry.outputs is None:
            self._require_same_past()
            return self.compute(use, inputs, function, arguments)
        if self._sketches and self._entry.sketch is not None:
            self._logged.append(self._entry.sketch)
            self._replayed.append(sketch(inputs, self.paths, self.trace.device))
        return self.stand_in(use, self._entry.outputs)

    def compute(self, use: Use, inputs: list[Tensor], function: Callable[..., Any], arguments: Arguments) -> Any:
        """The answer at a step that the log lacks."""
        # Read first, because the network may write to what it gets.
        kept = [each.clone() for each in self._keeps(inputs)]
        sketched = sketch(inputs, self.paths, self.trace.device) if self._sketches else None
        output = self.evaluate(function, arguments)
        self.latest = Evaluation(kept, [each.clone() for each in self.outputs_of(use, output)], sketched)
        if self.trace.differentiates and any(map(wants_gradient, tensors_in(arguments))):
            return output
        # Copies, as in a replay: the network may return its input, or one buffer to every call.
        return with_tensors(output, [plain(each).clone() for each in tensors_in(output)])

    def finished(self, samples: Tensor) -> Tensor:
        samples = super().finished(samples)
        self._require_same_past()
        return samples

    def _require_same_past(self) -> None:
        if self._logged and difference(self._logged, self._replayed) > TUNING.coarse_rounding:
            raise Refusal(
                "when its paths were replayed for a split, it gave its network other inputs than before. So it depends "
                "on something besides its draws and the network's outputs, such as the other samples in its batch, or "
                "what the network writes to. If that is harmless, `split=False` replays nothing"
            )
        self._logged, self._replayed = [], []
