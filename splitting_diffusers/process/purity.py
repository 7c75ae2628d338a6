"""The check at the door: the same rows give the same answer, alone and in a batch, and only `noise` is random.

Splitting copies and reorders rows, and a budget decides which rows share a batch. So a few made-up particles take a few
steps four times: as a pair, as that pair with its rows swapped half way, beside another companion, and alone. Only what
those steps show is found. Where something differs, the objects that the user's code holds are searched for the cause.
"""

import inspect
from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cache, partial
from itertools import islice
from typing import Any
from weakref import WeakValueDictionary

import numpy as np
import torch
from torch import Tensor, nn

from ..basics.checks import warn
from ..basics.devices import random_state, to_device
from .checked import CheckedProcess

_PACKAGE = __name__.partition(".")[0] + "."
_PAIR, _OTHER_PAIR, _ALONE = (0, 1), (0, 2), (0,)
# The other companion's draws are larger, so that it also changes a maximum over the batch.
_SCALES = (1.0, 1.0, 3.0)
_STEPS, _MOST_STEPS = 3, 10
# Relative differences that rounding may cause: for a row in its place on a CPU, for one that has moved, on an
# accelerator, and at worst, as when another batch size meets an autocast inside the user's code.
_IN_PLACE, _MOVED, _ACCELERATOR, _COARSE = 1e-5, 1e-3, 1e-2, 5e-2
_SEARCH_DEPTH, _SEARCH_WIDTH = 5, 256
_RANDOM_IN_TRAINING = (nn.Dropout, nn.Dropout1d, nn.Dropout2d, nn.Dropout3d, nn.AlphaDropout, nn.MultiheadAttention)
_MIXING_IN_TRAINING = (nn.BatchNorm1d, nn.BatchNorm2d, nn.BatchNorm3d, nn.SyncBatchNorm)

_passed: WeakValueDictionary[int, Any] = WeakValueDictionary()


@torch.no_grad()
def check_purity(checked: CheckedProcess, splits: bool) -> None:
    """Warn of what is found, and set `checked.check_nfe`. A process that has passed, or is resumed, is not checked.

    Raises:
        ValueError: If the code surely keeps a state from one call to the next, and the run `splits`.
    """
    if checked.is_resumed or _passed.get(id(checked.process)) is checked.process:
        return
    trial = _Trial(checked)
    is_our_wrapper = trial.is_process and type(checked.process).__module__.startswith(_PACKAGE)
    if is_our_wrapper or not trial.functions:
        return
    problem = None
    with torch.random.fork_rng(devices=[]):
        try:
            problem, is_sure = _find_problem(trial)
        except Exception:  # No path asked for these calls. If the fault is real, the run will meet it.
            return
        finally:
            checked.check_nfe = trial.cost
    if problem is None:
        with suppress(TypeError):  # Some objects take no weak reference.
            _passed[id(checked.process)] = checked.process
    elif is_sure and splits and checked.can_split:
        raise ValueError(problem)
    else:
        warn(problem)


def _find_problem(trial: "_Trial") -> tuple[str | None, bool]:
    """What is wrong, if anything, and whether split paths would surely have another law."""
    device = trial.checked.device
    # A first call may build a network, and draw its weights.
    first = trial.run(_PAIR)
    before = random_state(device)
    swapped = trial.run(_PAIR, swaps=True)
    if random_state(device) != before:
        return _about_draws(trial), False
    in_place, moved = (_IN_PLACE, _MOVED) if device.type == "cpu" else (_ACCELERATOR, _ACCELERATOR)
    difference = _difference(first, swapped)
    if difference > moved:
        held = _contents(trial.functions)
        trial.run(_OTHER_PAIR)
        changed = _changed(held, _contents(trial.functions))
        if any(isinstance(held.get(name), bytes) for name in changed):
            return _about_draws(trial), False
        return _about_state(trial, changed), bool(changed) and difference > _COARSE
    own = [values[:1] for values in first]
    if _difference(own, trial.run(_OTHER_PAIR)) > in_place:
        return _about_rows(trial), False
    with suppress(Exception):  # Code that cannot take a single row may never be given one.
        if _difference(own, trial.run(_ALONE)) > _COARSE:
            return _about_rows(trial), False
    return None, False


def _difference(expected: Sequence[Tensor], found: Sequence[Tensor]) -> float:
    """The largest relative difference in the rows that are `expected`, beyond the rounding of their dtype."""
    largest = 0.0
    for old, new in zip(expected, found, strict=True):
        if torch.equal(old, new[: len(old)]):
            continue
        rounding = 4 * torch.finfo(old.dtype).eps if old.is_floating_point() else 0.0
        old, new = (values[: len(old)].double().nan_to_num(0.0, 0.0, 0.0) for values in (old, new))
        if (error := float((old - new).norm())) > 0:
            largest = max(largest, error / float(torch.maximum(old.norm(), new.norm())) - rounding)
    return largest


