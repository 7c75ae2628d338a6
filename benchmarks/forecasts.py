"""The trained forecaster on its held-out dates: `python -m benchmarks.forecasts`.

Two things are measured: the CRPS on the real outcomes by budget, and the worth at 16 paths for each date. Worth is the
mean squared error of independent paths over a method's, at equal NFE. `--quick` prints the worth and stores nothing.
"""

import argparse
import hashlib
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from safetensors.torch import load_file, save_file
from torch import Tensor

from examples.forecaster import SHAPE, STEPS, celsius, held_out, load_network, make_scheduler
from examples.forecaster.network import WEIGHTS
from examples.forecaster.series import years
from splitting_diffusers import Denoising, WeightedSamples, sample
from splitting_diffusers.metrics import crps

from .models import CACHE
from .results import Block, Interval, Store, mean, seeded
from .tables import replace_section, table

METHODS: dict[str, tuple[str, dict[str, Any]]] = {
    "independent": ("Independent", {"split": False}),
    "antithetic": ("Antithetic", {"split": False, "coupling": "antithetic", "num_groups": 1}),
    "coupling": ("Coupling alone", {"split": False, "coupling": "balanced", "num_groups": 1}),
    "default": ("**Default**", {}),
}
SCORED, SIZES = ("independent", "antithetic", "default"), (8, 16, 32, 64)
STATISTICS = {"mean": "Mean", "spread": "Spread", "cdf": "CDF"}
WORTH_PATHS, REFERENCE_PATHS = 16, 1000
# The weeks of neighbouring dates overlap, so intervals treat only periods of about four weeks as independent.
PERIODS = 13


def forecast(histories: Tensor, method: str, paths: int, generator: torch.Generator) -> list[WeightedSamples]:
    process = Denoising(
        load_network(), make_scheduler(), shape=SHAPE, num_inference_steps=STEPS, conditions={"history": histories}
    )
    budget = len(histories) * paths * STEPS
    ensembles = sample(process, budget, generator=generator, **METHODS[method][1])
    assert sum(each.nfe for each in ensembles) <= budget
    return ensembles


@torch.no_grad()
def plain_paths(histories: Tensor, paths: int, generator: torch.Generator) -> Tensor:
    """Independent samples (dates, paths, *SHAPE), by diffusers alone."""
    network, scheduler, parts = load_network(), make_scheduler(), []
    scheduler.set_timesteps(STEPS)
    for rows in histories.repeat_interleave(paths, 0).split(4096):
        x = torch.randn(len(rows), *SHAPE, generator=generator)
        for t in scheduler.timesteps:
            x = scheduler.step(network(x, t, history=rows), t, x, generator=generator).prev_sample
        parts.append(x)
    return torch.cat(parts).unflatten(0, (len(histories), paths))


def cached_reference() -> Tensor:
    path = CACHE / f"forecasts-{hashlib.sha256(WEIGHTS.read_bytes()).hexdigest()[:8]}-{REFERENCE_PATHS}.safetensors"
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        save_file({"paths": plain_paths(held_out().histories, REFERENCE_PATHS, seeded("forecasts reference"))}, path)
    return load_file(path)["paths"]


def relative_errors(ensembles: Sequence[WeightedSamples], reference: Tensor, paths: int) -> Block:
    """Each statistic's squared error, less the reference's own, over that of `paths` independent samples."""
    ours, single = dict.fromkeys(STATISTICS, 0.0), dict.fromkeys(STATISTICS, 0.0)
    for ensemble, truth in zip(ensembles, reference.flatten(2).double(), strict=True):
        centre, deciles = truth.mean(0), truth.quantile(torch.arange(1, 10).double() / 10, dim=0)
        estimated, known = (_terms(x, centre, deciles) for x in (ensemble.values.flatten(1).double(), truth))
        for name in STATISTICS:
            variance = float(known[name].var(0).sum())
            error = ensemble.weights @ estimated[name] - known[name].mean(0)
            ours[name] += float(error.square().sum()) - variance / len(truth)
            single[name] += variance
    return {name: ours[name] * paths / single[name] for name in STATISTICS}


