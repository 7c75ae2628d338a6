"""What a pipeline's methods take and give, and the `Route` through which they run a call."""

import reprlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import torch
from diffusers.utils import BaseOutput
from PIL import Image
from torch import Tensor
from typing_extensions import TypedDict

from ...basics.printing import Printable, Printout
from ...multilevel.stopping import AccuracyOptions
from ...process.checked import CheckedProcess
from ...run.options import Generators, PilotOptions, RunOptions
from ...samples.ensembles import Ensembles
from ...samples.provenance import Provenance, unsplit_origins
from ...samples.weighted import WeightedSamples, with_provenance


class ModelKeywords(TypedDict, total=False):
    """The usual arguments of stock pipelines and their schedulers keep their meaning. Others are passed on too.

    Args:
        max_batch_size: The most rows in one call of the network.
        fast: For a plain UNet: use 16-bit arithmetic, channels_last and torch.compile where they prove quicker.
        stochastic: True, or a strength up to 1, runs a deterministic scheduler's random twin, so that paths can split.
            Under guidance the twin has another law.
        num_inference_steps: Default: those that the allocation was fitted for, else the stock pipeline's.
        generator: Makes the result repeatable. Default: torch's global one.
    """

    max_batch_size: int | None
    fast: bool | Literal["compile"]
    stochastic: bool | float
    num_inference_steps: int | None
    generator: Generators
    output_type: str | None
    prompt: str | Sequence[str] | None
    negative_prompt: str | Sequence[str] | None
    prompt_embeds: Tensor | None
    negative_prompt_embeds: Tensor | None
    guidance_scale: float | None
    guidance_rescale: float
    clip_skip: int | None
    cross_attention_kwargs: dict[str, Any] | None
    image: Any
    mask_image: Any
    control_image: Any
    strength: float
    num_images_per_prompt: int
    num_frames: int
    max_sequence_length: int
    class_labels: int | Sequence[int] | Tensor | None
    latents: Tensor | None
    height: int | None
    width: int | None
    length: int | None
    callback_on_step_end: Callable[..., Any] | None
    callback_on_step_end_tensor_inputs: Sequence[str]
    eta: float
    s_churn: float
    s_noise: float
    s_tmin: float
    s_tmax: float
    timesteps: Sequence[int] | None
    sigmas: Sequence[float] | None


# mypy does not know `extra_items` yet, so it also reports the rarer stock arguments as unexpected.
class CallOptions(RunOptions, ModelKeywords, total=False, extra_items=Any):  # type: ignore[call-arg]
    """
    Args:
        batch_size: Instead of a budget: how many equally weighted samples to make in all. Default: one for each prompt.
    """

    batch_size: int | None


class PipelineFitOptions(PilotOptions, ModelKeywords, total=False, extra_items=Any):  # type: ignore[call-arg]
    pass


class PipelineEstimateOptions(AccuracyOptions, ModelKeywords, total=False, extra_items=Any):  # type: ignore[call-arg]
    pass


class DryRun(NamedTuple):
    """What a call would do.

    Attributes:
        path_cost: The NFE of one whole path.
        shape: That of one sample.
        field: The stock output's name for the samples, such as "images", "frames", "audios" or "prediction".
        num_conditions: How many distributions it has: prompts, images or labels.
    """

    path_cost: int
    shape: tuple[int, ...]
    field: str
    num_conditions: int


class PlainResult(NamedTuple):
    """The result of a call that equals the stock pipeline's.

    Attributes:
        fields: The output by name, with the samples first.
        values: The samples as a tensor, those of each condition together. None if they are not numbers.
        law: Whose law they have, if it is not the scheduler's own.
        output: What the stock call gave, if one ran.
    """

    fields: dict[str, Any]
    values: Tensor | None
    nfe: int
    num_conditions: int
    law: str | None
    output: Any = None


class Route(ABC):
    """What a pipeline's methods need of a call, whether our own loop runs it or a stock pipeline does.

    Attributes:
        per_condition: How many samples the arguments ask for under each condition.
    """

    per_condition = 1

    @abstractmethod
    def plain(self, batch_size: int | None, generator: Any, progress: Callable[..., Any]) -> PlainResult:
        """Run the call as the stock pipeline would, with its very draws."""

    @abstractmethod
    def dry_run(self) -> DryRun:
        """What the call would cost and make."""

    @abstractmethod
    def splittable(self, wants_splits: bool) -> CheckedProcess:
        """The call as a process. It raises if the call cannot be split."""

    @abstractmethod
    def fields(self, values: Tensor) -> dict[str, Any]:
        """The output by name, for the samples of that process."""

    @abstractmethod
    def close(self) -> None:
        """End whatever the call has left running, and free offloaded models."""

    @property
    def check_nfe(self) -> int:
        """The rows that the denoisers got outside the run."""
        return 0

    @property
    def steps(self) -> int | None:
        """The `num_inference_steps` that the pipeline chose by itself."""
        return None

    def plain_tuple(self, batch_size: int | None, generator: Any, progress: Callable[..., Any]) -> tuple[Any, ...]:
        return (next(iter(self.plain(batch_size, generator, progress).fields.values())),)

    @contextmanager
    def closing(self) -> Iterator[None]:
        try:
            yield
        finally:
            self.close()


