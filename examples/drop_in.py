"""Swap DDPMPipeline for SplittingPipeline: the same images at first, then more of them for the same compute."""

import torch
from diffusers import DDPMPipeline

from splitting_diffusers import SplittingPipeline, demo_model_path


def main(steps: int = 50, images: int = 256) -> dict:
    stock = DDPMPipeline.from_pretrained(demo_model_path())
    pipe = SplittingPipeline.from_pretrained(demo_model_path())
    before, after = (p(4, torch.Generator().manual_seed(0), steps, "np").images for p in (stock, pipe))
    print("Identical without an allocation:", (before == after).all())

    generator = torch.Generator().manual_seed(1)
    print(pipe.fit(pilot_budget=30 * steps, num_inference_steps=steps, generator=generator))
    out = pipe(batch_size=images, generator=generator)
    print(f"{len(out.images)} related images took {out.nfe:,} NFE. Independent ones take {images * steps:,}.")
    return {"identical": (before == after).all(), "nfe": out.nfe}


if __name__ == "__main__":
    main()
