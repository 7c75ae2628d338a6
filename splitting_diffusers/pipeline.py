"""`SplittingPipeline`: each method prepares a route for its call, and hands that route's process to the core."""

from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any, Literal, Unpack, cast, overload

import torch
from diffusers import DiffusionPipeline

from .basics.features import Features
from .basics.keywords import lists_options
from .diffusion.pipelines.components import warn_if_fitted_for_another
from .diffusion.pipelines.interface import (
    CallOptions,
    DryRun,
    PipelineEstimateOptions,
    PipelineFitOptions,
    Route,
    SplittingPipelineOutput,
    assembled,
    plain_samples,
)
from .diffusion.pipelines.loading import PipelineWithAllocation
from .diffusion.pipelines.modular import as_returned
from .diffusion.pipelines.routing import as_resumed, by_name, family_of_call, prepare, with_amount
from .multilevel.answer import Answer
from .multilevel.api import run_estimate
from .multilevel.stopping import EstimateOptions, Goal
from .run.api import fit_allocation, start_run
from .run.options import PilotOptions, Request, SampleOptions
from .run.runner import Run
from .samples.provenance import watching
from .samples.weighted import WeightedSamples
from .splitting.allocation import Allocation

__all__ = ["SplittingPipeline", "SplittingPipelineOutput"]

_FOR_ESTIMATE = EstimateOptions.__annotations__.keys()


class SplittingPipeline(PipelineWithAllocation):
    """Samples any diffusers pipeline along branching trees, for more accurate estimates from the same compute.

    With no allocation and no budget it is the stock pipeline. Every sample is an exact draw from that one.
    """

    @overload
    def __call__(
        self, *args: Any, return_dict: Literal[True] = True, budget: int | None = None, **options: Unpack[CallOptions]
    ) -> SplittingPipelineOutput: ...

    @overload
    def __call__(
        self, *args: Any, return_dict: bool, budget: int | None = None, **options: Unpack[CallOptions]
    ) -> SplittingPipelineOutput | tuple[Any, ...]: ...

    @lists_options
    def __call__(
        self, *args: Any, return_dict: bool = True, budget: int | None = None, **options: Unpack[CallOptions]
    ) -> SplittingPipelineOutput | tuple[Any, ...]:
        """Takes the stock pipeline's own arguments beside ours.

        Args:
            args: Those of the stock pipeline, or `batch_size, generator, num_inference_steps, output_type`.
            budget: The most rows to pass to the denoiser. Several prompts, images or labels share it equally.
        """
        keywords = by_name(self, args, {**options, "budget": budget})
        return_dict = keywords.pop("return_dict", return_dict)
        route, request, is_plain = prepare(self, keywords, gives="output")
        with route.closing():
            if is_plain and not return_dict:
                return route.plain_tuple(request.batch_size, request.generator, self._make_bar)
            output = self._plain(route, request) if is_plain else self._with_trees(route, request)
        return output if return_dict else (output.images,)

    @lists_options
    def fit(self, pilot_budget: int, **options: Unpack[PipelineFitOptions]) -> Allocation:
        """Learn where to split from at most `pilot_budget` NFE. Sets and returns `self.allocation`."""
        for_sampling = {*SampleOptions.__annotations__, "budget"} - {*PilotOptions.__annotations__, "generator"}
        for name in options.keys() & for_sampling:
            raise TypeError(f"{name!r} is an option for sampling, not for `fit`.")
        route, request, _ = prepare(self, {**options, "pilot_budget": pilot_budget, "allocation": None}, "samples")
        with route.closing():
            self.allocation = fit_allocation(route.splittable(wants_splits=True), request, self._make_bar)
        return self.allocation

    @lists_options
    def stream(self, budget: int | None = None, **options: Unpack[CallOptions]) -> Iterator[WeightedSamples]:
        """A call's `samples` in flat memory: a group at a time or, with several prompts, a prompt at a time."""
        route, request, _ = prepare(self, {**options, "budget": budget}, gives="samples")
        run = self._start(route, request, keep=False)

        def groups() -> Iterator[WeightedSamples]:
            with route.closing():
                yield from run.stream(self._make_bar)

        return groups()

    @lists_options
    def estimate(self, fn: Features | None = None, **options: Unpack[PipelineEstimateOptions]) -> Answer:
        """The mean of `fn` over the samples of this call, to a `tolerance` or for a `budget`, with fewer steps if safe.

        Args:
            fn: Maps a batch of samples, as `output_type="pt"` gives them, to a tensor with one row for each.
        """
        ours = cast(EstimateOptions, {name: value for name, value in options.items() if name in _FOR_ESTIMATE})
        keywords = {name: value for name, value in options.items() if name not in _FOR_ESTIMATE}
        for name in keywords.keys() & SampleOptions.__annotations__:
            raise TypeError(f"{name!r} is an option for sampling, not for `estimate`.")
        goal, keywords = Goal.of(ours), as_resumed(keywords, ours)
        route, request, _ = prepare(self, keywords, gives="samples")
        ours.setdefault("allocation", request.allocation)
        with ExitStack() as routes:
            routes.enter_context(route.closing())
            checked = route.splittable(wants_splits=False)
            family = family_of_call(self, keywords, route, routes)
            return run_estimate(checked, family, fn, goal, ours, self._make_bar, request.max_batch_size)

    @lists_options
    def dry_run(self, *args: Any, **options: Unpack[CallOptions]) -> DryRun:
        """What a call would cost for one path, and what it would make. The denoiser runs once at most."""
        route, _, _ = prepare(self, by_name(self, args, options), gives="samples")
        with route.closing():
            return route.dry_run()

    @property
    def check_nfe(self) -> int:
        """The rows that all calls so far have spent on checks. They are not part of any `nfe` or budget."""
        return self.wrapping.checks.rows

    def _make_bar(self, *args: Any, **kwargs: Any) -> Any:
        # Stock classes that combine two pipelines have a `progress_bar` that returns none.
        is_ours = self.stock_class is None or self.stock_class.progress_bar is DiffusionPipeline.progress_bar
        return self.progress_bar(*args, **kwargs) if is_ours else DiffusionPipeline.progress_bar(self, *args, **kwargs)

    def _plain(self, route: Route, request: Request) -> SplittingPipelineOutput:
        with watching(request.generator, torch.device(self._execution_device)) as states:
            result = route.plain(request.batch_size, request.generator, self._make_bar)
        output = assembled(result.fields, plain_samples(result, states), result.nfe, explanation=result.law)
        return as_returned(result.output, output)

    def _with_trees(self, route: Route, request: Request) -> SplittingPipelineOutput:
        samples = self._start(route, request, keep=True).collect(self._make_bar)
        parts = samples if isinstance(samples, list) else [samples]
        if request.features is None:
            fields = route.fields(torch.cat([part.values for part in parts]))
        else:
            fields = {route.dry_run().field: None}
        chose_for_several = len(parts) > 1 and request.allocation is None and samples.allocation is not None
        allocation = [samples.allocation] * len(parts) if chose_for_several else samples.allocation
        output = assembled(fields, samples, samples.nfe, allocation=allocation, explanation=samples.explanation)
        output.check_nfe = route.check_nfe
        return output

    def _start(self, route: Route, request: Request, keep: bool) -> Run:
        process = route.splittable(wants_splits=request.split and request.focus is None)
        if request.allocation is not None:
            warn_if_fitted_for_another(request.allocation, process.identity())
        return start_run(process, with_amount(request, route, process.num_conditions), keep)
