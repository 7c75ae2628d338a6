"""A process whose contract has been checked, with the protocol's optional members filled in."""

import json
import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..basics.checks import describe, whole_number
from ..basics.fingerprints import digest
from .protocol import ConditionalProcess, Noise, Process, StepFamily
from .sde import SDE

_REQUIRED = ("shape", "costs", "start", "advance", "fork", "finish")


class CheckedProcess:
    """
    Attributes:
        remaining: `remaining[s]` is what a particle made at step s costs until the end.
        splittable: The steps before which a split makes clones that part.
        model: The process, if it is one of the package's own models.
    """

    def __init__(self, process: Process[Any]) -> None:
        if missing := [name for name in _REQUIRED if not hasattr(process, name)]:
            raise TypeError(
                f"{type(process).__name__} is not a Process: it lacks {', '.join(missing)}. "
                "Wrap a drift and a diffusion, or a torchsde object, in `SDE`."
            )
        self.process = process
        self.model: ConditionalProcess | None = process if isinstance(process, ConditionalProcess) else None
        self.num_conditions = 1 if self.model is None else self.model.num_conditions
        self.gives_list = self.model is not None and self.model.gives_list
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
        self.dtype: torch.dtype = getattr(process, "dtype", torch.float32)
        self.device = torch.device(getattr(process, "device", "cpu"))

    def next_splittable(self, steps: np.ndarray) -> np.ndarray:
        """Each step moved on to the first one at which clones would part, or to the end if there is none."""
        return np.append(self.splittable, self.num_steps)[np.searchsorted(self.splittable, steps)]

    def segment_costs(self, split_steps: np.ndarray) -> np.ndarray:
        return -np.diff(self.remaining[[0, *split_steps, self.num_steps]])

    def start(self, conditions: np.ndarray, noise: Noise) -> Any:
        """The start state of one particle for each entry of `conditions`."""
        if self.model is None:
            return self.process.start(len(conditions), noise)
        return self.model.start_under(torch.from_numpy(conditions), noise)

    def finish(self, state: Any, count: int) -> Tensor:
        values = self._shaped("finish", self.process.finish(state), count)
        if not values.isfinite().all():
            raise FloatingPointError(f"The samples hold NaN or infinity after the last step, {self.num_steps - 1}.")
        return values

    def preview(self, state: Any, count: int) -> Tensor:
        name = "preview" if hasattr(self.process, "preview") else "finish"
        return self._shaped(name, getattr(self.process, name)(state), count)

    def step_family(self) -> StepFamily | None:
        if self.model is not None:
            return self.model.step_family()
        make = getattr(self.process, "with_num_steps", None)
        return make and StepFamily(self.num_steps, make, is_continuous=isinstance(self.process, SDE))

    def identity(self) -> dict[str, Any]:
        """What an allocation records of the process that it was fitted for."""
        own = {"process": type(self.process).__name__} if self.model is None else self.model.identity()
        return {"shape": list(self.shape), **own}

    @cached_property
    def fingerprint(self) -> dict[str, Any]:
        """What must not change for a run to resume, whatever the condition."""
        own = self.process.fingerprint() if hasattr(self.process, "fingerprint") else {}
        steps = digest([self.costs.tolist(), self.splittable.tolist()])
        return {"shape": list(self.shape), "dtype": str(self.dtype), "steps": steps, **json.loads(json.dumps(own))}

    def condition_fingerprint(self, condition: int) -> dict[str, Any]:
        return {} if self.model is None else json.loads(json.dumps(self.model.condition_fingerprint(condition)))

    def _shaped(self, name: str, values: Any, count: int) -> Tensor:
        if not isinstance(values, Tensor) or values.shape != (count, *self.shape):
            raise ValueError(f"`{name}` must return a tensor of shape {(count, *self.shape)}, got {describe(values)}.")
        return values
