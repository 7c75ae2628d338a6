"""Plain samplers of a one-dimensional denoiser under diffusers' schedulers, and their exact laws."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import diffusers
import numpy as np
import torch
from torch import Tensor

from .chains import normal_mixture, transfer_matrix
from .laws import NORMAL_RANGE, Law, middles

# Maps noisy states and a timestep to the predicted velocity and the predicted clean sample.
Denoiser = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]
_GRID = 768


@dataclass(frozen=True)
class Schedule:
    """A scheduler's class name, its configuration, and the options of its `step`."""

    name: str
    random: bool
    config: dict[str, Any] = field(default_factory=dict)
    options: dict[str, Any] = field(default_factory=dict)

    def scheduler(self) -> Any:
        return getattr(diffusers, self.name)(prediction_type="v_prediction", timestep_spacing="trailing", **self.config)


RANDOM = [
    Schedule("DDPMScheduler", True, {"clip_sample": False}),
    Schedule("DDPMScheduler", True, {"clip_sample": False, "beta_schedule": "squaredcos_cap_v2"}),
    Schedule("DDIMScheduler", True, {"clip_sample": False}, {"eta": 0.7}),
    Schedule("EulerAncestralDiscreteScheduler", True),
]
DETERMINISTIC = [
    Schedule("DDIMScheduler", False, {"clip_sample": False}),
    Schedule("EulerDiscreteScheduler", False),
    Schedule("DPMSolverMultistepScheduler", False),
]


class DeterministicSampler:
    """The scheduler's own loop. It runs one batch at a time, because a scheduler keeps a history."""

    dimension = 1
    random = False

    def __init__(self, denoiser: Denoiser, schedule: Schedule, steps: int) -> None:
        self.denoiser = denoiser
        self.scheduler = schedule.scheduler()
        self.steps = steps

    def start(self, z: Tensor) -> Tensor:
        self.scheduler.set_timesteps(self.steps)
        return float(self.scheduler.init_noise_sigma) * z

    def step(self, index: int, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        t = self.scheduler.timesteps[index]
        velocity, clean = self.denoiser(self.scheduler.scale_model_input(x, t), t)
        return self.scheduler.step(velocity, t, x).prev_sample, clean

    def observe(self, x: Tensor) -> Tensor:
        return x[:, 0]

    def law(self) -> Law:
        """The end is a function of the start, so its law is the image of the normal law."""

        def finish(z: Tensor) -> Tensor:
            x = self.start(z[:, None])
            for index in range(self.steps):
                x, _ = self.step(index, x, z)
            return x

        return Law.normal().map(finish)


class RandomSampler:
    """x → a·x + b·velocity(c·x, t) + s·z, whose coefficients are read off the scheduler's own steps."""

    dimension = 1
    random = True

    def __init__(self, denoiser: Denoiser, schedule: Schedule, steps: int) -> None:
        scheduler = schedule.scheduler()
        scheduler.set_timesteps(steps)
        self.denoiser = denoiser
        self.steps = steps
        self.timesteps = scheduler.timesteps
        self.initial_deviation = float(scheduler.init_noise_sigma)
        self.coefficients = [_coefficients(scheduler, t, schedule.options) for t in self.timesteps]

    def start(self, z: Tensor) -> Tensor:
        return self.initial_deviation * z

    def step(self, index: int, x: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        a, b, c, s = self.coefficients[index]
        velocity, clean = self.denoiser(c * x, self.timesteps[index])
        return a * x + b * velocity + s * z, clean

    def observe(self, x: Tensor) -> Tensor:
        return x[:, 0]

    def law(self) -> Law:
        """By a transfer matrix for each step, on a grid that follows the mass.

        The last step has too little noise for that grid, or none, so it is taken on the refined law.
        """
        masses, means, deviation = np.ones(1), np.zeros(1), self.initial_deviation
        for index in range(self.steps - 1):
            edges = _edges(masses, means, deviation)
            masses = masses @ transfer_matrix(means, np.full(len(means), deviation), edges)
            means = self._means(index, torch.from_numpy(middles(edges))).numpy()
            deviation = self.coefficients[index][-1]
        law = normal_mixture(masses, means, np.full(len(means), deviation), _edges(masses, means, deviation))
        return law.map(partial(self._means, self.steps - 1)).with_noise(self.coefficients[-1][-1])

    def _means(self, index: int, points: Tensor) -> Tensor:
        moved, _ = self.step(index, points[:, None], torch.zeros(()))
        return moved[:, 0]


def _edges(masses: np.ndarray, means: np.ndarray, deviation: float) -> np.ndarray:
    occupied = means[masses > 1e-14]
    margin = NORMAL_RANGE * deviation
    return np.linspace(occupied.min() - margin, occupied.max() + margin, _GRID + 1)


def _coefficients(scheduler: Any, t: Tensor, options: dict[str, Any]) -> tuple[float, float, float, float]:
    """One step of three probes, whose noise is known from its seed, gives three linear equations for a, b and s."""
    x, velocity, _ = torch.eye(3, dtype=torch.float64)[:, :, None]
    z = torch.randn(3, 1, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    c = float(scheduler.scale_model_input(x, t)[0])
    moved = scheduler.step(velocity, t, x, generator=torch.Generator().manual_seed(0), **options).prev_sample
    a, b, s = torch.linalg.solve(torch.cat([x, velocity, z], 1), moved[:, 0].double()).tolist()
    return a, b, c, s
