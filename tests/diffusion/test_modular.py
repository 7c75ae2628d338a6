"""diffusers' modular pipelines, and the refusal of those that sample tokens."""

import copy
import logging
import pickle
import warnings
from functools import cache

import diffusers as d
import numpy as np
import pytest
import torch

from splitting_diffusers import Allocation, SplittingPipeline, Tail
from splitting_diffusers.cli.app import main
from splitting_diffusers.diffusion.replay.paused_call import Resumption

from .. import families, modular, tiny
from ..chains import seed
from ..lineages import assert_leaves_are_stock_samples, forked_leaves
from ..modular import MODULAR
from ..tiny import built, denoiser_rows, quiet

pytestmark = pytest.mark.filterwarnings("ignore:Under guidance")
TREE = {"allocation": Allocation.uniform(2, 1), "num_groups": 2}
saves_components = pytest.mark.skipif(tiny.IS_OLDEST, reason="It saves only the index.")


@cache
def made(name):
    stock, call = MODULAR[name]()
    return stock, quiet(SplittingPipeline.from_pipe(stock)), call


def brightness(images):
    return images.flatten(1).mean(1)


@pytest.mark.parametrize("name", MODULAR)
def test_plain_calls_are_stock_and_trees_count_their_rows(name, capsys):
    stock, pipe, call = made(name)
    own = {key: value for key, value in call.items() if key != "stochastic"}
    field = "videos" if name == "wan" else "images"
    with denoiser_rows(stock) as rows:
        expected = stock(generator=seed(0), **own)
    plain = pipe(generator=seed(0), **own)
    assert isinstance(pipe, type(stock)) and type(plain) is type(expected)
    assert plain.values.keys() == expected.values.keys()
    assert np.array_equal(np.asarray(plain.get(field)), np.asarray(expected.get(field)))
    assert (plain.nfe, len(plain.samples)) == (sum(rows), 1)
    assert torch.equal(pipe(generator=seed(0), output="latents", **own), expected.get("latents"))

    capsys.readouterr()
    with denoiser_rows(stock) as rows:
        out = pipe(budget=6 * plain.nfe, generator=seed(0), **TREE, **call)
    assert 4 * plain.nfe <= out.nfe == sum(rows) - out.check_nfe <= 6 * plain.nfe
    assert np.asarray(out[field]).shape == (len(out.weights), *np.asarray(expected.get(field)).shape[1:])
    assert len(out.samples.values.unique(dim=0)) == len(out.weights) >= 6
    assert "it/s" not in capsys.readouterr().err


@pytest.mark.parametrize("name", MODULAR)
def test_forked_leaves_equal_stock_calls_fed_the_same_draws(name):
    stock, pipe, call = made(name)
    process, leaves, histories = forked_leaves(pipe, call)
    assert_leaves_are_stock_samples(stock, [call], leaves, histories)
    assert process.batch_size > 1


def test_each_prompt_is_a_distribution_also_in_the_state_of_an_earlier_pipeline():
    stock, pipe, call = made("sdxl")
    prompts = ["a cat", "dogs"]
    singles = [call | {"prompt": prompt} for prompt in prompts]
    assert_leaves_are_stock_samples(stock, singles, *forked_leaves(pipe, call | {"prompt": prompts}, (0, 1), False)[1:])

    encoder = modular.assemble(d.StableDiffusionXLAutoBlocks().sub_blocks["text_encoder"], stock.components)
    rest = quiet(SplittingPipeline.from_pipe(modular.assemble(stock.blocks, stock.components, ["text_encoder"])))
    state, later = encoder(prompt=prompts), {key: value for key, value in call.items() if key != "prompt"}
    assert_leaves_are_stock_samples(stock, singles, *forked_leaves(rest, later | {"state": state}, (0, 1), False)[1:])
    expected = stock(generator=seed(0), output="latents", **call | {"prompt": prompts})
    assert torch.equal(rest(state, "latents", generator=seed(0), **later), expected)
    assert torch.equal(SplittingPipeline.from_pipe(encoder)(prompt=prompts).prompt_embeds, state.prompt_embeds)


def test_a_guider_with_a_momentum_is_logged_after_one_without_has_passed():
    stock, call = modular.sdxl()
    pipe = SplittingPipeline.from_pipe(stock)
    assert forked_leaves(pipe, call | {"max_batch_size": 1})[0].replay.mode.resumption is Resumption.SNAPSHOT
    for each in (stock, pipe):
        each.update_components(guider=d.AdaptiveProjectedGuidance(adaptive_projected_guidance_momentum=-0.5))
    with pytest.warns(UserWarning, match="keeps a state outside its scheduler"):
        _, leaves, histories = forked_leaves(pipe, call | {"max_batch_size": 1})
    assert_leaves_are_stock_samples(stock, [call], leaves, histories)


