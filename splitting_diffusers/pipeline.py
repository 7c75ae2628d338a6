"""SplittingPipeline."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal, overload

import torch
from diffusers.utils import BaseOutput

from .allocation.allocation import Allocation
from .diffusion.pipelines.call_arguments import prepare
from .diffusion.pipelines.identity import warn_if_fitted_for_another
from .diffusion.pipelines.persistence import PipelineWithAllocation
from .diffusion.process import DenoisingProcess
from .processes.checked import CheckedProcess
from .run.fitting import fit_allocation
from .run.job import Job
from .run.memory import check_result_fits
from .run.options import Generators, Options, check_generators
from .run.progress import nfe_bar
from .samples.weighted import WeightedSamples


@dataclass
class SplittingPipelineOutput(BaseOutput):
    """
    Attributes:
        images: In the requested `output_type`. None when only `features` were kept.
        weights: One float64 weight for each image. They sum to one.
        nfe: The rows passed to the UNet.
        samples: The "pt" images, or their features, with their weights. For several prompts, labels or
            starts, a list with one entry for each.
        allocation: The one that was used. A list if each of several distributions had a pilot of its own.
        nsfw_content_detected: With a safety checker, which images it blacked out.
    """

    images: Any
    weights: torch.Tensor
    nfe: int
    samples: Any
    allocation: Any = None
    nsfw_content_detected: list[bool] | None = None


class SplittingPipeline(PipelineWithAllocation):
    """Samples a diffusion model along branching trees, for more accurate estimates from the same compute.

    With no allocation and no budget it is `DDPMPipeline`. Every image is an exact draw from the wrapped sampler.
    """

    @overload
    def __call__(self, *args: Any, return_dict: Literal[True] = True, **options: Any) -> SplittingPipelineOutput: ...

    @overload
    def __call__(self, *args: Any, return_dict: Literal[False], **options: Any) -> tuple[Any]: ...

    @torch.no_grad()  # type: ignore[misc]
    def __call__(
        self,
        batch_size: int | None = None,
        generator: Generators = None,
        num_inference_steps: int | None = None,
        output_type: str | None = "pil",
        return_dict: bool = True,
        *,
        budget: int | None = None,
        coupling: str = "auto",
        split: bool = True,
        max_batch_size: int | None = None,
        **options: Any,
    ) -> SplittingPipelineOutput | tuple[Any]:
        """
        Args:
            batch_size: How many equally weighted images to make in all. Default: one for each prompt.
            num_inference_steps: Default: those that the allocation was fitted for, else the stock pipeline's.
            budget: Instead of `batch_size`: the most rows to pass to the UNet. Without an allocation, a pilot
                runs inside it. Several prompts, labels or starts share it equally.
            coupling: "independent", "antithetic", "sorted", "balanced", "array-rqmc" or "auto".
            split: False runs whole paths only; "auto" then means independent noise.
            max_batch_size: The most rows in one call of the UNet.
            options: Any option of `sample`, such as `features` and `output_dir`. For the model: `prompt`,
                `negative_prompt`, `prompt_embeds`, `negative_prompt_embeds`, `guidance_scale`, `class_labels`,
                `latents`, `height`, `width`, `length`, `callback_on_step_end` and `fast`. For the scheduler: what
                its `step` or `set_timesteps` takes, such as `eta` or `s_churn`.
        """
        given = {"budget": budget, "batch_size": batch_size, "coupling": coupling, "split": split}
        process, run = prepare(
            self, num_inference_steps, output_type, options | given | {"max_batch_size": max_batch_size}
        )
        if run.features is None:
            process.decoder.check_format()
        allocations = []
        if run.is_stock:
            values, parts = self._run_unsplit(process, run.batch_size or process.natural_count, generator)
        else:
            jobs = self._jobs(process, run, generator, keep=True)
            with nfe_bar(self.progress_bar, sum(job.expected_nfe for job in jobs), run.distributed) as spend:
                parts = [job.collect(spend) for job in jobs]
            values = parts[0].values if len(parts) == 1 else torch.cat([part.values for part in parts])
            allocations = [job.allocation for job in jobs if job.allocation is not None]
        self.maybe_free_model_hooks()
        images = process.decoder.format(values) if run.features is None else None
        if not return_dict:
            return (images,)
        checked = process.decoder.checks_safety and images is not None
        return SplittingPipelineOutput(
            images=images,
            weights=torch.cat([part.weights for part in parts]) / len(parts),
            nfe=sum(part.nfe for part in parts),
            samples=parts[0] if len(parts) == 1 else parts,
            allocation=run.allocation or (allocations[0] if len(allocations) == 1 else allocations or None),
            nsfw_content_detected=(values.flatten(1) == 0).all(1).tolist() if checked else None,
        )

    @torch.no_grad()
    def fit(
        self,
        pilot_budget: int,
        *,
        num_inference_steps: int | None = None,
        generator: Generators = None,
        objective: str = "ks",
        **options: Any,
    ) -> Allocation:
        """Learn where to split from at most `pilot_budget` NFE. Sets and returns `self.allocation`.

        `options` are `features`, `splits`, `num_queries` and `distributed` as in `fit`, and the model's and the
        scheduler's options of a call.
        """
        for name in options.keys() & Options.keywords() - {"features", "splits", "num_queries", "distributed"}:
            raise TypeError(f"{name!r} is an option for sampling, not for `fit`.")
        given = {"pilot_budget": pilot_budget, "objective": objective, "allocation": None}
        process, run = prepare(self, num_inference_steps, "pt", options | given)
        process.schedule.warn_if_deterministic()
        checked = [CheckedProcess(each) for each in process.distributions()]
        with nfe_bar(self.progress_bar, run.pilot_budget or 0, run.distributed) as spend:
            self.allocation = fit_allocation(checked, run, generator, spend)
        self.maybe_free_model_hooks()
        return self.allocation

    def stream(
        self,
        budget: int | None = None,
        *,
        num_inference_steps: int | None = None,
        generator: Generators = None,
        **options: Any,
    ) -> Iterator[WeightedSamples]:
        """A call's `samples`, one finished group at a time, for a single distribution. See `stream`."""
        with torch.no_grad():
            process, run = prepare(self, num_inference_steps, "pt", options | {"budget": budget}, may_be_stock=False)
        if process.natural_count > 1:
            raise ValueError("`stream` takes one prompt, label or start at a time.")
        (job,) = self._jobs(process, run, generator, keep=False)
        return job.stream(self.progress_bar)

    def _jobs(self, process: DenoisingProcess, run: Options, generator: Generators, keep: bool) -> list[Job]:
        processes = process.distributions()
        if run.split:
            process.schedule.warn_if_deterministic()
        if run.allocation is not None:
            warn_if_fitted_for_another(run.allocation, process._identity)
        jobs = []
        for number, each in enumerate(processes):
            own = run
            if run.output_dir is not None and len(processes) > 1:
                own = replace(run, output_dir=Path(run.output_dir, str(number)))
            jobs.append(Job(CheckedProcess(each), own, generator, keep, shared_by=len(processes)))
        return jobs

    def _run_unsplit(
        self, process: DenoisingProcess, count: int, generator: Generators
    ) -> tuple[torch.Tensor, list[WeightedSamples]]:
        check_generators(generator, count)
        check_result_fits(count, math.prod(process.shape) * process.dtype.itemsize)
        values = process.run_unsplit(count, generator, self.progress_bar)
        parts = values.chunk(process.denoiser.conditioning.count)
        return values, [WeightedSamples(part, nfe=len(part) * sum(process.costs)) for part in parts]
