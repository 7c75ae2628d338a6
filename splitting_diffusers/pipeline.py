"""SplittingPipeline."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal, Unpack, overload

import torch
from diffusers.utils import BaseOutput

from .allocation.allocation import Allocation
from .basics.signatures import lists_options
from .diffusion.pipelines.call_arguments import prepare
from .diffusion.pipelines.identity import warn_if_fitted_for_another
from .diffusion.pipelines.options import CallOptions, PipelineFitOptions, StreamOptions
from .diffusion.pipelines.persistence import PipelineWithAllocation
from .diffusion.pipelines.unet_process import UNetProcess
from .processes.checked import CheckedProcess
from .run.execution import Run
from .run.fitting import fit_allocation
from .run.memory import check_result_fits
from .run.options import Generators, PilotOptions, SampleOptions
from .run.request import Request
from .run.seeds import check_generators
from .samples.ensembles import Ensembles
from .samples.provenance import Provenance, unsplit_origins, watching
from .samples.weighted import WeightedSamples, with_provenance


@dataclass
class SplittingPipelineOutput(BaseOutput):
    """
    Attributes:
        images: In the requested `output_type`. None when only `features` were kept.
        weights: One float64 weight for each image. They sum to one.
        nfe: The rows passed to the UNet.
        samples: The "pt" images, or their features, with their weights. For several prompts, labels or
            starts, `Ensembles`: a list with one entry for each.
        allocation: The one that was used. If a call with several distributions chose it, a list with one for each.
        nsfw_content_detected: With a safety checker, which images it blacked out.
        explanation: A few lines on what was chosen and why. None for a call that equals a stock pipeline's.
    """

    images: Any
    weights: torch.Tensor
    nfe: int
    samples: Any
    allocation: Any = None
    nsfw_content_detected: list[bool] | None = None
    explanation: str | None = None


class SplittingPipeline(PipelineWithAllocation):
    """Samples a diffusion model along branching trees, for more accurate estimates from the same compute.

    With no allocation and no budget it is `DDPMPipeline`. Every image is an exact draw from the wrapped sampler.
    """

    @overload
    def __call__(
        self,
        batch_size: int | None = None,
        generator: Generators = None,
        num_inference_steps: int | None = None,
        output_type: str | None = "pil",
        return_dict: Literal[True] = True,
        *,
        budget: int | None = None,
        **options: Unpack[CallOptions],
    ) -> SplittingPipelineOutput: ...

    @overload
    def __call__(
        self,
        batch_size: int | None = None,
        generator: Generators = None,
        num_inference_steps: int | None = None,
        output_type: str | None = "pil",
        return_dict: bool = True,
        *,
        budget: int | None = None,
        **options: Unpack[CallOptions],
    ) -> SplittingPipelineOutput | tuple[Any]: ...

    @torch.no_grad()
    @lists_options
    def __call__(
        self,
        batch_size: int | None = None,
        generator: Generators = None,
        num_inference_steps: int | None = None,
        output_type: str | None = "pil",
        return_dict: bool = True,
        *,
        budget: int | None = None,
        **options: Unpack[CallOptions],
    ) -> SplittingPipelineOutput | tuple[Any]:
        """
        Args:
            batch_size: How many equally weighted images to make in all. Default: one for each prompt.
            num_inference_steps: Default: those that the allocation was fitted for, else the stock pipeline's.
            budget: Instead of `batch_size`: the most rows to pass to the UNet. Several prompts, labels or starts
                share it equally.
        """
        given = {"budget": budget, "batch_size": batch_size, "generator": generator}
        process, request = prepare(self, num_inference_steps, output_type, {**options, **given})
        if request.features is None:
            process.decoder.check_format()
        if request.is_stock:
            values, samples = self._run_unsplit(process, request.batch_size or process.num_conditions, generator)
        else:
            samples = self._start(process, request, keep=True).collect(self.progress_bar)
            values = torch.cat([part.values for part in samples]) if isinstance(samples, list) else samples.values
        self.maybe_free_model_hooks()
        images = process.decoder.format(values) if request.features is None else None
        if not return_dict:
            return (images,)
        parts = samples if isinstance(samples, list) else [samples]
        allocation, explanation = (None, None) if request.is_stock else (samples.allocation, samples.explanation)
        chose_for_several = len(parts) > 1 and request.allocation is None and allocation is not None
        checked = process.decoder.checks_safety and images is not None
        return SplittingPipelineOutput(
            images=images,
            weights=torch.cat([part.weights for part in parts]) / len(parts),
            nfe=samples.nfe,
            samples=samples,
            allocation=[allocation] * len(parts) if chose_for_several else allocation,
            nsfw_content_detected=(values.flatten(1) == 0).all(1).tolist() if checked else None,
            explanation=explanation,
        )

    @torch.no_grad()
    @lists_options
    def fit(
        self,
        pilot_budget: int,
        *,
        num_inference_steps: int | None = None,
        generator: Generators = None,
        **options: Unpack[PipelineFitOptions],
    ) -> Allocation:
        """Learn where to split from at most `pilot_budget` NFE. Sets and returns `self.allocation`."""
        for name in options.keys() & {*SampleOptions.__annotations__, "budget"} - PilotOptions.__annotations__.keys():
            raise TypeError(f"{name!r} is an option for sampling, not for `fit`.")
        given = {"pilot_budget": pilot_budget, "generator": generator, "allocation": None}
        process, request = prepare(self, num_inference_steps, "pt", {**options, **given})
        process.schedule.warn_if_deterministic()
        process.check_splittable()
        self.allocation = fit_allocation(CheckedProcess(process), request, self.progress_bar)
        self.maybe_free_model_hooks()
        return self.allocation

    @lists_options
    def stream(
        self,
        budget: int | None = None,
        *,
        num_inference_steps: int | None = None,
        generator: Generators = None,
        **options: Unpack[StreamOptions],
    ) -> Iterator[WeightedSamples]:
        """A call's `samples` in flat memory: a group at a time or, with several prompts, a prompt at a time."""
        given = {"budget": budget, "generator": generator}
        with torch.no_grad():
            process, request = prepare(self, num_inference_steps, "pt", {**options, **given}, may_be_stock=False)
        return self._start(process, request, keep=False).stream(self.progress_bar)

    def _start(self, process: UNetProcess, request: Request, keep: bool) -> Run:
        process.check_splittable()
        if request.split:
            process.schedule.warn_if_deterministic()
        if request.allocation is not None:
            warn_if_fitted_for_another(request.allocation, process.identity())
        return Run.start(CheckedProcess(process), request, keep)

    def _run_unsplit(
        self, process: UNetProcess, count: int, generator: Generators
    ) -> tuple[torch.Tensor, WeightedSamples | Ensembles]:
        check_generators(generator, count)
        check_result_fits(count, math.prod(process.shape) * process.dtype.itemsize)
        with watching(generator, process.device) as states:
            values = process.run_unsplit(count, generator, self.progress_bar)
        chunks, parts = values.chunk(process.denoiser.conditioning.count), Ensembles()
        for number, chunk in enumerate(chunks):
            condition = number if len(chunks) > 1 else None
            part = WeightedSamples(chunk, nfe=len(chunk) * sum(process.costs), condition=condition)
            parts.append(with_provenance(part, Provenance(unsplit_origins(chunk, states, condition), float(part.nfe))))
        return values, parts if len(parts) > 1 else parts[0]