def blacked_out(images: Tensor) -> list[bool]:
    """Which images a safety checker has flagged."""
    return (images.flatten(1) == 0).all(1).tolist()


@dataclass(repr=False)
class SplittingPipelineOutput(Printable, BaseOutput):
    """It also has the fields of the stock pipeline's output, such as `frames`, `audios` or `prediction`.

    Attributes:
        images: The stock output's first field, whatever its name, in the requested `output_type`. None when only
            `features` were kept.
        weights: One float64 weight for each sample. They sum to one.
        nfe: The rows passed to the denoisers.
        samples: The "pt" samples, or their features, with their weights. For several prompts, images, labels or
            starts, `Ensembles`: a list with one entry for each.
        allocation: The one that was used. If a call with several distributions chose it, a list with one for each.
        nsfw_content_detected: With a safety checker, which images it blacked out.
        explanation: A few lines on what was chosen and why. None for a call that equals a stock pipeline's.
        field: The stock output's name for `images`.
        check_nfe: The rows that went into checking that the pipeline can be split. They are not part of `nfe`.
    """

    images: Any
    weights: torch.Tensor
    nfe: int
    samples: Any
    allocation: Any = None
    nsfw_content_detected: list[bool] | None = None
    explanation: str | None = None

    # These two are no entries of the tuple that an output can be unpacked to.
    field = "images"
    check_nfe = 0

    def _printout(self) -> Printout:
        entries = {self.field: self.images} | {name: value for name, value in self.items() if name != "images"}
        rows = [[name, _brief(value)] for name, value in entries.items() if name not in ("nfe", "explanation")]
        return Printout(f"SplittingPipelineOutput(nfe={self.nfe:,})", rows, notes=self.explanation)


def _brief(value: Any) -> str:
    """One line on an entry of the output, however large it is."""
    if isinstance(value, WeightedSamples):
        return f"WeightedSamples({len(value):,} of shape {tuple(value.values.shape[1:])})"
    if isinstance(value, Printable):
        return repr(value).partition("\n")[0]
    if isinstance(value, Image.Image):
        return f"PIL image of {value.width}×{value.height}"
    if hasattr(value, "shape"):
        return f"{type(value).__name__} of shape {tuple(value.shape)}"
    if isinstance(value, list) and value:
        if all(isinstance(each, bool) for each in value):
            return f"list of {len(value):,}, with {sum(value):,} True"
        return f"list of {len(value):,}, first: {_brief(value[0])}"
    return reprlib.repr(value)


def assembled(
    fields: Mapping[str, Any], samples: WeightedSamples | Ensembles | None, nfe: int, **more: Any
) -> SplittingPipelineOutput:
    """The output with the stock pipeline's `fields`, the first of which holds the samples."""
    if samples is None:
        weights = torch.ones(0, dtype=torch.float64)
    else:
        parts = samples if isinstance(samples, list) else [samples]
        weights = torch.cat([part.weights for part in parts]) / len(parts)
    output = SplittingPipelineOutput(
        next(iter(fields.values())),
        weights,
        nfe,
        samples,
        nsfw_content_detected=fields.get("nsfw_content_detected"),
        **more,
    )
    output.field = next(iter(fields))
    for name, value in fields.items():
        if value is None:
            setattr(output, name, None)
        elif name not in output:
            output[name] = value
    return output


def plain_samples(result: PlainResult, generator_states: Sequence[int]) -> WeightedSamples | Ensembles | None:
    """The equally weighted samples of a plain call. None unless they are finite numbers."""
    if result.values is None or not result.values.ndim or not result.values.isfinite().all():
        return None
    chunks, parts = result.values.chunk(result.num_conditions), Ensembles()
    for number, chunk in enumerate(chunks):
        condition = number if len(chunks) > 1 else None
        part = WeightedSamples(chunk, nfe=result.nfe // len(chunks), condition=condition)
        origins = unsplit_origins(chunk, generator_states, condition)
        parts.append(with_provenance(part, Provenance(origins, float(part.nfe or len(part)))))
    return parts if len(parts) > 1 else parts[0]
