"""Our time beside a plain torch loop's, on one thread, where a step is cheap or a sample is large:

    python -m benchmarks.clock fine coarse small large growth rivals tables

Each part replaces its cells in results/clock.json, and `tables` writes them into the docs. Rivals alternate within one
run, after a round that warms them up. The part `rivals` needs `pip install qmcpy`.
"""

import argparse
import json
import math
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from diffusers import DDPMScheduler
from scipy import stats
from torch import Tensor

from splitting_diffusers import SDE, Denoising, estimate, sample

from .results import RESULTS, Block, Interval, Store, mean, ratio, seeded
from .speed import peak_megabytes
from .tables import plain, replace_section, table

# A call at the money under geometric Brownian motion, from 1 at the time 0 to the time 1.
RATE, VOLATILITY, STEPS = 0.05, 0.2, 64
TOLERANCES = {"fine": 2e-4, "coarse": 2e-3}
# The plain loop is as quick as it gets with this many paths at once.
CHUNK = 2**15
# The plain loop's members. Ours has the same budget, and its splits make more members of that.
MEMBERS = 16
# The values in a member, and the steps.
FIELDS = {"small": (16, 50), "large": (10**6, 5)}
ROUNDS = {"fine": 40, "coarse": 40, "small": 100, "large": 6}

Method = Callable[[torch.Generator], Block]
Cells = dict[str, list[Block]]


def alternate(part: str, methods: dict[str, Method], rounds: int) -> Cells:
    """Each round takes the methods in a new order. The first round is not kept."""
    cells: Cells = {f"{part}/{name}": [] for name in methods}
    orders = np.random.default_rng(0).permuted(np.tile(list(methods), (rounds + 1, 1)), axis=1)
    for number, order in enumerate(orders):
        for name in order.tolist():
            generator = seeded("clock", part, name, number)
            began = time.process_time()
            block = methods[name](generator)
            cells[f"{part}/{name}"].append(block | {"seconds": time.process_time() - began})
    return {name: blocks[1:] for name, blocks in cells.items()}


# The price of the call.


def payoff(x: Tensor) -> Tensor:
    return math.exp(-RATE) * (x - 1).clamp(min=0)


def payoff_moments() -> tuple[float, float]:
    """Black and Scholes's price, and the variance of the payoff."""
    below = RATE / VOLATILITY - VOLATILITY / 2
    # E[X^k; X > 1] for k = 0, 1, 2.
    chance, first, second = (
        math.exp(k * RATE + k * (k - 1) * VOLATILITY**2 / 2) * stats.norm.cdf(below + k * VOLATILITY) for k in range(3)
    )
    price = math.exp(-RATE) * (first - chance)
    return price, math.exp(-2 * RATE) * (second - 2 * first + chance) - price**2


PRICE, VARIANCE = payoff_moments()


def paths_for(tolerance: float) -> int:
    """Independent paths for a 95% interval of this half-width. The rivals are told the variance."""
    return math.ceil(VARIANCE * (1.96 / tolerance) ** 2)


def our_price(tolerance: float, generator: torch.Generator) -> Block:
    process = SDE(lambda t, x: RATE * x, lambda t, x: VOLATILITY * x, 1.0, t1=1.0, num_steps=STEPS)
    answer = estimate(process, payoff, tolerance=tolerance, generator=generator, progress=False)
    return {"error": float(answer.value) - PRICE, "steps": answer.nfe}


def chunked_price(simulate: Callable[[int], Tensor], tolerance: float) -> Block:
    paths = paths_for(tolerance)
    total = sum(float(payoff(simulate(min(CHUNK, paths - done))).sum()) for done in range(0, paths, CHUNK))
    return {"error": total / paths - PRICE, "steps": paths * STEPS}


def plain_price(tolerance: float, generator: torch.Generator) -> Block:
    def euler(paths: int) -> Tensor:
        x, h = torch.ones(paths), 1 / STEPS
        for _ in range(STEPS):
            x = x + RATE * x * h + VOLATILITY * x * math.sqrt(h) * torch.randn(paths, generator=generator)
        return x

    return chunked_price(euler, tolerance)


