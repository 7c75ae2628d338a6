"""The options that a pipeline's methods take beside those of any run."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

from torch import Tensor
from typing_extensions import TypedDict

from ...multilevel.goal import AccuracyOptions
from ...run.options import Generators, PilotOptions, RunOptions


class ModelOptions(TypedDict, total=False):
    """The usual arguments of stock pipelines and their schedulers keep their meaning. Others are passed on too.

    Args:
        max_batch_size: The most rows in one call of the network.
        fast: For a plain UNet: use 16-bit arithmetic, channels_last and torch.compile where they prove quicker.
        stochastic: True, or a strength up to 1, runs a deterministic scheduler's random twin, so that paths can split.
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
class CallOptions(RunOptions, ModelOptions, total=False, extra_items=Any):  # type: ignore[call-arg]
    """
    Args:
        batch_size: Instead of a budget: how many equally weighted samples to make in all. Default: one for each prompt.
    """

    batch_size: int | None


class PipelineFitOptions(PilotOptions, ModelOptions, total=False, extra_items=Any):  # type: ignore[call-arg]
    pass


class PipelineEstimateOptions(AccuracyOptions, ModelOptions, total=False, extra_items=Any):  # type: ignore[call-arg]
    pass
