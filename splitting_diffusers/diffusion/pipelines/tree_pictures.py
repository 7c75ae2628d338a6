"""A few small trees with the images at their nodes, for `plots.trees`."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...particles.engine import grow
from ...particles.plan import Grouping, LikeTrees, Phase, Plan, Tree
from ...process.checked import CheckedProcess
from ...run.options import draw_seed
from ...splitting.allocation import Allocation
from ...splitting.planning import Segments
from .loading import PipelineWithAllocation
from .routing import prepare
from .unet_route import UNetProcess


class TreeLayer(NamedTuple):
    """The images at one depth of the trees, (nodes, channels, height, width), and the step that they belong to."""

    step: int
    images: Tensor


@torch.no_grad()
def grow_specimens(
    pipe: PipelineWithAllocation, count: int, depth: int, generator: torch.Generator | None, options: dict[str, Any]
) -> list[TreeLayer]:
    """The previews at each doubling, and then the leaves. Each layer has twice the images of the one before."""
    route, request, _ = prepare(pipe, options, gives="samples")
    with route.closing():
        if request.allocation is None or len(route.dry_run().shape) != 3:
            raise ValueError("Drawing trees needs a pipeline that makes images and has an allocation.")
        checked = route.splittable(wants_splits=False)
        return _grown(checked, request.allocation, count, depth, draw_seed(generator))


def _grown(checked: CheckedProcess, allocation: Allocation, count: int, depth: int, seed: int) -> list[TreeLayer]:
    segments = Segments.of(allocation, checked, "sorted")
    doublings = np.repeat(segments.starts[1:], np.diff(np.log2(segments.profile).round()).astype(int))
    tree = Tree(tuple(doublings[:depth].tolist()))
    plan = Plan((LikeTrees(tree, count, 1.0),), Phase.TREES, "sorted", Grouping(1, count * tree.leaves))
    layers: list[TreeLayer] = []

    def watch(step: int, state: Any) -> None:
        for repeat in range(tree.doublings.count(step)):
            previews = checked.preview(state, count << (len(layers) - repeat))
            if isinstance(checked.process, UNetProcess):
                previews = checked.process.decoder.censored(previews)
            layers.append(TreeLayer(step, previews.repeat_interleave(2**repeat, dim=0).cpu()))

    state = grow(checked, plan, [plan.group(0)], seed, lambda cost: None, watch)
    return [*layers, TreeLayer(checked.num_steps, checked.finish(state, plan.leaves).cpu())]