def torchsde_price(tolerance: float, generator: torch.Generator) -> Block:
    import torchsde

    class Problem:
        noise_type, sde_type = "diagonal", "ito"
        f, g = staticmethod(lambda t, y: RATE * y), staticmethod(lambda t, y: VOLATILITY * y)

    def euler(paths: int) -> Tensor:
        motion = torchsde.BrownianInterval(0.0, 1.0, (paths, 1), entropy=_seed(generator), dt=1 / STEPS)
        return torchsde.sdeint(Problem(), torch.ones(paths, 1), [0.0, 1.0], motion, "euler", dt=1 / STEPS)[-1]

    return chunked_price(euler, tolerance)


def sobol_price(tolerance: float, generator: torch.Generator) -> Block:
    """The same Euler steps on QMCPy's Brownian motion, which it builds from principal components, with its own rule."""
    import qmcpy

    def euler(motion: np.ndarray) -> np.ndarray:
        x = (1 + RATE / STEPS + VOLATILITY * np.diff(motion, prepend=0.0)).prod(-1)
        return math.exp(-RATE) * np.maximum(x - 1, 0)

    motion = qmcpy.BrownianMotion(qmcpy.DigitalNetB2(STEPS, seed=_seed(generator)), t_final=1)
    value, data = qmcpy.CubQMCNetG(qmcpy.CustomFun(motion, euler), abs_tol=tolerance).integrate()
    return {"error": float(value) - PRICE, "steps": int(data.n_total) * STEPS}


def _seed(generator: torch.Generator) -> int:
    return int(torch.randint(2**31, (), generator=generator))


def bench_price(part: str) -> Cells:
    methods = {"ours": our_price, "plain": plain_price}
    return alternate(part, {name: partial(each, TOLERANCES[part]) for name, each in methods.items()}, ROUNDS[part])


def bench_rivals() -> Cells:
    methods = {"ours": our_price, "plain": plain_price, "qmcpy": sobol_price, "torchsde": torchsde_price}
    cells: Cells = {}
    for part, rounds in (("fine", 5), ("coarse", 20)):
        timed = {name: partial(each, TOLERANCES[part]) for name, each in methods.items()}
        cells |= alternate(f"rivals/{part}", timed, rounds)
    return cells


# An ensemble with its mean.


def free_network(x: Tensor, t: Tensor) -> Tensor:
    return 0.1 * x


def our_ensemble(values: int, steps: int) -> Method:
    process = Denoising(free_network, DDPMScheduler(timestep_spacing="trailing"), values, steps)

    def run(generator: torch.Generator) -> Block:
        members = sample(process, MEMBERS * steps, generator=generator)
        members.mean().interval()
        return {"members": len(members)}

    return run


def plain_ensemble(values: int, steps: int) -> Method:
    scheduler = DDPMScheduler(timestep_spacing="trailing")
    scheduler.set_timesteps(steps)
    student = stats.t.ppf(0.975, MEMBERS - 1)

    def run(generator: torch.Generator) -> Block:
        x = torch.randn(MEMBERS, values, generator=generator)
        for t in scheduler.timesteps:
            x = scheduler.step(free_network(x, t), t, x, generator=generator).prev_sample
        centre, half = x.mean(0), student / math.sqrt(MEMBERS) * x.std(0)
        _ = centre - half, centre + half
        return {"members": len(x)}

    return run


ENSEMBLES = {"ours": our_ensemble, "plain": plain_ensemble}


def bench_ensemble(part: str) -> Cells:
    return alternate(part, {name: make(*FIELDS[part]) for name, make in ENSEMBLES.items()}, ROUNDS[part])


def bench_growth() -> Cells:
    """The large field and one of ten times its size, each in a fresh process, whose peak memory is then its own."""
    cells: Cells = {}
    for factor, runs in ((1, 2), (10, 1)):
        for name in ENSEMBLES:
            command = [sys.executable, "-m", "benchmarks.clock", "--child", name, str(factor)]
            outputs = [subprocess.run(command, capture_output=True, text=True, check=True).stdout for _ in range(runs)]
            cells[f"growth/{name}-{factor}"] = [json.loads(output.splitlines()[-1]) for output in outputs]
    return cells


