"""The paper's EDM example: a neural denoiser for a mixture of two Gaussians, sampled by stochastic Heun.

`python -m benchmarks.edm` trains the denoiser again.
"""

import math
from functools import cache
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from safetensors.torch import load_file, save_file
from torch import Tensor, nn

from splitting_diffusers import Noise

WEIGHTS = Path(__file__).with_name("edm_denoiser.safetensors")
MEANS = np.array([[-1.0, 1.0], [1.0, -1.0]])
COVARIANCES = np.array([[[0.20, 0.05], [0.05, 0.30]], [[0.30, -0.08], [-0.08, 0.15]]])
SCALE = np.sqrt((MEANS**2 + COVARIANCES.diagonal(axis1=1, axis2=2)).mean(0))


def mixture_points(normal: np.ndarray) -> Tensor:
    """Standard normal points (2, n, 2) as 2n points of the mixture, in standardised coordinates."""
    points = MEANS[:, None] + normal @ np.linalg.cholesky(COVARIANCES).transpose(0, 2, 1)
    return torch.from_numpy(points.reshape(-1, 2) / SCALE)


class Denoiser(nn.Module):
    """A residual MLP of width 128, preconditioned as in Karras et al. (2022) with σ_data = 1."""

    def __init__(self) -> None:
        super().__init__()
        self.first, self.last = nn.Linear(2, 128), nn.Linear(128, 2)
        self.level = nn.Sequential(nn.Linear(1, 64), nn.SiLU(), nn.Linear(64, 128))
        self.block = nn.Linear(128, 128)

    def forward(self, x: Tensor, sigma: Tensor) -> Tensor:
        c_in = (1 + sigma**2).rsqrt()
        hidden = F.silu(self.first(c_in * x) + self.level(sigma.log() / 4))
        return c_in**2 * x + sigma * c_in * self.last(hidden + F.silu(self.block(hidden)))


@cache
def trained_denoiser() -> Denoiser:
    denoiser = Denoiser()
    denoiser.load_state_dict(load_file(WEIGHTS))
    return denoiser.requires_grad_(False)


class EDM:
    """A `Process` whose state is the noisy point and the last denoised one, (n, 2, 2)."""

    shape = (2,)

    def __init__(self, num_steps: int) -> None:
        self.sigmas = [*(np.linspace(80 ** (1 / 3), 0.002 ** (1 / 3), num_steps) ** 3).tolist(), 0.0]
        self.gamma = min(40 / num_steps, math.sqrt(2) - 1)
        self.costs = [2] * (num_steps - 1) + [1]

    def with_num_steps(self, num_steps: int) -> "EDM":
        return EDM(num_steps)

    def start(self, count: int, noise: Noise) -> Tensor:
        x = self.sigmas[0] * noise(torch.zeros(count, 2))
        return torch.stack([x, x / (1 + self.sigmas[0] ** 2)], dim=1)

    def advance(self, state: Tensor, step: int, noise: Noise) -> Tensor:
        sigma, target = self.sigmas[step], self.sigmas[step + 1]
        raised = sigma * (1 + self.gamma)
        x = state[:, 0] + math.sqrt(raised**2 - sigma**2) * noise(state[:, 1])
        denoised = self._denoise(x, raised)
        slope = (x - denoised) / raised
        moved = x + (target - raised) * slope
        if target > 0:
            denoised = self._denoise(moved, target)
            moved = x + (target - raised) * (slope + (moved - denoised) / target) / 2
        return torch.stack([moved, denoised], dim=1)

    def fork(self, state: Tensor, index: Tensor) -> Tensor:
        return state[index]

    def preview(self, state: Tensor) -> Tensor:
        return state[:, 1]

    def finish(self, state: Tensor) -> Tensor:
        return state[:, 0]

    def _denoise(self, x: Tensor, sigma: float) -> Tensor:
        level = torch.tensor([[sigma]])
        return torch.cat([trained_denoiser()(chunk, level) for chunk in x.split(1024)])


def train(steps: int = 8000) -> None:
    torch.manual_seed(0)
    rng, denoiser = np.random.default_rng(0), Denoiser()
    optimizer = torch.optim.Adam(denoiser.parameters(), fused=True)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 6e-3, total_steps=steps, pct_start=0.05)
    for _ in range(steps):
        clean = mixture_points(rng.standard_normal((2, 512, 2))).float()
        sigma = (1.5 * torch.randn(len(clean), 1) - 0.5).exp()
        error = denoiser(clean + sigma * torch.randn_like(clean), sigma) - clean
        optimizer.zero_grad()
        ((1 + sigma**-2) * error**2).mean().backward()
        optimizer.step()
        schedule.step()
    save_file(denoiser.state_dict(), WEIGHTS)


if __name__ == "__main__":
    train()
