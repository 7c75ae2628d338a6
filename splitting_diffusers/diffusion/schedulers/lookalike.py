"""A subclass of a scheduler with another `step`, which pipelines take for the class itself."""

from collections.abc import Callable
from typing import Any


def lookalike(base: Any, step: Callable[..., Any]) -> type:
    """It has the name of `base`, and compares equal to it: some pipelines test `type(scheduler) == SomeScheduler`."""

    def equals(cls: type, other: object) -> bool:
        return other is cls or base == other

    comparing = {"__eq__": equals, "__ne__": lambda cls, other: not equals(cls, other), "__hash__": type.__hash__}
    metaclass = type("Lookalike", (type(base),), comparing)
    return metaclass(base.__name__, (base,), {"step": step, "__module__": base.__module__})
