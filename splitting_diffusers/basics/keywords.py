"""Showing options that are declared in a TypedDict to `help`, to notebooks and to `inspect`."""

import inspect
import textwrap
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar, get_args

from .checks import suggestion

Function = TypeVar("Function", bound=Callable[..., Any])


class _Automatic:
    def __repr__(self) -> str:
        return "..."


def lists_options(function: Function) -> Function:
    """Spell out `**options: Unpack[Options]` in the signature and in the docstring, which must end with its Args."""
    signature = inspect.signature(function)
    *own, rest = signature.parameters.values()
    (options,) = get_args(rest.annotation)
    listed = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=_Automatic(), annotation=annotation)
        for name, annotation in options.__annotations__.items()
    ]
    takes_more = getattr(options, "__extra_items__", None) is Any
    others = [rest.replace(annotation=Any)] if takes_more else []
    vars(function)["__signature__"] = signature.replace(parameters=[*own, *listed, *others])
    text = inspect.getdoc(function) or ""
    function.__doc__ = "\n".join([text if "Args:" in text else f"{text}\n\nArgs:", *_descriptions(options)])
    return function


def refuse_unknown(names: Iterable[str], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise TypeError(f"Unknown option {name!r}.{suggestion(name, known)}")


def _descriptions(options: type) -> list[str]:
    """The Args sections of `options` and of its bases, each once."""
    own = textwrap.dedent((options.__doc__ or "").partition("Args:\n")[2]).rstrip()
    bases = [base for base in getattr(options, "__orig_bases__", ()) if isinstance(base, type)]
    sections = [textwrap.indent(own, "    "), *(section for base in bases for section in _descriptions(base))]
    return [section for section in dict.fromkeys(sections) if section]
