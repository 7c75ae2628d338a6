"""Run folders of earlier releases keep their finished groups, and are completed by today's method."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from splitting_diffusers import Allocation, Ensembles, Tail, WeightedSamples, sample
from splitting_diffusers.rare import ensemble
from splitting_diffusers.splitting import trees

from ..chains import Walk, seed
from ..rare.models import Repeated, first, level_for
from ..tiny import batch_sizes, tiny_pipe

FIXTURES = Path(__file__).parents[1] / "fixtures"
TREE = Allocation.uniform(1.5, 2)
CALLS = {
    "v1/run": {"budget": 400, "splits": 3, "num_queries": 4},
    "v1/batch": {"batch_size": 24, "allocation": TREE, "num_groups": 2},
    "v2/run": {"budget": 400, "num_groups": 4},
    "v2/focus": {"budget": 1200, "focus": Tail(lambda x: x[:, 0], above=40.0)},
    "v3/focus": {"budget": 1600, "focus": Tail(lambda x: x[:, 0], above=40.0)},
}


def interrupted(name, tmp_path, *lost):
    folder = shutil.copytree(FIXTURES / name, tmp_path / "run")
    for path in [path for pattern in lost for path in folder.glob(pattern)]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()
    return folder


@pytest.mark.parametrize("name", list(CALLS))
def test_a_finished_run_costs_nothing_more(name, tmp_path):
    folder, walk = interrupted(name, tmp_path), Walk()
    stored, again = WeightedSamples.load(folder), sample(walk, output_dir=folder, generator=seed(0), **CALLS[name])
    assert torch.equal(again.values, stored.values)
    assert torch.allclose(again.weights, stored.weights)
    assert walk.spent == 0


@pytest.mark.parametrize(
    "lost", [["*trees-*1.*"], ["*trees-*"], ["*trees-*", "allocation", "*pilot-*[2-7].*"]], ids=str
)
def test_an_interrupted_run_keeps_its_groups_and_spends_the_rest(lost, tmp_path):
    folder, walk, call = interrupted("v1/run", tmp_path, *lost), Walk(), CALLS["v1/run"]
    stored, resumed = WeightedSamples.load(folder), sample(walk, output_dir=folder, generator=seed(0), **call)
    assert torch.equal(resumed.values[: len(stored)], stored.values)
    assert 360 <= resumed.nfe == stored.nfe + walk.spent <= 400
    assert len(resumed.values.unique()) == len(resumed) == len(WeightedSamples.load(folder))
    assert resumed.mean().has_error_bar
    walk = Walk()
    assert torch.equal(sample(walk, output_dir=folder, **call).values, resumed.values)
    assert walk.spent == 0
    with pytest.raises(ValueError, match=r"other settings \(budget"):
        sample(walk, output_dir=folder, **call | {"budget": 401})


@pytest.mark.parametrize("name", ["v2/run", "v2/focus", "v3/focus"])
@pytest.mark.parametrize("revision", [trees._REVISION, -1])
def test_a_folder_of_version_2_completes(name, revision, tmp_path, monkeypatch):
    monkeypatch.setattr(trees, "_REVISION", revision)
    folder, walk = interrupted(name, tmp_path, "group-*3.*"), Walk()
    stored, resumed = WeightedSamples.load(folder), sample(walk, output_dir=folder, **CALLS[name])
    assert torch.equal(resumed.values[: len(stored)], stored.values) and len(resumed) > len(stored)
    assert 0 < walk.spent <= resumed.nfe - stored.nfe and resumed.nfe <= CALLS[name]["budget"]


def test_samples_of_version_2_keep_their_coupled_roots():
    samples = WeightedSamples.load(FIXTURES / "v2" / "samples.safetensors")
    assert "16 coupled roots, nfe=128" in repr(samples)
    assert float(samples.mean()) == pytest.approx(0.00374094, abs=1e-7)


def test_runs_of_version_2_merge_as_replicates():
    old = WeightedSamples.load(FIXTURES / "v2" / "samples.safetensors")
    assert old.mean().is_upper_bound and old.groups.tolist() == list(range(16))
    others = [sample(Walk(shape=old.values.shape[1:]), 128, generator=seed(number)) for number in range(11, 14)]
    assert len(WeightedSamples.merge([old, *others]).groups.unique()) == 4


def test_samples_of_version_3_keep_their_three_labels():
    samples = WeightedSamples.load(FIXTURES / "v3" / "samples.safetensors")
    assert "from 40 roots in 5 independent groups, nfe=320" in repr(samples)
    assert samples.weights.tolist() == pytest.approx([1 / 40] * 40) and not samples.mean().is_upper_bound


def test_an_interrupted_batch_ends_with_that_many_equal_leaves(tmp_path):
    resumed = sample(Walk(), output_dir=interrupted("v1/batch", tmp_path, "*trees-*1.*"), **CALLS["v1/batch"])
    assert resumed.weights.tolist() == pytest.approx([1 / 24] * 24)


def test_a_pipeline_with_two_labels_and_features_resumes(tmp_path):
    pipe, folder = tiny_pipe(num_class_embeds=2), interrupted("v1/labels", tmp_path, "1/*trees-*1.*")
    call = {"budget": 160, "num_inference_steps": 4, "allocation": TREE, "num_groups": 2, "output_dir": folder}
    call |= {"class_labels": [0, 1], "features": lambda x: x.flatten(1).mean(1)}
    stored, rows = [WeightedSamples.load(folder / name) for name in "01"], batch_sizes(pipe.unet)
    for change, named in [({"class_labels": [0, 0]}, "conditioning"), ({"features": torch.square}, "features")]:
        with pytest.raises(ValueError, match=rf"other settings \({named}"):
            pipe(**call | change)
    out = pipe(generator=seed(0), **call)
    assert all(torch.equal(new.values[: len(old)], old.values) for new, old in zip(out.samples, stored, strict=True))
    assert 0 < sum(rows) == out.nfe - stored[0].nfe - stored[1].nfe


def test_a_later_method_completes_a_run_on_fresh_noise_and_without_bias(tmp_path, monkeypatch):
    call = {"budget": 8 * 4000, "split": False, "num_groups": 4, "output_dir": tmp_path}
    sample(Walk(), generator=seed(0), **call)
    for path in tmp_path.glob("*trees-*[23].*"):
        path.unlink()
    monkeypatch.setattr(trees, "_REVISION", -1)
    resumed = sample(Walk(), **call)
    assert len(resumed.values.unique()) > 3990
    assert resumed.weights.tolist() == pytest.approx([1 / 4000] * 4000)
    assert stats.kstest(resumed.values[:, 0] / np.sqrt(204.01), "norm").pvalue > 1e-3


@pytest.mark.parametrize("lost", [[], ["group-*3.*"], ["group-*[123].*", "guide.*"], ["group-*"]], ids=str)
def test_a_focused_run_whose_method_has_changed_keeps_its_groups_and_spends_the_rest(lost, tmp_path, monkeypatch):
    monkeypatch.setattr(ensemble, "_REVISION", "later")
    folder, walk, call = interrupted("v2/focus", tmp_path, *lost), Walk(), CALLS["v2/focus"]
    stored = [WeightedSamples.load(path) for path in sorted(folder.glob("group-*"))]
    resumed = sample(walk, output_dir=folder, **call)
    kept = torch.cat([torch.empty(0, 1), *(group.values for group in stored)])
    assert torch.equal(resumed.values[: len(kept)], kept)
    assert walk.spent <= resumed.nfe - sum(group.nfe for group in stored)
    assert (walk.spent > 0) == bool(lost) and 0.85 * call["budget"] < resumed.nfe <= call["budget"]
    assert len(resumed.values.unique()) == len(resumed) == len(WeightedSamples.load(folder))
    walk = Walk()
    assert torch.equal(sample(walk, output_dir=folder, **call).values, resumed.values)
    assert walk.spent == 0


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_later_method_completes_focused_conditions_without_bias(tmp_path, monkeypatch):
    level, runs = level_for(1e-3), 24
    call = {"budget": runs * 12 * 300, "focus": Tail(first, above=level), "output_dir": tmp_path}
    sample(Repeated(runs), generator=seed(0), **call)
    for condition in range(runs):
        for path in sorted((tmp_path / str(condition)).glob("group-*"))[: condition % 4]:
            path.unlink()
    monkeypatch.setattr(ensemble, "_REVISION", "later")
    resumed = sample(process := Repeated(runs), **call)
    assert 0.3 * call["budget"] < process.spent < 0.4 * call["budget"] and resumed.nfe <= call["budget"]
    assert [len(part) for part in resumed] == [len(part) for part in Ensembles.load(tmp_path)]
    found = resumed.probability(lambda x: x > level).value
    assert abs(found.mean() - 1e-3) < 3 * found.std() / runs**0.5 < 3e-4
