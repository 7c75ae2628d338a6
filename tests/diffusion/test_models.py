"""Kinds of model, and the inputs that have broken other pipelines."""

import accelerate
import diffusers
import numpy as np
import pytest
import torch
from diffusers import DDIMScheduler, DDPMPipeline, DDPMScheduler, UNet1DModel

from splitting_diffusers import Allocation, SplittingPipeline

from ..chains import seed
from ..tiny import IS_OLDEST, SHALLOW, batch_sizes, built, ddpm_tensors, quiet, tiny_pipe

TREES = {"budget": 300, "num_inference_steps": 6, "allocation": Allocation.uniform(1.5, 2)}


def assert_works_and_matches_stock(pipe, stock_unet=None):
    stock = DDPMPipeline(stock_unet or pipe.unet, pipe.scheduler)
    assert torch.equal(pipe(2, seed(0), 6, "pt").images, ddpm_tensors(stock, 2, seed(0), 6))
    out = pipe(generator=seed(0), **TREES)
    assert len(out.images) == len(out.weights) > 50
    assert out.weights.dtype == out.samples.mean().value.dtype == torch.float64
    return out


@pytest.mark.parametrize(
    ("unet", "scheduler"),
    [
        ({"in_channels": 1}, {}),
        ({"sample_size": (16, 32)}, {}),
        ({"out_channels": 6}, {"variance_type": "learned_range"}),
        ({}, {"prediction_type": "v_prediction"}),
        ({}, {"thresholding": True}),
    ],
    ids=str,
)
def test_unet_2d_variants(unet, scheduler):
    pipe = tiny_pipe(DDPMScheduler(**scheduler), **unet)
    image = assert_works_and_matches_stock(pipe).images[0]
    assert image.mode == ("L" if "in_channels" in unet else "RGB")
    assert image.size == ((32, 16) if "sample_size" in unet else (4, 4))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision(pipe, dtype):
    if IS_OLDEST and dtype == torch.bfloat16:
        pytest.skip("There the stock pipeline fails on it.")
    assert assert_works_and_matches_stock(pipe.to(dtype)).samples.values.dtype == dtype
    assert pipe.fit(120, num_inference_steps=6, num_queries=8).variance.dtype == np.float64


def test_learned_variance_with_a_scheduler_that_ignores_it():
    scheduler = DDIMScheduler.from_config(DDPMScheduler(variance_type="learned_range").config)
    assert len(tiny_pipe(scheduler, out_channels=6)(eta=1.0, **TREES).images) > 50


def test_a_compiled_unet():
    pipe = tiny_pipe(**SHALLOW)
    unet, pipe.unet = pipe.unet, torch.compile(pipe.unet, backend="eager", dynamic=True)
    assert_works_and_matches_stock(quiet(SplittingPipeline.from_pipe(pipe)), unet)


def test_a_unet_in_distributed_data_parallel(pipe, tmp_path, monkeypatch):
    monkeypatch.setenv("GLOO_SOCKET_IFNAME", "lo")
    torch.distributed.init_process_group("gloo", f"file://{tmp_path}/store", rank=0, world_size=1)
    try:
        wrapped = torch.nn.parallel.DistributedDataParallel(pipe.unet)
        ours = quiet(SplittingPipeline(wrapped, pipe.scheduler))
        ours.unet = wrapped
        assert_works_and_matches_stock(ours, wrapped.module)
    finally:
        torch.distributed.destroy_process_group()


@pytest.mark.parametrize(
    "offload",
    [
        lambda pipe: pipe.enable_model_cpu_offload(device="cpu"),
        lambda pipe: pipe.unet.enable_group_offload(torch.device("cpu"), offload_type="leaf_level"),
        lambda pipe: accelerate.cpu_offload(pipe.unet, torch.device("cpu")),
    ],
    ids=["model", "group", "sequential"],
)
def test_cpu_offload(pipe, offload):
    expected = pipe(generator=seed(0), output_type="pt", **TREES).images
    offload(pipe)
    assert torch.equal(pipe(generator=seed(0), output_type="pt", **TREES).images, expected)


def test_lists_of_generators(pipe):
    first, second = (pipe(4, [seed(n) for n in range(4)], 6, "pt", allocation=TREES["allocation"]) for _ in range(2))
    assert torch.equal(first.images, second.images)
    with pytest.raises(ValueError, match="list of 2 generators, but the batch size is 3"):
        pipe(3, [seed(0), seed(1)], 6)
    with pytest.raises(ValueError, match="a budget takes a single one"):
        pipe(generator=[seed(0), seed(1)], **TREES)


