"""Finding allocations in folders and on the Hugging Face Hub, and putting them there with a model card."""

import json
import os
import re
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import huggingface_hub as hf
from huggingface_hub.errors import EntryNotFoundError, HFValidationError, LocalEntryNotFoundError, RevisionNotFoundError
from huggingface_hub.utils import build_hf_headers, get_session, validate_repo_id

from ..basics import files
from ..basics.checks import suggestion, warn
from . import storage

HUB_OPTIONS = ("revision", "token", "cache_dir", "force_download", "local_files_only")
_MODEL_INDEX = "model_index.json"
MODULAR_INDEX = "modular_model_index.json"
# This client tries every request again and again. A single one of our own then finds out first if the Hub is up.
_RETRIES_ALWAYS = hf.__version__.startswith("0.")
CARD_TAG = "splitting-diffusers-allocation"


def locate(name_or_path: str | os.PathLike[str], **options: Any) -> Path | None:
    """The local folder with the allocation's files, or None if the folder or repository has no allocation.

    If the Hub fails or refuses, the cache answers. If it cannot, that raises: it must never pass for "no allocation".
    """
    for name in options.keys() - HUB_OPTIONS:
        raise TypeError(f"Unknown option {name!r}.{suggestion(name, HUB_OPTIONS)}")
    return _locate(name_or_path, options, retry=True)


def beside_model(name_or_path: str | os.PathLike[str], keywords: Mapping[str, Any]) -> Path | None:
    """`locate` for a model that is about to be loaded with `keywords`, so call it before the model's download.

    A cached model must load at once whatever the Hub does. So where neither can tell, this warns and returns None.
    """
    options = {key: keywords[key] for key in HUB_OPTIONS if keywords.get(key) is not None}
    name = os.fspath(name_or_path)
    if os.path.exists(name) or not is_repo_id(name) or not _model_is_cached(name, options):
        return _locate(name, options, retry=True)
    try:
        return _locate(name, options, retry=False)
    except files.FormatError:
        raise
    except Exception as error:  # Each version of the Hub's client has network errors of its own.
        cause = "Offline" if is_offline(options) else f"The Hub did not answer ({type(error).__name__})"
        warn(f"{cause}, and the cache does not tell whether {name} has an allocation. Going on without one.")
        return None


def for_model_index(name: str, options: dict[str, Any]) -> dict[str, Any]:
    """`options` with which reading a cached model's index does not wait for a Hub that is down."""
    if not _RETRIES_ALWAYS or os.path.exists(name) or not _model_is_cached(name, options):
        return options
    is_down = is_offline(options) or _ask_hub(name, _MODEL_INDEX, files.MAX_JSON_BYTES, options) is not None
    return options | {"local_files_only": True} if is_down else options


def _locate(name_or_path: str | os.PathLike[str], options: dict[str, Any], retry: bool) -> Path | None:
    path = Path(name_or_path)
    if path.is_file() and path.name == storage.INDEX:
        return path.parent
    if path.is_dir():
        return next((folder for folder in (path / storage.FOLDER, path) if (folder / storage.INDEX).is_file()), None)
    if not isinstance(name_or_path, str) or not is_repo_id(name_or_path):
        raise FileNotFoundError(f"{name_or_path} is neither a folder nor the id of a Hub repository.")
    index = _download(name_or_path, storage.INDEX, files.MAX_JSON_BYTES, options, retry)
    if index is None:
        return None
    _, table = storage.read_index(index)
    if table is not None:
        # The snapshot folder is named after its commit. Pinning it keeps both files of one version.
        pinned = options | {"revision": index.parents[1].name}
        if options.get("force_download") or not index.with_name(table).is_file():
            _download(name_or_path, table, storage.MAX_TABLE_BYTES, pinned, retry)
    return index.parent


def is_offline(options: dict[str, Any]) -> bool:
    """Whether the call or the environment forbids asking the Hub."""
    return bool(options.get("local_files_only") or hf.constants.HF_HUB_OFFLINE)