def test_a_guider_that_hooks_into_the_denoiser_is_followed_and_leaves_nothing_after_an_error():
    skipped = d.LayerSkipConfig([0], "mid_block.attentions.0.transformer_blocks")
    stock, call = modular.sdxl(guider=d.SkipLayerGuidance(skip_layer_config=skipped, skip_layer_guidance_stop=1.0))
    pipe = quiet(SplittingPipeline.from_pipe(stock))
    before = stock(generator=seed(0), output="latents", **call)
    assert_leaves_are_stock_samples(stock, [call], *forked_leaves(pipe, call)[1:])
    layer = stock.unet.mid_block.attentions[0].transformer_blocks[0]

    def fail_while_hooked(module, args):
        if any(vars(part)["_diffusers_hook"].hooks for part in layer.modules() if "_diffusers_hook" in vars(part)):
            raise ZeroDivisionError

    with stock.unet.register_forward_pre_hook(fail_while_hooked), pytest.raises(ZeroDivisionError):
        pipe(batch_size=4, **TREE, **call)
    assert torch.equal(stock(generator=seed(0), output="latents", **call), before)


def test_features_focus_estimate_and_another_output():
    _, pipe, call = made("flux")
    cost = pipe.dry_run(**call).path_cost
    whole, kept = (
        pipe(budget=40, generator=seed(0), **TREE, **call, **more) for more in ({}, {"features": brightness})
    )
    assert kept.images is None and torch.allclose(kept.samples.values, brightness(whole.samples.values))
    latents = pipe(budget=40, output="latents", **TREE, **call)
    assert (latents.field, latents.latents.shape[1:]) == ("latents", pipe(output="latents", **call).shape[1:])
    reference = pipe(budget=100 * cost, coupling="independent", split=False, generator=seed(1), **call).samples
    mean, median = reference.mean(brightness), float(brightness(reference.values).median())
    answer = pipe.estimate(brightness, budget=60 * cost, generator=seed(0), **call)
    assert abs(float(answer) - float(mean)) < 4 * float(answer.stderr.hypot(mean.stderr)) and answer.nfe <= 60 * cost
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # So few paths cannot be trusted far.
        focused = pipe(budget=150 * cost, focus=Tail(brightness, above=median), generator=seed(0), **call).samples
    assert float(focused.mean(lambda x: brightness(x) > median)) == pytest.approx(0.5, abs=0.25)


def test_fit_stream_and_fewer_steps_with_a_components_manager():
    pipe = d.StableDiffusionXLAutoBlocks().init_pipeline(components_manager=d.ComponentsManager())
    pipe.update_components(**families.xl_parts(), guider=d.ClassifierFreeGuidance(1.0))
    pipe, call = quiet(SplittingPipeline.from_pipe(pipe).to("cpu")), made("sdxl")[2] | {"num_inference_steps": 6}
    answer = pipe.estimate(brightness, budget=600, exact=True, generator=seed(0), **call)
    assert answer.by_steps.steps == [3, 6]
    assert pipe.fit(120, num_queries=8, **call).fitted_for["num_inference_steps"] == 6
    del call["num_inference_steps"]
    assert 48 <= sum(group.nfe for group in pipe.stream(60, num_groups=2, **call)) <= 60


def test_a_stored_run_resumes_and_refuses_another_guider_or_other_blocks(tmp_path):
    stock, pipe, call = made("sdxl")
    call = call | TREE | {"batch_size": 4, "output_dir": tmp_path}
    whole = pipe(**call)
    max(tmp_path.glob("group-*")).unlink()
    assert torch.allclose(pipe(**call).samples.values, whole.samples.values, atol=1e-5)
    with pytest.raises(ValueError, match=r"other settings \(guiders"):
        SplittingPipeline.from_pipe(stock, guider=d.ClassifierFreeGuidance(2.0))(**call)
    assert stock.guider.guidance_scale == 7.5
    fewer = modular.assemble(stock.blocks, stock.components, ["ip_adapter"])
    with pytest.raises(ValueError, match=r"other settings \(.*blocks"):
        SplittingPipeline.from_pipe(fewer)(**call)


@saves_components
def test_saving_loading_and_the_command(tmp_path):
    stock, call = modular.sdxl()
    pipe, folder = SplittingPipeline.from_pipe(stock), str(tmp_path / "model")
    expected = stock(generator=seed(0), output="latents", **call)
    pipe.allocation = Allocation.uniform(2, 1)
    pipe.save_pretrained(folder)
    theirs = d.ModularPipeline.from_pretrained(folder)
    theirs.load_components()
    loaded = SplittingPipeline.from_pretrained(folder)
    assert isinstance(loaded, type(theirs)) and loaded.allocation == pipe.allocation
    for each in (theirs, copy.deepcopy(loaded), pickle.loads(pickle.dumps(SplittingPipeline.from_pipe(loaded)))):
        more = {} if each is theirs else {"allocation": None}
        assert torch.allclose(each(generator=seed(0), output="latents", **more, **call), expected, atol=0.01)
    other = SplittingPipeline.from_pretrained(folder, torch_dtype=torch.bfloat16, vae=stock.vae)
    assert other.unet.dtype == torch.bfloat16 and other.vae is stock.vae
    size = ["--set=height=8", "--set=width=8", "--steps=2"]
    assert main(["sample", folder, "--prompt=a", *size, "--budget=32", f"--output={tmp_path}/out"]) == 0


