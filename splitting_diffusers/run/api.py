"""`fit`, `sample` and `stream`, for any process."""

import os
from collections.abc import Iterator
from typing import Any

import torch
from tqdm.auto import tqdm

from ..allocation.allocation import Allocation
from ..basics.features import Features
from ..pilot.design import PilotSettings
from ..pilot.splits import Splits
from ..processes.checked import CheckedProcess
from ..processes.protocol import Process
from ..samples.weighted import WeightedSamples
from .fitting import fit_allocation
from .job import Job
from .options import Options
from .progress import nfe_bar


def fit(
    process: Process[Any],
    pilot_budget: int,
    *,
    generator: torch.Generator | None = None,
    objective: str = "ks",
    features: Features | None = None,
    splits: Splits = "auto",
    num_queries: int = 256,
    distributed: bool = True,
    progress: bool = False,
) -> Allocation:
    """Spend at most `pilot_budget` on pilot paths, and learn from them where to split.

    Args:
        objective: "ks" aims at the error of the CDF, by the paper's MLP. "mmd" aims at the MMD, by sibling pairs.
        features: Maps a batch of finished samples to what you will measure. The objective then applies to that.
        splits: Where splits may sit: "auto", "all", a count of evenly spaced ones, or a list of steps.
        num_queries: How many random orthants stand for the CDF.
        distributed: Under `accelerate launch` or torchrun, share the work. Every process must then make the call.
    """
    settings = PilotSettings(objective, splits, num_queries)
    options = Options(pilot_budget=pilot_budget, pilot=settings, features=features, distributed=distributed)
    checked = CheckedProcess(process)
    with nfe_bar(tqdm if progress else None, options.pilot_budget or 0, distributed) as spend:
        return fit_allocation([checked], options, generator, spend)


def sample(
    process: Process[Any],
    budget: int | None = None,
    *,
    batch_size: int | None = None,
    allocation: Allocation | None = None,
    generator: torch.Generator | None = None,
    coupling: str = "auto",
    split: bool = True,
    features: Features | None = None,
    pilot_budget: int | None = None,
    objective: str = "ks",
    splits: Splits = "auto",
    num_queries: int = 256,
    num_groups: int | None = None,
    group_size: int | None = None,
    output_dir: str | os.PathLike[str] | None = None,
    distributed: bool = True,
    progress: bool = False,
) -> WeightedSamples:
    """Draw weighted samples of `process` for at most `budget`.

    Args:
        batch_size: Instead of a budget: exactly this many samples of equal weight. No pilot is run.
        allocation: Where to split. Without one, a pilot runs inside the budget and its samples are kept.
        coupling: "independent", "antithetic", "sorted", "balanced", "array-rqmc" or "auto".
        split: False runs whole paths only; "auto" then means independent noise.
        features: Keep only this function of each batch of samples. A pilot inside the call aims at it.
        pilot_budget, objective, splits, num_queries: For a pilot inside the call; see `fit`.
        num_groups: The least number of independent groups. More give steadier error bars and a weaker coupling.
        group_size: About the most leaves in one group, which bounds the working memory.
        output_dir: Write each finished group here. The same call resumes an interrupted run.
        distributed: Under `accelerate launch` or torchrun, share the work. Every process must then make the call.
    """
    options = Options(
        budget=budget,
        batch_size=batch_size,
        allocation=allocation,
        coupling=coupling,
        split=split,
        pilot_budget=pilot_budget,
        pilot=PilotSettings(objective, splits, num_queries),
        features=features,
        num_groups=num_groups,
        group_size=group_size,
        output_dir=output_dir,
        distributed=distributed,
    )
    job = Job(CheckedProcess(process), options, generator, keep=True)
    with nfe_bar(tqdm if progress else None, job.expected_nfe, distributed) as spend:
        return job.collect(spend)


def stream(
    process: Process[Any],
    budget: int | None = None,
    *,
    generator: torch.Generator | None = None,
    progress: bool = False,
    **options: Any,
) -> Iterator[WeightedSamples]:
    """`sample`, with the same arguments, one finished group at a time. Each process yields its own groups.

    `WeightedSamples.merge` joins the groups, or `group.map(fn)` of each, with their right weights.
    """
    job = Job(CheckedProcess(process), Options.from_keywords(budget=budget, **options), generator, keep=False)
    return job.stream(tqdm if progress else None)