def test_a_scheduler_trained_with_50_timesteps():
    pipe = tiny_pipe(DDPMScheduler(num_train_timesteps=50))
    assert pipe().nfe == 50
    with pytest.raises(ValueError, match=r"num_inference_steps=1000.*50"):
        pipe(num_inference_steps=1000)


@pytest.mark.parametrize("name", ["PNDMScheduler", "UniPCMultistepScheduler"])
def test_a_deterministic_scheduler_swapped_in(pipe, name):
    pipe.scheduler = getattr(diffusers, name).from_config(pipe.scheduler.config)
    rows = batch_sizes(pipe.unet)
    with pytest.warns(UserWarning, match="a stochastic scheduler such as"):
        out = pipe(output_type="pt", generator=seed(0), **TREES)
    assert sum(rows) == out.nfe <= 300
    assert len(out.images.unique(dim=0)) == len(out.images)


@pytest.mark.parametrize(
    ("unet", "scheduler", "steps", "message"),
    [
        ({"sample_size": 5}, {}, 6, "divisible by 2"),
        ({}, {"steps_offset": 1}, 1000, "steps_offset=1 .*fewer steps"),
        ({}, {"variance_type": "fixed_large_log"}, 6, "NaN.*fixed_large_log"),
        ({"in_channels": 5}, {}, 6, "PIL images cannot have 5 channels"),
        ({"num_class_embeds": 3}, {}, 6, "needs `class_labels`"),
        ({"out_channels": 4}, {}, 6, "out_channels"),
        ({}, {"variance_type": "learned_range"}, 6, "variance_type"),
    ],
)
def test_what_cannot_work_says_so_at_once(unet, scheduler, steps, message):
    pipe = tiny_pipe(DDPMScheduler(**scheduler), **unet)
    rows = batch_sizes(pipe.unet)
    with pytest.raises(ValueError, match=message):
        pipe(num_inference_steps=steps)
    assert len(rows) <= 1


def test_each_class_label_gets_its_own_distribution():
    pipe = tiny_pipe(num_class_embeds=3)
    labels = []
    pipe.unet.register_forward_pre_hook(
        lambda m, a, kwargs: labels.extend(kwargs["class_labels"].tolist()), with_kwargs=True
    )
    out = pipe(class_labels=[2, 0], max_batch_size=7, **TREES)
    assert [labels.count(label) for label in (2, 0)] == [samples.nfe for samples in out.samples]
    assert 285 <= out.nfe == len(labels) <= 300
    assert float(out.weights.sum()) == pytest.approx(1)
    labels.clear()
    pipe(4, num_inference_steps=1, class_labels=[2, 0])
    assert labels == [2, 2, 0, 0]
    assert len(pipe.fit(240, num_inference_steps=6, class_labels=[1, 2], num_queries=8).variance) == 16
    with pytest.raises(ValueError, match="from 0 to 2"):
        pipe(class_labels=3)
    with pytest.raises(ValueError, match="multiple of the 2"):
        pipe(5, class_labels=[0, 1])


def test_series_are_not_clamped():
    blocks = {"down_block_types": ("DownResnetBlock1D",) * 2, "up_block_types": ("UpResnetBlock1D",)}
    unet = built(
        UNet1DModel, sample_size=8, block_out_channels=(8, 16), use_timestep_embedding=True, act_fn="mish",
        time_embedding_type="positional", mid_block_type="MidResTemporalBlock1D", out_block_type="OutConv1DBlock",
        **blocks,
    )  # fmt: skip
    pipe = quiet(SplittingPipeline(unet, DDPMScheduler(clip_sample=False)))
    series = pipe(length=16, generator=seed(0), **TREES).images
    assert series.shape[1:] == (2, 16)
    assert series.min() < -1 < 1 < series.max()


def test_latents_are_the_start_of_every_tree_and_the_callback_sees_every_step(pipe):
    start, inputs, steps = torch.randn(1, 3, 4, 4, generator=seed(0)), [], []
    pipe.unet.register_forward_pre_hook(lambda module, args: inputs.append(args[0]))

    def blank(caller, step, timestep, tensors):
        steps.append(step)
        return {"latents": tensors["latents"] * (step < 5)}

    out = pipe(latents=start, callback_on_step_end=blank, output_type="pt", **TREES)
    assert (inputs[0] == start).all()
    assert steps == list(range(6))
    assert (out.images == 0.5).all()
