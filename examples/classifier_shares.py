"""What does a pretrained image classifier see in a model's samples? The share of each class, with its interval.

    python -m examples.classifier_shares
    python -m examples.classifier_shares --model MODEL --prompt "a pet" --steps 30 --paths 250

Without --model it samples the bundled digits. ImageNet has no digits, so that run only shows the mechanics: the classes
are the objects that the strokes resemble. --classifier takes any image classifier that transformers can load.

The default is Microsoft's ResNet-50 (He, Zhang, Ren and Sun, 2015), trained on ImageNet-1k, under the Apache 2.0
licence. It is downloaded from the Hub on the first run, and has 26 million parameters.
"""

import argparse
from typing import Any

import torch
from torch import Tensor
from transformers import AutoImageProcessor, AutoModelForImageClassification

from splitting_diffusers import Estimate, SplittingPipeline, demo_model_path

CLASSIFIER = "microsoft/resnet-50"


class Labeller:
    """Maps images in [0, 1] to a row for each, which is True at the likeliest class. Their mean is the class shares."""

    def __init__(self, name: str, device: str) -> None:
        self.processor = AutoImageProcessor.from_pretrained(name)
        self.network = AutoModelForImageClassification.from_pretrained(name).to(device).eval()
        self.names: dict[int, str] = self.network.config.id2label

    def __call__(self, images: Tensor) -> Tensor:
        # A batch of small images is long, and grows much when it is resized for the classifier.
        classes = torch.cat([self.logits(part).argmax(1).cpu() for part in images.split(16)])
        return classes[:, None] == torch.arange(len(self.names))

    def logits(self, images: Tensor) -> Tensor:
        colour = images.float().cpu().expand(-1, 3, -1, -1)  # A grey image gets three equal channels.
        # The samples are in [0, 1] already. Left to itself, the processor would divide them by 255 again.
        inputs = self.processor(list(colour), do_rescale=False, return_tensors="pt")
        return self.network(**inputs.to(self.network.device)).logits


def main(
    model: str | None = None, prompt: str | None = None, classifier: str = CLASSIFIER, steps: int = 25, paths: int = 100
) -> Estimate:
    device = "cuda" if torch.cuda.is_available() else "cpu"
    pipe = SplittingPipeline.from_pretrained(model or demo_model_path()).to(device)
    label = Labeller(classifier, device)
    call: dict[str, Any] = {"num_inference_steps": steps} | ({} if prompt is None else {"prompt": prompt})
    budget = paths * pipe.dry_run(**call).path_cost  # What that many plain samples cost, with any guidance.

    # With `features`, the run keeps each image's row and not the image.
    out = pipe(budget=budget, features=label, generator=torch.Generator().manual_seed(0), **call)
    shares = out.samples.probability()
    low, high = shares.interval(0.95)
    print(f"The commonest model-labelled classes, from {out.nfe:,} NFE, with 95% intervals:")
    for index in shares.value.argsort(descending=True)[:5].tolist():
        print(f"  {shares.value[index]:6.1%}  ({low[index]:5.1%} to {high[index]:5.1%})  {label.names[index]}")
    return shares


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--model", help="a diffusers pipeline's Hub id or folder; default: the bundled digits")
    parser.add_argument("--prompt", help="for a text-to-image model")
    parser.add_argument("--classifier", default=CLASSIFIER, help="a Hub id or a folder")
    parser.add_argument("--steps", type=int, default=25)
    parser.add_argument("--paths", type=int, default=100, help="the budget, as a number of plain samples")
    main(**vars(parser.parse_args()))
