"""The forecaster's network and its scheduler."""

import math
from pathlib import Path

import torch
from diffusers import DDPMScheduler
from safetensors.torch import load_file
from torch import Tensor, nn

from .series import FUTURE_DAYS, HISTORY_SIZE

SHAPE = (2, FUTURE_DAYS)
STEPS = 50
WEIGHTS = Path(__file__).with_name("weights.safetensors")
_WIDTH, _HARMONICS = 64, 4


def make_scheduler() -> DDPMScheduler:
    return DDPMScheduler(
        beta_schedule="squaredcos_cap_v2",
        prediction_type="v_prediction",
        clip_sample=False,
        timestep_spacing="trailing",
    )


class Forecaster(nn.Module):
    """Predicts v = signal·ε − noise·x₀ from the noisy week x = signal·x₀ + noise·ε.

    A linear forecast μ is taken out first, so that the MLP only learns the law of its errors, which three years of
    data can support: v = MLP(x − signal·μ, t, μ's mean, season) − noise·μ.
    """

    def __init__(self) -> None:
        super().__init__()
        size = math.prod(SHAPE)
        self.linear = nn.Linear(HISTORY_SIZE, size).requires_grad_(False)
        self.mlp = nn.Sequential(
            nn.Linear(size + 2 * _HARMONICS + 3, _WIDTH),
            nn.SiLU(),
            nn.Linear(_WIDTH, _WIDTH),
            nn.SiLU(),
            nn.Linear(_WIDTH, size),
        )
        self.register_buffer("signal", make_scheduler().alphas_cumprod.sqrt(), persistent=False)

    def forward(self, x: Tensor, t: Tensor, history: Tensor) -> Tensor:
        t = torch.as_tensor(t, device=x.device).long().reshape(-1, 1)
        signal, mean = self.signal[t], self.linear(history)
        noise = (1 - signal**2).sqrt()
        angles = (t * (math.pi / 1000) * 2 ** torch.arange(_HARMONICS, device=x.device)).expand(len(x), -1)
        # The errors have a spread near 0.4, so this gives the MLP inputs of about unit size at every t.
        error = (x.flatten(1) - signal * mean) / (noise**2 + (0.4 * signal) ** 2).sqrt()
        inputs = [error, angles.sin(), angles.cos(), mean.mean(1, keepdim=True), history[:, -2:]]
        return (self.mlp(torch.cat(inputs, 1)) - noise * mean).reshape(x.shape)


def load_network() -> Forecaster:
    network = Forecaster()
    network.load_state_dict(load_file(WEIGHTS))
    return network.eval().requires_grad_(False)
