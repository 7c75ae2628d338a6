"""Where a problem stands in a draw. That fixes its seeds, and the command that replays it."""

from dataclasses import dataclass

import numpy as np
import torch

from ..results import seeded


@dataclass(frozen=True)
class Place:
    part: str
    draw: int
    family: str
    problem: int

    def generator(self, *within: object) -> torch.Generator:
        return seeded(self.part, self.draw, self.family, self.problem, *within)

    def rng(self, *within: object) -> np.random.Generator:
        return np.random.default_rng(self.generator("numpy", *within).initial_seed())

    def command(self, setting: str | None = None, run: int | None = None) -> str:
        words = [f"python -m benchmarks.trials {self.part} --draw {self.draw}"]
        words.append(f"--family {self.family} --problem {self.problem}")
        if setting is not None:
            words.append(f"--setting {setting}")
        if run is not None:
            words.append(f"--run {run}")
        return " ".join(words)
