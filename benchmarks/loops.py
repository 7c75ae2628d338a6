"""What `Loop` is worth, and what it costs in time: `python -m benchmarks.loops [part ...]`.

It measures what is missing, and writes its tables into the docs. Worth is the squared error of independent paths
over a method's, at equal NFE. Every row that a network gets is charged, and a hook checks that.
"""

import argparse
import math
import time
from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import pairwise
from pathlib import Path

import numpy as np
import torch
from diffusers import DDPMPipeline
from torch import Tensor, nn

from examples.edm_loop import heun
from examples.forecaster import SHAPE, STEPS, held_out, load_network, make_scheduler
from examples.heat_wave import FIRST_OF_JULY, WEEKS, forecast_week, mean_high, roll_out
from splitting_diffusers import Denoising, Loop, Tail, WeightedSamples, demo_model_path, sample

from .results import RESULTS, Block, Interval, Store, mean, ratio, seeded
from .small import STATISTICS, Judge
from .tables import plain, replace_section, table

PATHS, DIGIT_STEPS, DATES, HEUN_STEPS = 16, 15, 30, 18
DIMENSIONS, CHURNS, MIXTURES = (2, 8, 64, 512), (0, 10), 2
HOT_LEVEL, HOT_PATHS, BRUTE_BLOCKS, BRUTE_PATHS = 31.7, 500, 6, 50_000
TIMED_STEPS, CALL_SECONDS = (50, 1000), 0.02
PORTS = {
    "digits": f"Bundled digits, {DIGIT_STEPS} steps",
    "date": f"Forecaster, {STEPS} steps, one date",
    "dates": f"Forecaster, {DATES} dates",
}


def charged(process: Loop, network: nn.Module, budget: int, **options: object) -> list[WeightedSamples]:
    rows = []
    with network.register_forward_pre_hook(lambda _, args: rows.append(len(args[0]))):
        result = sample(process, budget, **options)
    ensembles = result if isinstance(result, list) else [result]
    assert sum(rows) == sum(each.nfe for each in ensembles) <= budget
    return ensembles


def untouched(function: Callable[[], Tensor], generator: torch.Generator) -> Tensor:
    with torch.random.fork_rng(devices=[]), torch.no_grad():
        torch.set_rng_state(generator.get_state())
        return function()


def errors(runs: list[list[WeightedSamples]], references: Tensor) -> Block:
    """Each run's squared error over that of independent paths, with the conditions pooled. The runs are unbiased."""
    own, single = dict.fromkeys(STATISTICS, 0.0), dict.fromkeys(STATISTICS, 0.0)
    for condition, reference in enumerate(references):
        judge = Judge(reference)
        found = [judge.estimates(run[condition]) for run in runs]
        for name in STATISTICS:
            estimates = torch.stack([each[name] for each in found])
            own[name] += (estimates - estimates.mean(0)).square().sum(1) * len(runs) / (len(runs) - 1)
            single[name] += float(judge.single[name].mean()) / PATHS
    return {name: (own[name] / single[name]).tolist() for name in STATISTICS}


def worth(relative_errors: list[float]) -> Interval:
    value, half = mean(relative_errors)
    return Interval(1 / value, half / value**2)


# The same sampler, written by hand and through `Denoising`.


def ddpm(unet: nn.Module, products: list[float], steps: int, count: int) -> Tensor:
    """The bundled model's own scheduler: it predicts the velocity, and its clean sample is clipped."""
    times = [round(len(products) * left / steps) - 1 for left in range(steps, 0, -1)]
    x = torch.randn(count, 1, 16, 16)
    for t, (now, then) in zip(times, pairwise([*(products[t] for t in times), 1.0]), strict=True):
        clean = (math.sqrt(now) * x - math.sqrt(1 - now) * unet(x, t).sample).clamp(-1, 1)
        beta = 1 - now / then
        x = (math.sqrt(then) * beta * clean + math.sqrt(1 - beta) * (1 - then) * x) / (1 - now)
        x = x + math.sqrt(beta * (1 - then) / (1 - now)) * torch.randn_like(x)
    return x


@cache
def _digits() -> tuple[DDPMPipeline, Callable[[int, int], Tensor]]:
    pipe = DDPMPipeline.from_pretrained(demo_model_path())
    return pipe, partial(ddpm, pipe.unet.requires_grad_(False), pipe.scheduler.alphas_cumprod.tolist())


@cache
def _port(case: str) -> tuple[Loop, Denoising, nn.Module, Tensor]:
    """Both forms, their network, and independent samples for each condition."""
    generator = seeded("loops", case)
    if case == "digits":
        pipe, by_hand = _digits()
        function = partial(by_hand, DIGIT_STEPS)
        ported = Denoising(pipe.unet, pipe.scheduler, (1, 16, 16), DIGIT_STEPS)
        return Loop(function, pipe.unet), ported, pipe.unet, untouched(partial(function, 500), generator)[None]
    network, histories = load_network(), held_out().histories
    histories = histories[::12] if case == "dates" else histories[FIRST_OF_JULY, None]
    loop = Loop(lambda count, history: forecast_week(network, history), network, {"history": histories})
    ported = Denoising(network, make_scheduler(), SHAPE, STEPS, {"history": histories})
    reference = untouched(lambda: forecast_week(network, histories.repeat_interleave(1000, 0)), generator)
    return loop, ported, network, reference.unflatten(0, (-1, 1000))


