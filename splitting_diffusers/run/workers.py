"""The processes that share a run under `accelerate launch` or torchrun."""

import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import torch

T = TypeVar("T")


@dataclass(frozen=True)
class Workers:
    rank: int = 0
    count: int = 1

    @classmethod
    def join(cls, distributed: bool) -> "Workers":
        launched = torch.distributed.is_available() and torch.distributed.is_initialized()
        if not distributed or not (launched or int(os.environ.get("WORLD_SIZE", "1")) > 1):
            return cls()
        from accelerate import PartialState

        state = PartialState(cpu=not torch.accelerator.is_available())
        return cls(state.process_index, state.num_processes)

    def share(self, total: int) -> range:
        return range(self.rank, total, self.count)

    def gather(self, items: list[T]) -> list[T]:
        """Everyone's items, for everyone."""
        if self.count == 1:
            return items
        from accelerate.utils import gather_object

        return list(gather_object(items))

    def once(self, compute: Callable[[], T]) -> T:
        """Run `compute` on the first process alone. Everyone gets its result, or its error."""
        if self.count == 1:
            return compute()
        outcome: list[T | Exception] = []
        if self.rank == 0:
            try:
                outcome.append(compute())
            except Exception as error:
                outcome.append(error)
        (result,) = self.gather(outcome)
        if isinstance(result, Exception):
            raise result
        return result
