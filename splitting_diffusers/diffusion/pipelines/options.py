"""The options that a pipeline's methods take beside those of any run."""

from collections.abc import Callable, Sequence
from typing import Any, Literal

from torch import Tensor
from typing_extensions import TypedDict

from ...run.options import PilotOptions, RunOptions


class ModelOptions(TypedDict, total=False):
    """The usual arguments of stock pipelines and their schedulers keep their meaning. Others are passed on too.

    Args:
        max_batch_size: The most rows in one call of the network.
        fast: Use 16-bit arithmetic, channels_last and torch.compile where they prove quicker.
    """

    max_batch_size: int | None
    fast: bool | Literal["compile"]
    prompt: str | Sequence[str] | None
    negative_prompt: str | Sequence[str] | None
    prompt_embeds: Tensor | None
    negative_prompt_embeds: Tensor | None
    guidance_scale: float | None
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
    pass


class StreamOptions(CallOptions, total=False, extra_items=Any):  # type: ignore[call-arg]
    batch_size: int | None


class PipelineFitOptions(PilotOptions, ModelOptions, total=False, extra_items=Any):  # type: ignore[call-arg]
    pass
