"""The processes that share a run under `accelerate launch` or torchrun."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import torch

from ..basics.fingerprints import differences

T = TypeVar("T")

# Marks an error that every process has.
_SHARED = "shared_by_all_processes"
_GROUPS: WeakValueDictionary[str, Any] = WeakValueDictionary()


def _patient_group() -> Any:
    """Our own channel between the hosts, until the launch's process groups are destroyed.

    The default one gives up when a process idles for ten minutes, and on GPUs it would pass all the samples through
    their memory. A process that dies is still noticed at once, as its connections close.
    """
    group = _GROUPS.get("gloo")
    if group is None:
        group = _GROUPS["gloo"] = torch.distributed.new_group(backend="gloo", timeout=timedelta(days=20))
    return group


def _started_by_torchrun() -> bool:
    return all(name in os.environ for name in ("RANK", "LOCAL_RANK", "WORLD_SIZE", "MASTER_ADDR"))


@dataclass(frozen=True)
class Workers:
    """This process is number `rank` of `count`. It `leads_machine` if it is the first on its machine."""

    rank: int = 0
    count: int = 1
    leads_machine: bool = True

    @classmethod
    def join(cls, distributed: bool) -> "Workers":
        """All the processes of the launch if `distributed`, else this one alone."""
        launched = torch.distributed.is_available() and torch.distributed.is_initialized()
        if not distributed or not (launched or int(os.environ.get("WORLD_SIZE", "1")) > 1):
            return cls()
        from accelerate import PartialState

        state = PartialState(cpu=not torch.accelerator.is_available())
        if state.num_processes == 1 and _started_by_torchrun():
            # Accelerate shares no work on a device that has no collective operations, such as Apple's.
            if not torch.distributed.is_initialized():
                torch.distributed.init_process_group("gloo")
            return cls(
                torch.distributed.get_rank(), torch.distributed.get_world_size(), os.environ["LOCAL_RANK"] == "0"
            )
        return cls(state.process_index, state.num_processes, state.is_local_main_process)

    def share(self, total: int) -> range:
        """This process's share of `total` numbered tasks."""
        return range(self.rank, total, self.count)

    def gather(self, items: list[T]) -> list[T]:
        """Everyone's items, for everyone."""
        return items if self.count == 1 else self._exchange(items)

    def together(self, compute: Callable[[], list[T]]) -> list[T]:
        """Everyone's results of `compute`, for everyone. An error on one process is raised on all of them.

        The others meet it at their next exchange, also if that lies within `compute`.
        """
        if self.count == 1:
            return compute()
        try:
            own: list[T] | Exception = compute()
        except Exception as error:
            if vars(error).get(_SHARED):
                raise
            own = error
        return self._exchange(own)

    def once(self, compute: Callable[[], T]) -> T:
        """Run `compute` on the first process alone. Everyone gets its result, or its error."""
        return self._run_where(self.rank == 0, compute)[0]

    def on_other_machines(self, compute: Callable[[], Any]) -> None:
        """Run `compute` on one process of each machine but the first. Everyone gets any error."""
        self._run_where(self.rank > 0 and self.leads_machine, compute)

    def check_agreement(self, settings: Callable[[], Mapping[str, Any]]) -> None:
        """Processes that were given other prompts, models or budgets would pool different distributions."""
        if self.count == 1:
            return
        first, *others = self._run_where(True, settings)
        for rank, own in enumerate(others, 1):
            # The tolerance allows for the rounding of different devices.
            if changed := differences(first, own, tolerance=1e-2):
                raise ValueError(
                    f"Processes 0 and {rank} share this call, but with other settings ({', '.join(changed)}). "
                    "Make the same call on every process, or pass distributed=False to let each work alone."
                )

    def _run_where(self, chosen: bool, compute: Callable[[], T]) -> list[T]:
        return self.together(lambda: [compute()] if chosen else [])

    def _exchange(self, own: list[T] | Exception) -> list[T]:
        gathered: list[Any] = [None] * self.count
        torch.distributed.all_gather_object(gathered, own, group=_patient_group())
        for error in (each for each in gathered if isinstance(each, Exception)):
            vars(error)[_SHARED] = True
            raise error
        return [item for items in gathered for item in items]
