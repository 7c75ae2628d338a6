"""`pipe.estimate`, for our own loop and for wrapped pipelines, and its command."""

import json
import threading

import numpy as np
import pytest
import torch

from splitting_diffusers import SplittingPipeline
from splitting_diffusers.cli.app import main

from ..chains import seed
from ..families import FAMILIES
from ..tiny import batch_sizes, denoiser_rows

pytestmark = pytest.mark.filterwarnings("ignore:The bias does not fall", "ignore:.*adds no noise")


def brightness(images):
    return images.flatten(1).mean(1)


def agrees(answer, reference):
    return bool(((answer.value - reference.value).abs() < 5 * answer.stderr.hypot(reference.stderr)).all())


def test_a_bare_unet(pipe):
    rows, scheduler = batch_sizes(pipe.unet), pipe.scheduler
    answer = pipe.estimate(
        brightness, budget=8000, exact=True, num_inference_steps=24, generator=seed(0), progress=False
    )
    assert answer.nfe == sum(rows) <= 8000 and pipe.scheduler is scheduler
    assert agrees(answer, pipe(budget=8000, num_inference_steps=24, generator=seed(1)).samples.mean(brightness))
    with pytest.raises(TypeError, match="'features' is an option for sampling"):
        pipe.estimate(budget=8000, features=brightness)


@pytest.mark.parametrize("name", ["sdxl", "image_to_image", "flux"])
def test_a_wrapped_pipeline_runs_fewer_steps_and_is_left_as_it_was(name):
    stock, arguments = FAMILIES[name]()
    pipe, threads, call = SplittingPipeline.from_pipe(stock), threading.active_count(), {"num_inference_steps": 12}
    call, scheduler = arguments | call, pipe.scheduler
    budget = 110 * pipe.dry_run(**call).path_cost
    checks = pipe.check_nfe
    with denoiser_rows(pipe) as rows:
        answer = pipe.estimate(brightness, budget=budget, exact=True, generator=seed(0), **call)
    assert answer.nfe == sum(rows) - (pipe.check_nfe - checks) <= budget
    assert answer.by_steps.steps == [3, 6, 12] and pipe.scheduler is scheduler and threading.active_count() == threads
    assert agrees(answer, pipe(budget=budget // 3, generator=seed(1), **call).samples.mean(brightness))


def test_several_prompts_and_a_callback_that_keeps_the_steps():
    stock, arguments = FAMILIES["stable_diffusion"]()
    call = arguments | {"prompt": ["a cat", "a dog"], "num_inference_steps": 6, "budget": 400}
    answer = SplittingPipeline.from_pipe(stock).estimate(brightness, callback_on_step_end=lambda *_: {}, **call)
    assert answer.value.shape == (2,) and answer.by_steps.steps == [6]


def test_the_command_writes_its_answer_and_resumes(pipe, tmp_path, capsys):
    pipe.save_pretrained(tmp_path / "model")
    (tmp_path / "own.py").write_text("from neighbour import corner\n")
    (tmp_path / "neighbour.py").write_text("def corner(images):\n    return images[:, :, 0, 0]\n")
    command = ["estimate", f"{tmp_path}/model", "--steps=12", "--tolerance=0.08", f"--output={tmp_path}/out", "--json"]
    reports = []
    for _ in ("run", "resume"):
        assert main([*command, f"--of={tmp_path}/own.py:corner"]) == 0
        reports.append(json.loads(capsys.readouterr().out))
    report, arrays = reports[0], np.load(tmp_path / "out" / "answer.npz")
    assert reports[1] == report == json.loads((tmp_path / "out" / "answer.json").read_text())
    assert arrays["value"].tolist() == report["value"] and torch.tensor(report["value"]).shape == (3,)
    assert (arrays["high"] - arrays["value"]).max() <= 0.08 and (tmp_path / "out" / "steps.png").exists()
    for arguments, message in [
        ([*command, "--of=mean"], "other settings"),
        ([*command, "--of=digits"], "classifies images of shape"),
        ([*command, "--quantile=99"], "between 0 and 1"),
        ([*command, "--of=maen"], "Did you mean 'mean'"),
        ([*command, f"--of={tmp_path}/own.py:edge"], "nothing called 'edge'"),
        ([*command, "--of=nowhere.py:f"], "--of: cannot load"),
        ([*command, "--of=math:pi"], "not a function"),
        (command[:2], "Give --tolerance"),
    ]:
        assert main(arguments) == 2 and message in capsys.readouterr().err
