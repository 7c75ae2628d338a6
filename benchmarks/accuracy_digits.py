"""`estimate` on the bundled digits, against plain sampling at the model's own steps and at its best count.

The reference is a multilevel sum in independent parts, so that its own error can be taken out of every squared error.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property, partial

import diffusers
import numpy as np
import torch
from torch import Tensor

from splitting_diffusers import Denoising, SplittingPipeline, demo_digit_classifier, demo_model_path, sample
from splitting_diffusers.multilevel.shared_noise import SharedNoise
from splitting_diffusers.process.checked import CheckedProcess

from .models import cached
from .results import Block, seeded, squared_length

STATISTICS = {"mean": "Mean image", "spread": "Spread", "shares": "Class shares"}

_classifier = cache(demo_digit_classifier)


def _classes(images: Tensor) -> Tensor:
    return torch.eye(10)[_classifier()(images).argmax(1)]


def _moments(x: Tensor) -> Tensor:
    images = (x / 2 + 0.5).clamp(0, 1)
    return torch.cat([*(images.flatten(1) ** power for power in (1, 2, 3, 4)), _classes(images)], 1)


@dataclass(frozen=True)
class Digits:
    """Each of the reference's `parts` runs `counts[0]` steps for `base_nfe`, and all `counts` for `shared_nfe`."""

    title: str
    scheduler: str
    steps: int
    budget: int
    runs: int
    counts: tuple[int, ...]
    parts: int
    base_nfe: int
    shared_nfe: int

    @cached_property
    def pipe(self) -> SplittingPipeline:
        pipe = SplittingPipeline.from_pretrained(demo_model_path())
        pipe.scheduler = getattr(diffusers, self.scheduler).from_config(pipe.scheduler.config)
        pipe.set_progress_bar_config(disable=True)
        return pipe

    @cached_property
    def base(self) -> np.ndarray:
        """(parts, moments)."""
        run = partial(sample, self._process(self.counts[0]), self.base_nfe, features=_moments, num_groups=2)
        return self._parts("base", run)

    @cached_property
    def shared(self) -> np.ndarray:
        """(parts, counts, moments)."""
        process = SharedNoise([CheckedProcess(self._process(steps)) for steps in self.counts])

        def features(stacked: Tensor) -> Tensor:
            return _moments(stacked.flatten(0, 1)).unflatten(0, stacked.shape[:2])

        return self._parts("shared", partial(sample, process, self.shared_nfe, features=features, num_groups=1))

    def function(self, statistic: str) -> Callable[[Tensor], Tensor]:
        centre = torch.from_numpy(self._centre)
        return {"mean": lambda x: x.flatten(1), "spread": lambda x: (x.flatten(1) - centre) ** 2, "shares": _classes}[
            statistic
        ]

    def answers(self, statistic: str) -> np.ndarray:
        """A row for each run: its value, and the half-widths of its intervals."""

        def run(number: int) -> Tensor:
            call = {"num_inference_steps": self.steps, "generator": seeded("accuracy", self.title, statistic, number)}
            answer = self.pipe.estimate(self.function(statistic), budget=self.budget, progress=False, **call)
            return torch.stack([answer.value, answer.interval()[1] - answer.value])

        name = f"accuracy-{self.scheduler}-{statistic}"
        return np.stack([cached(f"{name}-{n}", partial(run, n)).numpy() for n in range(self.runs)])

    def worth(self, statistic: str) -> Block:
        """Our worth against each rival, with the 90% interval from resampling the runs and the reference's parts."""
        (values, halves), rng = self.answers(statistic).swapaxes(0, 1), np.random.default_rng(0)
        base, shared = self._linear(self.base, statistic), self._linear(self.shared, statistic)
        finest, second = self.counts[:2]
        # Beyond the finest count that ran, the bias is taken to fall as one over the steps.
        rest = (1 / finest - 1 / self.steps) / (1 / second - 1 / finest) * (shared[:, 0] - shared[:, 1])
        truths, biases = base + rest, shared - (shared[:, 0] + rest)[:, None]
        variances = [self._variance(each, statistic) for each in self.shared.mean(0)]
        own = self._variance(self.base.mean(0), statistic) * self.steps / self.budget

        def errors(runs: np.ndarray, parts: np.ndarray) -> tuple[float, np.ndarray]:
            ours = np.mean([squared_length(truths - value, parts) for value in values[runs]])
            by_count = zip(self.counts, variances, biases.swapaxes(0, 1), strict=True)
            return ours, np.array(
                [v * n / self.budget + max(squared_length(bias, parts), 0) for n, v, bias in by_count]
            )

        def worths(runs: np.ndarray, parts: np.ndarray) -> list[float]:
            ours, plain = errors(runs, parts)
            return [own / ours, min(own, plain.min()) / ours]

        everything = np.arange(self.runs), np.arange(self.parts)
        draws = [worths(*(rng.choice(each, len(each)) for each in everything)) for _ in range(500)]
        figures = np.column_stack([worths(*everything), np.quantile(draws, [0.05, 0.95], axis=0).T]).tolist()
        # The reference's own error is not taken out of this.
        covered = float(np.mean(np.abs(values - truths.mean(0)) <= halves))
        best = self.counts[errors(*everything)[1].argmin()]
        return {"own": figures[0], "best": figures[1], "steps": best, "covered": covered}

    def _process(self, steps: int) -> Denoising:
        size = self.pipe.unet.config.sample_size
        return Denoising(self.pipe.unet, self.pipe.scheduler, (1, size, size), steps)

    def _parts(self, kind: str, run: Callable[..., object]) -> np.ndarray:
        def part(number: int) -> Tensor:
            return run(generator=seeded("accuracy", self.title, kind, number)).mean().value

        name = f"accuracy-{self.scheduler}-{kind}"
        return np.stack([cached(f"{name}-{n}", partial(part, n)).numpy() for n in range(self.parts)])

    @cached_property
    def _centre(self) -> np.ndarray:
        return np.split(self.base.mean(0)[:-10], 4)[0]

    def _linear(self, moments: np.ndarray, statistic: str) -> np.ndarray:
        first, second, *_ = np.split(moments[..., :-10], 4, -1)
        spread = second - 2 * self._centre * first + self._centre**2
        return {"mean": first, "spread": spread, "shares": moments[..., -10:]}[statistic]

    def _variance(self, moments: np.ndarray, statistic: str) -> float:
        """Of one sample, summed over the coordinates."""
        (first, second, third, fourth), c = np.split(moments[:-10], 4), self._centre
        fourth_about = fourth - 4 * c * third + 6 * c**2 * second - 4 * c**3 * first + c**4
        square = {"mean": second, "spread": fourth_about, "shares": moments[-10:]}[statistic]
        return float((square - self._linear(moments, statistic) ** 2).sum())


DIGITS = {
    "ddpm": Digits(
        "DDPM, 1,000 steps, 100k NFE", "DDPMScheduler", 1000, 100_000, 6, (125, 62, 40, 25, 16), 30, 60_000, 40_000
    ),
    "ddim": Digits(
        "DDIM, 50 steps, 20k NFE", "DDIMScheduler", 50, 20_000, 32, (50, 25, 20, 10, 8, 5), 10, 30_000, 8_000
    ),
}
