"""Users' functions of a batch of samples."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .checks import describe

Features = Callable[[Tensor], Tensor]


def apply_features(features: Features | None, values: Tensor, name: str = "features") -> Tensor:
    if features is None:
        return values
    with torch.no_grad():
        result = features(values)
    if isinstance(result, np.ndarray):
        result = torch.from_numpy(result.copy())
    if not isinstance(result, Tensor) or result.shape[:1] != values.shape[:1] or result.numel() == 0:
        raise ValueError(
            f"`{name}` must map a batch to a tensor with one row for each sample: "
            f"it got shape {tuple(values.shape)} and returned {describe(result)}."
        )
    return result
