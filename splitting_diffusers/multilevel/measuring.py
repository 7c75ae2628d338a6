"""Running one order, as an ordinary run with its trees, couplings, folder and workers."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from operator import attrgetter
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..basics.devices import plain_cpu
from ..basics.features import Features, apply_features
from ..particles.plan import child_seed
from ..process.checked import CheckedProcess
from ..run.execution import Run
from ..run.folder import FinishedGroup
from ..run.method import choose_method
from ..run.options import Request
from ..run.progress import Spend
from ..run.workers import Workers
from ..samples.weighted import provenance_of
from .ladder import Ladder
from .orders import Order, Outcome, Paths
from .readings import Reading, Tally, of_tallies
from .shared_noise import SamplerFailed, SharedNoise, blaming

# Groups beyond this number are added to earlier ones, so that memory stays flat.
_MOST_TALLIES = 64
_LARGEST = 1e100
# In few dimensions trees gain so much that a batch of this many paths pays for a pilot.
_FEW_DIMENSIONS, _PATHS_FOR_PILOT = 8, 80


Content = TypeVar("Content", Tally, Paths)


class _Part(NamedTuple, Generic[Content]):
    """What one process keeps of some groups. `place` begins with their condition, and `shape` is that of one value."""

    place: tuple[int, ...]
    shape: tuple[int, ...]
    nfe: int
    content: Content


@dataclass(frozen=True)
class Measurer:
    """`request` has the call's options for runs. Each order gets a seed and a folder by its number."""

    ladder: Ladder
    fn: Features | None
    request: Request
    workers: Workers
    seed: int

    def measure(self, order: Order, number: int, spend: Spend) -> Outcome:
        """Every process gets the outcome, or the `SamplerFailed` that any of them met."""
        result: Reading | Paths
        if order.kind == "level":
            tallies, shape, nfe = self._run(order, number, spend, self._tallies)
            result = _reading(tallies, nfe / self.ladder.cost(order.samplers))
            reach = np.maximum(-result.least, result.most).max()
        else:
            paths, shape, nfe = self._run(order, number, spend, self._paths)
            result = _stacked([part.content for part in paths], self.ladder.checked.num_conditions)
            reach = np.abs(result.values).max()
        if number == 0 and 0 < reach < 1 / _LARGEST:
            raise ValueError(
                f"`fn` gives only numbers below {1 / _LARGEST}, whose squares would be lost. Scale them up."
            )
        return Outcome(result, shape, nfe)

    def _run(
        self, order: Order, number: int, spend: Spend, keep: Callable[[Iterator[FinishedGroup]], list[_Part[Content]]]
    ) -> tuple[list[_Part[Content]], tuple[int, ...], int]:
        """The parts of all processes in order, the shape of the value, and the cost."""
        processes = [self.ladder.process(sampler) for sampler in order.samplers]
        checked = processes[0] if len(processes) == 1 else CheckedProcess(SharedNoise(processes))
        request, is_small = self._request(order, number), self.ladder.checked.dimension <= _FEW_DIMENSIONS
        method = choose_method(checked, request, _PATHS_FOR_PILOT) if is_small else choose_method(checked, request)
        parts: list[_Part[Content]]
        with blaming(-1), _in_our_words():
            parts = self.workers.together(lambda: keep(Run.start(checked, request, False, method).groups(spend)))
        parts.sort(key=attrgetter("place"))
        shape = (checked.num_conditions,) * checked.gives_list + parts[0].shape
        return parts, shape, sum(part.nfe for part in parts)

    def _request(self, order: Order, number: int) -> Request:
        folder, coupling = self.request.output_dir, self.request.coupling
        request = replace(
            self.request,
            budget=order.nfe,
            # Torch's generator keeps 32 bits of a seed, which is plenty for the few orders of a run.
            generator=torch.Generator().manual_seed(child_seed(self.seed, number + 1)),
            output_dir=None if folder is None else folder / f"batch-{number:04d}",
            num_groups=order.groups,
        )
        if order.kind != "level":
            return replace(request, split=False, coupling="independent")
        if coupling == "auto":
            coupling = "sorted" if self.ladder.checked.dimension == 1 else "balanced"
        features = self._difference if len(order.samplers) > 1 else None if self.fn is None else self._value
        # Independent noise would ask for the paper's pilot in every batch.
        return replace(request, coupling=coupling, split=coupling != "independent", features=features)

    def _values(self, stacked: Tensor) -> Tensor:
        """The function of each sampler's samples, (paths, samplers, ...)."""
        each = [_real(apply_features(self.fn, own, "fn", self.request.max_batch_size)) for own in stacked.unbind(1)]
        for member in (member for member, values in enumerate(each) if not (values.abs() < _LARGEST).all()):
            raise SamplerFailed(f"`fn` returned NaN, or a number beyond {_LARGEST}, for a finished sample.", member)
        return torch.stack(each, 1)

    def _value(self, samples: Tensor) -> Tensor:
        return self._values(samples[:, None])[:, 0]

    def _difference(self, stacked: Tensor) -> Tensor:
        return torch.sub(*self._values(stacked).unbind(1))

    def _tallies(self, groups: Iterator[FinishedGroup]) -> list[_Part[Tally]]:
        parts: dict[tuple[int, ...], _Part[Tally]] = {}
        for stage, condition, number, samples, _ in groups:
            with plain_cpu():
                values = _real(samples.values).reshape(len(samples), -1).numpy()
                tally = Tally.of(values, samples.weights.numpy(), provenance_of(samples).mass)
            place, nfe = (condition, stage, number % _MOST_TALLIES), samples.nfe
            if place in parts:
                tally, nfe = tally.plus(parts[place].content), nfe + parts[place].nfe
            parts[place] = _Part(place, tuple(samples.values.shape[1:]), nfe, tally)
        return list(parts.values())

    def _paths(self, groups: Iterator[FinishedGroup]) -> list[_Part[Paths]]:
        parts = []
        for _, condition, number, samples, _ in groups:
            values = self._values(samples.values.to(self.ladder.checked.device))
            with plain_cpu():
                flat = samples.values.reshape(*values.shape[:2], -1).double()
                gaps = torch.cdist(flat, flat, compute_mode="donot_use_mm_for_euclid_dist").square()
                size = float(flat[:, 0].square().sum(1).mean())
                paths = Paths(values.reshape(*values.shape[:2], -1).numpy(), gaps.numpy(), size)
            parts.append(_Part((condition, number), tuple(values.shape[2:]), samples.nfe, paths))
        return parts


@contextmanager
def _in_our_words() -> Iterator[None]:
    """To a run, `fn` is its `features`."""
    try:
        yield
    except ValueError as error:
        if len(error.args) == 1 and isinstance(error.args[0], str):
            error.args = (re.sub(r"(other settings \([^)]*)features", r"\1fn", error.args[0]),)
        raise


def _real(values: Tensor) -> Tensor:
    if values.is_complex():
        raise ValueError("`fn` must return real numbers. `torch.view_as_real` makes those of complex ones.")
    return values.cpu().double()


def _reading(parts: list[_Part[Tally]], paths: float) -> Reading:
    tallies: dict[tuple[int, ...], Tally] = {}
    for place, *_, tally in parts:
        tallies[place] = tally.plus(tallies.get(place))
    return of_tallies(((place[0], tally) for place, tally in tallies.items()), paths)


def _stacked(parts: list[Paths], conditions: int) -> Paths:
    values = np.split(np.concatenate([part.values for part in parts]), conditions)
    gaps = np.split(np.concatenate([part.gaps for part in parts]), conditions)
    return Paths(np.concatenate(values, 2), np.mean(gaps, 0), float(np.mean([part.size for part in parts])))
