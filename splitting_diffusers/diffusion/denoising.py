"""`Denoising`: a user's own network with a diffusers scheduler.

Nothing is assumed of the network. It gets copies of its inputs, what it returns is checked, and a few of its calls are
kept as probes, by which a resumed run recognises it.
"""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor, nn

from ..basics.arrays import MaskedError, as_tensor
from ..basics.checks import describe, optional_whole_number, whole_number
from ..basics.devices import Batches, default_batch_size
from ..basics.fingerprints import module_fingerprint, nearly_equal, tensor_digest
from ..basics.keywords import refuse_unknown
from ..basics.memory import copied
from ..process.protocol import Noise, StepFamily, UserCode
from ..process.purity import networks_of, warn_if_training
from .guidance import Guidance, watching_for_guidance
from .loop import Conditioning, Denoiser, DenoisingLoop, Particles
from .placement import is_compiled
from .schedulers.schedule import Schedule, scheduler_identity, scheduler_keywords
from .schedulers.variants import (
    as_stored,
    law_of,
    listed_steps,
    random_twin,
    second_order,
    strength_of,
    thinned,
    twin_setting,
    warn_of_guided_twin,
    warn_of_unseen_guidance,
)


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
            If the network is guided, the twin has another law. A call warns if it sees guidance, or cannot tell.
        max_batch_size: The most rows in one call of the network.
        dtype, device: Those of x. Default: the network's if it is a module, else those of the conditions, else
            float32 on the CPU.
        scheduler_options: What its `step` or `set_timesteps` takes, such as `eta`.
    """

    declared_members = (*DenoisingLoop.declared_members, "user_code", "for_call")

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
        steps = whole_number("num_inference_steps", num_inference_steps, most=10**6)
        latent_shape = self.shape or (1,)
        rows = {} if conditions is None else checked_conditions(conditions)
        module = getattr(network, "__self__", network)
        self._module = module if isinstance(module, nn.Module) else None
        if self._module is not None:
            warn_if_training("network", self._module)
        self._function, self._networks = network, networks_of(network)
        dtype, where = _placement(self._module, rows, dtype, device)
        schedule = Schedule(scheduler, steps, scheduler_options, latent_shape, where)
        if schedule.has_foreign_noise:
            raise ValueError(f"{schedule.name} cannot be split: it draws its noise by other means than randn.")
        learned = getattr(scheduler, "config", {}).get("variance_type") in ("learned", "learned_range")
        self._network = OwnNetwork(network, self.shape, learned, schedule.takes_variance, len(schedule.timesteps))
        size = optional_whole_number("max_batch_size", max_batch_size)
        self._batch_size = size or default_batch_size(math.prod(latent_shape), where)
        batches = Batches(
            self._batch_size, even=size is None, standard=any(map(is_compiled, (network, *self._networks)))
        )
        super().__init__(Denoiser(self._network, Conditioning(rows), batches), schedule, latent_shape, dtype, where)
        self._has_conditions = conditions is not None
        self._identity = {"process": "Denoising", **scheduler_identity(scheduler, steps, schedule.options)}
        self._stochastic = stochastic
        self._strength = twin_setting(scheduler) or strength_of(stochastic)
        self._num_inference_steps = steps
        self.law = law_of(scheduler, schedule.options, is_guided=False)
        self._guidance = Guidance.ABSENT
        self._steps = listed_steps(scheduler_options) or steps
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
        # The probes cover the settings of the user's own layers, among which may be counters and timers.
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
        higher_order = None if solver is None else partial(at_steps, solver, {})
        return StepFamily(self._steps, partial(at_steps, scheduler, options), higher_order)

    def for_call(self, wants_splits: bool, stored: Mapping[str, Any]) -> "Denoising":
        self.denoiser.batches.size = self._batch_size  # An earlier call may have run out of memory.
        if wants_splits:
            self.schedule.warn_if_deterministic()
        scheduler, options = self._given
        stochastic = as_stored(self._stochastic, stored)
        if twin_setting(random_twin(scheduler, stochastic)) == twin_setting(self.schedule.scheduler):
            return self
        return self._remade(scheduler, num_inference_steps=self._num_inference_steps, stochastic=stochastic, **options)

    def user_code(self) -> UserCode:
        return UserCode({"network": self._function}, self._evaluate)

    def _evaluate(self, conditions: Tensor, noise: Noise, share: float) -> Tensor:
        """The network's output for noise. Under a twin, it is watched for guidance."""
        sample = noise(torch.zeros(len(conditions), *self.latent_shape, dtype=self.dtype, device=self.device))
        timestep = self.timesteps[round(share * (len(self.timesteps) - 1))]
        with watching_for_guidance(self._networks if self.law else (), len(sample)) as found:
            output = self.denoiser(sample, timestep, self.denoiser.assign(conditions, self.device))
        self._network.restart()
        if self.law and found[0] > self._guidance:
            self._guidance, scheduler = found[0], self.schedule.scheduler
            is_guided = self._guidance is Guidance.PRESENT
            self.law = law_of(scheduler, {}, is_guided or None)
            (warn_of_guided_twin if is_guided else warn_of_unseen_guidance)(scheduler)
        return output

    def witness(self) -> dict[str, Tensor]:
        return self._network.probes()

    def reproduces(self, witness: Mapping[str, Tensor], tolerance: float) -> bool:
        return self._network.reproduces(witness, tolerance, self.device)


