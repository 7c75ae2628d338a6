"""The real huggingface_hub client against a test Hub."""

from dataclasses import replace
from pathlib import Path

import pytest
from diffusers import DDPMPipeline
from huggingface_hub import ModelCard
from huggingface_hub.errors import HfHubHTTPError

from splitting_diffusers import Allocation, SplittingPipeline

from ..chains import seed
from ..hub_server import forget_sessions

TOKEN = "hf_test"
FIRST = Allocation.from_variance([[1.0, 9.0]], split_steps=[5], num_steps=10)
SECOND = Allocation.from_variance([[1.0, 4.0]], split_steps=[5], num_steps=10)


@pytest.mark.parametrize("by_saving", [False, True])
def test_the_allocation_is_pushed_and_loaded_with_the_model(hub, pipe, tmp_path, by_saving):
    pipe.allocation = FIRST
    if by_saving:
        pipe.save_pretrained(tmp_path / "out", push_to_hub=True, repo_id="me/model", token=TOKEN)
    else:
        pipe.push_to_hub("me/model", token=TOKEN)
    assert SplittingPipeline.from_pretrained("me/model").allocation == FIRST
    assert Allocation.from_pretrained("me/model") == FIRST
    assert type(DDPMPipeline.from_pretrained("me/model")) is DDPMPipeline


def test_an_allocation_in_a_repository_of_its_own(hub, pipe):
    pipe.push_to_hub("them/model", token=TOKEN)
    loaded = SplittingPipeline.from_pretrained("them/model")
    assert loaded.allocation is None
    allocation = loaded.fit(100, num_inference_steps=6, num_queries=8, generator=seed(0))
    allocation.push_to_hub("me/allocation", token=TOKEN)
    revision = hub.repos["them/model"].head
    both = SplittingPipeline.from_pretrained("them/model", revision=revision, allocation="me/allocation")
    assert both.allocation == allocation
    card = ModelCard(hub.repos["me/allocation"].files["README.md"].decode())
    assert card.data.base_model == "them/model"
    assert f"{allocation.predicted_gain:.1%}" in card.text
    assert '"pilot_nfe": 96' in card.text
    with pytest.raises(FileNotFoundError, match="holds no allocation"):
        SplittingPipeline.from_pretrained("them/model", allocation="them/model")


def test_the_examples_flow_on_a_flat_repository(hub, pipe):
    from examples import cifar10_hub

    pipe.push_to_hub("them/flat", token=TOKEN)
    repo = hub.repos["them/flat"]
    repo.commit({path.rsplit("/", 1)[-1]: content for path, content in repo.files.items()})
    assert cifar10_hub.main("me/allocation", "them/flat", steps=6, paths=40).value.shape == (3,)


def test_users_text_stays_text_in_the_card_and_their_own_card_is_kept(hub, pipe):
    hostile = "x\n---\nlicense: mit\n```\n<script>"
    replace(FIRST, settings={"note": hostile}).push_to_hub("me/allocation", base_model=hostile, token=TOKEN)
    card = ModelCard(hub.repos["me/allocation"].files["README.md"].decode())
    assert (card.data.base_model, card.data.license) == (hostile, None)
    assert all("<script>" not in part for part in card.text.split("````")[::2])
    pipe.push_to_hub("me/model", token=TOKEN)
    before = hub.repos["me/model"].files["README.md"]
    FIRST.push_to_hub("me/model", token=TOKEN)
    assert hub.repos["me/model"].files["README.md"] == before


def test_revision_cache_and_offline_are_honoured(hub, pipe, tmp_path):
    pipe.allocation = FIRST
    pipe.push_to_hub("me/model", token=TOKEN)
    old = hub.repos["me/model"].head
    SECOND.push_to_hub("me/model", token=TOKEN)
    assert sum("variance" in path for path in hub.repos["me/model"].files) == 1
    cache = {"cache_dir": tmp_path / "mine"}
    assert SplittingPipeline.from_pretrained("me/model", revision=old, **cache).allocation == FIRST
    assert SplittingPipeline.from_pretrained("me/model", **cache).allocation == SECOND
    hub.requests.clear()
    assert SplittingPipeline.from_pretrained("me/model", local_files_only=True, **cache).allocation == SECOND
    with pytest.raises(OSError):
        Allocation.from_pretrained("me/model", local_files_only=True, cache_dir=tmp_path / "empty")
    assert not hub.requests


