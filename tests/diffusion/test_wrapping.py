"""A wrapped pipeline is still the stock one, and everything of ours works through it."""

import copy
import json
import pickle

import diffusers
import numpy as np
import pytest
import torch
from diffusers import DiffusionPipeline, StableDiffusionXLPipeline
from diffusers.callbacks import SDCFGCutoffCallback
from safetensors.torch import save_file

from splitting_diffusers import Allocation, SplittingPipeline, WeightedSamples, plots

from .. import families, tiny
from ..chains import seed
from ..families import FAMILIES, picture
from ..lineages import assert_leaves_are_stock_samples, forked_leaves
from ..tiny import batch_sizes, denoiser_rows, quiet
from .test_families import wrapped

TREE = Allocation.uniform(2, 1)
STEPS = {"num_inference_steps": 4}


def same(first, second):
    return np.array_equal(np.asarray(first), np.asarray(second))


def test_it_is_the_stock_pipeline_with_attributes_of_its_own():
    stock = FAMILIES["flux"]()[0]
    pipe = SplittingPipeline.from_pipe(stock)
    assert all(isinstance(pipe, kind) for kind in (SplittingPipeline, DiffusionPipeline, diffusers.FluxPipeline))
    assert pipe.components == stock.components
    assert (pipe.transformer, pipe.vae_scale_factor) == (stock.transformer, stock.vae_scale_factor)
    assert pipe.load_lora_weights.__func__ is stock.load_lora_weights.__func__
    pipe.scheduler, pipe.allocation = diffusers.FlowMatchHeunDiscreteScheduler(), TREE
    assert type(stock.scheduler) is diffusers.FlowMatchEulerDiscreteScheduler
    for other in (SplittingPipeline.from_pipe(pipe), copy.copy(pipe), copy.deepcopy(pipe)):
        assert (type(other), type(other.scheduler), other.allocation) == (type(pipe), type(pipe.scheduler), TREE)
    assert type(pickle.loads(pickle.dumps(wrapped("dit")))) is type(wrapped("dit"))
    assert SplittingPipeline.from_pipe(stock, vae=families.vae()).vae is families.vae()
    with pytest.raises(ValueError, match="no component or setting 'unet'"):
        SplittingPipeline.from_pipe(stock, unet=None)
    assert tiny.tiny_pipe().components.keys() == {"unet", "scheduler"}


def test_fit_save_push_and_load(hub, tmp_path):
    stock, arguments = FAMILIES["sdxl"]()
    pipe = SplittingPipeline.from_pipe(stock)
    allocation = pipe.fit(160, generator=seed(0), num_queries=4, **arguments)
    assert allocation.fitted_for["model_config"]["addition_embed_type"] == "text_time"
    pipe.save_pretrained(tmp_path / "out", push_to_hub=True, repo_id="me/xl", token="hf_test")
    assert type(DiffusionPipeline.from_pretrained("me/xl")) is StableDiffusionXLPipeline
    loaded = quiet(SplittingPipeline.from_pretrained(SplittingPipeline.download("me/xl")))
    assert loaded.allocation == allocation
    assert loaded("a cat", split=False, num_images_per_prompt=2).nfe == 2 * 2 * 4
    other = SplittingPipeline.from_pretrained("me/xl", pipeline_class=diffusers.AutoPipelineForImage2Image)
    assert (other.stock_class, other.allocation) == (diffusers.StableDiffusionXLImg2ImgPipeline, allocation)


def test_streams_features_resuming_and_pictures(tmp_path):
    (stock, arguments), pipe = FAMILIES["image_to_image"](), wrapped("image_to_image")
    call = arguments | {"budget": 80, "allocation": TREE, "num_groups": 2, "coupling": "sorted"}
    streamed = WeightedSamples.merge(pipe.stream(generator=seed(0), output_dir=tmp_path, **call))
    with denoiser_rows(stock) as rows:
        assert torch.equal(pipe(output_dir=tmp_path, **call).samples.values, streamed.values)
    assert not rows
    kept = pipe(generator=seed(0), features=lambda images: images.mean((2, 3)), **call)
    assert kept.images is None
    assert torch.allclose(kept.samples.values, streamed.values.mean((2, 3)))
    for change in ({"image": picture(1)}, {"prompt": "a dog"}, {"guidance_scale": 7.0}):
        with pytest.raises(ValueError, match=r"other settings \(arguments"):
            pipe(output_dir=tmp_path, **call | change)
    other = SplittingPipeline.from_pipe(stock, vae=copy.deepcopy(stock.vae))
    other.vae.decoder.conv_out.bias.data += 0.01
    with pytest.raises(ValueError, match=r"other settings \(vae"):
        other(output_dir=tmp_path, **call)
    assert len(plots.trees(pipe, 1, 1, allocation=TREE, **arguments).axes[0].artists) == 3


