"""Fit an allocation for google/ddpm-cifar10-32, share it on the Hub, and use it from there.

    python examples/cifar10_hub.py your-name/cifar10-allocation

It needs the Hub, a token with write access, and a GPU: on a CPU the 70,000 NFE take hours.
"""

import sys

import torch

from splitting_diffusers import Estimate, SplittingPipeline


def load(model: str, **options) -> SplittingPipeline:
    pipe = SplittingPipeline.from_pretrained(model, **options)
    # With the checkpoint's own "leading" spacing, many step counts start far from pure noise.
    pipe.scheduler = type(pipe.scheduler).from_config(pipe.scheduler.config, timestep_spacing="trailing")
    return pipe.to("cuda" if torch.cuda.is_available() else "cpu")


def main(repo_id: str, model: str = "google/ddpm-cifar10-32", steps: int = 200, paths: int = 250) -> Estimate:
    generator = torch.Generator().manual_seed(0)
    pilot_budget = 2 * paths * steps // 5
    allocation = load(model).fit(pilot_budget, num_inference_steps=steps, objective="mmd", generator=generator)
    print(allocation.push_to_hub(repo_id))

    samples = load(model, allocation=repo_id)(budget=paths * steps, generator=generator).samples
    colour = samples.mean(lambda images: images.mean((2, 3)))
    print("Mean colour:", colour)
    return colour


if __name__ == "__main__":
    main(sys.argv[1])
