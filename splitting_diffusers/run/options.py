"""The options of a run. Every function and method that takes one gets its name, type and meaning from here."""

import os
from collections.abc import Sequence
from typing import Literal

import torch
from typing_extensions import TypedDict

from ..allocation.allocation import Allocation
from ..basics.features import Features
from ..pilot.full import Objective
from ..pilot.splits import Splits
from ..tails.tail import Tail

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
    splits: Splits
    num_queries: int
    features: Features | None
    distributed: bool


class RunOptions(PilotOptions, total=False):
    """
    Args:
        allocation: Where to split. Without one, the call decides, and pays for any pilot from its budget.
        focus: A `Tail` on which to spend most of the budget, for the odds and the samples of a rare event.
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