def measure_port(case: str, is_loop: bool, runs: int, generator: torch.Generator) -> Block:
    loop, ported, network, references = _port(case)
    budget = len(references) * PATHS * sum(ported.costs)
    if is_loop:
        return errors([charged(loop, network, budget, generator=generator) for _ in range(runs)], references)
    results = [sample(ported, budget, generator=generator) for _ in range(runs)]
    return errors([each if isinstance(each, list) else [each] for each in results], references)


def run_ports(store: Store) -> None:
    for case, runs in {"digits": 200, "date": 300, "dates": 12}.items():
        for method in ("loop", "denoising"):
            store.fill(f"{case}/{method}", 1, partial(measure_port, case, method == "loop", runs))


def ports_table(store: Store) -> str:
    rows = []
    for case, title in PORTS.items():
        (ours,), (ported,) = store.cells[f"{case}/loop"], store.cells[f"{case}/denoising"]
        rows += [
            [title, "`Loop`", *(plain(worth(ours[name])) for name in STATISTICS)],
            ["", "`Denoising`", *(plain(worth(ported[name])) for name in STATISTICS)],
            ["", "Ratio", *("{:.2f} ± {:.2f}".format(*ratio(ported[name], ours[name])) for name in STATISTICS)],
        ]
    return table(["Case", "Through", *STATISTICS.values()], rows)


# EDM's sampler, and a rollout.


class Mixture(nn.Module):
    """The exact denoiser of two to six normal modes, with random centres, weights and a random common width."""

    def __init__(self, dimension: int, generator: torch.Generator) -> None:
        super().__init__()
        modes = int(torch.randint(2, 7, (), generator=generator))
        self.centres = 0.5 * torch.randn(modes, dimension, generator=generator)
        self.log_weights = 0.5 * torch.randn(modes, generator=generator)
        self.variance = float(0.1 + 0.4 * torch.rand((), generator=generator)) ** 2

    def forward(self, x: Tensor, sigma: float) -> Tensor:
        total = self.variance + sigma**2
        logits = self.log_weights + (x @ self.centres.T - self.centres.square().sum(1) / 2) / total
        centre = logits.softmax(1) @ self.centres
        return centre + self.variance / total * (x - centre)


def measure_function(
    function: Callable[[int], Tensor], network: nn.Module, cost: int, runs: int, generator: torch.Generator
) -> Block:
    found = [charged(Loop(function, network), network, PATHS * cost, generator=generator) for _ in range(runs)]
    return errors(found, untouched(partial(function, 1000), seeded(generator.initial_seed()))[None])


def _heun_cases(churn: int) -> Iterator[tuple[str, int]]:
    return ((f"heun/{churn}/{size}/{number}", size) for size in DIMENSIONS for number in range(MIXTURES))


def run_heun(store: Store) -> None:
    def function(net: Mixture, churn: int, count: int) -> Tensor:
        return heun(net, torch.randn(count, net.centres.shape[1]), HEUN_STEPS, churn)

    for churn in CHURNS:
        for cell, dimension in _heun_cases(churn):
            net = Mixture(dimension, seeded("mixture", cell))
            store.fill(cell, 1, partial(measure_function, partial(function, net, churn), net, 2 * HEUN_STEPS - 1, 24))


def _july() -> tuple[Callable[[int], Tensor], nn.Module]:
    network, history = load_network(), held_out().histories[FIRST_OF_JULY]
    return lambda count: roll_out(network, history.expand(count, -1)), network


def run_rollout(store: Store) -> None:
    store.fill("rollout", 1, partial(measure_function, *_july(), WEEKS * STEPS, 24))


