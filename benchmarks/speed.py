"""Speed and memory. Run on an idle machine:

    python -m benchmarks.speed fit ks sde demo cifar tuned precision memory processes longer ensembles conditions help

Rivals alternate within one run. Each part replaces its cells in results/speed.json.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
import torch
from diffusers import DDPMPipeline, DDPMScheduler, DPMSolverMultistepScheduler, UNet2DModel

from splitting_diffusers import (
    SDE,
    Allocation,
    Denoising,
    SplittingPipeline,
    WeightedSamples,
    demo_model_path,
    fit,
    sample,
    stream,
)
from splitting_diffusers.metrics import KS, MMD

from .results import Store, seeded

CIFAR10_UNET = {
    "sample_size": 32,
    "block_out_channels": (128, 256, 256, 256),
    "down_block_types": ("DownBlock2D", "AttnDownBlock2D", "DownBlock2D", "DownBlock2D"),
    "up_block_types": ("UpBlock2D", "UpBlock2D", "AttnUpBlock2D", "UpBlock2D"),
    "attention_head_dim": None,
    "downsample_padding": 0,
    "flip_sin_to_cos": False,
    "freq_shift": 1,
    "norm_eps": 1e-6,
}
TREES = Allocation.uniform(1.25, 9)

Cells = dict[str, list[float]]


def timed(work: Callable[[], Any]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def alternate(rivals: dict[str, Callable[[], float]], rounds: int) -> Cells:
    """Each round takes the rivals in a new order, so that none always inherits the same state of the machine."""
    orders = np.random.default_rng(0).permuted(np.tile(list(rivals), (rounds, 1)), axis=1)
    measured = [{name: rivals[name]() for name in order} for order in orders]
    return {name: [each[name] for each in measured] for name in rivals}


def pipelines(model: str) -> tuple[DDPMPipeline, SplittingPipeline]:
    if model == "demo":
        stock = DDPMPipeline.from_pretrained(demo_model_path())
    else:
        stock = DDPMPipeline(UNet2DModel(**CIFAR10_UNET).eval(), DDPMScheduler(timestep_spacing="trailing"))
    ours = SplittingPipeline.from_pipe(stock)
    for pipe in (stock, ours):
        pipe.set_progress_bar_config(disable=True)
    return stock, ours


def stock_per_nfe(stock: DDPMPipeline, batch_size: int, steps: int) -> float:
    return timed(lambda: stock(batch_size, None, steps, "pt")) / (batch_size * steps)


def ours_per_nfe(ours: SplittingPipeline, budget: int, steps: int, **options: Any) -> float:
    began = time.perf_counter()
    out = ours(budget=budget, num_inference_steps=steps, allocation=TREES, output_type="pt", **options)
    return (time.perf_counter() - began) / out.nfe


def in_child(function: str, *arguments: object, launcher: tuple[str, ...] = (), **environment: str) -> Any:
    """The result of a function of this module in a fresh process, whose peak memory is then its own."""
    command = [sys.executable, *launcher, "-m", "benchmarks.speed", "--child", function, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def peak_megabytes() -> float:
    """Linux only. `ru_maxrss` would not do, as a child inherits its parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024


def bench_fit() -> Cells:
    from .models import make_process

    rivals = {
        f"fit/ou-{budget}": partial(timed, partial(fit, make_process("ou", budget), int(5 * budget**0.66)))
        for budget in (100_000, 5_000_000)
    }
    runs = [in_child("fit_at_cifar_size") for _ in range(3)]
    return alternate(rivals, 5) | {"fit/cifar-seconds": [r[0] for r in runs], "fit/cifar-mb": [r[1] for r in runs]}


def fit_at_cifar_size() -> list[float]:
    process = SDE(lambda t, x: -x, lambda t, x: 1.0, lambda z: z, (3, 32, 32), 1.0, 40)
    return [timed(lambda: fit(process, 168 * 40, splits=39, num_queries=4096)), peak_megabytes()]


def bench_ks() -> Cells:
    rng = np.random.default_rng(0)
    distance = KS(rng.normal(size=(10**6, 2)))
    distance(np.zeros((1, 2)))
    return {"ks/seconds": [timed(lambda: distance(rng.normal(size=(50_000, 2)))) for _ in range(5)]}


