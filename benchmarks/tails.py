"""The worth of `focus=` for rare events, its bias against closed forms and brute force, and its intervals' coverage.

`python -m benchmarks.tails [case ...]` measures what is missing, and writes its tables into the docs.
"""

import math
import sys
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from diffusers import DDIMScheduler, DDPMScheduler
from scipy import stats
from torch import Tensor

from examples import forecaster
from splitting_diffusers import (
    SDE,
    Denoising,
    SplittingPipeline,
    Tail,
    WeightedSamples,
    demo_model_path,
    sample,
)

from .cases import CASES
from .models import cached
from .results import Block, Store, seeded
from .rivals import sobol_paths
from .tables import replace_section, table

BRUTE_BLOCKS, BRUTE_PATHS, DIGIT_STEPS = 24, 1000, 50
HESTON_LEVEL, HESTON_PATHS, HESTON_RUNS = 0.001, 5000, 30
DDIM_STEPS, SHIFT, SHIFTED_BLOCKS, SHIFTED_PATHS = 20, 3.8, 8, 500

Run = Callable[..., WeightedSamples]

_network = cache(forecaster.load_network)


@dataclass(frozen=True)
class Event:
    """`run(paths, **options)` spends the budget of `paths` whole paths.

    `exact` is the probability, if it is known. A `reference` is an independent estimate, with its relative error.
    """

    title: str
    run: Run
    score: Callable[[Tensor], Tensor]
    level: float
    paths: int
    runs: int
    exact: float | None = None
    reference: tuple[float, float] | None = None


@cache
def _pipe(deterministic: bool = False) -> SplittingPipeline:
    pipe = SplittingPipeline.from_pretrained(demo_model_path())
    if deterministic:
        pipe.scheduler = DDIMScheduler.from_config(pipe.scheduler.config)
    pipe.set_progress_bar_config(disable=True)
    return pipe


def _digits(paths: int, **options: Any) -> WeightedSamples:
    return _pipe()(budget=paths * DIGIT_STEPS, num_inference_steps=DIGIT_STEPS, output_type="pt", **options).samples


def _ddim_digits(paths: int, **options: Any) -> WeightedSamples:
    return _pipe(True)(budget=paths * DDIM_STEPS, num_inference_steps=DDIM_STEPS, output_type="pt", **options).samples


def _brightness(images: Tensor) -> Tensor:
    return images.mean((1, 2, 3))


def _of(process: Any) -> Run:
    return lambda paths, **options: sample(process, paths * sum(process.costs), **options)


def _total(x: Tensor) -> Tensor:
    return x.flatten(1).sum(1)


def _gaussian(title: str, process: Any, variance: float, probability: float, paths: int, runs: int) -> Event:
    level = math.sqrt(variance) * stats.norm.isf(probability)
    return Event(title, _of(process), _total, level, paths, runs, probability)


def _linear(probability: float, paths: int, runs: int) -> Event:
    process = SDE(lambda t, x: -x, lambda t, x: 1.0, lambda z: z, (2,), 1.0, 50)
    variance = 0.98**100 + sum(0.98 ** (2 * k) for k in range(50)) / 50
    return _gaussian("Linear Gaussian SDE", process, 2 * variance, probability, paths, runs)


def _exact_denoiser(probability: float) -> Event:
    """DDPM for the standard normal law in eight dimensions."""
    scheduler = DDPMScheduler(clip_sample=False, timestep_spacing="trailing")
    scheduler.set_timesteps(25)
    table, variance = scheduler.alphas_cumprod, 1.0
    signals = [*table[scheduler.timesteps].tolist(), 1.0]
    for step, now in enumerate(signals[:-1]):
        kept = now / signals[step + 1]
        variance = kept * variance + (1 - signals[step + 1]) / (1 - now) * (1 - kept)
    process = Denoising(lambda x, t: (1 - table[t]).sqrt() * x, scheduler, (8,), 25)
    return _gaussian("Exact Gaussian denoiser", process, 8 * variance, probability, 2000, 20)


def _peak(weeks: Tensor) -> Tensor:
    return forecaster.celsius(weeks)[:, 0].amax(1)


