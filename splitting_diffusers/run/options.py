"""The options of a run. Every function and method that takes one gets its name, type and meaning from here."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import torch
from typing_extensions import TypedDict

from ..basics.checks import flag, one_of, optional_whole_number, warn
from ..basics.features import Features
from ..basics.keywords import refuse_unknown
from ..particles.couplings import COUPLINGS
from ..rare.tail import Tail
from ..splitting.allocation import Allocation
from ..splitting.pilots import Objective, PilotSettings
from ..splitting.planning import SplitPositions
from ..splitting.trees import TreeOptions

Generators = torch.Generator | Sequence[torch.Generator] | None
CouplingName = Literal["auto", "independent", "antithetic", "sorted", "balanced", "array-rqmc"]


class PilotOptions(TypedDict, total=False):
    """For a pilot, in `fit` or inside a call. Giving one of the first three asks a call for a pilot.

    Args:
        objective: "ks" aims at the error of the CDF, by the paper's MLP. "mmd" aims at the MMD, by sibling pairs.
        splits: Where splits may sit: "auto", "all", a count of evenly spaced ones, or a list of steps.
        num_queries: How many random orthants stand for the CDF.
        features: Maps a batch of finished samples to what you will measure. Only that is kept, and a pilot aims at it.
        distributed: Under `accelerate launch` or torchrun, share the work. Every process must then make the call.
    """

    objective: Objective
    splits: SplitPositions
    num_queries: int
    features: Features | None
    distributed: bool


class RunOptions(PilotOptions, total=False):
    """
    Args:
        allocation: Where to split. Without one, the call decides, and pays for any pilot from its budget.
        focus: A `Tail` on which to spend most of the budget, for the probability and the samples of a rare event.
        coupling: How the particles of a group share their noise.
        split: False runs whole paths only; the coupling "auto" then means independent noise.
        pilot_budget: Spend this much of the budget on a pilot. Its samples are kept.
        num_groups: The least number of independent groups. More give steadier error bars and a weaker coupling.
        group_size: About the most leaves in one group, which bounds the working memory.
        output_dir: Write each finished group here. The same call resumes an interrupted run.
    """

    allocation: Allocation | None
    focus: Tail | None
    coupling: CouplingName
    split: bool
    pilot_budget: int | None
    num_groups: int | None
    group_size: int | None
    output_dir: str | os.PathLike[str] | None


class FitOptions(PilotOptions, total=False):
    """
    Args:
        generator: Makes the result repeatable. Default: torch's global one.
        progress: Show a progress bar.
    """

    generator: Generators
    progress: bool


class SampleOptions(RunOptions, FitOptions, total=False):
    """
    Args:
        batch_size: Instead of a budget: exactly this many samples of equal weight. No pilot is run.
    """

    batch_size: int | None


@dataclass(frozen=True)
class Request(TreeOptions):
    """What a call asks for: its options, checked, with their defaults filled in."""

    generator: Generators
    focus: Tail | None
    output_dir: Path | None
    distributed: bool

    @classmethod
    def of(cls, budget: int | None, options: SampleOptions, max_batch_size: int | None = None) -> "Request":
        refuse_unknown(options, SampleOptions.__annotations__)
        if budget is not None and options.get("batch_size") is not None:
            raise ValueError("Give `budget` (NFE to spend) or `batch_size` (samples to make), not both.")
        allocation = options.get("allocation")
        features = options.get("features")
        folder = options.get("output_dir")
        if not isinstance(allocation, Allocation | None):
            raise TypeError(
                f"`allocation` must be an Allocation, got {allocation!r}. Allocation.from_pretrained loads one."
            )
        if features is not None and not callable(features):
            raise TypeError(f"`features` must be a function of a batch of samples, got {features!r}.")
        if not isinstance(focus := options.get("focus"), Tail | None):
            raise TypeError(f"`focus` must be a Tail, such as Tail(score, above=1.0), got {focus!r}.")
        split = flag("split", options.get("split", True))
        return cls(
            budget=optional_whole_number("budget", budget),
            batch_size=optional_whole_number("batch_size", options.get("batch_size")),
            generator=options.get("generator"),
            allocation=allocation if split else None,
            focus=focus,
            coupling=one_of("coupling", options.get("coupling", "auto"), ("auto", *COUPLINGS)),
            split=split,
            pilot_budget=optional_whole_number("pilot_budget", options.get("pilot_budget")),
            pilot=_pilot_settings(options),
            features=features,
            num_groups=optional_whole_number("num_groups", options.get("num_groups")),
            group_size=optional_whole_number("group_size", options.get("group_size")),
            output_dir=None if folder is None else Path(folder),
            distributed=flag("distributed", options.get("distributed", True)),
            max_batch_size=optional_whole_number("max_batch_size", max_batch_size),
        )

    @property
    def is_stock(self) -> bool:
        """Whether a pipeline call with these options needs nothing that a stock pipeline lacks."""
        ours = (self.budget, self.allocation, self.pilot_budget, self.features, self.num_groups, self.group_size)
        return self.coupling in ("auto", "independent") and all(x is None for x in (*ours, self.focus, self.output_dir))


def _pilot_settings(options: SampleOptions) -> PilotSettings | None:
    if not options.keys() & {"objective", "splits", "num_queries"} and options.get("pilot_budget") is None:
        return None
    usual = PilotSettings()
    return PilotSettings(
        options.get("objective", usual.objective),
        options.get("splits", usual.splits),
        options.get("num_queries", usual.num_queries),
    )


def warn_if_ignored(options: Mapping[str, object]) -> None:
    """Name the `options` of a call that steer only trees, if it also has a `focus`."""
    ignored = [name for name in ("objective", "splits", "num_queries", "allocation") if options.get(name) is not None]
    if ignored and options.get("focus") is not None:
        names = " and ".join(f"`{name}`" for name in ignored)
        warn(f"`focus` ignores {names}: it chooses its own splits. `checks` of `Tail` limits their number.")


def check_generators(generator: Generators, batch_size: int | None = None) -> None:
    """A list of generators must have one for each of `batch_size` samples."""
    if isinstance(generator, list | tuple) and len(generator) not in (1, batch_size):
        wanted = "a budget takes a single one" if batch_size is None else f"the batch size is {batch_size}"
        raise ValueError(f"`generator` is a list of {len(generator)} generators, but {wanted}.")
    for source in _as_list(generator):
        if not isinstance(source, torch.Generator | None):
            raise TypeError(f"`generator` must be a torch.Generator, got {source!r}.")


def draw_seed(generator: Generators) -> int:
    """Without a generator, the seed comes from torch's global one."""
    seed = 0
    for source in _as_list(generator):
        # 53 bits, so that the seed survives any JSON tool.
        draw = torch.randint(2**53, (), generator=source, device="cpu" if source is None else source.device)
        seed = (31 * seed + int(draw)) % 2**53
    return seed


def _as_list(generator: Generators) -> list[torch.Generator | None]:
    return list(generator) if isinstance(generator, list | tuple) else [generator]  # type: ignore[list-item]