@saves_components
def test_loading_from_the_hub_and_from_a_plain_pipelines_folder(hub, tmp_path):
    stock, call = modular.sdxl()
    expected = stock(generator=seed(0), output="latents", **call)
    SplittingPipeline.from_pipe(stock).save_pretrained(
        tmp_path / "a", push_to_hub=True, repo_id="me/modular", token="t"
    )
    d.StableDiffusionXLPipeline(**families.xl_parts()).save_pretrained(tmp_path / "b")
    for pipe in (
        SplittingPipeline.from_pretrained("me/modular", revision="main"),
        SplittingPipeline.from_pretrained("me/modular", local_files_only=True),
        SplittingPipeline.from_pretrained(tmp_path / "b", pipeline_class=d.ModularPipeline),
    ):
        assert torch.allclose(pipe(generator=seed(0), output="latents", **call), expected, atol=0.01)


def test_bad_input_is_named_and_the_checks_log_no_errors():
    stock, pipe, call = made("sdxl_from_an_image")
    for args, change, message in [
        ((), {"budgt": 9}, "Did you mean 'budget'"),
        (("a cat",), {}, "`state` must be a PipelineState"),
        ((), {"output": 3}, "`output` must be"),
        ((), {"output": "imgs", "budget": 99}, "no output named 'imgs'.*Did you mean 'images'"),
    ]:
        with pytest.raises((TypeError, ValueError), match=message):
            pipe(*args, **call | change)
    with pytest.raises(ValueError, match="no component or setting 'unit'"):
        SplittingPipeline.from_pipe(stock, unit=None)
    with pytest.warns(UserWarning, match="blocks takes 'guidance_scale', so it is ignored"):
        pipe(guidance_scale=2.0, **call)
    handler, errors = logging.Handler(logging.ERROR), []
    handler.emit = errors.append
    d.utils.logging.add_handler(handler)
    try:
        SplittingPipeline.from_pipe(stock)(batch_size=4, **TREE, **call)
        assert not errors
        with pytest.raises(ValueError, match="height and width"):
            pipe(**call | {"height": 7})
        assert errors
    finally:
        d.utils.logging.get_logger().removeHandler(handler)


def amused():
    sizes = {"hidden_size": 8, "cond_embed_dim": 8, "encoder_hidden_size": 8, "in_channels": 8, "block_out_channels": 8}
    small = {"num_res_blocks": 1, "num_hidden_layers": 1, "num_attention_heads": 1, "block_num_heads": 1}
    conditions = {"micro_cond_encode_dim": 2, "micro_cond_embed_dim": 10, "intermediate_size": 8, "sample_size": 4}
    transformer = built(d.UVit2DModel, vocab_size=9, codebook_size=8, **sizes, **small, **conditions)
    vqvae = built(d.VQModel, block_out_channels=(8,), norm_num_groups=2, latent_channels=8, lookup_from_codebook=True)
    encoder = families.clip(families.t.CLIPTextModelWithProjection)
    return d.AmusedPipeline(vqvae, families.tokenizer(), encoder, transformer, d.AmusedScheduler(8)), {"prompt": "a"}


class Unmasking(d.DDPMScheduler):
    def step(self, model_output, timestep, sample):
        return (torch.multinomial(model_output.flatten(2)[:, 0].softmax(1), 16).view_as(sample),)


class OwnTokens(d.DiffusionPipeline):
    def __init__(self, unet, scheduler):
        self.register_modules(unet=unet, scheduler=scheduler)

    def __call__(self, num_inference_steps=2):
        tokens = torch.zeros(1, 1, 4, 4, dtype=torch.long)
        for t in range(num_inference_steps):
            (tokens,) = self.scheduler.step(self.unet(tokens.float(), t).sample, t, tokens)
        return d.ImagePipelineOutput(tokens)


@pytest.mark.parametrize("make", [amused, lambda: (OwnTokens(tiny.tiny_unet(in_channels=1), Unmasking()), {})])
def test_a_token_pipeline_is_refused_but_its_plain_call_works(make):
    stock, call = make()
    pipe = quiet(SplittingPipeline.from_pipe(stock))
    assert len(pipe(num_inference_steps=2, **call).images) == 1
    for attempt in (pipe, pipe.estimate):
        with pytest.raises(ValueError, match="cannot be split, because it samples discrete tokens"):
            attempt(budget=99, **call)
