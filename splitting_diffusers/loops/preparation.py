"""Preparing a loop for one call: examining it, and running the pilot from which its previews are learned."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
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
from .previews import fit_surrogate
from .process import LoopProcess
from .replay import Evaluation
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
    if needs.previews and process.mode.memory is Memory.LOG and not examiner.trace.hints:
        blocks = process.stepper.blocks
        paths = int(np.clip(math.ceil(TUNING.pilot_values / blocks.width), *TUNING.pilot_paths))
        ledger.spend(paths * sum(process.costs))
        with torch.no_grad():
            process.stepper.surrogate = fit_surrogate(blocks, _pilot(process, paths))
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


def _pilot(process: LoopProcess, paths: int) -> Iterator[Evaluation]:
    """Its noise is the same in every call, so that every process of a launch and every resumed run learns the same.

    So its paths are no random draws, and cannot be among the samples.
    """
    stream = np.random.default_rng(0)

    def noise(like: Tensor, shape: Sequence[int] | None = None) -> Tensor:
        size = like.shape if shape is None else (paths, *shape)
        return to_device(torch.from_numpy(stream.standard_normal(size, np.float32)), like.device)

    state = process.stepper.start(torch.tensor(spread_evenly(paths, process.num_conditions), device="cpu"), noise)
    with closing(process.stepper):
        for _ in range(len(process.costs) - 1):
            state = process.stepper.advance(state, noise)
            assert state.latest is not None
            yield state.latest
