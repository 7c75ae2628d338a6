"""A pipeline's call at other step counts."""

import copy
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

from ...process.protocol import Process, StepFamily
from ..schedulers.cheaper import listed_steps, second_order, thinned
from .loading.persistence import PipelineWithAllocation
from .routing import prepare, steps_of_call


def family_of_call(pipe: PipelineWithAllocation, keywords: Mapping[str, Any], routes: ExitStack) -> StepFamily | None:
    """None if the call has no steps to change. Closing `routes` ends whatever the family's processes have begun."""
    steps = listed_steps(keywords) or steps_of_call(pipe, keywords)
    # A callback may act at a step's number, and would then act elsewhere.
    if steps is None or any(name.startswith("callback") and keywords[name] is not None for name in keywords):
        return None

    def at_steps(source: PipelineWithAllocation, count: int) -> Process[Any]:
        route = prepare(source, thinned(keywords, count) | {"num_inference_steps": count}, "samples").route
        routes.enter_context(route.closing())
        return route.splittable(wants_splits=False).process

    if (solver := second_order(getattr(pipe, "scheduler", None), keywords)) is None:
        return StepFamily(steps, partial(at_steps, pipe))
    other: Any = copy.copy(pipe)
    vars(other)["scheduler"] = solver
    return StepFamily(steps, partial(at_steps, pipe), partial(at_steps, other))