def bench_sde() -> Cells:
    import torchsde

    from .models import make_process

    class Problem:
        noise_type, sde_type = "diagonal", "ito"
        f, g = staticmethod(lambda t, y: -y), staticmethod(lambda t, y: torch.full_like(y, 0.65))

    def theirs(paths: int) -> None:
        torchsde.sdeint(Problem(), torch.ones(paths, 2), torch.tensor([0.0, 1.0]), method="euler", dt=1 / 128)

    def ours(paths: int) -> None:
        sample(SDE(Problem(), initial=torch.ones(2), t1=1.0, num_steps=128), 128 * paths, split=False)

    rivals = {f"sde/{f.__name__}-{n}": partial(timed, partial(f, n)) for n in (1000, 100_000) for f in (theirs, ours)}
    cheap = partial(sample, make_process("ou", 100_000), 100_000)
    rivals |= {"sde/default": partial(timed, cheap), "sde/independent": partial(timed, partial(cheap, split=False))}
    return alternate(rivals, 5)


def stock_rivals(stock: DDPMPipeline, sizes: tuple[int, ...], nfe: int) -> dict[str, Callable[[], float]]:
    stock_per_nfe(stock, max(sizes), 1)
    return {f"stock-{size}": partial(stock_per_nfe, stock, size, nfe // size) for size in sizes}


def named(part: str, cells: Cells) -> Cells:
    return {f"{part}/{name}": values for name, values in cells.items()}


def outside_unet(unet: UNet2DModel, work: Callable[[], Any]) -> float:
    """The share of the time of `work` that is not spent in the UNet. The machine's drift cancels in it."""
    marks: list[float] = []
    with (
        unet.register_forward_pre_hook(lambda *_: marks.append(-time.perf_counter())),
        unet.register_forward_hook(lambda *_: marks.append(time.perf_counter())),
    ):
        seconds = timed(work)
    return 1 - sum(marks) / seconds


def bench_demo() -> Cells:
    stock, ours = pipelines("demo")
    run = partial(ours_per_nfe, ours, 25_000, 25)
    rivals = stock_rivals(stock, (256, 384, 512), 12_288)
    rivals |= {"ours": run, "fast": partial(run, fast=True), "small": partial(ours_per_nfe, ours, 6400, 25)}
    return named("demo", alternate(rivals, 24) | {"outside": [outside_unet(ours.unet, run) for _ in range(5)]})


def bench_cifar() -> Cells:
    stock, ours = pipelines("cifar")
    run = partial(ours_per_nfe, ours, 400, 5)
    rivals = stock_rivals(stock, (8, 16, 24, 32), 96) | {"ours": run}
    return named("cifar", alternate(rivals, 20) | {"outside": [outside_unet(ours.unet, run) for _ in range(3)]})


def bench_tuned() -> Cells:
    stock, _ = pipelines("cifar")
    rivals, cells = stock_rivals(stock, (16, 24, 32), 96), {}
    with tempfile.TemporaryDirectory() as empty, mock.patch.dict(os.environ, TORCHINDUCTOR_CACHE_DIR=empty):
        for name, fast in (("eager", True), ("compiled", "compile")):
            rivals[name] = run = partial(ours_per_nfe, pipelines("cifar")[1], 400, 5, fast=fast)
            # Long enough for the trials and the compiling.
            cells[f"warm-up-{name}"] = [sum(timed(run) for _ in range(4))]
        return named("tuned", cells | alternate(rivals, 12))


def bench_precision() -> Cells:
    """bfloat16 autocast against float32 on the same noise, beside two float32 runs on different noise."""
    _, pipe = pipelines("demo")

    def draw(number: int, half: bool = False) -> WeightedSamples:
        with torch.autocast("cpu", torch.bfloat16, enabled=half):
            return pipe(2048, seeded("precision", number), 25, "pt").samples.map(lambda x: (x.float() * 255).round())

    exact = [draw(number) for number in range(6)]
    half = [draw(number, half=True) for number in range(6)]
    return {
        "precision/mmd-half": [MMD(a)(b) for a, b in zip(exact, half, strict=True)],
        "precision/mmd-noise": [MMD(exact[k])(exact[k - 1]) for k in range(6)],
        "precision/mean-half": [_rms(a, b) for a, b in zip(exact, half, strict=True)],
        "precision/mean-noise": [_rms(exact[k], exact[k - 1]) for k in range(6)],
    }


def _rms(first: WeightedSamples, second: WeightedSamples) -> float:
    return float((first.mean().value - second.mean().value).square().mean().sqrt())


def bench_memory() -> Cells:
    cells: Cells = {}
    for _ in range(6):
        for budget in (20_000, 200_000):
            for name, value in zip(("seconds", "mb"), in_child("streamed", budget), strict=True):
                cells.setdefault(f"memory/{name}-{budget}", []).append(value)
    return cells


def streamed(budget: str) -> list[float]:
    """Images of the CIFAR-10 size with a denoiser that costs nothing, so that only our own work shows."""
    _, pipe = pipelines("demo")
    pipe.unet.forward = lambda x, t: argparse.Namespace(sample=0.1 * x)
    groups = pipe.stream(
        int(budget), num_inference_steps=10, allocation=TREES, height=48, width=64, coupling="antithetic"
    )
    return [timed(lambda: sum(len(group) for group in groups)), peak_megabytes()]


def bench_processes() -> Cells:
    return named("processes", one_and_two_processes(40_000, rounds=8))


def bench_longer() -> Cells:
    return named("longer", one_and_two_processes(200_000, rounds=6))


def one_and_two_processes(budget: int, rounds: int) -> Cells:
    torchrun = ("-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1")
    one = partial(in_child, "shared_run", budget, OMP_NUM_THREADS="1", GLOO_SOCKET_IFNAME="lo")
    return alternate({"one": one, "two": partial(one, launcher=torchrun)}, rounds)


def shared_run(budget: str) -> float:
    _, pipe = pipelines("demo")
    pipe(budget=40, num_inference_steps=5, split=False)
    return timed(lambda: pipe(budget=int(budget), num_inference_steps=25, generator=seeded("shared"), output_type="pt"))


def ensemble_rivals() -> dict[str, Callable[[], Any]]:
    """The bundled model with 15 steps of SDE-DPM++, and a copy of its architecture that takes class labels."""
    stock, ours = pipelines("demo")
    solver = DPMSolverMultistepScheduler.from_config(stock.scheduler.config, algorithm_type="sde-dpmsolver++")
    stock.scheduler = ours.scheduler = solver
    labelled = SplittingPipeline(UNet2DModel.from_config(stock.unet.config, num_class_embeds=32).eval(), solver)
    labelled.set_progress_bar_config(disable=True)
    call, labels = {"num_inference_steps": 15, "output_type": "pt"}, torch.arange(32)
    return {
        "ensembles/one-stock": partial(stock, batch_size=16, **call),
        "ensembles/one": partial(ours, budget=16 * 15, **call),
        "ensembles/labels-plain": partial(labelled, batch_size=32 * 16, class_labels=labels, **call),
        "ensembles/labels": partial(labelled, budget=32 * 16 * 15, class_labels=labels, **call),
    }


def bench_ensembles() -> Cells:
    rivals = ensemble_rivals()
    for work in rivals.values():
        work()
    timers = {name: partial(timed, work) for name, work in rivals.items()}
    one, labels = ({name: timers[name] for name in timers if part in name} for part in ("/one", "/labels"))
    return alternate(one, 30) | alternate(labels, 6)


def bench_conditions() -> Cells:
    runs = {count: [in_child("stream_forecasts", count) for _ in range(3)] for count in (500, 5000)}
    names = ("seconds", "mb")
    return {f"conditions/{name}-{n}": [run[k] for run in runs[n]] for n in runs for k, name in enumerate(names)}


def stream_forecasts(count: str) -> list[float]:
    from examples.forecaster import SHAPE, STEPS, held_out, load_network, make_scheduler

    histories = held_out().histories
    conditions = {"history": histories[torch.arange(int(count)) % len(histories)]}
    process = Denoising(load_network(), make_scheduler(), SHAPE, STEPS, conditions)
    return [timed(lambda: sum(map(len, stream(process, int(count) * 16 * STEPS)))), peak_megabytes()]


def bench_help() -> Cells:
    run = partial(subprocess.run, [sys.executable, "-m", "splitting_diffusers", "--help"], capture_output=True)
    return {"help/seconds": [timed(run) for _ in range(5)]}


def main() -> None:
    if sys.argv[1:2] == ["--child"]:
        result = globals()[sys.argv[2]](*sys.argv[3:])
        if os.environ.get("RANK", "0") == "0":
            print(json.dumps(result))
        return
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=[name[6:] for name in globals() if name.startswith("bench_")])
    for part in parser.parse_args().parts:
        cells, store = globals()[f"bench_{part}"](), Store("speed")
        store.cells = {name: blocks for name, blocks in store.cells.items() if not name.startswith(f"{part}/")}
        store.cells |= {name: [{"value": value} for value in values] for name, values in cells.items()}
        store.save()
        print(json.dumps(cells, indent=1))


if __name__ == "__main__":
    main()
