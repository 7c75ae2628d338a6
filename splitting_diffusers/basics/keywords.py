"""The parameters of functions: reading which ones others' code takes, and showing ours to `help` and `inspect`."""

import inspect
import textwrap
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar, get_args

from .checks import suggestion

Function = TypeVar("Function", bound=Callable[..., Any])


def parameters_of(function: Callable[..., Any]) -> dict[str, inspect.Parameter]:
    """The named parameters of `function`, in order: all but `*args` and `**kwargs`."""
    parameters = inspect.signature(function).parameters
    return {name: each for name, each in parameters.items() if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)}


def keyword_only_names(function: Callable[..., Any]) -> set[str]:
    return {name for name, each in parameters_of(function).items() if each.kind is each.KEYWORD_ONLY}


def method_parameters(owner: type, name: str, follow_wrapped: bool = True) -> dict[str, inspect.Parameter]:
    """The named parameters of a method, without `self`. One that takes `**kwargs` also has those of its parent.

    Args:
        follow_wrapped: Whether to look for `**kwargs` under the method's decorators, or in the outermost of them.
    """
    found: dict[str, inspect.Parameter] = {}
    for method in _definitions(owner, name):
        parameters = list(inspect.signature(method).parameters.values())[1:]
        for each in parameters:
            if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
                found.setdefault(each.name, each)
        accepted = inspect.signature(method, follow_wrapped=follow_wrapped).parameters.values()
        if not any(each.kind is each.VAR_KEYWORD for each in accepted):
            break
    return found


def positional_names(owner: type, name: str) -> list[str]:
    """The positional parameters of a method, without `self`. One that only passes `*args` on has its parent's."""
    for method in _definitions(owner, name):
        parameters = list(inspect.signature(method).parameters.values())[1:]
        if parameters[0].kind is not inspect.Parameter.VAR_POSITIONAL:
            return [each.name for each in parameters if each.kind is each.POSITIONAL_OR_KEYWORD]
    return []


def _definitions(owner: type, name: str) -> list[Callable[..., Any]]:
    """The method `name` of a class, and then each one that it overrides."""
    return [vars(base)[name] for base in owner.__mro__ if name in vars(base)]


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
