"""How often does the model draw each digit? The fit aims at the classifier's output, and no image is kept."""

import torch

from splitting_diffusers import Estimate, SplittingPipeline, demo_digit_classifier, demo_model_path


def main(steps: int = 50, budget: int = 40_000) -> Estimate:
    pipe = SplittingPipeline.from_pretrained(demo_model_path())
    out = pipe(
        budget=budget,
        num_inference_steps=steps,
        features=demo_digit_classifier(),
        objective="mmd",
        generator=torch.Generator().manual_seed(0),
    )
    shares = out.samples.probability(lambda probabilities: torch.eye(10)[probabilities.argmax(1)])
    print(f"Model-labelled class shares from {out.nfe:,} NFE, with 95% intervals:")
    for digit, (share, low, high) in enumerate(zip(shares.value, *shares.interval(0.95), strict=True)):
        print(f"  {digit}: {share:6.1%}  ({low:.1%} to {high:.1%})")
    return shares


if __name__ == "__main__":
    main()
