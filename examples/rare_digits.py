"""The brightest digit in ten thousand: how likely it is and what it looks like, for the price of 500 digits."""

from pathlib import Path

import torch
from diffusers.utils import make_image_grid, numpy_to_pil

from splitting_diffusers import SplittingPipeline, Tail, WeightedSamples, demo_model_path, plots


def brightness(images: torch.Tensor) -> torch.Tensor:
    return images.mean((1, 2, 3))


def main(steps: int = 50, paths: int = 500, share: float = 1e-4, folder: Path = Path()) -> WeightedSamples:
    pipe, generator = SplittingPipeline.from_pretrained(demo_model_path()), torch.Generator().manual_seed(0)
    tail = Tail(brightness, quantile=1 - share)
    samples = pipe(budget=paths * steps, num_inference_steps=steps, focus=tail, generator=generator).samples
    level = samples.quantile(1 - share, brightness)
    rare = samples.given(lambda images: brightness(images) >= level.value)
    print(f"One digit in {1 / share:,.0f} is brighter than {level:.3f}. The mean is {samples.mean(brightness):.3f}.")
    print(f"The run holds {len(rare):,} such digits, from {rare.num_roots} roots.")

    shown = torch.cat([each.resample(12, generator=generator) for each in (samples, rare)])
    pictures = numpy_to_pil(shown.permute(0, 2, 3, 1).numpy())
    make_image_grid(pictures, rows=2, cols=12, resize=64).save(folder / "rare_digits.png")
    plots.exceedance(samples, brightness).savefig(folder / "exceedance.png")
    print("rare_digits.png has ordinary digits above and rare ones below, and exceedance.png the risk of every level.")
    return rare


if __name__ == "__main__":
    main()
