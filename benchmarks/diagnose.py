"""Why cells at B = 1M differ from the paper's: `python -m benchmarks.diagnose`.

At that budget, bias and the reference's own error are a large part of the KS distance, and neither is the same
as in the paper.
"""

import numpy as np
import torch
from torch import Tensor

from splitting_diffusers import Allocation, sample
from splitting_diffusers.metrics import KS

from .edm import COVARIANCES, EDM, MEANS, SCALE
from .models import EDM_STEPS, _langevin_paths, make_process, true_law
from .results import Block, Store

BUDGET = 1_000_000


class ExactEDM(EDM):
    """The same sampler with the mixture's ideal denoiser."""

    def _denoise(self, x: Tensor, sigma: float) -> Tensor:
        noisy = torch.tensor(COVARIANCES / np.outer(SCALE, SCALE) + sigma**2 * np.eye(2), dtype=torch.float32)
        offsets = x - torch.tensor(MEANS / SCALE, dtype=torch.float32)[:, None]
        scores = offsets @ noisy.inverse()
        odds = (-((scores * offsets).sum(2) + noisy.logdet()[:, None]) / 2).softmax(0)
        return x - sigma**2 * (odds[..., None] * scores).sum(0)


def main() -> None:
    store, uniform = Store("diagnosis"), Allocation.uniform(1.1, 39)

    def measure(process, references: dict[str, KS], allocation: Allocation | None, generator) -> Block:
        options = {"allocation": allocation, "split": allocation is not None, "coupling": "independent"}
        samples = sample(process, BUDGET, generator=generator, **options)
        return {name: distance(samples) for name, distance in references.items()}

    langevin = {
        "first": true_law("langevin"),
        "second": KS(_langevin_paths(400_000, 4000, np.random.default_rng(1))),
        "20,000 steps": KS(_langevin_paths(400_000, 20_000, np.random.default_rng(2))),
    }
    for model, process, references, runs in [
        ("edm", ExactEDM(EDM_STEPS[BUDGET]), {"exact denoiser": true_law("edm")}, 150),
        ("langevin", make_process("langevin", BUDGET), langevin, 150),
    ]:
        for cell, allocation in (("independent", None), ("uniform", uniform)):
            store.fill(f"{model}/{cell}", runs, lambda g, a=(process, references, allocation): measure(*a, g))
        for name in references:
            print(model, name, store.reduction(f"{model}/uniform", name, f"{model}/independent").percent())


if __name__ == "__main__":
    main()
