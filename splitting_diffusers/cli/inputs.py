"""A pipeline's own arguments, from the command line's text and files."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image, ImageOps

from ..basics.checks import warn

_WORDS = {"True": True, "False": False, "None": None}


def parse_settings(settings: Sequence[str]) -> dict[str, Any]:
    """Each NAME=VALUE as a keyword. VALUE is @FILE for an image, else JSON, else plain text."""
    keywords = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        name = name.strip().replace("-", "_")
        if not (equals and name.isidentifier()):
            raise ValueError(f"--set takes NAME=VALUE, such as --set num_frames=9, got {setting!r}.")
        if name in keywords:
            raise ValueError(f"--set gives {name} twice.")
        keywords[name] = read_image(f"--set {name}", Path(text[1:])) if text.startswith("@") else _value(name, text)
    return keywords


def _value(name: str, text: str) -> Any:
    try:
        return _WORDS[text] if text in _WORDS else json.loads(text)
    except ValueError as error:
        if text.lstrip().startswith(("[", "{")):
            raise ValueError(f"--set {name} is not valid JSON: {error}.") from error
        return text


def read_image(flag: str, path: Path) -> Image.Image:
    """The picture as a viewer shows it, upright and in 8-bit RGB, which every stock pipeline takes."""
    try:
        with Image.open(path.expanduser()) as file:
            image = ImageOps.exif_transpose(file)
    except (OSError, Image.DecompressionBombError) as error:
        raise ValueError(f"{flag}: cannot read an image from {path}: {error}") from error
    if image.mode.startswith("I;16") or (image.mode == "I" and file.format == "PNG"):
        # Pillow would clip these values to 255, not scale them.
        image = Image.fromarray((np.asarray(image) / 257).round().astype(np.uint8))
    elif image.mode in ("I", "F"):
        raise ValueError(f"{flag}: {path} holds 32-bit values of unknown range. Save it with 8 or 16 bits.")
    if np.asarray(image.convert("RGBA"))[..., 3].min() < 255:
        warn(f"{flag}: the transparency of {path} is ignored. A mask must be white where the image is to change.")
    return image.convert("RGB")
