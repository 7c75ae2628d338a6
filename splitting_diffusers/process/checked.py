"""A process whose contract has been checked, with the protocol's optional members filled in."""

import json
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..basics.arrays import all_finite
from ..basics.checks import describe, flag, one_of, optional_whole_number, warn, whole_number
from ..basics.devices import joined
from ..basics.fingerprints import digest
from .protocol import Needs, Noise, Process, StepFamily, UserCode

_REQUIRED = ("shape", "costs", "start", "advance", "fork", "finish")
_DECLARABLE = (
    "num_conditions",
    "start_under",
    "gives_list",
    "condition_fingerprint",
    "noise_levels",
    "times",
    "is_continuous",
    "step_family",
    "preview_is_prediction",
    "identity",
    "witness",
    "reproduces",
    "decode_size",
    "law",
    "user_code",
    "for_call",
    "prepare",
    "max_particles",
)
_PAIRS = (("num_conditions", "start_under"), ("witness", "reproduces"))


class CheckedProcess:
    """What the core knows of a `Process`, which describes the members.

    Attributes:
        remaining: `remaining[s]` is what a particle made at step s costs until the end.
        splittable: The steps before which a split makes clones that part.
        check_nfe: What this call has spent on checking the process.
        setup_nfe: What it has spent on preparing the process. Unlike `check_nfe`, that is part of its budget.
        is_resumed: Whether this call goes on with a stored run.
    """

    def __init__(self, process: Process[Any]) -> None:
        self.process = process
        self._declared = _declared_members(process)
        has_conditions = "num_conditions" in self._declared
        self.num_conditions = whole_number("num_conditions", self._declared.get("num_conditions", 1))
        self.gives_list = flag("gives_list", self._declared.get("gives_list", has_conditions))
        if self.num_conditions > 1 and not self.gives_list:
            raise ValueError(f"`gives_list` cannot be False for {self.num_conditions} conditions.")
        self.preview_is_prediction = flag("preview_is_prediction", self._declared.get("preview_is_prediction", False))
        self.shape = tuple(whole_number("shape", size) for size in process.shape)
        self.dimension = math.prod(self.shape)
        self.costs = np.array([whole_number("costs", c, least=0) for c in np.asarray(process.costs).tolist()], int)
        if not self.costs.any():
            raise ValueError("`costs` needs at least one step that costs something.")
        self.num_steps = len(self.costs)
        self.path_cost = int(self.costs.sum())
        self.remaining = np.append(np.cumsum(self.costs[::-1])[::-1], 0)
        random = np.asarray(getattr(process, "random_steps", [True] * self.num_steps), dtype=bool)
        if random.shape != self.costs.shape:
            raise ValueError(f"`random_steps` has {random.size} entries, but `costs` has {self.num_steps}.")
        # Clones that cost nothing could be had without limit, so free steps at the end take no split.
        self.splittable = np.flatnonzero(random & (self.remaining[:-1] > 0))
        self.can_split = bool((self.splittable > 0).any())
        usual_batch = min(2**14, -(-(2**16) // self.dimension))
        self.batch_size = whole_number("batch_size", getattr(process, "batch_size", usual_batch))
        self.decode_size = optional_whole_number("decode_size", self._declared.get("decode_size"))
        self.max_particles = optional_whole_number("max_particles", self._declared.get("max_particles"))
        self.check_nfe = self.setup_nfe = 0
        self.is_resumed = False
        self.dtype: torch.dtype = getattr(process, "dtype", torch.float32)
        self.device = torch.device(getattr(process, "device", "cpu"))
        self.noise_levels = self._numbers("noise_levels", self.num_steps)
        if self.noise_levels is not None and (self.noise_levels < 0).any():
            raise ValueError("`noise_levels` must not be negative.")
        self.times = self._numbers("times", self.num_steps + 1)
        if self.times is not None and self.times[-1] < self.times[0]:
            self.times = -self.times
        if self.times is not None and not (np.diff(self.times) > 0).all():
            raise ValueError("`times` must increase, or decrease, at every step.")

    @classmethod
    def prepared(cls, process: Any, needs: Needs) -> "CheckedProcess":
        """`process`, or what it prepares for a call with these `needs`."""
        spent = 0
        if "prepare" in _declared_names(process):
            process, spent = process.prepare(needs)
        checked = cls(process)
        checked.setup_nfe = whole_number("the cost that `prepare` gives", spent, least=0)
        return checked

    @property
    def law(self) -> str | None:
        return getattr(self.process, "law", None) if "law" in self._declared else None

    def next_splittable(self, steps: np.ndarray) -> np.ndarray:
        """Each step moved on to the first one at which clones would part, or to the end if there is none."""
        return np.append(self.splittable, self.num_steps)[np.searchsorted(self.splittable, steps)]

    def segment_costs(self, split_steps: np.ndarray) -> np.ndarray:
        return -np.diff(self.remaining[[0, *split_steps, self.num_steps]])

    def start(self, conditions: np.ndarray, noise: Noise) -> Any:
        """The start state of one particle for each entry of `conditions`."""
        if "start_under" in self._declared:
            return self._declared["start_under"](torch.from_numpy(conditions), noise)
        return self.process.start(len(conditions), noise)

    def previews(self, state: Any, count: int) -> Iterator[Tensor]:
        """The previews of `count` particles, in order, in parts of at most `decode_size`."""
        name = "preview" if hasattr(self.process, "preview") else "finish"
        return self._in_parts(state, count, partial(self._shaped, name))

    def samples(self, state: Any, count: int) -> Iterator[Tensor]:
        """The same for the finished samples. `map` over them, so that each part is gone before the next is made."""
        return self._in_parts(state, count, self._finished)

    def preview(self, state: Any, count: int) -> Tensor:
        """All the `previews`. If there are several parts, they are joined on the CPU."""
        return self._joined(self.previews(state, count), count)

    def finish(self, state: Any, count: int) -> Tensor:
        """The same for all the `samples`."""
        return self._joined(self.samples(state, count), count)

    def user_code(self) -> UserCode | None:
        return self._call("user_code")

    def for_call(self, wants_splits: bool, stored: Mapping[str, Any]) -> "CheckedProcess":
        """The process for a call that may resume a run, whose settings are `stored`."""
        checked = CheckedProcess(self._call("for_call", wants_splits, stored)) if "for_call" in self._declared else self
        checked.is_resumed = bool(stored)
        checked.setup_nfe = self.setup_nfe
        return checked

    def explained(self, explanation: str) -> str:
        """`explanation`, and whose law the samples have if that needs saying."""
        return explanation if self.law is None else f"{explanation}\n{self.law}"

    def step_family(self) -> StepFamily | None:
        """The same sampler at other step counts, if it has any."""
        if (family := self._call("step_family")) is not None:
            return StepFamily(*family)
        if (make := getattr(self.process, "with_num_steps", None)) is None:
            return None
        is_continuous = flag("is_continuous", self._declared.get("is_continuous", False))
        return StepFamily(self.num_steps, make, is_continuous=is_continuous)

    def identity(self) -> dict[str, Any]:
        """What an allocation records of the process that it was fitted for."""
        return {"shape": list(self.shape), **self._call("identity", default={"process": type(self.process).__name__})}

    @cached_property
    def fingerprint(self) -> dict[str, Any]:
        """What must not change for a run to resume, whatever the condition."""
        own = self.process.fingerprint() if hasattr(self.process, "fingerprint") else {}
        steps = digest([self.costs.tolist(), self.splittable.tolist()])
        return {"shape": list(self.shape), "dtype": str(self.dtype), "steps": steps, **json.loads(json.dumps(own))}

    def condition_fingerprint(self, condition: int) -> dict[str, Any]:
        return json.loads(json.dumps(self._call("condition_fingerprint", condition, default={})))

    def witness(self) -> dict[str, Tensor]:
        return self._call("witness", default={})

    def reproduces(self, witness: Mapping[str, Tensor], tolerance: float) -> bool:
        return self._call("reproduces", witness, tolerance, default=True)

    def _call(self, name: str, *arguments: Any, default: Any = None) -> Any:
        return self._declared[name](*arguments) if name in self._declared else default

    def _numbers(self, name: str, count: int) -> np.ndarray | None:
        if (values := self._declared.get(name)) is None:
            return None
        try:
            numbers = np.array(values.tolist() if hasattr(values, "tolist") else values, float)
        except (TypeError, ValueError) as error:
            raise TypeError(f"`{name}` must be a list of numbers, got {describe(values)}.") from error
        if numbers.shape != (count,):
            raise ValueError(
                f"`{name}` must hold {count} numbers for {self.num_steps} steps, got shape {numbers.shape}."
            )
        if np.isnan(numbers).any():
            raise ValueError(f"`{name}` holds NaN.")
        return numbers

    def _in_parts(self, state: Any, count: int, make: Callable[[Any, int], Tensor]) -> Iterator[Tensor]:
        if self.decode_size is None or count <= self.decode_size:
            yield make(state, count)
            return
        for index in torch.arange(count, device="cpu").split(self.decode_size):
            yield make(self.process.fork(state, index), len(index))

    def _joined(self, parts: Iterator[Tensor], count: int) -> Tensor:
        is_whole = self.decode_size is None or count <= self.decode_size
        return next(parts) if is_whole else joined(map(Tensor.cpu, parts))

    def _finished(self, state: Any, count: int) -> Tensor:
        values = self._shaped("finish", state, count)
        if not all_finite(values):
            raise FloatingPointError(f"The samples hold NaN or infinity after the last step, {self.num_steps - 1}.")
        return values

    def _shaped(self, name: str, state: Any, count: int) -> Tensor:
        values = getattr(self.process, name)(state)
        if not isinstance(values, Tensor) or values.shape != (count, *self.shape):
            raise ValueError(f"`{name}` must return a tensor of shape {(count, *self.shape)}, got {describe(values)}.")
        return values


def _declared_names(process: Any) -> Collection[str]:
    names = getattr(process, "declared_members", ())
    if not isinstance(names, list | tuple | set | frozenset):
        raise TypeError(f"`declared_members` must be a tuple of names, got {names!r}.")
    for name in names:
        one_of("declared_members", name, _DECLARABLE)
    return names


def _declared_members(process: Any) -> dict[str, Any]:
    """The members that `process` lists in `declared_members`, once it is known to have those and the required ones."""
    names = _declared_names(process)
    for first, second in _PAIRS:
        if (first in names) != (second in names):
            raise ValueError(f"`declared_members` must list both `{first}` and `{second}`, or neither.")
    kind = type(process).__name__
    if "start_under" not in names and hasattr(process, "start_under") and hasattr(process, "num_conditions"):
        warn(f"{kind} runs without conditions, as `declared_members` does not list `num_conditions` and `start_under`.")
    required = [name for name in _REQUIRED if name != "start" or "start_under" not in names]
    if missing := [name for name in required if not hasattr(process, name)]:
        raise TypeError(
            f"{kind} is not a Process: it lacks {', '.join(missing)}. "
            "Wrap a drift and a diffusion, or a torchsde object, in `SDE`."
        )
    try:
        return {name: getattr(process, name) for name in names}
    except AttributeError as error:
        raise TypeError(f"{kind} lacks a member that its `declared_members` lists: {error}.") from error
