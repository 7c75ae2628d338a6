"""The options of a run, checked once."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import torch

from ..allocation.allocation import Allocation
from ..basics.checks import one_of, optional_whole_number, suggestion
from ..basics.features import Features
from ..pilot.design import PilotSettings
from ..processes.checked import CheckedProcess
from ..samples.estimate import MIN_GROUPS
from ..tree.couplings import COUPLINGS
from ..tree.plan import Grouping
from .memory import default_group_size

Generators = torch.Generator | Sequence[torch.Generator] | None


@dataclass
class Options:
    """See `sample` for the meaning of each."""

    budget: int | None = None
    batch_size: int | None = None
    allocation: Allocation | None = None
    coupling: str = "auto"
    split: bool = True
    pilot_budget: int | None = None
    pilot: PilotSettings = field(default_factory=PilotSettings)
    features: Features | None = None
    num_groups: int | None = None
    group_size: int | None = None
    output_dir: str | os.PathLike[str] | None = None
    distributed: bool = True

    def __post_init__(self) -> None:
        if self.budget is not None and self.batch_size is not None:
            raise ValueError("Give `budget` (NFE to spend) or `batch_size` (samples to make), not both.")
        for name in ("budget", "batch_size", "pilot_budget", "num_groups", "group_size"):
            setattr(self, name, optional_whole_number(name, getattr(self, name)))
        one_of("coupling", self.coupling, ("auto", *COUPLINGS))
        for name in ("split", "distributed"):
            if not isinstance(getattr(self, name), bool):
                raise TypeError(f"`{name}` must be True or False, got {getattr(self, name)!r}.")
        if not isinstance(self.allocation, Allocation | None):
            raise TypeError(
                f"`allocation` must be an Allocation, got {self.allocation!r}. Allocation.from_pretrained loads one."
            )
        if self.features is not None and not callable(self.features):
            raise TypeError(f"`features` must be a function of a batch of samples, got {self.features!r}.")
        if not self.split:
            self.allocation = None

    @classmethod
    def keywords(cls) -> set[str]:
        """The names under which users give these options."""
        return {entry.name for entry in (*fields(cls), *fields(PilotSettings))} - {"pilot"}

    @classmethod
    def from_keywords(cls, **keywords: Any) -> "Options":
        for name in keywords.keys() - cls.keywords():
            raise TypeError(f"Unknown option {name!r}.{suggestion(name, cls.keywords())}")
        pilot = {entry.name: keywords.pop(entry.name) for entry in fields(PilotSettings) if entry.name in keywords}
        return cls(**keywords, pilot=PilotSettings(**pilot))

    @property
    def is_stock(self) -> bool:
        """Whether a pipeline call with these options needs nothing that a stock pipeline lacks."""
        ours = (self.budget, self.allocation, self.pilot_budget, self.features, self.num_groups, self.group_size)
        return self.coupling in ("auto", "independent") and all(x is None for x in (*ours, self.output_dir))

    def grouping(self, checked: CheckedProcess, paths: int) -> Grouping:
        """A coupling needs large groups, so a run that is worth few `paths` gets the fewest that give error bars."""
        num_groups = self.num_groups or min(max(paths // 64, MIN_GROUPS), 8)
        return Grouping(num_groups, self.group_size or default_group_size(checked.dimension))


def check_generators(generator: Generators, batch_size: int | None = None) -> None:
    """A list of generators must have one for each of `batch_size` samples."""
    if isinstance(generator, list | tuple) and len(generator) not in (1, batch_size):
        wanted = "a budget takes a single one" if batch_size is None else f"the batch size is {batch_size}"
        raise ValueError(f"`generator` is a list of {len(generator)} generators, but {wanted}.")
    for source in _as_list(generator):
        if not isinstance(source, torch.Generator | None):
            raise TypeError(f"`generator` must be a torch.Generator, got {source!r}.")


def draw_seed(generator: Generators) -> int:
    """One seed for a whole run. Without a generator it comes from torch's global one."""
    seed = 0
    for source in _as_list(generator):
        # 53 bits, so that the seed survives any JSON tool.
        draw = torch.randint(2**53, (), generator=source, device="cpu" if source is None else source.device)
        seed = (31 * seed + int(draw)) % 2**53
    return seed


def _as_list(generator: Any) -> list[Any]:
    return list(generator) if isinstance(generator, list | tuple) else [generator]
