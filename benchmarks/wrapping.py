"""What replaying a stock pipeline costs: `python -m benchmarks.wrapping`. Two to three minutes, on an idle machine.

The pipelines have random weights. Their denoisers are sized so that a call for a batch takes at least 50 ms.
"""

import argparse
import gc
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import diffusers
import torch

from splitting_diffusers import Allocation, SplittingPipeline

from .results import RESULTS, Block, Store, mean
from .tables import plain, replace_section, table

STEPS, BATCH, LEAVES = 20, 4, 32
TREES = {"allocation": Allocation.uniform(2, 2), "coupling": "balanced", "num_groups": 1, "stochastic": True}
MEMORY_STEPS = (8, 64)

Case = tuple[Any, dict[str, Any]]


def _autoencoder(**config: Any) -> Any:
    blocks = {"down_block_types": ("DownEncoderBlock2D",) * 2, "up_block_types": ("UpDecoderBlock2D",) * 2}
    return diffusers.AutoencoderKL(block_out_channels=(8, 8), norm_num_groups=4, **blocks, **config).eval()


def sdxl(width: int = 48) -> Case:
    unet = diffusers.UNet2DConditionModel(
        sample_size=16,
        block_out_channels=(width, 2 * width),
        layers_per_block=1,
        norm_num_groups=4,
        down_block_types=("DownBlock2D", "CrossAttnDownBlock2D"),
        up_block_types=("CrossAttnUpBlock2D", "UpBlock2D"),
        attention_head_dim=2,
        cross_attention_dim=32,
        addition_embed_type="text_time",
        addition_time_embed_dim=4,
        projection_class_embeddings_input_dim=56,
    )
    scheduler = diffusers.EulerDiscreteScheduler()
    pipe = diffusers.StableDiffusionXLPipeline(_autoencoder(), None, None, None, None, unet.eval(), scheduler)
    return pipe, {"prompt_embeds": torch.randn(1, 16, 32), "pooled_prompt_embeds": torch.randn(1, 32)}


def flux(width: int = 48) -> Case:
    sizes = {"in_channels": 16, "joint_attention_dim": 32, "pooled_projection_dim": 32, "axes_dims_rope": (4, 6, 6)}
    transformer = diffusers.FluxTransformer2DModel(
        num_layers=2, num_single_layers=3, attention_head_dim=16, num_attention_heads=width // 3, **sizes
    )
    scheduler = diffusers.FlowMatchEulerDiscreteScheduler(use_dynamic_shifting=True)
    pipe = diffusers.FluxPipeline(scheduler, _autoencoder(shift_factor=0.1), None, None, None, None, transformer.eval())
    text = {"prompt_embeds": torch.randn(1, 16, 32), "pooled_prompt_embeds": torch.randn(1, 32)}
    return pipe, text | {"height": 32, "width": 32}


@contextmanager
def denoiser_calls(pipe: Any, clock: Callable[[], float]) -> Iterator[list[tuple[int, float]]]:
    """The rows and the seconds of each call of the denoiser."""
    denoiser, calls, began = getattr(pipe, "unet", None) or pipe.transformer, [], [0.0]
    with (
        denoiser.register_forward_pre_hook(lambda *_: began.append(clock())),
        denoiser.register_forward_hook(lambda _, args, output: calls.append((len(output[0]), clock() - began.pop()))),
    ):
        yield calls


def time_both(stock: Any, pipe: Any, call: dict[str, Any], clock: Callable[[], float], generator: Any) -> Block:
    """Seconds for each NFE of the stock call and then of trees, at the same number of rows in a batch."""
    with denoiser_calls(stock, clock) as calls:
        began = clock()
        for _ in range(2):
            stock(num_images_per_prompt=BATCH, generator=generator, **call)
        theirs = (clock() - began) / sum(rows for rows, _ in calls)
    began = clock()
    out = pipe(batch_size=LEAVES, max_batch_size=calls[0][0], generator=generator, **TREES, **call)
    ours = (clock() - began) / out.nfe
    return {"ratio": ours / theirs, "call_ms": 1000 * sum(seconds for _, seconds in calls) / len(calls)}


def live_bytes() -> int:
    storages = (each.untyped_storage() for each in gc.get_objects() if type(each) is torch.Tensor)
    return sum({storage.data_ptr(): storage.nbytes() for storage in storages}.values())


def memory(steps: int) -> Block:
    """The bytes of the tensors that a run holds at its last call of the denoiser."""
    stock, call = sdxl(width=4)
    pipe, call = _quiet(SplittingPipeline.from_pipe(stock)), call | {"num_inference_steps": steps, "output_type": "pt"}
    run = partial(pipe, batch_size=LEAVES, max_batch_size=2 * BATCH, **TREES, **call)
    run()
    held = []

    def look(module: Any, args: Any, output: Any) -> None:
        if args[1] == 0:
            held.append(live_bytes())

    gc.collect()
    before = live_bytes()
    with stock.unet.register_forward_hook(look):
        run()
    return {"kib": (max(held) - before) / 1024}


def _quiet(pipe: Any) -> Any:
    pipe.set_progress_bar_config(disable=True)
    return pipe


def measure(store: Store, runs: int, clock: Callable[[], float], width: int, steps: int) -> None:
    for name, make in (("SDXL", sdxl), ("Flux", flux)):
        torch.manual_seed(0)
        stock, call = make(width)
        pipe = SplittingPipeline.from_pipe(_quiet(stock))
        call |= {"num_inference_steps": steps, "output_type": "pt"}
        pipe(batch_size=BATCH, **TREES, **call)  # The checks run here.
        store.fill(name, runs, partial(time_both, stock, pipe, call, clock))
    for count in MEMORY_STEPS:
        store.fill(f"memory-{count}", 1, lambda _, count=count: memory(count))


def tables(store: Store) -> str:
    rows = [
        [
            name,
            plain(mean(store.values(name, "call_ms")), unit=" ms"),
            plain(mean(store.values(name, "ratio")), unit="×"),
        ]
        for name in ("SDXL", "Flux")
    ]
    held = [f"{store.values(f'memory-{count}', 'kib')[0]:.0f} KiB" for count in MEMORY_STEPS]
    return "\n\n".join(
        [
            table(["Pipeline", "One call of the denoiser", "Time for each NFE, over stock"], rows),
            table(["", *(f"{count} steps" for count in MEMORY_STEPS)], [["Tensors held at the last step", *held]]),
        ]
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=4)
    parser.add_argument("--width", type=int, default=48, help="of the denoisers; raise it on a quick machine")
    parser.add_argument("--steps", type=int, default=STEPS)
    parser.add_argument("--cpu-time", action="store_true", help="for a busy machine")
    parser.add_argument("--results", type=Path, default=RESULTS, help="another folder leaves the docs alone")
    options = parser.parse_args(arguments)
    store = Store("wrapping", options.results)
    store.cells.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        measure(
            store,
            options.runs,
            time.process_time if options.cpu_time else time.perf_counter,
            options.width,
            options.steps,
        )
    print(tables(store))
    if options.results == RESULTS:
        replace_section("wrapping", tables(store))


if __name__ == "__main__":
    main()
