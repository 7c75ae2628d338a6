"""The posterior mean and uncertainty of a digit whose lower half is hidden.

After each step a callback puts the known pixels back, at that step's noise level. This replacement method only
approximates the posterior; the estimates are unbiased for the approximation.
"""

from pathlib import Path

import torch
from matplotlib.figure import Figure

from splitting_diffusers import SplittingPipeline, demo_model_path


def main(steps: int = 50, budget: int = 20_000, picture: Path = Path("half_hidden_digit.png")) -> torch.Tensor:
    pipe = SplittingPipeline.from_pretrained(demo_model_path())
    generator = torch.Generator().manual_seed(0)
    digit = pipe(1, generator, steps, "pt").images[0]
    known = (torch.arange(16) < 8)[:, None]
    pipe.scheduler.set_timesteps(steps)
    signal = [*pipe.scheduler.alphas_cumprod[pipe.scheduler.timesteps[1:]].tolist(), 1.0]

    def restore_known_pixels(pipe, step, timestep, tensors):
        latents = tensors["latents"]
        noise = torch.randn(latents.shape, generator=generator)
        noisy = signal[step] ** 0.5 * (2 * digit - 1) + (1 - signal[step]) ** 0.5 * noise
        return {"latents": torch.where(known, noisy, latents)}

    samples = pipe(
        budget=budget, num_inference_steps=steps, callback_on_step_end=restore_known_pixels, generator=generator
    ).samples
    mean, spread = samples.mean(), samples.variance().value.sqrt()
    panels = {
        "seen": torch.where(known, digit, 0.5),
        "posterior mean": mean.value,
        "posterior spread": spread,
        "standard error of the mean": mean.stderr,
    }
    figure = Figure(figsize=(11, 2.6), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        figure.colorbar(axes.imshow(image[0], cmap="gray"))
        axes.set(title=title, xticks=[], yticks=[])
    figure.savefig(picture)
    print(f"{len(samples):,} completions from {samples.nfe:,} NFE, drawn in {picture}")
    return spread


if __name__ == "__main__":
    main()
