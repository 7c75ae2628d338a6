"""Preparing a loop for one call: examining it, and running the pilot from which its previews are learned."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ..basics.checks import warn
from ..basics.devices import to_device
from ..process.protocol import Needs, StepFamily
from ..splitting.pilots import spread_evenly
from .call import Refusal, Sampler
from .checks import Examiner
from .dry_runs import Ledger
from .process import LoopProcess
from .stepping import Memory
from .tuning import TUNING

# Makes the sampler for a number of steps, which is None if the function takes none.
MakeSampler = Callable[[int | None], Sampler]


def prepare(make: MakeSampler, steps: int | None, needs: Needs) -> tuple[LoopProcess, int]:
    """The process for a call, and the rows that went into preparing it."""
    ledger = Ledger(needs.budget)
    try:
        examiner = Examiner(make(steps), ledger)
        examiner.examine()
    except Exception as error:
        if not isinstance(error, Refusal):
            error.add_note("`Loop` was trying the function for one sample, with made-up outputs of the network.")
        raise
    process = LoopProcess(examiner, needs)
    if not examiner.trace.hints and (paths := _pilot_paths(process, needs)):
        ledger.spend(paths * sum(process.costs))
        _run_pilot(process, paths, fits_surrogate=needs.previews and process.mode.memory is Memory.LOG)
    for note in process.notes:
        warn(note)
    process.law = "\n".join([*process.notes, f"Loop: preparing it took {ledger.rows:,} of the NFE."])
    if steps is not None:
        process.family = StepFamily(steps, partial(_at_steps, make, examiner, ledger))
    return process, ledger.rows


def _at_steps(make: MakeSampler, own: Examiner, ledger: Ledger, steps: int) -> LoopProcess:
    """What holds for the user's `own` steps holds here too. Nothing would pay for more rows, so it gets none."""
    examiner = Examiner(make(steps), replace(ledger, budget=ledger.rows))
    examiner.examine(known=own.found)
    return LoopProcess(examiner, Needs(), beside=own)


def _pilot_paths(process: LoopProcess, needs: Needs) -> int:
    """Previews need a pilot. Keys are only better for one, so they get it where the budget can spare enough paths."""
    width = process.regressions.blocks.width
    fewest, enough = (math.ceil(values / width) for values in TUNING.pilot_values)
    if needs.previews and process.mode.memory is Memory.LOG:
        return int(np.clip(enough, *TUNING.preview_paths))
    if not needs.ranks or not process.schedule.dies_down or process.mode.memory is Memory.DRAWS:
        return 0
    paths = TUNING.assumed_paths if needs.budget is None else needs.budget / sum(process.costs)
    affordable = int(TUNING.pilot_shares[width > TUNING.few_values] * paths)
    return min(enough, affordable) if affordable >= fewest else 0


@torch.no_grad()
def _run_pilot(process: LoopProcess, paths: int, fits_surrogate: bool) -> None:
    """Its noise is the same in every call, so that every process of a launch and every resumed run learns the same."""
    stream = np.random.default_rng(0)

    def noise(like: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        size = like.shape if shape is None else (paths, *shape)
        return to_device(torch.from_numpy(stream.standard_normal(size, np.float32)), like.device)

    state = process.stepper.start(torch.tensor(spread_evenly(paths, process.num_conditions), device="cpu"), noise)
    while (state := process.stepper.advance(state, noise)).latest is not None:
        process.regressions.see(state.latest, fits_surrogate)
    process.regressions.fit_keys(process.finish(state), process.schedule.restarts)
