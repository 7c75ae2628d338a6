"""Trees with the images at their nodes."""

from typing import TYPE_CHECKING, Any

import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.offsetbox import AnnotationBbox, OffsetImage

from ..basics.checks import whole_number

if TYPE_CHECKING:
    from ..pipeline import SplittingPipeline


def trees(
    pipe: "SplittingPipeline",
    count: int = 3,
    depth: int = 3,
    *,
    generator: torch.Generator | None = None,
    **options: Any,
) -> Figure:
    """Grow `count` trees with the first `depth` doublings of `pipe.allocation`, and draw them.

    A node shows the clean image that the model predicts there, and a leaf its sample. `options` are the call's.
    """
    from ..diffusion.pipelines.tree_pictures import grow_specimens

    count, depth = whole_number("count", count, most=8), whole_number("depth", depth, most=5)
    levels = grow_specimens(pipe, count, depth, generator, options)
    leaves = len(levels[-1].images) // count
    figure = Figure(figsize=(count * 0.85 * (len(levels) + 0.4), 0.52 * leaves + 0.7), layout="constrained")
    for root, axes in enumerate(figure.subplots(1, count, squeeze=False)[0]):
        for column, (_, images) in enumerate(levels):
            for row, image in enumerate(images.chunk(count)[root]):
                height = (row + 0.5) / 2**column
                if column:
                    axes.plot([column - 1, column], [(row // 2 + 0.5) / 2 ** (column - 1), height], color="C0")
                _place(axes, image, (column, height))
        axes.set(xlim=(-0.4, len(levels) - 0.6), ylim=(1, 0), yticks=[], xlabel="step")
        axes.set_xticks(range(len(levels)), [str(level.step) for level in levels])
        axes.spines[["left", "top", "right"]].set_visible(False)
    return figure


def _place(axes: Axes, image: torch.Tensor, where: tuple[float, float]) -> None:
    pixels = image.float().permute(1, 2, 0)[..., : 3 if len(image) >= 3 else 1].expand(-1, -1, 3).numpy()
    axes.add_artist(AnnotationBbox(OffsetImage(pixels, zoom=32 / max(pixels.shape[:2])), where, frameon=False))