def is_repo_id(name: str) -> bool:
    """Whether `name` has the form of a Hub repository's id."""
    try:
        validate_repo_id(name)
    except HFValidationError:
        return False
    return True


def _cached(repo_id: str, filename: str, options: dict[str, Any]) -> Any:
    """The file's path, the client's mark for a file that is known not to exist, or None."""
    if options.get("force_download"):
        return None
    return hf.try_to_load_from_cache(repo_id, filename, options.get("cache_dir"), options.get("revision"))


def _model_is_cached(repo_id: str, options: dict[str, Any]) -> bool:
    names = (_MODEL_INDEX, MODULAR_INDEX)
    indices = [path for name in names if isinstance(path := _cached(repo_id, name, options), str)]
    return any(set(os.listdir(Path(index).parent)) - {*names, storage.FOLDER} for index in indices)


def _download(repo_id: str, name: str, max_bytes: int, options: dict[str, Any], retry: bool) -> Path | None:
    """`retry` allows the client's patient retries, which take half a minute, when the cache cannot answer."""
    filename = f"{storage.FOLDER}/{name}"
    failure = None if is_offline(options) else _ask_hub(repo_id, filename, max_bytes, options)
    if failure is not None or is_offline(options):
        if (known := _cached(repo_id, filename, options)) is not None:
            return Path(known) if isinstance(known, str) else None
        if failure is not None and not retry:
            raise failure
    try:
        return Path(hf.hf_hub_download(repo_id, filename, **options))
    except LocalEntryNotFoundError:
        raise
    except EntryNotFoundError:
        return None


def _ask_hub(repo_id: str, filename: str, max_bytes: int, options: dict[str, Any]) -> Exception | None:
    """Ask for the file's size, once, and refuse one that is too large. Returns the Hub's failure, if it failed."""
    url = hf.hf_hub_url(repo_id, filename, revision=options.get("revision"))
    try:
        if _RETRIES_ALWAYS:
            answer = get_session().head(url, headers=build_hf_headers(token=options.get("token")), timeout=10)
            if answer.status_code >= 500 or answer.status_code == 429:
                answer.raise_for_status()
        size = hf.get_hf_file_metadata(url, token=options.get("token")).size
    except (EntryNotFoundError, RevisionNotFoundError):
        return None
    except Exception as error:
        return error
    with files.reading(Path(repo_id, filename)):
        files.check_size(size or 0, max_bytes)
    return None


def push(
    repo_id: str, save: Callable[[str], None], card: str, *, private: bool | None, token: str | None, **commit: Any
) -> str:
    """Upload what `save` writes to a folder, in one commit. Returns its URL."""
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


def model_card(
    text: str, settings: Mapping[str, Any], fitted_for: Mapping[str, Any], repo_id: str, base_model: str | None
) -> str:
    """Markdown in which everything that a user wrote stays inside a code block or a quoted YAML string."""
    base_model = base_model or fitted_for.get("model_id")
    metadata = ["library_name: diffusers", f"tags: [{CARD_TAG}]"]
    if base_model:
        metadata.append(f"base_model: {json.dumps(str(base_model))}")
    usage = (
        "from splitting_diffusers import SplittingPipeline\n\n"
        f"pipe = SplittingPipeline.from_pretrained({base_model or 'the-model'!r}, allocation={repo_id!r})\n"
        "samples = pipe(budget=50_000).samples"
    )
    details = json.dumps({"settings": settings, "fitted_for": fitted_for}, indent=2)
    sections = [
        "\n".join(["---", *metadata, "---"]),
        "# A splitting-diffusers allocation",
        "It says where to branch a sampler's paths so that a compute budget gives more accurate estimates. "
        "It holds no model weights and does not change what the model draws.",
        _code_block(usage, "python"),
        "## Split factors and predicted gain",
        _code_block(text, "text"),
        "## Settings",
        _code_block(details, "json"),
    ]
    return "\n\n".join(sections) + "\n"


def _code_block(text: str, language: str) -> str:
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{language}\n{text}\n{fence}"
