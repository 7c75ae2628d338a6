"""A user's own network with a diffusers scheduler."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ..basics.checks import optional_whole_number, whole_number
from ..basics.devices import Batches, default_batch_size
from ..basics.fingerprints import module_fingerprint, tensor_digest
from ..basics.keywords import refuse_unknown
from ..process.protocol import Noise, StepFamily
from .network.conditions import checked_conditions
from .network.denoiser import Conditioning, Denoiser
from .network.own import OwnNetwork
from .process import DenoisingLoop, Particles
from .schedulers.cheaper import listed_steps, second_order, thinned
from .schedulers.identity import scheduler_identity
from .schedulers.schedule import Schedule, scheduler_keywords
from .schedulers.twins import random_twin, strength_of


class Denoising(DenoisingLoop):
    """Any network with any supported scheduler, as a process for `sample`, `estimate`, `fit` and `stream`.

    One row passed to the network costs 1 of the budget.

    Args:
        network: Called as `network(x, t, **rows)`, where x is (n, *shape), t is the scheduler's timestep as a
            tensor without dimensions, and `rows` has each particle's row of each of the `conditions`. It returns
            what the scheduler expects (noise, velocity or the clean sample), as a tensor like x or as `.sample`.
        scheduler: A diffusers scheduler. It is copied, and never changed.
        shape: The shape of one sample.
        conditions: Tensors with one row for each condition. They are not copied. A run then returns a list, with the
            samples of each.
        stochastic: True, or a strength, swaps a deterministic scheduler for its random twin, so that paths can split.
        max_batch_size: The most rows in one call of the network.
        dtype, device: Those of x. Default: the network's if it is a module, else those of the conditions, else
            float32 on the CPU.
        scheduler_options: What its `step` or `set_timesteps` takes, such as `eta`.
    """

    def __init__(
        self,
        network: Callable[..., Any],
        scheduler: Any,
        shape: int | Sequence[int],
        num_inference_steps: int = 50,
        conditions: Mapping[str, Tensor] | None = None,
        *,
        stochastic: bool | float = False,
        max_batch_size: int | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        **scheduler_options: Any,
    ) -> None:
        self._given = copy.deepcopy(scheduler), scheduler_options
        scheduler = random_twin(scheduler, stochastic)
        refuse_unknown(
            scheduler_options, scheduler_keywords(scheduler) | {"conditions", "stochastic", "max_batch_size"}
        )
        self.shape = tuple(whole_number("shape", size) for size in (shape if isinstance(shape, Sequence) else [shape]))
        steps, latent_shape = whole_number("num_inference_steps", num_inference_steps, most=10**6), self.shape or (1,)
        rows = {} if conditions is None else checked_conditions(conditions)
        module = getattr(network, "__self__", network)
        self._module = module if isinstance(module, nn.Module) else None
        dtype, where = _placement(self._module, rows, dtype, device)
        schedule = Schedule(scheduler, steps, scheduler_options, latent_shape, where)
        if schedule.has_foreign_noise:
            raise ValueError(f"{schedule.name} cannot be split: it draws its noise by other means than randn.")
        learned = getattr(scheduler, "config", {}).get("variance_type") in ("learned", "learned_range")
        self._network = OwnNetwork(network, self.shape, learned, schedule.takes_variance, len(schedule.timesteps))
        size = optional_whole_number("max_batch_size", max_batch_size)
        batches = Batches(size or default_batch_size(math.prod(latent_shape), where), even=size is None)
        super().__init__(Denoiser(self._network, Conditioning(rows), batches), schedule, latent_shape, dtype, where)
        self._has_conditions = conditions is not None
        self._identity = {"process": "Denoising", **scheduler_identity(scheduler, steps, schedule.options)}
        self._strength, self._steps = strength_of(stochastic), listed_steps(scheduler_options) or steps
        self._remade: Callable[..., Denoising] = partial(
            Denoising,
            network,
            shape=self.shape,
            conditions=conditions,
            stochastic=stochastic,
            max_batch_size=max_batch_size,
            dtype=dtype,
            device=where,
        )

    @property
    def gives_list(self) -> bool:
        return self._has_conditions

    def start_under(self, conditions: Tensor, noise: Noise) -> Particles:
        self._network.restart()
        return super().start_under(conditions, noise)

    def decode(self, sample: Tensor) -> Tensor:
        return sample.reshape(len(sample), *self.shape)

    def identity(self) -> dict[str, Any]:
        return self._identity

    def fingerprint(self) -> dict[str, Any]:
        # The witness covers the settings of the user's own layers, among which may be counters and timers.
        network = None if self._module is None else module_fingerprint(self._module, own_settings=False)
        return self._identity | {"network": network, "stochastic": self._strength}

    def condition_fingerprint(self, condition: int) -> dict[str, Any]:
        tables = sorted(self.denoiser.conditioning.positive.items())
        return {"conditions": [[name, tensor_digest(table[condition])] for name, table in tables] or None}

    def step_family(self) -> StepFamily:
        scheduler, options = self._given

        def at_steps(own: Any, own_options: Mapping[str, Any], steps: int) -> Denoising:
            return self._remade(own, num_inference_steps=steps, **thinned(own_options, steps))

        solver = second_order(scheduler, options)
        quick = None if solver is None else partial(at_steps, solver, {})
        return StepFamily(self._steps, partial(at_steps, scheduler, options), quick)

    def witness(self) -> dict[str, Tensor]:
        return self._network.witness()

    def reproduces(self, witness: Mapping[str, Tensor], tolerance: float) -> bool:
        return self._network.reproduces(witness, tolerance, self.device)


def _placement(
    module: nn.Module | None, rows: Mapping[str, Tensor], dtype: torch.dtype | None, device: torch.device | str | None
) -> tuple[torch.dtype, torch.device]:
    own = [] if module is None else list(chain(module.parameters(), module.buffers()))
    like = next((t for t in (*own, *rows.values()) if t.is_floating_point() and not t.is_meta), None)
    if dtype is None:
        dtype = torch.float32 if like is None else like.dtype
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise TypeError(f"`dtype` must be a floating-point torch dtype, got {dtype!r}.")
    return dtype, torch.device(device or ("cpu" if like is None else like.device))
