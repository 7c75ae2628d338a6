"""What the commands share: their arguments, the form of their results, and messages that name flags.

Nothing here imports torch, so `--help` stays quick.
"""

import inspect
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from decimal import Decimal
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

from cyclopts import Parameter, Token

_SUFFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}

# The library's names for the flags that are called otherwise.
PYTHON_NAMES = {
    "steps": "num_inference_steps",
    "class_label": "class_labels",
    "seed": "generator",
    "output": "output_dir",
    "of": "fn",
}


def parse_budget(text: str) -> int:
    match = re.fullmatch(r"(\d+(?:_\d+)*(?:\.\d*)?(?:e\+?\d{1,2})?)([kmg]?)", text.strip().lower())
    value = Decimal(match[1]) * _SUFFIXES[match[2]] if match else Decimal(0)
    if value < 1 or value != value.to_integral_value():
        raise ValueError(f"{text!r} is not a budget: give a positive whole number such as 50000, 50_000, 50k or 5e4.")
    return int(value)


def _convert_budget(_: Any, tokens: Sequence[Token]) -> int:
    return parse_budget(tokens[0].value)


Budget = Annotated[int, Parameter(converter=_convert_budget, allow_leading_hyphen=True)]
OptionalBudget = Annotated[int | None, Parameter(converter=_convert_budget, allow_leading_hyphen=True)]
Coupling = Literal["auto", "independent", "antithetic", "sorted", "balanced", "array-rqmc"]
Objective = Literal["ks", "mmd"]
Flag = Annotated[bool, Parameter(negative="")]


@Parameter(name="*")
@dataclass(frozen=True, kw_only=True)
class ModelOptions:
    """
    Args:
        steps: Denoising steps. Default: the allocation's, else the pipeline's.
        seed: Makes the result repeatable.
        prompt: The prompt of a text-to-image model.
        negative_prompt: What it should avoid.
        guidance_scale: Its guidance.
        image: The input picture of a depth, inpainting, upscaling or image-to-image pipeline.
        mask_image: White where an inpainting pipeline may change the picture.
        control_image: The picture that a ControlNet follows, where the pipeline takes it apart from --image.
        height: The output's height in pixels.
        width: Its width.
        set: Any other argument of the pipeline, as NAME=VALUE. VALUE is JSON, plain text, or @FILE for a picture.
        stochastic: Run a deterministic scheduler's random twin, so that paths can split. Under guidance it has
            another law.
        class_label: The class of a class-conditional model.
        eta: The noise of a DDIM or TCD scheduler.
        s_churn: The noise of an Euler scheduler.
        device: Default: the accelerator if there is one, else the CPU.
        max_batch_size: The most rows in one call of the network.
        fast: Use 16-bit arithmetic, channels_last and torch.compile where they prove quicker.
        pipeline: The stock class to load with, such as AutoPipelineForInpainting. Default: the saved one.
        revision: The model's branch, tag or commit on the Hub.
        variant: Which of the model's weight files to load, such as fp16.
        dtype: The precision in which the model runs. Default: float32.
    """

    steps: int | None = None
    seed: int | None = None
    prompt: str | None = None
    negative_prompt: str | None = None
    guidance_scale: float | None = None
    image: Path | None = None
    mask_image: Path | None = None
    control_image: Path | None = None
    height: int | None = None
    width: int | None = None
    set: Annotated[Sequence[str], Parameter(negative="", json_list=False, show_default=False)] = ()
    stochastic: Flag = False
    class_label: int | None = None
    eta: float | None = None
    s_churn: float | None = None
    device: str | None = None
    max_batch_size: int | None = None
    fast: Flag = False
    pipeline: str | None = None
    revision: str | None = None
    variant: str | None = None
    dtype: Literal["float32", "float16", "bfloat16"] | None = None


class Report(NamedTuple):
    """The same result for people and for `--json`."""

    text: str
    data: dict[str, Any]


# `name`, `name=value`, name=value or 'name'.
_MENTION = re.compile(r"""(?<![^\s(])(?P<mark>[`']?)(?P<name>[a-z_]+)(?:=(?P<value>[\w.+-]*\w|"[^"]*")?)?(?P=mark)""")


def flags_of(command: Callable[..., None]) -> dict[str, str]:
    """The command's flags, by the names that the library has for them."""
    parameters = inspect.signature(command).parameters
    names = [name for name, parameter in parameters.items() if parameter.kind is parameter.KEYWORD_ONLY]
    if "options" in names:
        names = [*(name for name in names if name != "options"), *(field.name for field in fields(ModelOptions))]
    return {PYTHON_NAMES.get(name, name): "--" + name.replace("_", "-") for name in names}


def one_line(message: object, flags: dict[str, str]) -> str:
    """An error or warning of the library on one line, with `flags` in place of the options that it names."""

    def as_flag(mention: re.Match[str]) -> str:
        flag, value = flags.get(mention["name"]), mention["value"]
        if flag is None or not (value or mention["mark"]):
            return mention[0]
        switches = {None: flag, "True": flag, "False": flag.replace("--", "--no-")}
        return switches.get(value, f"{flag} {value}")

    return _MENTION.sub(as_flag, " ".join(str(message).split()))
