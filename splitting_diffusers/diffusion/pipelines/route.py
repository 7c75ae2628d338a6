"""What a pipeline's methods need of a call, whether our own loop runs it or a stock pipeline does."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from torch import Tensor

from ...process.checked import CheckedProcess


class DryRun(NamedTuple):
    """What a call would do.

    Attributes:
        path_cost: The NFE of one whole path.
        shape: That of one sample.
        field: The stock output's name for the samples, such as "images", "frames", "audios" or "prediction".
        num_conditions: How many distributions it has: prompts, images or labels.
    """

    path_cost: int
    shape: tuple[int, ...]
    field: str
    num_conditions: int


class PlainResult(NamedTuple):
    """The result of a call that equals the stock pipeline's.

    Attributes:
        fields: The output by name, with the samples first.
        values: The samples as a tensor, those of each condition together. None if they are not numbers.
    """

    fields: dict[str, Any]
    values: Tensor | None
    nfe: int
    num_conditions: int


class Route(ABC):
    """
    Attributes:
        per_condition: How many samples the arguments ask for under each condition.
    """

    per_condition = 1

    @abstractmethod
    def plain(self, batch_size: int | None, generator: Any, progress: Callable[..., Any]) -> PlainResult: ...

    @abstractmethod
    def dry_run(self) -> DryRun: ...

    @abstractmethod
    def splittable(self, wants_splits: bool) -> CheckedProcess:
        """The call as a process. It raises if the call cannot be split."""

    @abstractmethod
    def fields(self, values: Tensor) -> dict[str, Any]:
        """The output by name, for the samples of that process."""

    @abstractmethod
    def close(self) -> None: ...

    @property
    def check_nfe(self) -> int:
        """The rows that the denoisers got outside the run."""
        return 0

    def plain_tuple(self, batch_size: int | None, generator: Any, progress: Callable[..., Any]) -> tuple[Any, ...]:
        return (next(iter(self.plain(batch_size, generator, progress).fields.values())),)

    @contextmanager
    def closing(self) -> Iterator[None]:
        try:
            yield
        finally:
            self.close()


def blacked_out(images: Tensor) -> list[bool]:
    """Which images a safety checker has flagged."""
    return (images.flatten(1) == 0).all(1).tolist()
