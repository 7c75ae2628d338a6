"""A process whose contract has been checked, with the protocol's optional members filled in."""

import json
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..basics.checks import describe, whole_number
from ..basics.features import Features, apply_features
from ..basics.fingerprints import digest
from .protocol import Process

_REQUIRED = ("shape", "costs", "start", "advance", "fork", "finish")


class CheckedProcess:
    def __init__(self, process: Process[Any]) -> None:
        if missing := [name for name in _REQUIRED if not hasattr(process, name)]:
            raise TypeError(
                f"{type(process).__name__} is not a Process: it lacks {', '.join(missing)}. "
                "Wrap a drift and a diffusion, or a torchsde object, in `SDE`."
            )
        self.process = process
        self.shape = tuple(whole_number("shape", size) for size in process.shape)
        self.dimension = math.prod(self.shape)
        self.costs = np.array([whole_number("costs", c, least=0) for c in np.asarray(process.costs).tolist()], int)
        if not self.costs.any():
            raise ValueError("`costs` needs at least one step that costs something.")
        self.num_steps = len(self.costs)
        self.path_cost = int(self.costs.sum())
        # remaining[s] is what a particle made at step s costs until the end.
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

    def finish(self, state: Any, count: int, features: Features | None) -> Tensor:
        values = self._shaped("finish", self.process.finish(state), count)
        if not values.isfinite().all():
            raise FloatingPointError(f"The samples hold NaN or infinity after the last step, {self.num_steps - 1}.")
        values = apply_features(features, values)
        if features is not None and not values.isfinite().all():
            raise FloatingPointError("`features` returned NaN or infinity for a finished sample.")
        return values

    def preview(self, state: Any, count: int, features: Features | None) -> Tensor:
        name = "preview" if hasattr(self.process, "preview") else "finish"
        # A copy, because features that work in place must not move the particles.
        return apply_features(features, self._shaped(name, getattr(self.process, name)(state), count).clone())

    def identity(self) -> dict[str, Any]:
        """What an allocation records of the process that it was fitted for."""
        own = getattr(self.process, "_identity", {"process": type(self.process).__name__})
        return {"shape": list(self.shape), **own}

    def fingerprint(self) -> dict[str, Any]:
        """What must not change for a run to resume."""
        own = self.process.fingerprint() if hasattr(self.process, "fingerprint") else {}
        steps = digest([self.costs.tolist(), self.splittable.tolist()])
        return {"shape": list(self.shape), "dtype": str(self.dtype), "steps": steps, **json.loads(json.dumps(own))}

    def _shaped(self, name: str, values: Any, count: int) -> Tensor:
        if not isinstance(values, Tensor) or values.shape != (count, *self.shape):
            raise ValueError(f"`{name}` must return a tensor of shape {(count, *self.shape)}, got {describe(values)}.")
        return values
