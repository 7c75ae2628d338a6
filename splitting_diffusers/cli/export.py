"""One file for each sample."""

from pathlib import Path

import numpy as np
from diffusers.utils import numpy_to_pil
from torch import Tensor


def is_picture(field: str, values: Tensor) -> bool:
    """Whether a batch from this field of a pipeline's output can be shown as grey, RGB or RGBA without clipping."""
    has_layout = field == "images" and values.ndim == 4 and values.shape[1] in (1, 3, 4)
    return has_layout and bool(((values >= 0) & (values <= 1)).all())


def export(value: Tensor, stem: Path, as_picture: bool) -> Path:
    """Write an 8-bit PNG, or a NumPy file that holds every value exactly. Returns its path."""
    exact = (value.float() if value.is_floating_point() and value.itemsize < 4 else value).numpy()
    path = stem.with_suffix(".png" if as_picture else ".npy")
    if as_picture:
        numpy_to_pil(exact.transpose(1, 2, 0))[0].save(path)
    else:
        np.save(path, exact)
    return path
