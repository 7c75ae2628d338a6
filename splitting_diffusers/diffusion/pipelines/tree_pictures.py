"""A few small trees with the images at their nodes, to look at."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...allocation.planning import Segments
from ...processes.checked import CheckedProcess
from ...run.seeds import draw_seed
from ...tree.engine import grow
from ...tree.plan import Grouping, LikeTrees, Plan, Stage, Tree
from .call_arguments import prepare


class Level(NamedTuple):
    step: int
    images: Tensor


@torch.no_grad()
def grow_specimens(
    pipe: Any, count: int, depth: int, generator: torch.Generator | None, options: dict[str, Any]
) -> list[Level]:
    """The previews at each doubling, and then the leaves. Each level has twice the images of the one before."""
    process, run = prepare(pipe, options.pop("num_inference_steps", None), "pt", options)
    if run.allocation is None or not process.decoder.makes_images:
        raise ValueError("Drawing trees needs a pipeline that makes images and has an allocation.")
    process.check_splittable()
    checked = CheckedProcess(process)
    segments = Segments.of(run.allocation, checked, "sorted")
    doublings = np.repeat(segments.starts[1:], np.diff(np.log2(segments.profile).round()).astype(int))
    tree = Tree(tuple(doublings[:depth].tolist()))
    plan = Plan((LikeTrees(tree, count, 1.0),), Stage.TREES, "sorted", Grouping(1, count * tree.leaves))
    levels: list[Level] = []

    def watch(step: int, state: Any) -> None:
        for repeat in range(tree.doublings.count(step)):
            previews = process.decoder.censored(process.preview(state))
            levels.append(Level(step, previews.repeat_interleave(2**repeat, dim=0).cpu()))

    state = grow(checked, plan, [plan.group(0)], draw_seed(generator), lambda cost: None, watch)
    return [*levels, Level(checked.num_steps, checked.finish(state, plan.leaves).cpu())]
