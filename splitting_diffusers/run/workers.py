"""The processes that share a run under `accelerate launch` or torchrun, and their one progress bar, counted in NFE."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, TypeVar
from weakref import WeakValueDictionary

import torch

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

    def owns(self, number: int) -> bool:
        """Whether the task with this number falls to this process."""
        return number % self.count == self.rank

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

    def _run_where(self, chosen: bool, compute: Callable[[], T]) -> list[T]:
        return self.together(lambda: [compute()] if chosen else [])

    def _exchange(self, own: list[T] | Exception) -> list[T]:
        gathered: list[Any] = [None] * self.count
        torch.distributed.all_gather_object(gathered, own, group=_patient_group())
        for error in (each for each in gathered if isinstance(each, Exception)):
            vars(error)[_SHARED] = True
            raise error
        return [item for items in gathered for item in items]


Spend = Callable[[int], None]
# Makes a tqdm bar, given `total`.
MakeBar = Callable[..., Any]


@contextmanager
def nfe_bar(make_bar: MakeBar | None, total: int, workers: Workers) -> Iterator[Spend]:
    """Yields the function to call with each cost. The first process draws the bar, from its own share."""
    if make_bar is None or workers.rank:
        yield lambda cost: None
        return
    with make_bar(total=total) as bar:
        bar.unit = "NFE"
        done = 0

        def spend(cost: int) -> None:
            nonlocal done
            step = min(cost * workers.count, total - done)
            done += step
            bar.update(step)

        yield spend
        # What is left of the budget bought nothing, so the run is complete.
        bar.total = done


class GrowingBar:
    """For a run whose cost is projected as it goes. `spent` is this process's share."""

    def __init__(self, bar: Any, workers: Workers) -> None:
        self._bar, self._workers = bar, workers
        self.spent = 0

    def expect(self, total: float) -> None:
        if self._bar is not None:
            self._bar.total = round(total)

    def spend(self, cost: int) -> None:
        self.spent += cost
        if self._bar is not None:
            self.expect(max(self._bar.total or 0, self.spent * self._workers.count))
            self._bar.update(cost * self._workers.count)


@contextmanager
def growing_bar(make_bar: MakeBar, workers: Workers) -> Iterator[GrowingBar]:
    """The first process draws the bar, from its own share."""
    if workers.rank:
        yield GrowingBar(None, workers)
        return
    with make_bar(total=1) as bar:
        bar.unit = "NFE"
        yield (growing := GrowingBar(bar, workers))
        growing.expect(growing.spent * workers.count)
