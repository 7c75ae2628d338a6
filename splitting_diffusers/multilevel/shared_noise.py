"""Several samplers that follow one Brownian path, as a single process.

The first sampler *leads*: it draws as it would alone. Each of its steps covers an interval of a common clock, so its
draws are increments of a Brownian motion W. Another sampler's step over [a, b] gets (W(b) − W(a)) / √(b − a). Where
such a step ends within one of the leader's, a Brownian bridge divides the increment. Disjoint increments are
independent, so every sampler keeps its exact law whatever the clocks are. Good clocks only make the samples alike.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics.devices import is_out_of_memory, to_device
from ..process.checked import CheckedProcess
from ..process.protocol import ConditionalProcess, Noise

_NEGLIGIBLE = 1e-6

# For each draw of a step in turn: the increment of W so far, and its variance.
_Increments = tuple[tuple[Tensor, float], ...]


class SamplerFailed(Exception):
    """The sampler at the place `member` among those that ran raised `error`, or gave what `error` says."""

    def __init__(self, error: Exception | str, member: int) -> None:
        super().__init__(error, member)
        self.member = member

    def __str__(self) -> str:
        return str(self.args[0])

    def original(self) -> Exception:
        return self.args[0] if isinstance(self.args[0], Exception) else FloatingPointError(self.args[0])


class Member:
    """A sampler that takes part in a batch, at the `place` by which its failures name it.

    It serves only the `conditions` that are listed, if any are. In all else it is the sampler's own process.
    """

    def __init__(self, sampler: CheckedProcess, place: int, conditions: Sequence[int] | None) -> None:
        self._sampler = sampler
        self._place = place
        self._conditions = np.arange(sampler.num_conditions) if conditions is None else np.array(conditions)
        self.num_conditions = len(self._conditions)
        self.gives_list = sampler.gives_list
        own = ("num_conditions", "start_under", "gives_list", "condition_fingerprint")
        self.declared_members = tuple({*own, *getattr(sampler.process, "declared_members", ())})

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampler.process, name)

    def start_under(self, conditions: Tensor, noise: Noise) -> Any:
        with self._blamed():
            return self._sampler.start(self._conditions[conditions.numpy()], noise)

    def advance(self, state: Any, step: int, noise: Noise) -> Any:
        with self._blamed():
            return self._sampler.process.advance(state, step, noise)

    def finish(self, state: Any) -> Any:
        with self._blamed():
            samples = self._sampler.process.finish(state)
            if isinstance(samples, Tensor) and not samples.isfinite().all():
                raise FloatingPointError("The samples hold NaN or infinity after the last step.")
        return samples

    def condition_fingerprint(self, condition: int) -> dict[str, Any]:
        return self._sampler.condition_fingerprint(int(self._conditions[condition]))

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if is_out_of_memory(error):
                raise
            raise SamplerFailed(error, self._place) from error


class _Piece(NamedTuple):
    """The `share` of a leader's step that falls into a follower's `step`."""

    step: int
    share: float
    ends_step: bool


class _State(NamedTuple):
    states: list[Any]
    increments: list[_Increments]
    particles: int


class SharedNoise(ConditionalProcess):
    """A sample stacks those of the `samplers`, the leader's first."""

    declared_members = (*ConditionalProcess.declared_members, "max_particles")

    def __init__(self, samplers: Sequence[CheckedProcess]) -> None:
        self._samplers, self._leader = samplers, samplers[0]
        self.max_particles = self._leader.max_particles
        self.shape = (len(samplers), *self._leader.shape)
        self.dtype = self._leader.dtype
        self.device = self._leader.device
        self.batch_size = self._leader.batch_size
        clocks = _clocks(samplers)
        self._lengths = np.diff(clocks[0]).clip(min=1e-300)
        self._pieces = [_pieces(clocks[0], clock) for clock in clocks[1:]]
        costs = self._leader.costs.copy()
        for sampler, by_step in zip(samplers[1:], self._pieces, strict=True):
            costs += [sum(sampler.costs[each.step] for each in pieces if each.ends_step) for pieces in by_step]
        self.costs = costs.tolist()
        self.random_steps = np.isin(np.arange(self._leader.num_steps), self._leader.splittable)

    @property
    def num_conditions(self) -> int:
        return self._leader.num_conditions

    @property
    def gives_list(self) -> bool:
        return self._leader.gives_list

    @property
    def decode_size(self) -> int | None:
        size = self._leader.decode_size
        return None if size is None else max(1, size // len(self._samplers))

    def start_under(self, conditions: Tensor, noise: Noise) -> _State:
        recorder, states = _Recorder(noise), []
        for member, sampler in enumerate(self._samplers):
            draws = _Replayer(tuple((draw, 1.0) for _, draw in recorder.draws), noise) if member else recorder
            states.append(sampler.start(conditions.numpy(), draws))
        return _State(states, [()] * len(self._pieces), len(conditions))

    def advance(self, state: _State, step: int, noise: Noise) -> _State:
        recorder = _Recorder(noise)
        states = list(state.states)
        increments = list(state.increments)

        def move(member: int, own_step: int, draws: Noise) -> None:
            states[member] = self._samplers[member].process.advance(states[member], own_step, draws)

        move(0, step, recorder)
        for number, by_step in enumerate(self._pieces):
            left, left_share = [draw for _, draw in recorder.draws], 1.0
            for piece in by_step[step]:
                if piece.share:
                    likes = (like for like, _ in recorder.draws)
                    parts = [_bridged(*each, left_share, piece.share, noise) for each in zip(likes, left, strict=True)]
                    if piece is not by_step[step][-1]:
                        left = [whole - part for whole, part in zip(left, parts, strict=True)]
                    left_share -= piece.share
                    increments[number] = _added(increments[number], parts, piece.share, float(self._lengths[step]))
                if piece.ends_step:
                    move(number + 1, piece.step, _Replayer(increments[number], noise))
                    increments[number] = ()
        return _State(states, increments, state.particles)

    def fork(self, state: _State, index: Tensor) -> _State:
        return _State(
            [sampler.process.fork(own, index) for sampler, own in zip(self._samplers, state.states, strict=True)],
            [tuple((w[to_device(index, w.device)], length) for w, length in own) for own in state.increments],
            len(index),
        )

    def finish(self, state: _State) -> Tensor:
        samples = [each.finish(own, state.particles) for each, own in zip(self._samplers, state.states, strict=True)]
        return torch.stack(samples, 1)

    def identity(self) -> dict[str, Any]:
        return {"process": "SharedNoise"}

    def fingerprint(self) -> dict[str, Any]:
        return {f"sampler {number}": sampler.fingerprint for number, sampler in enumerate(self._samplers)}

    def condition_fingerprint(self, condition: int) -> dict[str, Any]:
        return self._leader.condition_fingerprint(condition)

    def witness(self) -> dict[str, Tensor]:
        return self._leader.witness()

    def reproduces(self, witness: Mapping[str, Tensor], tolerance: float) -> bool:
        return self._leader.reproduces(witness, tolerance)


class _Recorder:
    def __init__(self, noise: Noise) -> None:
        self._noise, self.ranked = noise, getattr(noise, "ranked", True)
        self.draws: list[tuple[Tensor, Tensor]] = []

    def __call__(self, like: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        draw = self._noise(like, shape)
        self.draws.append((like, draw.to(torch.promote_types(draw.dtype, torch.float32), copy=True)))
        return draw


class _Replayer:
    """Hands out `increments` as standard normal draws. A draw that the leader did not make is a fresh one."""

    ranked = False

    def __init__(self, increments: _Increments, fresh: Noise) -> None:
        self._increments, self._fresh = iter(increments), fresh

    def __call__(self, like: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        increment, length = next(self._increments, (None, 0.0))
        if increment is None or increment.shape[1:] != (like.shape[1:] if shape is None else tuple(shape)):
            return self._fresh(like, shape)
        return (increment / math.sqrt(length)).to(like.device, like.dtype)


def _bridged(like: Tensor, whole: Tensor, length: float, part: float, noise: Noise) -> Tensor:
    """The first `part` of an increment `whole` over `length`: p·whole + √(part·(1 − p))·ξ, with p = part / length."""
    if (share := part / length) > 1 - _NEGLIGIBLE:
        return whole
    return share * whole + math.sqrt(part * (1 - share)) * noise(like, whole.shape[1:])


def _added(increments: _Increments, parts: list[Tensor], share: float, length: float) -> _Increments:
    """`parts` have the variance `share`, and belong to a step of `length`."""
    added = list(increments)
    for number, part in enumerate(parts):
        if number == len(added):
            added.append((part * math.sqrt(length), share * length))
        elif added[number][0].shape == part.shape:
            added[number] = (added[number][0].add(part, alpha=math.sqrt(length)), added[number][1] + share * length)
    return tuple(added)


def _clocks(samplers: Sequence[CheckedProcess]) -> list[np.ndarray]:
    """The times between each sampler's steps. A denoiser's is τ = signal² / noise², in which DDPM is Euler's method."""
    times = [each.times for each in samplers if each.times is not None]
    if len(times) == len(samplers):
        return [(each - each[0]) / (each[-1] - each[0]) for each in times]
    levels = [each.noise_levels for each in samplers if each.noise_levels is not None]
    if len(levels) < len(samplers):
        return [np.linspace(0, 1, each.num_steps + 1) for each in samplers]
    starts = [each.clip(min=1e-6) ** -2 for each in levels]
    return [np.append(each, 4 * max(own[-1] for own in starts)) for each in starts]


def _pieces(leader: np.ndarray, follower: np.ndarray) -> list[list[_Piece]]:
    """For each of the leader's steps, the follower's that it overlaps, in order. All of those end by its last."""
    by_step = []
    step = 0
    steps = len(follower) - 1
    for number, (start, end) in enumerate(pairwise(leader)):
        pieces, slack = [], _NEGLIGIBLE * (end - start)
        while step < steps:
            overlap = min(end, follower[step + 1]) - max(start, follower[step])
            ends = follower[step + 1] <= end + slack or number == len(leader) - 2
            pieces.append(_Piece(step, float(overlap / (end - start)) if overlap > slack else 0.0, bool(ends)))
            if not ends:
                break
            step += 1
        by_step.append(pieces)
    return by_step
