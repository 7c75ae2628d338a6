"""From a stock pipeline's output to a tensor of samples, and back."""

from typing import Any

import numpy as np
import torch
from diffusers.utils import numpy_to_pil
from PIL import Image
from torch import Tensor


def fields_of(output: Any) -> dict[str, Any]:
    """What the output holds, by name. The first field has the samples."""
    if isinstance(output, dict):
        return dict(output)
    return {"images": output[0] if isinstance(output, tuple) else output}


def as_tensor(samples: Any) -> Tensor | None:
    """The samples with their channels before height and width, as "pt" has them. None if they are not numbers."""
    if isinstance(samples, Tensor):
        return samples.detach()
    if isinstance(samples, Image.Image):
        pixels = torch.from_numpy(np.atleast_3d(np.array(samples)))
        return pixels.movedim(-1, 0) / (255 if pixels.dtype == torch.uint8 else 1)
    if isinstance(samples, np.ndarray) and samples.dtype.kind in "fiub":
        values = torch.from_numpy(np.ascontiguousarray(samples))
        return values.movedim(-1, -3) if values.ndim >= 4 else values
    if not isinstance(samples, list | tuple) or not samples:
        return None
    if all(isinstance(each, np.ndarray) and each.shape == samples[0].shape for each in samples):
        return as_tensor(np.stack(samples))
    parts = [part for part in map(as_tensor, samples) if part is not None]
    return torch.stack(parts) if len(parts) == len(samples) and len({part.shape for part in parts}) == 1 else None


def formatted(values: Tensor, output_type: str | None) -> Any:
    """`values` as a stock pipeline returns them for `output_type`."""
    if output_type not in ("pil", "np", "numpy", None):
        return values
    values = values.cpu().float() if values.is_floating_point() else values.cpu()
    if values.ndim < 4:
        return values.numpy()
    array = values.movedim(-3, -1).numpy()
    if output_type != "pil":
        return array
    return numpy_to_pil(array) if array.ndim == 4 else [numpy_to_pil(frames) for frames in array]
