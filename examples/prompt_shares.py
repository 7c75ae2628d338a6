"""What does a prompt leave open? The share of each class among SDXL's images, as CLIP labels them.

The tests run this on tiny stand-ins with random weights. It has not been run with the real ones.
"""

from collections.abc import Callable, Sequence

import torch
from transformers import CLIPModel, CLIPProcessor

from splitting_diffusers import Estimate, SplittingPipeline

MODEL = "stabilityai/stable-diffusion-xl-base-1.0"
LABELLER = "openai/clip-vit-base-patch32"
CLASSES = ("dog", "cat", "bird", "rabbit")


def labeller(name: str, classes: Sequence[str], device: str) -> Callable[[torch.Tensor], torch.Tensor]:
    """Maps images to a row for each, which is True at the class that CLIP finds likeliest."""
    clip, processor = CLIPModel.from_pretrained(name).to(device), CLIPProcessor.from_pretrained(name)
    texts = [f"a photo of a {each}" for each in classes]

    def label(images: torch.Tensor) -> torch.Tensor:
        inputs = processor(
            text=texts, images=list(images.float().cpu()), do_rescale=False, padding=True, return_tensors="pt"
        )
        return clip(**inputs.to(device)).logits_per_image.argmax(1).cpu()[:, None] == torch.arange(len(classes))

    return label


def main(
    prompt: str = "a pet", model: str = MODEL, clip: str = LABELLER, steps: int = 30, budget: int = 15_000
) -> Estimate:
    device, dtype = ("cuda", torch.float16) if torch.cuda.is_available() else ("cpu", torch.float32)
    pipe = SplittingPipeline.from_pretrained(model, torch_dtype=dtype).to(device)
    out = pipe(
        prompt,
        num_inference_steps=steps,
        budget=budget,
        # SDXL's sampler is deterministic, so only its starts are coupled. Under guidance a random one has other shares.
        split=False,
        coupling="balanced",
        features=labeller(clip, CLASSES, device),
        generator=torch.Generator().manual_seed(0),
    )
    shares = out.samples.probability()
    print(f"Model-labelled class shares for {prompt!r} from {out.nfe:,} NFE, with 95% intervals:")
    for name, share, low, high in zip(CLASSES, shares.value, *shares.interval(0.95), strict=True):
        print(f"  {name}: {share:6.1%}  ({low:.1%} to {high:.1%})")
    return shares


if __name__ == "__main__":
    main()
