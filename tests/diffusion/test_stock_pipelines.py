"""DDIM, latent and text-to-image pipelines: same output when unsplit, and nothing lost when saved."""

import diffusers
import numpy as np
import pytest
import torch
from diffusers import DDIMScheduler, DiffusionPipeline, VQModel

from splitting_diffusers import Allocation, SplittingPipeline

from .. import tiny
from ..chains import seed
from ..tiny import batch_sizes, quiet

TREE = Allocation.uniform(1.5, 2)


def ddim(folder):
    return diffusers.DDIMPipeline(tiny.tiny_unet(), DDIMScheduler()), {"eta": 0.7, "batch_size": 2}


def ldm(folder):
    return diffusers.LDMPipeline(tiny.autoencoder(VQModel), tiny.tiny_unet(), DDIMScheduler()), {"eta": 0.0}


def ldm_with_text(folder):
    from diffusers.pipelines.latent_diffusion.pipeline_latent_diffusion import LDMBertConfig, LDMBertModel

    sizes = {"encoder_layers": 1, "encoder_ffn_dim": 8, "encoder_attention_heads": 2, "head_dim": 4, "d_model": 8}
    bert = tiny.built(LDMBertModel, LDMBertConfig(vocab_size=54, **sizes))
    parts = tiny.autoencoder(diffusers.AutoencoderKL), bert, tiny.tokenizer(folder), tiny.text_unet(), DDIMScheduler()
    return diffusers.LDMTextToImagePipeline(*parts), {"prompt": "a b", "guidance_scale": 3.0, "height": 32, "width": 32}


def stable(folder):
    return tiny.stable_diffusion(folder, flag_all=False), {"prompt": ["a cat", "dog"], "negative_prompt": ["x", "y z"]}


def stable_from_embeddings(folder):
    embeds = torch.randn(1, 5, 8, generator=seed(0))
    return tiny.stable_diffusion(folder), {"prompt_embeds": embeds, "guidance_scale": 2.0, "height": 16, "width": 8}


def stable_distilled(folder):
    scheduler = diffusers.LCMScheduler(steps_offset=1)
    return tiny.stable_diffusion(folder, scheduler, time_cond_proj_dim=8), {"prompt": "a", "guidance_scale": 4.0}


@pytest.mark.parametrize("make", [ddim, ldm, ldm_with_text, stable, stable_from_embeddings, stable_distilled])
def test_unsplit_output_matches_and_saving_keeps_everything(make, tmp_path):
    stock, options = make(tmp_path)
    call = {"num_inference_steps": 6, "output_type": "np", **options}
    expected = quiet(stock)(generator=seed(0), **call).images
    pipe = SplittingPipeline.from_pipe(stock)
    pipe.allocation = TREE
    pipe.save_pretrained(tmp_path / "saved")
    loaded = SplittingPipeline.from_pretrained(tmp_path / "saved")
    for each, tolerance in ((pipe, 0), (loaded, 1e-5)):
        assert np.abs(quiet(each)(generator=seed(0), split=False, **call).images - expected).max() <= tolerance

    again = DiffusionPipeline.from_pretrained(tmp_path / "saved")
    assert type(again) is type(stock)
    assert {name: type(part) for name, part in again.components.items()} == {
        name: type(part) for name, part in stock.components.items()
    }

    rows = batch_sizes(loaded.unet)
    out = loaded(generator=seed(0), **call | {"batch_size": None, "budget": 500, "eta": 1.0})
    assert 475 <= out.nfe == sum(rows) - out.check_nfe <= 500
    assert out.images.shape[1:] == expected.shape[1:]


def test_each_prompt_follows_its_particles_and_both_halves_of_guidance_count(tmp_path):
    pipe = quiet(SplittingPipeline.from_pipe(tiny.stable_diffusion(tmp_path)))
    options = {"num_inference_steps": 6, "output_type": "pt", "num_queries": 8, "max_batch_size": 15}
    rows, trees = batch_sizes(pipe.unet), options | {"coupling": "antithetic", "allocation": TREE}
    both = pipe(prompt=["a", "b"], budget=800, generator=seed(0), **trees)
    assert (sum(rows), max(rows)) == (both.nfe + both.check_nfe, 14)
    for place, prompt in enumerate("ab"):
        alike = pipe(prompt=[prompt] * 2, budget=800, generator=seed(0), **trees).samples
        assert [torch.equal(a.values, b.values) for a, b in zip(alike, both.samples, strict=True)] == [not place, place]
    assert [pipe(prompt="a", guidance_scale=scale, **options).nfe for scale in (1, 2)] == [6, 12]


@pytest.mark.parametrize("flag_all", [False, True])
def test_the_safety_checker_is_applied_to_leaves(tmp_path, flag_all):
    pipe = quiet(SplittingPipeline.from_pipe(tiny.stable_diffusion(tmp_path, flag_all=flag_all)))
    out = pipe(6, seed(0), 6, "np", prompt="a", allocation=TREE)
    assert out.nsfw_content_detected == [flag_all] * 6
    assert out.images.any() != flag_all


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "`prompt` or `prompt_embeds`"),
        ({"prompt": 3}, "`prompt` has to be"),
        ({"prompt": "a", "prompt_embeds": torch.zeros(1, 2, 8)}, "both"),
        ({"prompt": ["a"] * 3, "negative_prompt": ["b"] * 2}, "one for each prompt"),
        ({"prompt": "a", "budjet": 100}, "Did you mean 'budget'"),
        ({"prompt": "a", "guidance_scal": 2.0}, "Did you mean 'guidance_scale'"),
        ({"prompt": "a", "guidance_rescale": 0.5, "fast": True}, "`fast` tunes our own loop"),
        ({"prompt": "a", "height": 7}, "multiple of 2"),
    ],
)
def test_bad_prompts_are_named(tmp_path, options, message):
    pipe = SplittingPipeline.from_pipe(tiny.stable_diffusion(tmp_path))
    for budget in (None, 200):
        with pytest.raises((ValueError, TypeError), match=message):
            pipe(num_inference_steps=6, budget=budget, **options)


def test_a_swapped_scheduler_and_half_precision_survive(tmp_path):
    pipe = SplittingPipeline.from_pipe(ddim(tmp_path)[0].to(torch.bfloat16))
    assert pipe.unet.dtype == torch.bfloat16
    pipe.scheduler = diffusers.DDPMScheduler()
    pipe.save_pretrained(tmp_path)
    assert type(SplittingPipeline.from_pretrained(tmp_path).scheduler) is diffusers.DDPMScheduler


def test_components_that_would_be_dropped_are_refused(tmp_path):
    (tmp_path / "model_index.json").write_text('{"_class_name": "XL", "text_encoder_2": ["transformers", "T5Model"]}')
    with pytest.raises(ValueError, match=r"XL is not supported.*text_encoder_2"):
        SplittingPipeline.from_pretrained(tmp_path)
