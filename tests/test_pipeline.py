"""The main job, and the promise that nothing changes until you ask."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from diffusers import DDIMScheduler, DDPMPipeline, DDPMScheduler, DiffusionPipeline, UNet2DModel

from splitting_diffusers import Allocation, SplittingPipeline, WeightedSamples, demo_digit_classifier, demo_model_path

from .chains import seed
from .tiny import IS_OLDEST, batch_sizes, built, ddpm_tensors, quiet, tiny_pipe

FIT = {"num_inference_steps": 8, "num_queries": 16}
TREE = Allocation.uniform(1.4, 3)


@pytest.mark.parametrize("output_type", ["pil", "np", "pt"])
@pytest.mark.parametrize("make_generator", [lambda: seed(0), lambda: [seed(1), seed(2), seed(3)], lambda: None])
def test_it_equals_ddpm_pipeline_bit_for_bit(pipe, output_type, make_generator):
    if IS_OLDEST and output_type == "pt":
        pytest.skip("There the stock pipeline gives an array.")
    results = []
    for each in (pipe, quiet(DDPMPipeline(pipe.unet, pipe.scheduler))):
        torch.manual_seed(0)
        (images,) = each(3, make_generator(), 6, output_type, False)
        results.append((type(images), np.stack([np.asarray(image) for image in images]), torch.rand(())))
    assert results[0][0] is results[1][0]
    assert np.array_equal(results[0][1], results[1][1])
    assert results[0][2] == results[1][2]


@pytest.mark.parametrize("coupling", ["auto", "independent"])
def test_a_budget_pays_for_pilot_and_trees_in_full_batches(pipe, coupling):
    rows = batch_sizes(pipe.unet)
    out = pipe(budget=2000, coupling=coupling, max_batch_size=32, generator=seed(0), output_type="pt", **FIT)
    assert 1900 <= sum(rows) == out.nfe == out.samples.nfe <= 2000
    assert max(rows) == 32
    assert np.mean(rows) > 20
    assert float(out.weights.sum()) == pytest.approx(1, abs=1e-12)
    assert torch.equal(out.images, out.samples.values)
    assert isinstance(out.allocation, Allocation)
    assert pipe.allocation is None


def test_fit_then_budget_batch_size_and_no_split(pipe):
    rows, before = batch_sizes(pipe.unet), torch.get_rng_state()
    allocation = pipe.fit(400, generator=seed(0), **FIT)
    assert allocation is pipe.allocation
    assert sum(rows) == allocation.settings["pilot_nfe"] == 400
    out = pipe(budget=1e3, generator=seed(1))
    assert out.allocation is allocation
    assert 950 <= out.nfe == sum(rows) - 400 <= 1000
    assert pipe(4, seed(2), split=False).nfe == 4 * 8
    assert torch.equal(before, torch.get_rng_state())

    pipe.allocation = TREE
    out = pipe(37, seed(2), 8)
    assert len(out.images) == 37
    assert out.weights.tolist() == pytest.approx([1 / 37] * 37)
    assert out.nfe < 37 * 8
    stock = quiet(DDPMPipeline(pipe.unet, pipe.scheduler))
    assert torch.equal(pipe(4, seed(2), 8, "pt", split=False).images, ddpm_tensors(stock, 4, seed(2), 8))


def test_clones_share_their_prefix_and_the_evaluation_before_their_split(pipe):
    pipe.allocation = Allocation(num_steps=8, split_steps=(5,), profile=(1, 4))
    rows = batch_sizes(pipe.unet)
    pipe(budget=50 * 14, num_inference_steps=8, coupling="independent", generator=seed(0))
    assert rows == [50] * 6 + [200] * 2


def test_the_progress_bar_counts_nfe(pipe, capsys):
    pipe.set_progress_bar_config(disable=False)
    out = pipe(budget=500, num_inference_steps=8, allocation=TREE)
    shown = capsys.readouterr().err
    assert f"{out.nfe}/{out.nfe}" in shown
    assert "NFE/s" in shown


def test_streams_and_features(pipe):
    options = {"budget": 600, "num_inference_steps": 8, "allocation": TREE}
    whole = pipe(generator=seed(0), output_type="pt", **options)
    assert torch.equal(WeightedSamples.merge(pipe.stream(generator=seed(0), **options)).values, whole.images)
    kept = pipe(generator=seed(0), features=lambda images: images.mean((2, 3)), **options)
    assert kept.images is None
    assert torch.allclose(kept.samples.values, whole.images.mean((2, 3)))


def test_the_allocation_travels_with_the_model_and_stock_pipelines_still_load_it(pipe, tmp_path):
    pipe.fit(200, generator=seed(0), **FIT)
    pipe.save_pretrained(tmp_path)
    loaded = quiet(SplittingPipeline.from_pretrained(tmp_path))
    assert loaded.allocation == pipe.allocation
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        first, second = (each(budget=400, generator=seed(1), output_type="pt").images for each in (pipe, loaded))
    assert torch.equal(first, second)
    assert loaded.to(torch.float16).allocation == pipe.allocation
    assert type(DiffusionPipeline.from_pretrained(tmp_path)) is DDPMPipeline
    index = json.loads((tmp_path / "model_index.json").read_text())
    assert index.keys() == {"_class_name", "_diffusers_version", "unet", "scheduler"}
    assert SplittingPipeline.from_pretrained(tmp_path, allocation=False).allocation is None
    pipe.allocation = None
    pipe.save_pretrained(tmp_path)
    assert SplittingPipeline.from_pretrained(tmp_path).allocation is None


def test_the_flat_layout_of_ddpm_cifar10(tmp_path):
    from benchmarks.speed import CIFAR10_UNET

    unet = built(UNet2DModel, **CIFAR10_UNET)
    assert unet.num_parameters() == 35_746_307
    unet.save_pretrained(tmp_path, safe_serialization=False)
    DDPMScheduler(variance_type="fixed_large").save_pretrained(tmp_path)
    components = {"scheduler": ["diffusers", "DDPMScheduler"], "unet": ["diffusers", "UNet2DModel"]}
    (tmp_path / "model_index.json").write_text(json.dumps({"_class_name": "DDPMPipeline", **components}))
    TREE.save_pretrained(tmp_path)
    pipe = quiet(SplittingPipeline.from_pretrained(tmp_path))
    with pytest.warns(UserWarning, match='timestep 500 of 1000, far from pure noise.*"trailing"'):
        ours = pipe(1, seed(0), 2, "pt", split=False).images
    assert torch.equal(ours, ddpm_tensors(DDPMPipeline.from_pretrained(tmp_path), 1, seed(0), 2))
    assert pipe.allocation == TREE
    shutil.rmtree(tmp_path)


def test_the_demo_model_is_small_and_draws_digits():
    assert sum(path.stat().st_size for path in Path(demo_model_path()).rglob("*")) < 3e6
    images = quiet(SplittingPipeline.from_pretrained(demo_model_path()))(64, seed(0), 25, "pt").images
    confidence, digits = demo_digit_classifier()(images).max(1)
    assert confidence.median() > 0.9
    assert len(digits.unique()) >= 9


def test_nan_names_its_step_and_a_failed_fit_keeps_the_allocation(pipe):
    def poison(module, args, output):
        output.sample[0] *= torch.nan if args[1] < 700 else 1

    pipe.allocation = TREE
    pipe.unet.register_forward_hook(poison)
    for call in (lambda: pipe.fit(200, **FIT), lambda: pipe(2, num_inference_steps=8, split=False)):
        with pytest.raises(FloatingPointError, match="NaN or infinity in step 3 of 8"):
            call()
    with pytest.raises(ValueError, match="smallest that works is 80"):
        pipe.fit(50, **FIT)
    assert pipe.allocation is TREE


def test_another_model_or_scheduler_warns_but_other_steps_do_not(pipe):
    pipe.fit(200, generator=seed(0), **FIT)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert pipe(budget=600, num_inference_steps=13).nfe >= 570
        pipe.to(torch.bfloat16)(8)
    pipe.scheduler = DDIMScheduler.from_config(pipe.scheduler.config)
    with pytest.warns(UserWarning, match="another scheduler. .*only the gain is at risk"):
        pipe(8, eta=1.0)
    other = tiny_pipe()
    for parameter in other.unet.parameters():
        parameter.data *= 0.5
    with pytest.warns(UserWarning, match="another model"):
        other(8, allocation=pipe.allocation)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 100, "batch_size": 1}, "not both"),
        ({"budget": True}, "`budget` must be a number"),
        ({"budget": 0}, "`budget` must be a whole number"),
        ({"batch_size": 0}, "`batch_size`"),
        ({"budjet": 100}, "Did you mean 'budget'"),
        ({"s_chrun": 1.0}, "Did you mean 's_churn'"),
        ({"output_type": "png"}, "`output_type`"),
        ({"num_inference_steps": 0}, "`num_inference_steps`"),
        ({"max_batch_size": -1}, "`max_batch_size`"),
        ({"fast": "yes"}, "`fast`"),
        ({"prompt": "a cat"}, "takes no text"),
        ({"class_labels": 1}, "takes no `class_labels`"),
        ({"latents": torch.zeros(1, 2, 4, 4)}, "`latents` must be a tensor of shape"),
        ({"budget": 20, "coupling": "independent"}, "smallest that works is 88"),
        ({"budget": 10**13}, "GB"),
        ({"batch_size": 10**12}, "GB"),
    ],
)
def test_mistakes_are_named_before_any_work(pipe, options, message):
    rows = batch_sizes(pipe.unet)
    with pytest.raises((ValueError, TypeError, MemoryError), match=message):
        pipe(**{"num_inference_steps": 8} | options)
    assert not rows
