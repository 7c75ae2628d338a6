"""Atomic writes, and guarded reads of JSON and safetensors files that anyone may have written."""

import json
import os
import re
import secrets
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError, safe_open

MAX_JSON_BYTES = 4 * 2**20
MAX_JSON_DEPTH = 16


class FormatError(ValueError):
    """A file is damaged or is not what it should be. The message names the file and the cause."""


class NewerFormatError(FormatError):
    """A later release wrote the file, so it must not be replaced as if it were damaged."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Name `path` in every complaint about its content."""
    try:
        yield
    except FormatError:
        raise
    except (ValueError, TypeError, SafetensorError) as error:
        raise FormatError(f"Cannot load {path}: {error}") from error


def write_atomically(path: Path, content: bytes) -> None:
    """After a crash or on a full disk, `path` holds either its old content or all of the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    try:
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remove_partial_files(folder: Path) -> None:
    """Clear away what a killed process was in the middle of writing."""
    for path in folder.glob(".*.partial"):
        path.unlink(missing_ok=True)


def write_json(path: Path, content: Mapping[str, Any]) -> None:
    write_atomically(path, (json.dumps(content, indent=2, allow_nan=False) + "\n").encode())


def read_json(path: Path) -> dict[str, Any]:
    """The object in a JSON file, in UTF-8, -16 or -32, with or without a byte-order mark."""
    with reading(path):
        check_size(path.stat().st_size, MAX_JSON_BYTES)
        raw = path.read_bytes()
        try:
            text = raw.decode(json.detect_encoding(raw))
        except UnicodeDecodeError as error:
            raise ValueError(f"it is not Unicode text; save it as UTF-8 ({error}).") from error
        return parse_json(text)


def parse_json(text: str) -> dict[str, Any]:
    depth = 0
    for token in re.finditer(r'"(?:[^"\\]++|\\.)*+"?|[][{}]', text):
        depth += {"[": 1, "{": 1, "]": -1, "}": -1}.get(token[0], 0)
        if depth > MAX_JSON_DEPTH:
            raise ValueError(f"it is nested more than {MAX_JSON_DEPTH} levels deep.")
    try:
        content = json.loads(text, object_pairs_hook=_without_duplicates)
    except json.JSONDecodeError as error:
        raise ValueError(f"it is truncated or not valid JSON ({error}).") from error
    if not isinstance(content, dict):
        raise ValueError("it must hold a JSON object.")
    return content


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    content: dict[str, Any] = {}
    for key, value in pairs:
        if content.setdefault(key, value) is not value and content[key] != value:
            raise ValueError(f"the key {key!r} is given twice with different values.")
    return content


def read_tensors(path: Path, max_bytes: int | None = None) -> tuple[dict[str, torch.Tensor], dict[str, str]]:
    """The tensors and the metadata of a safetensors file."""
    size = path.stat().st_size
    with reading(path):
        if max_bytes is not None:
            check_size(size, max_bytes)
        try:
            with safe_open(path, framework="pt") as file:
                # Copies, because the tensors are otherwise views of a file that may later be replaced.
                return {name: file.get_tensor(name).clone() for name in file.keys()}, file.metadata() or {}  # noqa: SIM118
        except (SafetensorError, RuntimeError) as error:
            raise ValueError(f"it is truncated or not a safetensors file ({error}).") from error


def check_size(size: int, limit: int) -> None:
    if size > limit:
        raise ValueError(f"its size of {size:,} bytes is over the limit of {limit:,}.")


def format_header(kind: str, version: int) -> dict[str, Any]:
    return {"format": f"splitting-diffusers/{kind}", "format_version": version}


def check_format(path: Path, header: Mapping[str, Any], kind: str, version: int) -> None:
    expected, found = format_header(kind, version)["format"], header.get("format_version")
    if header.get("format") != expected:
        raise FormatError(f"Cannot load {path}: its `format` is not {expected!r}.")
    if isinstance(found, bool) or not isinstance(found, int | float) or not (found >= 1 and found % 1 == 0):
        raise FormatError(f"Cannot load {path}: `format_version` must be a whole number from 1, got {found!r}.")
    if found > version:
        raise NewerFormatError(
            f"Cannot load {path}: it has format version {found}, newer than this release reads ({version}). "
            "Upgrade splitting-diffusers."
        )
