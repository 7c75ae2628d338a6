"""Saved allocations and samples: round trips, files of earlier releases, and files from strangers."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from splitting_diffusers import Allocation, WeightedSamples, sample

from ..chains import Walk, ou, seed

FIXTURES = Path(__file__).parents[1] / "fixtures"
ALLOCATION = Allocation.from_variance([[1.0, 2.0, 9.0], [2.0, 1.0, 8.0]], split_steps=[3, 6], num_steps=8)


@pytest.fixture
def index(tmp_path):
    ALLOCATION.save_pretrained(tmp_path)
    return tmp_path / "allocation" / "allocation.json"


def edit(index, **changes):
    index.write_text(json.dumps(json.loads(index.read_text()) | changes))


def test_format_1_of_an_allocation_opens_whole():
    allocation = Allocation.from_pretrained(FIXTURES / "v1" / "run")
    assert (allocation.num_steps, allocation.split_steps, allocation.costs) == (8, (2, 4, 6), (2, 2, 2, 2))
    assert allocation.variance.shape == (4, 4)
    stored = json.loads((FIXTURES / "v1" / "run" / "allocation" / "allocation.json").read_text())
    assert allocation.predicted_gain == pytest.approx(stored["predicted_gain"])
    assert [list(allocation.profile), list(allocation.coupled_profile)] == [
        stored["profile"],
        stored["coupled_profile"],
    ]
    assert (allocation.settings, allocation.fitted_for) == (stored["settings"], stored["fitted_for"])


def test_format_1_of_samples_opens_whole():
    samples = WeightedSamples.load(FIXTURES / "v1" / "samples.safetensors")
    assert samples.values.tolist() == [[1, 2], [3, 4], [5, 6]]
    assert (samples.weights.tolist(), samples.groups.tolist(), samples.nfe) == ([0.5, 0.25, 0.25], [0, 1, 1], 12)


def test_round_trips(tmp_path):
    for allocation in (ALLOCATION, Allocation.uniform(1.25, 9), Allocation.uniform(1, 0)):
        allocation.save_pretrained(tmp_path)
        assert Allocation.from_pretrained(tmp_path) == allocation
    assert [path.name for path in (tmp_path / "allocation").iterdir()] == ["allocation.json"]
    samples = sample(ou(), 800, allocation=ALLOCATION, features=lambda x: x.bfloat16(), generator=seed(0))
    samples.save(tmp_path / "samples.safetensors")
    loaded = WeightedSamples.load(tmp_path / "samples.safetensors")
    for name in ("values", "weights", "groups"):
        assert torch.equal(getattr(loaded, name), getattr(samples, name))
    with pytest.raises(ValueError, match="with itself"):
        WeightedSamples.merge([samples, loaded])


@pytest.mark.parametrize("failing_write", [0, 1])
def test_a_failed_save_leaves_the_old_allocation_whole(index, monkeypatch, failing_write):
    writes = iter(range(9))

    def fsync(descriptor):
        if next(writes) == failing_write:
            raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", fsync)
    with pytest.raises(OSError, match="No space"):
        Allocation.from_variance([[1.0, 5.0]], split_steps=[1], num_steps=2).save_pretrained(index.parents[1])
    assert Allocation.from_pretrained(index.parents[1]) == ALLOCATION
    assert not list(index.parent.glob("*.partial"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_files_as_editors_save_them_load_the_same(index, encoding):
    edit(index, comment="é [[[[[[[[[[[[[[[[[[[[", later={"a": [1]}, num_steps=8.0)
    index.write_bytes(json.dumps(json.loads(index.read_text()), indent=1).replace("\n", "\r\n").encode(encoding))
    assert Allocation.from_pretrained(index) == ALLOCATION


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"format_version": 2}, "newer than this release"),
        ({"format_version": "1"}, "format_version"),
        ({"format": "other"}, "format"),
        ({"profile": [1, float("nan"), 3]}, r"profile\[1\]` must be finite"),
        ({"profile": [1, 3, 2]}, "must not decrease"),
        ({"profile": [2, 3, 4]}, "must start at 1"),
        ({"profile": [1, 2]}, "2 entries, but"),
        ({"coupled_profile": [1, 2, 2**60]}, "over the limit"),
        ({"profile": [1, 2, 10**400]}, "finite"),
        ({"profile": [1] * 20_000}, "over the limit"),
        ({"split_steps": [6, 3]}, "must increase"),
        ({"num_steps": 10**12}, "at most"),
        ({"num_steps": True}, "must be a number"),
        ({"costs": [1, 0, 1]}, "must be positive"),
        ({"variance_file": "../other.safetensors"}, "same folder"),
        ({"variance_file": "gone.safetensors"}, "missing"),
        ({"settings": [1]}, "mapping"),
    ],
    ids=lambda value: str(value)[:40],
)
def test_bad_content_names_the_file_and_the_cause(index, changes, cause):
    edit(index, **changes)
    with pytest.raises(ValueError, match=rf"allocation\.json.*{cause}"):
        Allocation.from_pretrained(index.parent)


@pytest.mark.parametrize(
    ("content", "cause"),
    [(b"", "truncated"), (b'{"a": [1,', "truncated"), (b"[" * 10**6, "nested"), (b'{"a": "\xe9"}', "UTF-8")],
    ids=["empty", "cut", "deep", "latin-1"],
)
def test_bad_json_names_the_file_and_the_cause(index, content, cause):
    index.write_bytes(content)
    with pytest.raises(ValueError, match=rf"allocation\.json.*{cause}"):
        Allocation.from_pretrained(index.parent)


@pytest.mark.parametrize("pattern", ["*.json", "*.safetensors"])
def test_a_gigabyte_is_refused_unread(index, pattern):
    (path,) = index.parent.glob(pattern)
    os.truncate(path, 2**30)
    with pytest.raises(ValueError, match=rf"{path.name}.*over the limit"):
        Allocation.from_pretrained(index.parent)


@pytest.mark.parametrize(
    ("table", "cause"),
    [(np.ones((2, 4)), "shape"), (np.full((2, 3), np.nan), "NaN"), (np.ones((2, 3), int), "floating")],
)
def test_a_bad_table_is_named(index, table, cause):
    (path,) = index.parent.glob("*.safetensors")
    path.write_bytes(safetensors.numpy.save({"variance": table}))
    with pytest.raises(ValueError, match=rf"{path.name}.*{cause}"):
        Allocation.from_pretrained(index.parent)


JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
    max_leaves=6,
)


@settings(max_examples=300)
@given(data=st.data())
def test_fuzzed_fields_load_and_run_or_name_the_file(index, data):
    ALLOCATION.save_pretrained(index.parents[1])
    key = data.draw(st.sampled_from(sorted(json.loads(index.read_text()))))
    edit(index, **{key: data.draw(JSON | st.lists(st.floats(1, 9), min_size=2, max_size=2).map(lambda x: [1, *x]))})
    try:
        allocation = Allocation.from_pretrained(index)
    except ValueError as error:
        assert str(index.parent) in str(error)
    else:
        assert str(allocation)
        assert sample(Walk(), 400, allocation=allocation, coupling="independent", generator=seed(0)).nfe <= 400


@settings(max_examples=400)
@given(data=st.data(), name=st.sampled_from(["*.json", "variance*", "samples*"]))
def test_fuzzed_bytes_load_or_name_the_file(index, data, name):
    ALLOCATION.save_pretrained(index.parents[1])
    shutil.copy(FIXTURES / "v1" / "samples.safetensors", index.parent)
    (path,) = index.parent.glob(name)
    content = path.read_bytes()
    start = data.draw(st.integers(0, len(content)))
    patch = data.draw(st.binary(min_size=1, max_size=4))
    path.write_bytes(content[:start] + (patch + content[start + len(patch) :]) * data.draw(st.booleans()))
    try:
        if name == "samples*":
            assert WeightedSamples.load(path).values.tolist() == [[1, 2], [3, 4], [5, 6]]
        else:
            assert str(Allocation.from_pretrained(index))
    except ValueError as error:
        assert str(index.parent) in str(error)
