"""Run folders and allocations that earlier releases wrote for stock pipelines."""

import shutil
import warnings
from pathlib import Path

import diffusers
import pytest
import torch
import transformers

from splitting_diffusers import Allocation, SplittingPipeline, WeightedSamples

from .. import tiny
from ..chains import seed
from ..families import FAMILIES
from ..tiny import batch_sizes, denoiser_rows, quiet
from .test_stock_pipelines import TREE, ddim, ldm, ldm_with_text, stable, stable_distilled

FIXTURES = Path(__file__).parents[1] / "fixtures" / "v1" / "pipelines"


def ddpm(folder):
    return diffusers.DDPMPipeline(tiny.tiny_unet(), diffusers.DDPMScheduler(timestep_spacing="trailing")), {}


@pytest.mark.parametrize(
    ("make", "changes"),
    [
        (ddpm, [{"num_inference_steps": 7}, {"height": 8}]),
        (ddim, [{"eta": 0.5}]),
        (ldm, [{"eta": 0.5}, {"output_type": "latent"}]),
        (ldm_with_text, [{"prompt": "c"}]),
        (stable, [{"negative_prompt": ["x", "y"]}, {"guidance_scale": 3.0}, {"guidance_rescale": 0.5}]),
        (stable_distilled, [{"guidance_scale": 2.0}]),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_folder_resumes_on_its_call_and_refuses_another(make, changes, tmp_path):
    if make in (stable, stable_distilled) and transformers.__version__.startswith("4."):
        pytest.skip("The fixtures' text encoder cannot be made again: this version tokenises or seeds it otherwise.")
    stock, options = make(tmp_path)
    pipe, folder = (
        quiet(SplittingPipeline.from_pipe(stock)),
        shutil.copytree(FIXTURES / make.__name__, tmp_path / "run"),
    )
    call = options | {"batch_size": 8, "num_inference_steps": 6, "eta": 1.0, "allocation": TREE, "num_groups": 2}
    for change in changes:
        with pytest.raises(ValueError, match="holds a run with other settings"):
            pipe(generator=seed(0), output_dir=folder, **call | change)
    last = folder / "1" if make is stable else folder
    max(last.glob("group-*")).unlink()
    kept, rows = WeightedSamples.load(last), batch_sizes(pipe.unet)
    out = pipe(generator=seed(0), output_dir=folder, **call)
    resumed = out.samples[1] if make is stable else out.samples
    assert torch.equal(resumed.values[: len(kept)], kept.values)
    assert len(out.images) == 8
    assert sum(rows) - out.check_nfe == resumed.nfe - kept.nfe > 0


@pytest.mark.skipif(
    transformers.__version__.startswith("4."), reason="The fixture's text encoder cannot be made again."
)
def test_an_estimate_whose_call_did_not_state_its_steps_resumes_twice(tmp_path):
    """The release knew its sampler by the 8 steps of two members, where the scheduler takes 4."""
    stock, arguments = FAMILIES["marigold"]()
    pipe = SplittingPipeline.from_pipe(stock)
    folder = shutil.copytree(FIXTURES.parents[1] / "v2" / "estimate_of_an_ensemble", tmp_path / "run")
    max(folder.rglob("group-*")).unlink()
    kept = {path: path.read_bytes() for path in folder.rglob("group-*")}
    call = arguments | {"ensemble_size": 2, "num_inference_steps": None, "budget": 500, "output_dir": folder}
    with denoiser_rows(stock) as rows:
        first, second = (pipe.estimate(lambda x: x.flatten(1).mean(1), **call) for _ in range(2))
    assert all(path.read_bytes() == content for path, content in kept.items())
    assert 0 < sum(rows) - pipe.check_nfe <= 120 and 480 <= first.nfe <= 500
    assert float(first) == float(second) == pytest.approx(0.5633, abs=2 * float(first.stderr))
    assert first.by_steps.steps == [4]


def test_an_allocation_still_fits_its_pipeline(tmp_path):
    pipe = quiet(SplittingPipeline.from_pipe(stable(tmp_path)[0]))
    pipe.allocation = Allocation.from_pretrained(FIXTURES / "stable_allocation")
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert pipe.dry_run("a").path_cost == 2 * 6
        assert len(pipe("a", batch_size=4).images) == 4
