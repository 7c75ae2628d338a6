"""What a call of the pipeline returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from diffusers.utils import BaseOutput

from ...samples.ensembles import Ensembles
from ...samples.provenance import Provenance, unsplit_origins
from ...samples.weighted import WeightedSamples, with_provenance
from .route import PlainResult


@dataclass
class SplittingPipelineOutput(BaseOutput):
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


def assembled(
    fields: Mapping[str, Any], samples: WeightedSamples | Ensembles | None, nfe: int, **more: Any
) -> SplittingPipelineOutput:
    """The output with the stock pipeline's `fields`, the first of which holds the samples."""
    parts = [] if samples is None else samples if isinstance(samples, list) else [samples]
    weights = torch.cat([part.weights for part in parts]) / len(parts) if parts else torch.ones(0, dtype=torch.float64)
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