def test_what_batch_size_and_the_stock_counts_mean():
    stock, pipe = FAMILIES["sdxl"]()[0], wrapped("sdxl")
    expected = stock(["a", "b"], num_images_per_prompt=2, generator=seed(0), **STEPS).images
    assert same(pipe(4, seed(0), 4, prompt=["a", "b"]).images, expected)
    assert same(pipe(["a", "b"], num_images_per_prompt=2, generator=seed(0), return_dict=False, **STEPS)[0], expected)
    out = pipe(["a", "b"], num_images_per_prompt=3, allocation=TREE, stochastic=True, **STEPS)
    assert [len(samples) for samples in out.samples] == [3, 3]
    with pytest.raises(ValueError, match="only one of them"):
        pipe("a", num_images_per_prompt=2, budget=100)
    assert len(wrapped("dit")([3, 5], batch_size=4, **STEPS).samples[1]) == 2
    stock, pipe = FAMILIES["marigold"]()[0], wrapped("marigold")
    call = {"ensemble_size": 3, "batch_size": 2, "output_uncertainty": True}
    assert same(*(each(picture(), generator=seed(0), **call).uncertainty for each in (stock, pipe)))


def test_a_deterministic_pipeline_gets_coupled_starts_and_advice():
    with pytest.warns(UserWarning, match="EulerDiscreteScheduler adds no noise.*stochastic=True"):
        wrapped("sdxl")("a cat", budget=8, guidance_scale=1.0, **STEPS)
    with pytest.warns(UserWarning, match="adds no noise.*Under guidance a random sampler has another law"):
        out = wrapped("sdxl")("a cat", budget=64, **STEPS)
    assert (len(out.images), out.nfe) == (8, 64)
    with pytest.raises(ValueError, match="same sample every time"):
        wrapped("sdxl")("a cat", budget=64, latents=torch.zeros(1, 4, 4, 4), **STEPS)
    first, second = (wrapped("flux")(generator=seed(0), **FAMILIES["flux"]()[1]).images for _ in range(2))
    assert same(first, second)


def test_a_folder_is_repaired_on_loading_as_stock_does(tmp_path):
    tiny.stable_diffusion(tmp_path, diffusers.DDIMScheduler()).save_pretrained(tmp_path / "model")
    path = tmp_path / "model" / "scheduler" / "scheduler_config.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"clip_sample": True, "steps_offset": 0}))
    call = {"guidance_rescale": 0.5, "cross_attention_kwargs": {}, "num_images_per_prompt": 2, **STEPS}
    ours, stock = (quiet(each.from_pretrained(tmp_path / "model")) for each in (SplittingPipeline, DiffusionPipeline))
    assert same(*(each("a cat", generator=seed(0), **call).images for each in (ours, stock)))


def test_a_single_file(tmp_path):
    stock = tiny.stable_diffusion(tmp_path)
    stock.save_pretrained(tmp_path / "config")
    save_file(stock.unet.state_dict(), tmp_path / "model.safetensors")
    parts = {"vae": stock.vae, "text_encoder": stock.text_encoder}
    pipe = SplittingPipeline.from_single_file(tmp_path / "model.safetensors", config=str(tmp_path / "config"), **parts)
    assert pipe.stock_class is type(stock)
    assert torch.equal(pipe.unet.conv_in.weight, stock.unet.conv_in.weight)


@pytest.mark.parametrize("name", ["consistency_model", "dance_diffusion_audio", "latent_consistency"])
def test_the_defaults_are_the_sources(name):
    stock, arguments = FAMILIES[name]()
    call = {key: value for key, value in arguments.items() if key != "num_inference_steps"}
    assert same(*(each(generator=seed(0), **call)[0] for each in (stock, wrapped(name))))


@pytest.mark.parametrize(
    "options",
    [
        {"s_churn": 10.0},
        {"max_batch_size": 3, "batch_size": 4},
        {"height": 16},
        {"prompt": ["a", "b"], "negative_prompt": "x"},
        {"latents": torch.zeros(1, 3, 4, 4), "batch_size": 2},
    ],
    ids=lambda options: next(iter(options)),
)
def test_options_that_stable_diffusion_lacks_run_our_own_loop(options, tmp_path):
    stock = tiny.stable_diffusion(tmp_path, diffusers.EulerDiscreteScheduler(steps_offset=1))
    ours, from_parts = SplittingPipeline.from_pipe(stock), SplittingPipeline(**stock.components)
    call = {"prompt": "a", "return_dict": False, **STEPS, **options}
    (images,), (expected,) = (quiet(each)(generator=seed(0), **call) for each in (ours, from_parts))
    assert same(images, expected)