def test_offline_without_knowledge_of_an_allocation_warns(hub, pipe):
    pipe.push_to_hub("me/model", token=TOKEN)
    DDPMPipeline.from_pretrained("me/model")
    with pytest.warns(UserWarning, match="cache does not tell"):
        assert SplittingPipeline.from_pretrained("me/model", local_files_only=True).allocation is None


def test_a_private_repository_needs_its_token(hub, pipe):
    pipe.allocation = FIRST
    pipe.push_to_hub("me/secret", private=True, token=TOKEN)
    with pytest.raises(HfHubHTTPError):
        Allocation.from_pretrained("me/secret", token="hf_wrong")
    assert SplittingPipeline.from_pretrained("me/secret", token=TOKEN).allocation == FIRST


@pytest.mark.parametrize("status", [401, 403, 500])
@pytest.mark.parametrize("failing", ["allocation.json", "variance-"])
def test_a_failure_never_passes_for_no_allocation(hub, pipe, status, failing):
    pipe.allocation = FIRST
    pipe.push_to_hub("me/model", token=TOKEN)
    hub.failures[failing] = status
    with pytest.raises(OSError):
        SplittingPipeline.from_pretrained("me/model")


def test_an_oversized_file_is_refused_before_its_download(hub):
    FIRST.push_to_hub("me/allocation", token=TOKEN)
    hub.repos["me/allocation"].commit({"allocation/allocation.json": b" " * 5 * 2**20})
    with pytest.raises(ValueError, match=r"allocation\.json.*over the limit"):
        Allocation.from_pretrained("me/allocation")
    assert not any(method == "GET" and path.endswith(".json") for method, path in hub.requests)


@pytest.mark.parametrize("trouble", [429, 503, 401, "down", "offline"])
@pytest.mark.parametrize("cached", ["allocation", "its absence", "nothing", "half"])
def test_a_cached_model_loads_at_once_whatever_the_hub_does(hub, pipe, monkeypatch, recwarn, trouble, cached):
    pipe.allocation = None if cached == "its absence" else FIRST
    pipe.push_to_hub("me/model", token=TOKEN)
    folder = Path((DDPMPipeline if cached == "nothing" else SplittingPipeline).download("me/model"))
    if cached == "half":
        next(folder.glob("allocation/variance-*")).unlink()
    hub.failures["/"] = trouble
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", trouble == "offline")
    forget_sessions()
    waits = []
    monkeypatch.setattr("huggingface_hub.utils._http.time.sleep", waits.append)
    DDPMPipeline.from_pretrained("me/model")
    stock_waits = len(waits)
    assert SplittingPipeline.from_pretrained("me/model").allocation == (FIRST if cached == "allocation" else None)
    assert len(waits) <= 2 * stock_waits
    warned = [each for each in recwarn if "cache does not tell" in str(each.message)]
    assert len(warned) == (cached in ("nothing", "half"))


def test_a_downloaded_folder_has_the_allocation(hub, pipe, tmp_path):
    pipe.allocation = FIRST
    pipe.push_to_hub("me/model", token=TOKEN)
    old = hub.repos["me/model"].head
    SECOND.push_to_hub("me/model", token=TOKEN)
    folder = SplittingPipeline.download("me/model", revision=old, cache_dir=tmp_path / "mine")
    assert SplittingPipeline.from_pretrained(folder).allocation == FIRST


def test_no_allocation_is_sought_when_none_is_wanted(hub, pipe):
    pipe.push_to_hub("me/model", token=TOKEN)
    SplittingPipeline.from_pretrained("me/model", allocation=False)
    assert not any("allocation" in path for _, path in hub.requests)