def run_heat(store: Store) -> None:
    function, network = _july()

    def focused(generator: torch.Generator) -> Block:
        options = {"focus": Tail(mean_high, above=HOT_LEVEL), "generator": generator}
        (samples,) = charged(Loop(function, network), network, HOT_PATHS * WEEKS * STEPS, **options)
        found = samples.probability(lambda months: mean_high(months) > HOT_LEVEL)
        return {"value": float(found), "interval": [float(each) for each in found.interval(0.95)]}

    def brute(generator: torch.Generator) -> Block:
        months = untouched(lambda: torch.cat([function(BRUTE_PATHS // 25) for _ in range(25)]), generator)
        return {"value": float((mean_high(months) > HOT_LEVEL).double().mean())}

    store.fill("heat/brute", BRUTE_BLOCKS, brute)
    store.fill("heat/focus", 12, focused)


def worth_table(store: Store) -> str:
    rows = []
    for churn in CHURNS:
        worths = sorted(worth(store.cells[cell][0]["cdf"]) for cell, _ in _heun_cases(churn))
        median = np.median([each.value for each in worths])
        title = f"EDM's Heun {'with' if churn else 'without'} churn, {len(worths)} exact mixtures: CDF"
        rows.append([title, f"median {median:.1f}, from {plain(worths[0])} to {plain(worths[-1])}"])
    rows.append(["The forecaster rolled out over four weeks: CDF", plain(worth(store.cells["rollout"][0]["cdf"]))])
    values, brute = store.values("heat/focus", "value"), mean(store.values("heat/brute", "value"))
    squares = (values - values.mean()) ** 2 * len(values) / (len(values) - 1)
    independent = values.mean() * (1 - values.mean()) / HOT_PATHS
    resampled = [1 / np.mean(each) for each in np.random.default_rng(0).choice(squares, (2000, len(values)))]
    low, high = independent * np.quantile(resampled, [0.05, 0.95])
    rows.append(
        [
            f"Its mean high above {HOT_LEVEL} °C, for {HOT_PATHS} paths, with no hint. The runs give "
            f"({plain(mean(values), 1e4)})·10⁻⁴, and {BRUTE_BLOCKS * BRUTE_PATHS:,} plain paths "
            f"({plain(brute, 1e4)})·10⁻⁴",
            f"{independent / squares.mean():.0f} ({low:.0f} to {high:.0f})",
        ]
    )
    return table(["Case", "Worth"], rows)


# Time.


class Busy(nn.Module):
    """The exact denoiser of N(0, 1/4) that keeps the processor busy: for each row, or the same for any batch."""

    def __init__(self, is_by_row: bool) -> None:
        super().__init__()
        self.is_by_row = is_by_row

    def forward(self, x: Tensor, sigma: float) -> Tensor:
        end = time.process_time() + CALL_SECONDS * (len(x) / PATHS if self.is_by_row else 1)
        while time.process_time() < end:
            pass
        return x / (1 + 4 * sigma**2)


def ancestral(net: nn.Module, steps: int, hints: bool, count: int) -> Tensor:
    sigmas = [*torch.linspace(80 ** (1 / 7), 0.002 ** (1 / 7), steps).pow(7).tolist(), 0.0]
    x = sigmas[0] * torch.randn(count, 1, 16, 16)
    for now, then in pairwise(sigmas):
        clean, kept = net(x, now), (then / now) ** 2
        if hints:
            Loop.hint(clean)
        x = clean + kept * (x - clean) + then * math.sqrt(1 - kept) * torch.randn_like(x)
    return x


TIMED = {
    "by row": ("20 ms for 16 rows, in proportion", True, False),
    "by call": ("20 ms for any batch", False, False),
    "by call, hint": ("20 ms for any batch, with `Loop.hint`", False, True),
}


def measure_time(steps: int, is_by_row: bool, hints: bool, generator: torch.Generator) -> Block:
    """By the processor time of all threads, which other work on the machine hardly changes."""
    net = Busy(is_by_row)
    function = partial(ancestral, net, steps, hints)
    began = time.process_time()
    untouched(partial(function, PATHS), generator)
    middle = time.process_time()
    samples = sample(Loop(function, net), PATHS * steps, generator=generator)
    return {"ratio": (time.process_time() - middle) / samples.nfe / ((middle - began) / (PATHS * steps))}


def run_time(store: Store) -> None:
    measure_time(8, True, False, seeded("first use"))
    for name, (_, is_by_row, hints) in TIMED.items():
        for steps in TIMED_STEPS if is_by_row else TIMED_STEPS[:1]:
            store.fill(f"time/{name}/{steps}", 4 if steps < 100 else 2, partial(measure_time, steps, is_by_row, hints))


def time_table(store: Store) -> str:
    def figure(cell: str) -> str:
        return plain(mean(store.values(cell, "ratio"))) if cell in store.cells else ""

    rows = [[title, *(figure(f"time/{name}/{steps}") for steps in TIMED_STEPS)] for name, (title, *_) in TIMED.items()]
    return table(["A call of the network takes", *(f"{steps:,} steps" for steps in TIMED_STEPS)], rows)


PARTS = {"ports": run_ports, "heun": run_heun, "rollout": run_rollout, "heat": run_heat, "time": run_time}


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(PARTS)}; with none, all and then the tables")
    parser.add_argument("--results", type=Path, default=RESULTS)
    arguments = parser.parse_args(argv)
    store = Store("loops", arguments.results)
    for part in arguments.parts or PARTS:
        PARTS[part](store)
    if arguments.parts == ["time"]:
        print(time_table(store))
    elif not arguments.parts:
        for name, make in {"ports": ports_table, "worth": worth_table, "time": time_table}.items():
            replace_section(name, make(store))


if __name__ == "__main__":
    main()