def _summer_week(paths: int, **options: Any) -> WeightedSamples:
    history = forecaster.held_out().histories[180:181]
    network, scheduler = _network(), forecaster.make_scheduler()
    process = Denoising(network, scheduler, forecaster.SHAPE, forecaster.STEPS, {"history": history})
    return _of(process)(paths, **options)[0]


# The references under DDPM are the means of 12 and 20 runs of a weighted ensemble with a linear importance function.
# Those under DDIM come from `_shifted`.
EVENTS = {
    "brighter": Event("Digits' brightness", _digits, _brightness, 0.375, 500, 16, reference=(2.98e-4, 0.036)),
    "brightest": Event("Digits' brightness", _digits, _brightness, 0.422, 500, 8, reference=(1.26e-5, 0.093)),
    "ddim-4": Event("Digits' brightness under DDIM", _ddim_digits, _brightness, 0.39, 1000, 14),
    "ddim-5": Event("Digits' brightness under DDIM", _ddim_digits, _brightness, 0.42, 1000, 14),
    "peak": Event("Forecaster: a week's highest temperature", _summer_week, _peak, 42.0, 500, 12),
    "linear": _linear(1e-6, 5000, 30),
    **{f"linear-{power}": _linear(10.0**-power, 5000, 20) for power in (2, 9)},
    "linear-small": _linear(1e-4, 500, 20),
    "denoiser-6": _exact_denoiser(1e-6),
}


def _measure(event: Event, generator: torch.Generator) -> Block:
    samples = event.run(event.paths, focus=Tail(event.score, above=event.level), generator=generator)
    happened = samples.map(lambda x: event.score(x) > event.level)
    estimate = happened.probability()
    low, high = map(float, estimate.interval())
    scored = samples.score_rows / samples.nfe
    return {"p": float(estimate), "stderr": float(estimate.stderr), "low": low, "high": high, "scored": scored}


def _brute_force(store: Store) -> None:
    def block(number: int) -> Tensor:
        options = {"num_inference_steps": DIGIT_STEPS, "generator": seeded("tails", "brute force", number)}
        return _pipe()(batch_size=BRUTE_PATHS, output_type="pt", **options).samples.values

    done = store.cells.setdefault("brute force", [])
    for number in range(len(done), BRUTE_BLOCKS):
        images = cached(f"digits-{number}", partial(block, number))
        done.append({"bright": _brightness(images).topk(12).values.tolist()})
        store.save()


def _shifted(store: Store) -> None:
    """The DDIM digits' tails by importance sampling, with the start shifted along the brightness's mean gradient."""
    pipe = _pipe(True)
    shape = (1, pipe.unet.config.sample_size, pipe.unet.config.sample_size)
    scheduler = DDIMScheduler.from_config(pipe.scheduler.config)
    scheduler.set_timesteps(DDIM_STEPS)

    def brightness(x: Tensor) -> Tensor:
        for t in scheduler.timesteps:
            x = scheduler.step(pipe.unet(x, t).sample, t, x).prev_sample
        return _brightness((x / 2 + 0.5).clamp(0, 1))

    @cache
    def shift() -> Tensor:
        found, generator = torch.zeros(shape), seeded("tails", "shift")
        for _ in range(2):
            starts = (found + torch.randn(48, *shape, generator=generator)).requires_grad_()
            gradients = torch.autograd.grad(brightness(starts).sum(), starts)[0]
            # A few starts lie between two digits, and have huge gradients.
            direction = (gradients / gradients.flatten(1).norm(dim=1)[:, None, None, None]).mean(0)
            found = SHIFT * direction / direction.norm()
        return found

    def measure(generator: torch.Generator) -> Block:
        starts = shift() + torch.randn(SHIFTED_PATHS, *shape, generator=generator)
        with torch.no_grad():
            scores = torch.cat([brightness(part) for part in starts.split(100)])
        ratios = (SHIFT**2 / 2 - (starts * shift()).sum((1, 2, 3))).double().exp()
        return {f"{level:.2f}": float((ratios * (scores > level)).mean()) for level in np.arange(0.3, 0.5, 0.01)}

    store.fill("shifted", SHIFTED_BLOCKS, measure)


def _reference(store: Store, event: Event) -> tuple[float, float] | None:
    if event.run is not _ddim_digits:
        return event.reference
    blocks = store.values("shifted", f"{event.level:.2f}")
    return blocks.mean(), stats.sem(blocks) / blocks.mean()


