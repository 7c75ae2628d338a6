"""Runs with an output folder survive interruptions."""

import os
import signal
import subprocess
import sys

import pytest
import torch

from splitting_diffusers import SDE, Allocation, WeightedSamples, sample

from ..chains import Walk, ou, seed
from ..tiny import batch_sizes, tiny_pipe

RUN = {"budget": 6000, "num_queries": 8}

VICTIM = """
import sys, time
from splitting_diffusers import sample
from tests.run.test_resuming import RUN, one_group_at_a_time, seed

walk = one_group_at_a_time()
advance = walk.advance

def stall(*args):
    if walk.spent > 3500:
        print("stalled", flush=True)
        time.sleep(100)
    return advance(*args)

walk.advance = stall
sample(walk, output_dir=sys.argv[1], generator=seed(0), **RUN)
"""


def one_group_at_a_time():
    walk = Walk()
    walk.batch_size = 1
    return walk


def assert_resumes(folder):
    """The same call gives the uninterrupted result, and pays only for what the folder lacks."""
    walk, done = one_group_at_a_time(), WeightedSamples.load(folder).nfe
    resumed, whole = sample(walk, output_dir=folder, generator=seed(0), **RUN), sample(Walk(), generator=seed(0), **RUN)
    assert torch.equal(resumed.values, whole.values)
    assert torch.allclose(resumed.weights, whole.weights, rtol=1e-12)
    assert 0 < walk.spent == whole.nfe - done
    assert resumed.nfe == whole.nfe


def test_a_killed_process_resumes(tmp_path):
    with subprocess.Popen([sys.executable, "-c", VICTIM, tmp_path], stdout=subprocess.PIPE, text=True) as victim:
        assert victim.stdout.readline() == "stalled\n"
        victim.kill()
    assert victim.returncode == -signal.SIGKILL
    assert_resumes(tmp_path)


@pytest.mark.parametrize("failing_write", [4, 9, 10, 14])
@pytest.mark.parametrize("failure", [OSError(28, "No space left on device"), KeyboardInterrupt()], ids=repr)
def test_a_full_disk_or_ctrl_c_in_the_pilot_the_fit_or_the_trees(tmp_path, monkeypatch, failing_write, failure):
    writes = iter(range(99))

    def fsync(descriptor):
        if next(writes) == failing_write:
            raise failure

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(type(failure)):
        sample(Walk(), output_dir=tmp_path, generator=seed(0), **RUN)
    assert_resumes(tmp_path)


@pytest.mark.parametrize("damage", [lambda b: b[:-9], lambda b: b[:-1] + bytes([b[-1] ^ 1])], ids=["cut", "one bit"])
@pytest.mark.parametrize("name", ["group-pilot-00000002.safetensors", "group-trees-00000003.safetensors"])
def test_a_damaged_shard_is_detected_and_computed_again(tmp_path, name, damage):
    whole, walk = sample(Walk(), output_dir=tmp_path, **RUN), Walk()
    cost = WeightedSamples.load(tmp_path / name).nfe
    (tmp_path / name).write_bytes(damage((tmp_path / name).read_bytes()))
    with pytest.raises(ValueError, match=name):
        WeightedSamples.load(tmp_path)
    with pytest.warns(UserWarning, match="computed again"):
        assert torch.equal(sample(walk, output_dir=tmp_path, **RUN).values, whole.values)
    assert walk.spent == cost


def test_estimates_from_shards(tmp_path):
    whole = sample(ou(shape=(3,)), output_dir=tmp_path, generator=seed(0), **RUN)
    estimate = WeightedSamples.load(tmp_path, features=lambda x: x.sum(1)).mean()
    expected = whole.mean(lambda x: x.sum(1))
    assert [float(estimate), float(estimate.stderr)] == pytest.approx([float(expected), float(expected.stderr)])


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"budget": 6001}, "budget"),
        ({"generator": seed(1)}, "seed"),
        ({"coupling": "antithetic"}, "coupling"),
        ({"allocation": Allocation.uniform(1.2, 3)}, "allocation"),
        ({"features": torch.square}, "features"),
        ({"process": ou(rate=2.01)}, "drift"),
        ({"process": SDE(lambda t, x: -2 * x, lambda t, x: 1.0, lambda z: z, (1,), 2.0, 8)}, "times"),
    ],
)
def test_other_settings_are_refused_and_nothing_is_lost(tmp_path, change, named):
    call = {"process": ou(), "output_dir": tmp_path, "split": True, "allocation": Allocation.uniform(1.1, 3), **RUN}
    sample(generator=seed(0), **call)
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(ValueError, match=rf"other settings \(.*{named}"):
        sample(**call | change)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


def test_a_folder_with_someone_elses_allocation_is_refused(tmp_path):
    Allocation.uniform(1.1, 3).save_pretrained(tmp_path)
    with pytest.raises(ValueError, match=r"no run\.json"):
        sample(ou(), output_dir=tmp_path, **RUN)


def test_a_pipeline_resumes_with_another_batch_size_but_not_with_another_model(pipe, tmp_path):
    call = {"budget": 600, "num_inference_steps": 6, "num_queries": 8, "output_type": "pt", "output_dir": tmp_path}
    first, rows = pipe(**call), batch_sizes(pipe.unet)
    again = pipe(max_batch_size=5, **call)
    assert torch.equal(first.images, again.images)
    assert (rows, again.allocation) == ([], first.allocation)
    pipe.unet.conv_in.weight.data += 0.1
    with pytest.raises(ValueError, match="model_weights"):
        pipe(**call)


def test_a_neighbouring_class_label_is_another_setting(tmp_path):
    pipe, call = tiny_pipe(num_class_embeds=2000), {"budget": 8, "num_inference_steps": 2, "split": False}
    pipe(class_labels=1998, output_dir=tmp_path, **call)
    with pytest.raises(ValueError, match="conditioning"):
        pipe(class_labels=1999, output_dir=tmp_path, **call)