@pytest.mark.parametrize("is_wrapped", [True, False])
def test_an_interrupt_stops_a_plain_call_and_is_an_error_with_trees(is_wrapped, pipe):
    pipe, call = (wrapped("stable_diffusion"), {"prompt": "a", **STEPS}) if is_wrapped else (pipe, STEPS)
    for target in (lambda given: given, lambda given: pipe):

        def stop(given, step, timestep, tensors, target=target):
            target(given)._interrupt = step == 1
            return tensors

        assert pipe(callback_on_step_end=stop, **call).nfe == 2 * (1 + is_wrapped)
        with pytest.raises(RuntimeError, match="stops only a plain call"):
            pipe(callback_on_step_end=stop, batch_size=4, allocation=TREE, **call)
    assert len(pipe(batch_size=2, allocation=TREE, **call).images) == 2


def weaker_guidance_late(pipe, step, timestep, tensors):
    pipe._guidance_scale = 2.0 if step == 0 else pipe._guidance_scale
    return tensors


@pytest.mark.parametrize("callback", [weaker_guidance_late, SDCFGCutoffCallback(cutoff_step_ratio=0.3)])
def test_callbacks_that_change_the_call_are_replayed(callback):
    stock, arguments = FAMILIES["stable_diffusion"]()
    arguments = arguments | {"callback_on_step_end": callback}
    _, leaves, histories = forked_leaves(wrapped("stable_diffusion"), arguments)
    assert_leaves_are_stock_samples(stock, [arguments], leaves, histories)


def test_a_step_cache_is_refused():
    pipe = SplittingPipeline.from_pipe(diffusers.FluxPipeline(**families.flux_parts()))
    pipe.transformer.enable_cache(diffusers.FirstBlockCacheConfig(threshold=0.2))
    with pytest.raises(ValueError, match=r"transformer has a cache.*disable_cache"):
        pipe(budget=40, **FAMILIES["flux"]()[1])


def test_perturbed_attention_leaves_the_unet_as_it_was_after_an_error():
    (stock, arguments), pipe = FAMILIES["perturbed_attention"](), wrapped("perturbed_attention")
    processors = stock.unet.attn_processors

    def fail(module, args):
        if len(args[0]) > 6:
            raise KeyboardInterrupt

    with stock.unet.register_forward_pre_hook(fail), pytest.raises(KeyboardInterrupt):
        pipe(batch_size=8, allocation=TREE, **arguments)
    assert stock.unet.attn_processors == processors


def test_offloading_and_half_precision(tmp_path):
    pipe = quiet(SplittingPipeline.from_pipe(tiny.stable_diffusion(tmp_path), dtype=torch.bfloat16))
    call = {"batch_size": 6, "allocation": TREE, "output_type": "pt", **STEPS}
    expected, rows = pipe("a", generator=seed(0), **call).images, batch_sizes(pipe.unet)
    pipe.enable_model_cpu_offload(device="cpu")
    assert torch.equal(pipe("a", generator=seed(0), **call).images, expected)
    assert (expected.dtype, max(rows)) == (torch.bfloat16, 12)


def test_an_image_pipeline_without_an_image_samples_from_the_prompt():
    stock = FAMILIES["image_to_image"]()[0]
    expected = quiet(diffusers.StableDiffusionPipeline(**stock.components))("a", generator=seed(0), **STEPS).images
    with pytest.warns(UserWarning, match="got no `image`"):
        assert same(wrapped("image_to_image")(1, seed(0), 4, prompt="a").images, expected)


class Renamed(diffusers.DDPMPipeline):
    pass


def test_a_saved_subclass_needs_its_class(pipe, tmp_path):
    ours = SplittingPipeline.from_pipe(quiet(Renamed(**pipe.components)))
    assert same(*(each(2, seed(0), 4, height=8).images for each in (ours, pipe)))
    ours.allocation = TREE
    ours.save_pretrained(tmp_path)
    loaded = SplittingPipeline.from_pretrained(tmp_path, pipeline_class=Renamed)
    assert (loaded.stock_class, loaded.allocation) == (Renamed, TREE)
    with pytest.warns(UserWarning, match="Renamed is no class of diffusers"):
        assert SplittingPipeline.from_pretrained(tmp_path).stock_class is None