class _Trial:
    """Runs made-up particles, each with draws of its own that are the same every time.

    Attributes:
        functions: The user's code, by name.
        cost: What the runs so far have cost.
    """

    def __init__(self, checked: CheckedProcess) -> None:
        self.checked = checked
        self._code = checked.user_code()
        self.functions = {"self": checked.process} if self._code is None else self._code.functions
        self.name = (
            type(checked.process).__name__ if self._code is None else " or ".join(map("`{}`".format, self.functions))
        )
        self.cost = 0
        self._particles: Sequence[int] = ()
        self._draws = 0
        self._draw = cache(_made_up_draw)

    @property
    def is_process(self) -> bool:
        return self._code is None

    def run(self, particles: Sequence[int], swaps: bool = False) -> list[Tensor]:
        """What is seen of `particles`, in their order. With `swaps`, they change places after the first step."""
        self._particles, self._draws = particles, 0
        if self._code is None:
            return [self._stepped(swaps and self.checked.can_split)]
        seen = []
        for share in (0.0, 0.5, 1.0):
            is_swapped = swaps and share > 0
            self._particles = particles[::-1] if is_swapped else particles
            self.cost += len(particles)
            values = self._code.evaluate(torch.from_numpy(self._conditions()), self._noise, share).to("cpu", copy=True)
            seen.append(values.flip(0) if is_swapped else values)
        return seen

    def _stepped(self, swaps: bool) -> Tensor:
        checked, count = self.checked, len(self._particles)
        first_random = int(checked.next_splittable(np.array(0))) if checked.can_split else 0
        steps = min(first_random + _STEPS, _MOST_STEPS, checked.num_steps)
        swaps = swaps and steps > 1
        state = checked.start(self._conditions(), self._noise)
        for step in range(steps):
            if swaps and step == steps - 1:
                state = checked.process.fork(state, torch.arange(count, device="cpu").flip(0))
                self._particles = self._particles[::-1]
            self.cost += count * int(checked.costs[step])
            state = checked.process.advance(state, step, self._noise)
        try:
            values = checked.preview(state, count).to("cpu", copy=True)
        except Exception:  # A process need not be able to finish half way. Its draws are still watched.
            return torch.zeros(count, device="cpu")
        return values.flip(0) if swaps else values

    def _conditions(self) -> np.ndarray:
        return np.array([particle % self.checked.num_conditions for particle in self._particles], np.int64)

    def _noise(self, like: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        self._draws += 1
        size = tuple(like.shape[1:] if shape is None else shape)
        rows = [self._draw(particle, self._draws, size) for particle in self._particles]
        return to_device(torch.from_numpy(np.array(rows)), like.device).to(like.dtype)


def _made_up_draw(particle: int, number: int, size: tuple[int, ...]) -> np.ndarray:
    return _SCALES[particle] * np.random.default_rng([particle, number]).standard_normal(size, np.float32)


# Naming the cause.


def _about_draws(trial: _Trial) -> str:
    if layer := _in_training(trial.functions, _RANDOM_IN_TRAINING):
        return f"{layer} is in training mode, so {trial.name} draws random numbers. Call `.eval()` on its network."
    remedy = "Leave the noise to the sampler"
    if trial.is_process:
        remedy = "Take every draw from the `noise` that it is given, or give the whole sampling loop to `Loop`"
    return (
        f"{trial.name} draws random numbers of its own. Those are not coupled, so they gain nothing, and a seed does "
        f"not repeat the run. {remedy}."
    )


def _about_state(trial: _Trial, changed: Sequence[str]) -> str:
    where = f" in `{changed[0]}`" if changed else ""
    remedy = "in the state, where `fork` copies it" if trial.is_process else "in the state of a `Process` of your own"
    return (
        f"{trial.name} gives another answer for the same rows: it {'keeps' if changed else 'may keep'} a state from "
        f"one call to the next{where}. Rows are copied and reordered between calls, so they would get each other's "
        f"state, and another law. Remove that state, or keep it {remedy}."
    )


def _about_rows(trial: _Trial) -> str:
    if layer := _in_training(trial.functions, _MIXING_IN_TRAINING):
        return f"{layer} is in training mode, so the rows of a batch interact. Call `.eval()` on its network."
    return (
        f"What {trial.name} gives for one row depends on the other rows of its batch, so the law depends on the "
        "budget and the batch size. Take norms, means and maxima for each row, as in `x.flatten(1).norm(dim=1)`."
    )


def warn_if_training(name: str, network: nn.Module) -> None:
    """A module tells this before it has run."""
    if layer := _in_training({name: network}, (*_RANDOM_IN_TRAINING, *_MIXING_IN_TRAINING), depth=0):
        warn(f"{layer} is in training mode. Call `.eval()` on its network.")


def _in_training(functions: Mapping[str, Any], kinds: tuple[type, ...], depth: int = _SEARCH_DEPTH) -> str | None:
    for name, thing in _reachable(functions, depth):
        rate = getattr(thing, "p", getattr(thing, "dropout", 1)) if isinstance(thing, kinds) else 0
        if rate > 0 and thing.training:
            return f"In `{name}`, the {type(thing).__name__}"
    return None


def _contents(functions: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of each small array that the code holds, apart from weights, and the state of each generator as bytes."""
    found: dict[str, Any] = {}
    for name, thing in _reachable(functions):
        if isinstance(thing, torch.Generator):
            found[name] = thing.get_state().numpy().tobytes()
        elif isinstance(thing, np.random.Generator):
            found[name] = repr(thing.bit_generator.state).encode()
        elif isinstance(thing, np.random.RandomState):
            found[name] = repr(thing.get_state(legacy=False)).encode()
        elif isinstance(thing, Tensor | np.ndarray) and thing.shape[:1] in ((len(_PAIR),), (2 * len(_PAIR),)):
            with suppress(TypeError, RuntimeError):  # It holds no plain numbers.
                found[name] = torch.as_tensor(thing).detach().cpu().double().nan_to_num()
    return found


def _changed(before: Mapping[str, Any], after: Mapping[str, Any]) -> list[str]:
    def is_same(old: Any, new: Any) -> bool:
        return type(old) is type(new) and (torch.equal(old, new) if isinstance(new, Tensor) else old == new)

    return [name for name, value in after.items() if not is_same(before.get(name), value)]


def tensors_of(things: Mapping[str, Any]) -> dict[str, Tensor]:
    """The tensors that `things` hold, apart from weights, by the names that their author knows."""
    return {name: thing for name, thing in _reachable(things) if isinstance(thing, Tensor)}


def networks_of(function: Any) -> list[nn.Module]:
    """The modules that `function` is or holds, without their layers."""
    return [thing for _, thing in _reachable({"": function}, 3, into_modules=False) if isinstance(thing, nn.Module)]


def _reachable(
    functions: Mapping[str, Any], most: int = _SEARCH_DEPTH, into_modules: bool = True
) -> Iterator[tuple[str, Any]]:
    """What `functions` hold within `most` references, the nearest first, by the names that their author knows."""
    queue = deque((name, thing, 0) for name, thing in functions.items())
    seen: dict[int, Any] = {}
    while queue:
        name, thing, depth = queue.popleft()
        if id(thing) in seen:
            continue
        seen[id(thing)] = thing
        yield name, thing
        if isinstance(thing, nn.Module):
            if not into_modules:
                continue
            queue.extend((f"{name}.{key}", layer, depth) for key, layer in thing.named_children())
        if depth < most:
            queue.extend((key, each, depth + 1) for key, each in islice(_held(name, thing), _SEARCH_WIDTH))


def _held(name: str, thing: Any) -> Iterator[tuple[str, Any]]:
    if inspect.ismodule(thing) or inspect.isclass(thing) or isinstance(thing, Tensor):
        return
    if isinstance(thing, dict):
        yield from ((f"{name}[{key!r}]", item) for key, item in thing.items())
    elif isinstance(thing, list | tuple | deque):
        yield from ((f"{name}[{index}]", item) for index, item in enumerate(thing))
    elif isinstance(thing, partial):
        yield from [(name, thing.func), (f"{name}.args", thing.args), *thing.keywords.items()]
    elif inspect.ismethod(thing):
        yield from [(name, thing.__self__), (name, thing.__func__)]
    else:
        own = dict(getattr(thing, "__dict__", {}))
        if isinstance(thing, nn.Module):
            own = {key: item for key, item in own.items() if key not in ("_parameters", "_modules", "_buffers")}
            own |= dict(thing.named_buffers(recurse=False))
        yield from ((f"{name}.{key}", item) for key, item in own.items())
    if inspect.isfunction(thing):
        with suppress(ValueError):  # A variable of the closure has no value yet.
            found = inspect.getclosurevars(thing)
            yield from {**found.globals, **found.nonlocals, f"{name}.__defaults__": thing.__defaults__}.items()
