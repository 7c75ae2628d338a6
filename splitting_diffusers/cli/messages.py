"""The library's errors and warnings in the command line's words: one line that names flags."""

import inspect
import re
from collections.abc import Callable
from dataclasses import fields

from .arguments import PYTHON_NAMES, ModelOptions

# `name`, `name=value`, name=value or 'name'.
_MENTION = re.compile(r"""(?<![^\s(])(?P<mark>[`']?)(?P<name>[a-z_]+)(?:=(?P<value>[\w.+-]*\w|"[^"]*")?)?(?P=mark)""")


def flags_of(command: Callable[..., None]) -> dict[str, str]:
    """The command's flags, by the names that the library has for them."""
    parameters = inspect.signature(command).parameters
    names = [name for name, parameter in parameters.items() if parameter.kind is parameter.KEYWORD_ONLY]
    if "options" in names:
        names = [*(name for name in names if name != "options"), *(field.name for field in fields(ModelOptions))]
    return {PYTHON_NAMES.get(name, name): "--" + name.replace("_", "-") for name in names}


def one_line(message: object, flags: dict[str, str]) -> str:
    def as_flag(mention: re.Match[str]) -> str:
        flag, value = flags.get(mention["name"]), mention["value"]
        if flag is None or not (value or mention["mark"]):
            return mention[0]
        switches = {None: flag, "True": flag, "False": flag.replace("--", "--no-")}
        return switches.get(value, f"{flag} {value}")

    return _MENTION.sub(as_flag, " ".join(str(message).split()))