def _heston(store: Store) -> None:
    process = CASES["heston"].process
    budget, tail = HESTON_PATHS * sum(process.costs), Tail(lambda x: x[:, 0].exp(), quantile=HESTON_LEVEL)
    methods = {
        "independent": lambda generator: sample(process, budget, split=False, generator=generator),
        "sobol": lambda generator: sobol_paths(process, budget, generator, rotate=True),
        "focus": lambda generator: sample(process, budget, focus=tail, generator=generator),
    }

    def measure(method: Callable[[torch.Generator], WeightedSamples], generator: torch.Generator) -> Block:
        return {"shortfall": float(method(generator).expected_shortfall(HESTON_LEVEL, tail.score))}

    for name, method in methods.items():
        store.fill(f"heston {name}", HESTON_RUNS, partial(measure, method))


def _with_interval(statistic: Callable[..., Any], *columns: np.ndarray) -> str:
    """With the 90% interval from resampling each of the independent `columns`."""
    rng = np.random.default_rng(0)
    draws = [statistic(*(rng.choice(column, len(column)) for column in columns)) for _ in range(2000)]
    value, low, high = (float(f"{x:.2g}") for x in (statistic(*columns), *np.quantile(draws, [0.05, 0.95])))
    return f"{value:,g} ({low:,g} to {high:,g})" if high < 1e6 else f"{value:.1e} ({low:.1e} to {high:.1e})"


def worth_of(store: Store, name: str) -> str:
    """By the error against the exact value or the reference, and by the spread only if there is neither."""
    event = EVENTS[name]
    known = event.exact or (_reference(store, event) or (None,))[0]

    def worth(runs: np.ndarray) -> float:
        truth = known or runs.mean()
        return truth * (1 - truth) / event.paths / (np.square(runs - truth).sum() / (len(runs) - (known is None)))

    return _with_interval(worth, store.values(name, "p"))


def _row(store: Store, name: str) -> list[str]:
    event = EVENTS[name]
    p, low, high, scored = (store.values(name, metric) for metric in ("p", "low", "high", "scored"))
    found = f"{p.mean():.2e} ± {100 * stats.sem(p) / p.mean():.1f}%"
    reference = covered = ""
    if event.exact is not None:
        reference, covered = f"{event.exact:.0e}", f"{np.mean((low <= event.exact) & (event.exact <= high)):.1%}"
    elif (estimate := _reference(store, event)) is not None:
        reference = f"{estimate[0]:.2e} ± {100 * estimate[1]:.1f}%"
        covered = f"{np.mean((low <= estimate[0]) & (estimate[0] <= high)):.1%}"
    if event.run is _digits:
        tops = np.array([block["bright"] for block in store.cells["brute force"]])
        reference += f"; {(tops > event.level).sum()} of {len(tops) * BRUTE_PATHS:,} plain paths"
    sizes = f"{event.paths:,}", str(len(p))
    return [event.title, *sizes, reference, found, worth_of(store, name), covered, f"{scored.mean():.2f}"]


def write_tables(store: Store) -> None:

    header = ["Case", "Paths", "Runs", "Exact, or reference", "Mean of the runs", "Worth", "Covered", "Scored"]
    replace_section("rare-events", table(header, [_row(store, name) for name in EVENTS if store.cells.get(name)]))
    plain, sobol, focus = (store.values(f"heston {name}", "shortfall") for name in ("independent", "sobol", "focus"))
    rows = [
        [
            title,
            f"{runs.mean():.4f} ± {stats.sem(runs):.4f}",
            _with_interval(lambda a, b: a.var() / b.var(), plain, runs),
        ]
        for title, runs in (("Rotated Sobol points", sobol), ("`focus=`", focus))
    ]
    replace_section("heston", table(["Method", "Mean of the runs", "Worth"], rows))


def main(names: list[str]) -> None:
    store = Store("tails")
    for name in names or ["brute force", "shifted", "heston", *EVENTS]:
        if name in EVENTS:
            store.fill(name, EVENTS[name].runs, partial(_measure, EVENTS[name]))
        else:
            {"brute force": _brute_force, "shifted": _shifted, "heston": _heston}[name](store)
    if not names:
        write_tables(store)


if __name__ == "__main__":
    main(sys.argv[1:])