def one_field(name: str, factor: int) -> Block:
    """`before` is the peak of a process that has imported everything and run a small field."""
    values, steps = FIELDS["large"]
    ENSEMBLES[name](1000, steps)(seeded("warm-up"))
    before, began = peak_megabytes(), time.process_time()
    ENSEMBLES[name](factor * values, steps)(seeded("growth"))
    return {"seconds": time.process_time() - began, "peak": peak_megabytes(), "before": before}


# The tables.

ROWS = {
    "fine": "A call under geometric Brownian motion, set up with 64 steps, to 2e-4",
    "coarse": "The same to 2e-3",
    "small": "16 members of 16 values, 50 DDPM steps, a free network, with a mean and its interval",
    "large": "The same with a million values and 5 steps",
}
RIVALS = {"ours": "`estimate`", "plain": "Plain torch loop", "qmcpy": "QMCPy's Sobol rule", "torchsde": "torchsde"}


def clock_table(store: Store) -> str:
    rows = []
    for part, text in ROWS.items():
        if f"{part}/ours" in store.cells:
            ours, theirs = (store.values(f"{part}/{name}", "seconds") for name in ("ours", "plain"))
            rows.append([text, _duration(ours), _duration(theirs), plain(ratio(ours, theirs), unit="×")])
    tables = [table(["Task", "Our time", "The plain loop's", "Ratio"], rows)]
    if "growth/ours-1" in store.cells:
        tables.append(_growth_table(store))
    return "\n\n".join(tables)


def _growth_table(store: Store) -> str:
    rows = []
    for factor, size in ((1, "A million"), (10, "Ten million")):
        cells = [f"growth/{name}-{factor}" for name in ENSEMBLES]
        seconds = [store.values(cell, "seconds").mean() for cell in cells]
        peaks = [store.values(cell, "peak").mean() for cell in cells]
        added = [peak - store.values(cell, "before").mean() for cell, peak in zip(cells, peaks, strict=True)]
        rows.append([size, _pair(seconds, ".1f", "s"), _pair(peaks, ",.0f", "MB"), _pair(added, ",.0f", "MB")])
    return table(["Values", "Time, ours and plain", "Peak memory", "Of that, added by the run"], rows)


def rivals_table(store: Store) -> str:
    rows = []
    for part, tolerance in TOLERANCES.items():
        for name, text in RIVALS.items():
            if (cell := f"rivals/{part}/{name}") in store.cells:
                error = np.sqrt(np.mean(store.values(cell, "error") ** 2))
                steps = store.values(cell, "steps").mean()
                rows.append(
                    [tolerance, text, _duration(store.values(cell, "seconds")), f"{steps:,.0f}", f"{error:.1e}"]
                )
    return table(["Tolerance", "Method", "Time", "Steps of one path each", "Root mean square error"], rows)


def _duration(seconds: np.ndarray) -> str:
    found: Interval = mean(seconds)
    return plain(found, unit=" s") if found.value >= 1 else plain(found, 1000, " ms")


def _pair(figures: list[Any], spec: str, unit: str) -> str:
    ours, theirs = figures
    return f"{ours:{spec}} and {theirs:{spec}} {unit} ({ours / theirs:.2f}×)"


def write_tables(store: Store) -> None:
    replace_section("clock", clock_table(store))
    replace_section("rivals", rivals_table(store))


PARTS: dict[str, Callable[[], Cells]] = {
    **{part: partial(bench_price, part) for part in TOLERANCES},
    **{part: partial(bench_ensemble, part) for part in FIELDS},
    "growth": bench_growth,
    "rivals": bench_rivals,
}


def main() -> None:
    torch.set_num_threads(1)
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(one_field(sys.argv[2], int(sys.argv[3]))))
        return
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=[*PARTS, "tables"])
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder of clock.json")
    options = parser.parse_args()
    store = Store("clock", options.results)
    for part in options.parts:
        if part == "tables":
            write_tables(store)
        else:
            store.cells |= PARTS[part]()
            store.save()
    print(clock_table(store), rivals_table(store), sep="\n\n")


if __name__ == "__main__":
    main()