def _terms(x: Tensor, centre: Tensor, deciles: Tensor) -> dict[str, Tensor]:
    return {"mean": x, "spread": (x - centre).square(), "cdf": (x[:, None] <= deciles).flatten(1).double()}


def measure_errors(histories: Tensor, reference: Tensor, method: str, generator: torch.Generator) -> Block:
    return relative_errors(forecast(histories, method, WORTH_PATHS, generator), reference, WORTH_PATHS)


def measure_crps(method: str, paths: int, generator: torch.Generator) -> Block:
    dates = held_out()
    ensembles = [each.map(celsius) for each in forecast(dates.histories, method, paths, generator)]
    return {"crps": by_period(crps(ensembles, dates.outcomes))}


def by_period(scores: Tensor) -> list[float]:
    return [float(part.mean()) for part in scores.tensor_split(PERIODS)]


def written(interval: Interval, digits: int) -> str:
    return f"{interval.value:.{digits}f} ± {interval.half:.{digits}f}"


def worth_table(blocks: dict[str, list[Block]]) -> str:
    def worth(runs: list[Block], name: str) -> str:
        value, half = mean([run[name] for run in runs])
        return written(Interval(1 / value, half / value**2), 2)

    rows = [[METHODS[method][0], *(worth(runs, name) for name in STATISTICS)] for method, runs in blocks.items()]
    return table(["Method", *STATISTICS.values()], rows)


def crps_table(store: Store) -> str:
    rows = []
    for size in SIZES:
        scores = {m: np.mean([run["crps"] for run in store.cells[f"crps/{m}/{size}"]], 0) for m in SCORED}
        gains = [written(mean(scores[rival] - scores["default"]), 3) for rival in SCORED[:-1]]
        rows.append([size, *(f"{each.mean():.3f}" for each in scores.values()), *gains])
    gain_titles = [f"Default's gain on {rival}" for rival in SCORED[:-1]]
    return table(["Paths for each date", *(METHODS[method][0] for method in SCORED), *gain_titles], rows)


def rivals_table(store: Store, reference: Tensor) -> str:
    dates, past = held_out(), years(2012, 2014)
    ours = np.mean([run["crps"] for run in store.cells[f"crps/default/{WORTH_PATHS}"]], 0)
    apart = (dates.days[:, None] - past.days).astype(int) % 365.25
    same_season = torch.from_numpy(np.minimum(apart, 365.25 - apart) <= 15)
    members = {
        "Seasonal naive: the same days a year before": dates.year_before[:, None],
        "Persistence: the last day seen": dates.day_before.expand_as(dates.outcomes)[:, None],
        "Climatology: the training weeks within 15 days of the date": [past.outcomes[row] for row in same_season],
        f"The forecaster with {REFERENCE_PATHS:,} independent paths": celsius(reference),
    }
    rows = []
    for title, ensembles in members.items():
        scores = np.array(by_period(crps([WeightedSamples(each) for each in ensembles], dates.outcomes)))
        rows.append([title, f"{scores.mean():.3f}", written(mean(scores - ours), 3)])
    return table(["Forecast", "CRPS", f"Gain of the default with {WORTH_PATHS} paths"], rows)


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="the worth on every sixth date, printed and not stored")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS), help="for --quick")
    parser.add_argument("--runs", type=int, default=8)
    arguments = parser.parse_args(argv)
    histories, reference = held_out().histories, cached_reference()
    if arguments.quick:
        measure = partial(measure_errors, histories[::6], reference[::6])
        print(worth_table({m: [measure(m, seeded(m, n)) for n in range(arguments.runs)] for m in arguments.methods}))
        return
    store = Store("forecasts")
    for method in METHODS:
        store.fill(f"worth/{method}", arguments.runs, partial(measure_errors, histories, reference, method))
    for size in SIZES:
        for method in SCORED:
            store.fill(f"crps/{method}/{size}", arguments.runs, partial(measure_crps, method, size))
    replace_section("forecast-worth", worth_table({method: store.cells[f"worth/{method}"] for method in METHODS}))
    replace_section("crps", crps_table(store))
    replace_section("forecast-rivals", rivals_table(store, reference))


if __name__ == "__main__":
    main()
