"""Depth with its uncertainty, from Marigold: `python examples/depth_uncertainty.py photo.jpg`.

The tests run this on a tiny stand-in with random weights. It has not been run with the real ones.
"""

import sys

import torch
from diffusers.utils import load_image, numpy_to_pil

from splitting_diffusers import SplittingPipeline

MODEL = "prs-eth/marigold-depth-v1-1"


def standardised(depth: torch.Tensor) -> torch.Tensor:
    """Marigold's depth has an arbitrary scale and offset, which must not count as uncertainty."""
    depth = depth.float()
    return (depth - depth.mean((2, 3), keepdim=True)) / depth.std((2, 3), keepdim=True)


def main(photo: str, model: str = MODEL, samples: int = 10, picture: str = "depth.png") -> tuple[torch.Tensor, ...]:
    pipe = SplittingPipeline.from_pretrained(model).to("cuda" if torch.cuda.is_available() else "cpu")
    # The sampler is deterministic and takes few steps, so paths are not split. Their starting noise is coupled.
    out = pipe(
        load_image(photo),
        num_inference_steps=4,
        batch_size=samples,
        split=False,
        coupling="balanced",
        features=standardised,
        generator=torch.Generator().manual_seed(0),
    )
    depth, spread = out.samples.mean().value[0], out.samples.variance().value[0].sqrt()
    side_by_side = torch.cat([(each - each.min()) / (each.max() - each.min()) for each in (depth, spread)], dim=1)
    numpy_to_pil(side_by_side[..., None].numpy())[0].save(picture)
    print(f"{len(out.weights)} depth maps from {out.nfe} NFE. {picture} shows their mean and their spread.")
    return depth, spread


if __name__ == "__main__":
    main(sys.argv[1])
