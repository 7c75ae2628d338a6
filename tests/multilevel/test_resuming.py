"""An estimate's folder."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
import torch

from splitting_diffusers import SDE, estimate, sample
from splitting_diffusers.multilevel import planner

from ..chains import Walk, ou, seed
from .test_estimate import SECOND_MOMENT, holds, square

STORED = Path(__file__).parents[1] / "fixtures" / "v2" / "estimate"
CALL = {"tolerance": 0.03}


@pytest.fixture
def steps(monkeypatch):
    """The rows of each step of any SDE. Setting `limit` interrupts the run once they add up to that."""
    advance, rows = SDE.advance, type("Rows", (list,), {"limit": None})()

    def counting(self, state, step, noise):
        if rows.limit is not None and sum(rows) > rows.limit:
            raise KeyboardInterrupt
        rows.append(len(state.x))
        return advance(self, state, step, noise)

    monkeypatch.setattr(SDE, "advance", counting)
    return rows


@pytest.mark.parametrize("share", [0.05, 0.4, 0.7])
def test_an_interrupted_run_resumes_to_the_same_answer(share, steps, tmp_path):
    whole = estimate(ou(), square, generator=seed(0), **CALL)
    steps[:], steps.limit = [], share * whole.nfe
    with pytest.raises(KeyboardInterrupt):
        estimate(ou(), square, generator=seed(0), output_dir=tmp_path, **CALL)
    steps[:], steps.limit = [], None
    resumed = estimate(ou(), square, output_dir=tmp_path, **CALL)
    assert (float(resumed), resumed.nfe) == (pytest.approx(float(whole)), whole.nfe)
    assert sum(steps) < whole.nfe or share < 0.1
    steps.clear()
    assert estimate(ou(), square, output_dir=tmp_path, **CALL).nfe == whole.nfe and sum(steps) < 500


def test_other_rules_keep_the_recorded_orders(steps, tmp_path, monkeypatch):
    first = estimate(ou(), square, generator=seed(0), output_dir=tmp_path, budget=20_000)
    monkeypatch.setattr(planner, "TUNING", replace(planner.TUNING, pilot_share=0.3, groups_for_budget=7))
    steps.clear()
    assert float(estimate(ou(), square, output_dir=tmp_path, budget=20_000)) == pytest.approx(float(first))
    assert sum(steps) < 500


def test_a_count_that_blew_up_is_not_run_again(steps, tmp_path):
    stiff = SDE(lambda t, x: -(x**3), 0.1, torch.tensor([5.0]), t1=1.0, num_steps=64)
    first = estimate(stiff, budget=30_000, output_dir=tmp_path)
    assert json.loads((tmp_path / "estimate.json").read_text())["failures"]
    steps.clear()
    assert estimate(stiff, budget=30_000, output_dir=tmp_path).nfe == first.nfe and sum(steps) < 500


def test_a_folder_of_version_1_completes(tmp_path):
    folder, walk = shutil.copytree(STORED, tmp_path / "run"), Walk()
    stored = len(list(folder.rglob("group-*")))
    answer = estimate(walk, square, tolerance=40.0, output_dir=folder)
    assert holds(answer, 204.01) and 0 < walk.spent < answer.nfe and len(list(folder.rglob("group-*"))) > stored


def test_a_folder_of_version_1_keeps_its_pilot_and_its_finished_groups(steps, tmp_path):
    folder = shutil.copytree(STORED.with_name("estimate_with_pilot"), tmp_path / "run")
    stored = {path: path.read_bytes() for path in folder.rglob("group-*")}
    answer = estimate(ou(), square, budget=4000, output_dir=folder)
    assert holds(answer, SECOND_MOMENT) and answer.bias < 0.3 and 3500 < answer.nfe <= 4000
    assert all(path.read_bytes() == content for path, content in stored.items())
    assert float(estimate(ou(), square, budget=4000, output_dir=folder)) == pytest.approx(float(answer))


def test_a_folder_of_version_2_completes(tmp_path):
    folder, walk = shutil.copytree(STORED.parents[1] / "v3" / "estimate", tmp_path / "run"), Walk()
    answer = estimate(walk, square, tolerance=40.0, output_dir=folder)
    assert holds(answer, 204.01) and 0 < walk.spent < answer.nfe


def test_another_call_is_refused(tmp_path):
    assert holds(estimate(ou(), square, generator=seed(0), output_dir=tmp_path / "a", **CALL), SECOND_MOMENT)
    for process, fn, change, named in [
        (ou(rate=2.5), square, {}, "drift"),
        (ou(), square, {"tolerance": 0.030001}, "tolerance"),
        (ou(), square, {"exact": True}, "exact"),
        (ou(), square, {"quantile": 0.5}, "quantile"),
        (ou(), square, {"generator": seed(1)}, "seed"),
        (ou(), lambda x: x[:, 0].abs(), {}, "fn"),
        (ou(), None, {}, "fn"),
    ]:
        with pytest.raises(ValueError, match=rf"other settings \(.*{named}"):
            estimate(process, fn, output_dir=tmp_path / "a", **CALL | change)
    sample(ou(), 100, output_dir=tmp_path / "b")
    with pytest.raises(ValueError, match="holds samples"):
        estimate(ou(), square, output_dir=tmp_path / "b", **CALL)
    with pytest.raises(ValueError, match="holds an estimate"):
        sample(ou(), 100, output_dir=tmp_path / "a")


@pytest.mark.parametrize(
    "change",
    [
        {"format_version": 3},
        {"rounds": None},
        {"rounds": [[]]},
        {"rounds": [[{"kind": "level"}]]},
        {"rounds": [[{"kind": "level", "samplers": [[7, False]], "nfe": 99, "groups": 8}]]},
        {"rounds": [[{"kind": "level", "samplers": [[8, False]], "nfe": 8, "groups": 1}]]},
        {"rounds": [[{"kind": "survey", "samplers": [[8, False]], "nfe": 99, "groups": 8}]]},
        {"failures": [{"order": -1, "sampler": [8, False], "nfe": 0}]},
        {"seed": "x"},
    ],
    ids=str,
)
def test_a_damaged_record_is_named(change, tmp_path):
    path = shutil.copytree(STORED, tmp_path / "run") / "estimate.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ValueError, match=r"estimate\.json"):
        estimate(Walk(), square, tolerance=40.0, output_dir=path.parent)
