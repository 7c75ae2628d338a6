"""What was released stays: its names, arguments and flags. Options are declared in one place."""

import inspect
import json
import pkgutil
from pathlib import Path

import pytest

from splitting_diffusers import SplittingPipeline, fit, sample, stream
from splitting_diffusers.cli.app import app
from splitting_diffusers.run.options import PilotOptions, RunOptions

FIXTURES = Path(__file__).with_name("fixtures")


@pytest.fixture(params=["v1", "v2", "v3"])
def released(request):
    return json.loads((FIXTURES / request.param / "interface.json").read_text())


def lost_arguments(function, released):
    """`released` lists the positional arguments, then `*` and those that take a keyword."""
    positional, _, keywords = (part.split() for part in released.partition("*"))
    parameters = {name: p for name, p in inspect.signature(function).parameters.items() if name not in ("self", "cls")}
    today = [name for name, p in parameters.items() if p.kind == p.POSITIONAL_OR_KEYWORD]
    needed = [name for name, p in parameters.items() if p.default is p.empty and "VAR" not in p.kind.name]
    passes_on = any(p.kind == p.VAR_POSITIONAL for p in parameters.values()) and not today
    moved = [name for place, name in enumerate(positional) if today[place : place + 1] != [name] and not passes_on]
    lost = [name for name in (*positional, *keywords) if name not in parameters]
    return {*moved, *lost, *(name for name in needed if name not in (*positional, *keywords))}


def test_released_names_keep_their_arguments(released):
    found = {name: pkgutil.resolve_name(f"splitting_diffusers.{name}") for name in released["names"]}
    lost = {name: lost_arguments(found[name], text) for name, text in released["names"].items() if text is not None}
    assert {name: arguments for name, arguments in lost.items() if arguments} == {}


def test_a_lost_moved_or_newly_required_argument_fails_the_same_check():
    assert lost_arguments(lambda b, a, *, new: None, "a b * c") == {"a", "b", "c", "new"}


def test_released_flags_stay(released):
    for command, flags in released["flags"].items():
        today = {name for argument in app[command].assemble_argument_collection() for name in argument.names}
        assert set(flags.split()) <= today, command


@pytest.mark.parametrize(
    ("function", "options"),
    [
        *((door, RunOptions) for door in (sample, stream, SplittingPipeline.__call__, SplittingPipeline.stream)),
        *((door, PilotOptions) for door in (fit, SplittingPipeline.fit)),
    ],
)
def test_every_door_shows_and_explains_each_option_once(function, options):
    for name, annotation in options.__annotations__.items():
        assert inspect.signature(function).parameters[name].annotation == annotation
        assert function.__doc__.count(f"\n    {name}: ") == 1
