import csv
import json
import re
import subprocess
import sys
from collections import Counter
from dataclasses import replace
from typing import get_args, get_type_hints

import pytest
import torch
from diffusers import DDIMScheduler
from PIL import Image

from splitting_diffusers import Allocation, WeightedSamples, estimate
from splitting_diffusers.cli.app import main, sample
from splitting_diffusers.cli.arguments import ModelOptions, flags_of, one_line, parse_budget
from splitting_diffusers.cli.comparison import RunErrors, best_step_count
from splitting_diffusers.cli.loading import load_pipeline
from splitting_diffusers.multilevel import planner
from splitting_diffusers.particles.couplings import COUPLINGS

from ..closed_forms import gaussian_denoiser


@pytest.fixture
def model(pipe, tmp_path):
    pipe.save_pretrained(tmp_path / "model")
    return tmp_path / "model"


@pytest.fixture
def run(capsys):
    def as_json(*arguments):
        assert main([*map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return as_json


def test_budgets_as_people_type_them():
    assert {parse_budget(text) for text in ("50000", "50_000", "50k", "50K", "5e4", "0.05M")} == {50_000}
    for text in ("0", "-5", "1.5", "nan", "inf", "true", "50,000", "1e999", ""):
        with pytest.raises(ValueError, match="not a budget"):
            parse_budget(text)


def test_every_coupling_is_offered():
    assert set(get_args(get_type_hints(sample)["coupling"])) == {"auto", *COUPLINGS}


def test_help_imports_no_heavy_library():
    code = "from splitting_diffusers.cli.app import main; import sys; main(['fit', '--help']); print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "--pilot-budget" in output
    assert not {"torch", "numpy", "diffusers"} & set(output.split())


def test_fit_inspect_and_sample_with_resume(run, model, tmp_path):
    fitted = run("fit", model, "--output", model, "--pilot-budget", "0.2k", "--steps", 6, "--objective", "mmd")
    assert run("inspect", model, "--plot", tmp_path / "profile.png") == fitted
    assert fitted["profile"] == list(Allocation.from_pretrained(model).profile)
    assert Image.open(tmp_path / "profile.png").width > 100

    out = tmp_path / "out"
    summary = run("sample", model, "--budget", "4e2", "--output", out)
    table = (out / "weights.csv").read_text()
    rows = list(csv.DictReader(table.splitlines()))
    assert len(rows) == summary["samples"] == len(list((out / "images").iterdir()))
    assert sum(float(row["weight"]) for row in rows) == pytest.approx(1)
    assert Image.open(out / rows[-1]["file"]).size == (4, 4)
    assert json.loads((out / "summary.json").read_text()) == summary
    (out / "group-trees-00000000.safetensors").unlink()
    assert run("sample", model, "--budget", "400", "--output", out)["nfe"] == summary["nfe"] <= 400
    assert (out / "weights.csv").read_text() == table


def test_compare_gives_the_gain_its_interval_and_the_payback(run):
    report = run("compare", "demo", "--budget", 1000, "--pilot-budget", 300, "--steps", 10, "--runs", 3, "--seed", 0)
    gain = report["mmd"]
    assert gain["interval_90"][0] < gain["error_reduction"] < gain["interval_90"][1]
    assert gain["error_reduction"] > 0
    assert gain["best_plain"]["steps"] in (None, 5)
    assert gain["best_plain"]["error_reduction"] <= gain["error_reduction"]
    assert (gain["payback_budget"] - report["pilot_nfe"]) * gain["compute_factor"] == pytest.approx(
        gain["payback_budget"], rel=0.01
    )


def test_the_interval_of_compare_covers_a_known_gain():
    generator, covered = torch.Generator().manual_seed(0), Counter()
    for _ in range(200):
        errors = RunErrors()
        for _ in range(4):
            # Every draw is there twice, so the squared error is twice that of 32 independent ones.
            errors.add(WeightedSamples((torch.randn(16, 20, generator=generator) / torch.arange(1, 21)).repeat(2, 1)))
        _, low, high = errors.against_independent(32)
        covered.update({truth: low < truth < high for truth in (2, 0.5)})
    assert covered[2] >= 170
    assert covered[0.5] < 60


def test_a_rival_with_fewer_steps_is_charged_its_bias(monkeypatch):
    """At n steps the second moment of this sampler has a known bias, and one path the variance 2·σ⁴."""
    scheduler = DDIMScheduler(clip_sample=False, timestep_spacing="trailing")
    moments = {steps: gaussian_denoiser(scheduler, steps, 0.5)[1] for steps in (3, 6, 12, 24, 48)}
    process = gaussian_denoiser(scheduler, 48, 0.5)[0]
    answer = estimate(process, torch.square, budget=100_000, generator=torch.Generator().manual_seed(0))
    # Beside the second-order solver the run hardly measures the other counts, so their biases are rough.
    assert answer.by_steps.bias == pytest.approx([moments[48] - each for each in moments.values()], rel=0.5, abs=1e-9)
    monkeypatch.setattr(planner, "TUNING", replace(planner.TUNING, second_order_ratio=48))
    answer = estimate(process, torch.square, budget=100_000, generator=torch.Generator().manual_seed(0))
    for budget in (100, 2_000, 10**7):
        errors = {n: (each - moments[48]) ** 2 + 2 * moments[48] ** 2 * n / budget for n, each in moments.items()}
        best = min(errors, key=errors.get)
        steps, factor = best_step_count(answer, budget)
        assert (steps or 48, factor) == (best, pytest.approx(errors[48] / errors[best], rel=0.2))


def test_default_budgets_follow_the_cost_of_a_path(run, model, tmp_path):
    assert run("compare", model, "--steps", 7, "--runs", 2)["budget"] == 32 * 7
    fitted = run("fit", model, "--steps", 7, "--objective", "mmd", "--output", tmp_path)
    assert 90 * 7 < fitted["settings"]["pilot_nfe"] <= 100 * 7


def test_a_variant_loads_in_the_asked_precision(pipe, tmp_path):
    pipe.save_pretrained(tmp_path, variant="fp16")
    loaded, _ = load_pipeline(str(tmp_path), True, ModelOptions(variant="fp16", dtype="bfloat16"))
    assert loaded.unet.dtype == torch.bfloat16


def test_messages_name_flags_and_leave_other_text_alone():
    message = "Use another `output_dir` (or split=False),\n eta=1.0. The budget of runs/eta=1 has `costs`."
    expected = "Use another --output (or --no-split), --eta 1.0. The budget of runs/eta=1 has `costs`."
    assert one_line(message, flags_of(sample)) == expected


def test_demo(run, tmp_path):
    report = run("demo", "--budget", "4k", "--output", tmp_path)
    assert 3800 <= report["splitting"]["nfe"] <= report["independent"]["nfe"] == 4000
    assert report["predicted_gain"] == Allocation.from_pretrained(tmp_path).predicted_gain
    assert sum(report["shares"]["value"]) == pytest.approx(1) and report["shares"]["nfe"] <= 4000
    assert report["rare_event"]["interval"][0] < 2e-4 < report["rare_event"]["interval"][1]
    assert all(Image.open(tmp_path / f"{name}.png").width > 500 for name in ("trees", "steps", "exceedance"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("sample MODEL --output OUT --budget lots", "not a budget"),
        ("sample MODEL --output OUT --budget -5", "not a budget"),
        ("sample MODEL --output OUT --budget 5 --steps 6", "smallest that works is 6"),
        ("sample MODEL --output OUT --budget 99 --device gpu7", "--device gpu7"),
        ("sample MODEL --output OUT --budgte 5", "--budget"),
        ("fit ./nowhere --output OUT", "neither a folder"),
        ("inspect MODEL", "holds no allocation"),
        ("compare MODEL --runs 1", "--runs"),
        ("smaple", "sample"),
        ("inspect demo", "fit demo --output"),
        ("fit MODEL --output OUT --image nowhere.png", "--image: cannot read"),
        ("fit MODEL --output OUT --pipeline DDPMPipelin", "Did you mean 'DDPMPipeline'"),
        ("fit MODEL --output OUT --eta 1 --set eta=0", "--set cannot give eta"),
        ("fit MODEL --output OUT --pilot-budget 5 --steps 6", "--pilot-budget is too small"),
        ("fit MODEL --output OUT --steps 0", "--steps must be"),
        ("fit MODEL --output OUT --seed -1", "--seed must be"),
        ("fit MODEL --output OUT --max-batch-size 0", "--max-batch-size must be"),
        ("fit MODEL --output OUT --class-label 3", "--class-label"),
        ("fit MODEL --output OUT --guidance-scale 3", "--guidance-scale"),
        ("fit MODEL --output OUT --variant fp16", "--variant fp16"),
    ],
)
def test_a_mistake_is_one_line_and_a_failing_exit(model, tmp_path, capsys, arguments, message):
    capsys.readouterr()
    places = {"MODEL": str(model), "OUT": str(tmp_path / "out")}
    assert main([places.get(word, word) for word in arguments.split()]) == 2
    output = capsys.readouterr()
    assert output.out == ""
    (line,) = output.err.splitlines()
    assert line.startswith("error: ")
    assert message in line
    assert not re.search(r"`\w+_\w+`|\w=(True|False)", line)
