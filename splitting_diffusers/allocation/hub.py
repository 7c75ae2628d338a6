"""Finding allocations in folders and on the Hugging Face Hub, and putting them there."""

import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import huggingface_hub as hf
from huggingface_hub.errors import EntryNotFoundError, HFValidationError, LocalEntryNotFoundError
from huggingface_hub.utils import validate_repo_id

from ..basics import files
from ..basics.checks import suggestion
from . import storage
from .summary import CARD_TAG

HUB_OPTIONS = ("revision", "token", "cache_dir", "force_download", "local_files_only")


def locate(name_or_path: str | os.PathLike[str], **options: Any) -> Path | None:
    """The local folder with the allocation's files, or None if the folder or repository has no allocation.

    A Hub that fails or refuses raises: that must never pass for "no allocation".
    """
    for name in options.keys() - HUB_OPTIONS:
        raise TypeError(f"Unknown option {name!r}.{suggestion(name, HUB_OPTIONS)}")
    path = Path(name_or_path)
    if path.is_file() and path.name == storage.INDEX:
        return path.parent
    if path.is_dir():
        return next((folder for folder in (path / storage.FOLDER, path) if (folder / storage.INDEX).is_file()), None)
    if not isinstance(name_or_path, str) or not is_repo_id(name_or_path):
        raise FileNotFoundError(f"{name_or_path} is neither a folder nor the id of a Hub repository.")
    index = _download(name_or_path, storage.INDEX, files.MAX_JSON_BYTES, options)
    if index is None:
        return None
    _, table = storage.read_index(index)
    if table is not None:
        # The snapshot folder is named after its commit. Pinning it keeps both files of one version.
        _download(name_or_path, table, storage.MAX_TABLE_BYTES, options | {"revision": index.parents[1].name})
    return index.parent


def is_offline(options: dict[str, Any]) -> bool:
    return bool(options.get("local_files_only") or hf.constants.HF_HUB_OFFLINE)


def is_repo_id(name: str) -> bool:
    try:
        validate_repo_id(name)
    except HFValidationError:
        return False
    return True


def _download(repo_id: str, name: str, max_bytes: int, options: dict[str, Any]) -> Path | None:
    filename = f"{storage.FOLDER}/{name}"
    offline = is_offline(options)
    try:
        if not offline:
            _check_remote_size(repo_id, filename, max_bytes, options)
        return Path(hf.hf_hub_download(repo_id, filename, **options))
    except LocalEntryNotFoundError:
        where = {key: options.get(key) for key in ("cache_dir", "revision")}
        if offline and hf.try_to_load_from_cache(repo_id, filename, **where) is hf._CACHED_NO_EXIST:
            return None
        raise
    except EntryNotFoundError:
        return None


def _check_remote_size(repo_id: str, filename: str, max_bytes: int, options: dict[str, Any]) -> None:
    url = hf.hf_hub_url(repo_id, filename, revision=options.get("revision"))
    try:
        size = hf.get_hf_file_metadata(url, token=options.get("token")).size
    except Exception:
        # The download that follows meets the same failure, and knows whether the cache may stand in.
        return
    with files.reading(Path(repo_id, filename)):
        files.check_size(size or 0, max_bytes)


def push(
    repo_id: str, save: Callable[[str], None], card: str, *, private: bool | None, token: str | None, **commit: Any
) -> str:
    api = hf.HfApi(token=token)
    repo_id = api.create_repo(repo_id, private=private, exist_ok=True).repo_id
    with tempfile.TemporaryDirectory() as folder:
        save(folder)
        if _card_is_ours(api, repo_id, commit["revision"]):
            Path(folder, "README.md").write_text(card, encoding="utf-8")
        stale = f"{storage.FOLDER}/{storage.TABLES}"
        return str(api.upload_folder(repo_id=repo_id, folder_path=folder, delete_patterns=stale, **commit).commit_url)


def _card_is_ours(api: hf.HfApi, repo_id: str, revision: str | None) -> bool:
    try:
        card = api.hf_hub_download(repo_id, "README.md", revision=revision)
    except LocalEntryNotFoundError:
        raise
    except EntryNotFoundError:
        return True
    return CARD_TAG.encode() in Path(card).read_bytes()
