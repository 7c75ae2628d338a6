"""EDM's Heun sampler with churn, which no diffusers scheduler equals, adopted in three lines and otherwise unchanged.

The sampler is Algorithm 2 of Karras et al., "Elucidating the Design Space of Diffusion-Based Generative Models".
"""

import math
from collections.abc import Callable
from itertools import pairwise

import torch
from diffusers import DDPMPipeline
from torch import Tensor, nn

from splitting_diffusers import Loop, WeightedSamples, demo_model_path, sample


class Digits(nn.Module):
    """The bundled model in EDM's form: the clean image that lies behind x = x₀ + σ·ε."""

    def __init__(self) -> None:
        super().__init__()
        pipe = DDPMPipeline.from_pretrained(demo_model_path())
        self.unet = pipe.unet
        self.register_buffer("sigmas", (1 / pipe.scheduler.alphas_cumprod - 1).sqrt())

    def forward(self, x: Tensor, sigma: float) -> Tensor:
        signal = (1 + sigma**2) ** -0.5
        velocity = self.unet(signal * x, (self.sigmas - sigma).abs().argmin()).sample
        return signal**2 * x - signal * sigma * velocity


@torch.no_grad()
def heun(net: Callable[[Tensor, float], Tensor], latents: Tensor, steps: int = 18, churn: float = 0.0) -> Tensor:
    sigmas = [*torch.linspace(80 ** (1 / 7), 0.002 ** (1 / 7), steps).pow(7).tolist(), 0.0]
    x = sigmas[0] * latents
    for now, then in pairwise(sigmas):
        raised = now * (1 + min(churn / steps, math.sqrt(2) - 1))
        x = x + math.sqrt(raised**2 - now**2) * torch.randn_like(x)
        slope = (x - net(x, raised)) / raised
        if then > 0:
            ahead = x + (then - raised) * slope
            slope = (slope + (ahead - net(ahead, then)) / then) / 2
        x = x + (then - raised) * slope
    return x


def main(paths: int = 16, steps: int = 18) -> WeightedSamples:
    net = Digits().eval()

    loop = Loop(lambda count: heun(net, torch.randn(count, 1, 16, 16), steps, churn=10), network=net)
    samples = sample(loop, budget=paths * (2 * steps - 1), generator=torch.Generator().manual_seed(0))
    brightness = samples.mean(lambda images: images.flatten(1).mean(1))

    print(samples.explanation)
    print(f"{len(samples)} digits for {samples.nfe:,} NFE. Their mean brightness is {brightness}.")
    return samples


if __name__ == "__main__":
    main()