def checked_conditions(conditions: Mapping[str, Any]) -> dict[str, Tensor]:
    """Tensors with equally many rows. Tensors are not copied, and arrays keep their dtype."""
    if not isinstance(conditions, Mapping) or not conditions or not all(isinstance(name, str) for name in conditions):
        raise TypeError(
            '`conditions` must map the network\'s keywords to tensors, as in {"history": histories}; '
            f"got {describe(conditions)}."
        )
    tables = {name: _table(name, value) for name, value in conditions.items()}
    if len({len(table) for table in tables.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(table):,}" for name, table in tables.items())
        raise ValueError(
            f"The `conditions` have unequal lengths, but each needs one row for each condition: {lengths}."
        )
    return tables


def _table(name: str, value: Any) -> Tensor:
    try:
        table = as_tensor(f"conditions[{name!r}]", value)
    except TypeError as error:
        raise ValueError(
            f"{error} Encode it as a tensor first. What all conditions share can be bound to the network instead, "
            f"as in `functools.partial(network, {name}=...)`."
        ) from error
    except MaskedError as error:
        raise ValueError(f"{error} The mask can be a condition of its own.") from error
    except ValueError as error:
        raise ValueError(f"{error} Pad them if need be.") from error
    if table.ndim == 0 or not len(table):
        raise ValueError(f"`conditions[{name!r}]` must have one row for each condition, got {describe(table)}.")
    return table


def _placement(
    module: nn.Module | None, rows: Mapping[str, Tensor], dtype: torch.dtype | None, device: torch.device | str | None
) -> tuple[torch.dtype, torch.device]:
    own = [] if module is None else list(chain(module.parameters(), module.buffers()))
    like = next((t for t in (*own, *rows.values()) if t.is_floating_point() and not t.is_meta), None)
    if dtype is None:
        dtype = torch.float32 if like is None else like.dtype
        # Under layerwise casting, a model of diffusers computes in another dtype than it stores.
        dtype = getattr(module, "dtype", dtype) if dtype.itemsize == 1 else dtype
    if not isinstance(dtype, torch.dtype) or not dtype.is_floating_point:
        raise TypeError(f"`dtype` must be a floating-point torch dtype, got {dtype!r}.")
    return dtype, torch.device(device or ("cpu" if like is None else like.device))


class OwnNetwork:
    """A user's network, which takes and gives rows of `shape`, or of one number each if that is empty.

    Args:
        may_add_variance, must_add_variance: Whether the output has a second set of channels.
        calls: How many timesteps a path has.
    """

    def __init__(
        self,
        network: Callable[..., Any],
        shape: tuple[int, ...],
        may_add_variance: bool,
        must_add_variance: bool,
        calls: int,
    ) -> None:
        if not callable(network):
            raise TypeError(f"`network` must be callable as network(x, t, **conditions), got {describe(network)}.")
        self._network, self._shape = network, shape
        doubled = (2 * shape[0], *shape[1:]) if shape else (2,)
        self._allowed = [doubled] if may_add_variance else []
        if not must_add_variance:
            self._allowed.append(shape)
        self._calls = calls
        self._timesteps: list[Tensor] = []
        self._probes: dict[str, Tensor] = {}

    def restart(self) -> None:
        """New paths begin."""
        self._timesteps, self._probes = [], {}

    def __call__(self, sample: Tensor, timestep: Tensor, /, **rows: Tensor) -> Tensor:
        call, keeps = len(self._timesteps), False
        # The batches of one call share their timestep.
        if not self._timesteps or timestep is not self._timesteps[-1]:
            self._timesteps.append(timestep)
            keeps = call in (0, self._calls // 2, self._calls - 1)
        # Copied first, because the network may change what it is given.
        kept = {f"rows/{name}": row[-1:].clone() for name, row in rows.items()} if keeps else {}
        output = self._evaluate(sample, timestep, rows)
        if keeps:
            kept |= {"x": sample[-1:].clone(), "t": timestep.clone(), "output": output[-1:].clone()}
            self._probes |= {f"call {call}/{name}": tensor for name, tensor in kept.items()}
        return output

    def probes(self) -> dict[str, Tensor]:
        """The inputs and the output for one row of the latest paths' first, middle and last call."""
        return {name: tensor.cpu() for name, tensor in self._probes.items()}

    def reproduces(self, probes: Mapping[str, Tensor], tolerance: float, device: torch.device) -> bool:
        for call in {name.partition("/")[0] for name in probes if name.startswith("call ")}:
            own = {name.partition("/")[2]: t.to(device) for name, t in probes.items() if name.startswith(f"{call}/")}
            rows = {name.removeprefix("rows/"): row.clone() for name, row in own.items() if name.startswith("rows/")}
            if not nearly_equal(own["output"], self._evaluate(own["x"], own["t"], rows), tolerance):
                return False
        return True

    def _evaluate(self, sample: Tensor, timestep: Tensor, rows: Mapping[str, Tensor]) -> Tensor:
        count = sample.shape[0]
        x = sample if self._shape else sample.reshape(count)
        returned = self._network(copied(x), timestep.clone(), **rows)
        output = returned if isinstance(returned, Tensor) else getattr(returned, "sample", returned)
        if not isinstance(output, Tensor) or output.shape not in [(count, *shape) for shape in self._allowed]:
            raise ValueError(
                f"`network` must return a tensor of shape {(count, *self._allowed[-1])} for x of shape "
                f"{(count, *self._shape)}, or an object that has one as `.sample`; got {describe(output)}."
            )
        # A copy, because the network may return one buffer every time.
        output = output.detach() if self._shape else output.detach().reshape(count, -1)
        return copied(output) if output.dtype is sample.dtype else output.to(sample.dtype)
