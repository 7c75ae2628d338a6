"""The small trained models that ship with the package, so that everything can be tried offline."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from torch import Tensor


def demo_model_path() -> str:
    """The folder of a DDPM of 16×16 digits, trained on 5,000 images from MNIST (LeCun, Cortes and Burges)."""
    return str(Path(__file__).with_name("demo_model"))


def demo_digit_classifier() -> Callable[["Tensor"], "Tensor"]:
    """A function from the demo model's images, (n, 1, 16, 16) in [0, 1], to class probabilities (n, 10)."""
    import torch
    from safetensors.torch import load_file

    from .basics.devices import to_device, without_autocast

    stored = load_file(Path(demo_model_path(), "digit_classifier.safetensors"))

    def probabilities(images: torch.Tensor) -> torch.Tensor:
        w = {name: to_device(tensor, images.device) for name, tensor in stored.items()}
        with without_autocast(images.device):
            hidden = torch.relu(images.flatten(1).float() @ w["1.weight"].T + w["1.bias"])
            return (hidden @ w["3.weight"].T + w["3.bias"]).softmax(1)

    return probabilities
