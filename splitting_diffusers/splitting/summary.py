"""An allocation described for people: printed, or as a model card."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

CARD_TAG = "splitting-diffusers-allocation"


def as_text(
    num_steps: int, split_steps: Sequence[int], plain: Sequence[float], coupled: Sequence[float], gain: float | None
) -> str:
    """`plain` and `coupled` are the two profiles."""
    lines = [f"Allocation over {num_steps} steps"]
    if gain is None:
        lines.append("  predicted gain: unknown without a pilot")
    else:
        lines.append(f"  predicted gain: {gain:.1%} less error from splitting alone, pilot not charged")
    rows = [
        f"  {step:>6}  {plain[i + 1] / plain[i]:>17.3f}  {coupled[i + 1] / coupled[i]:>13.3f}"
        for i, step in enumerate(split_steps)
        if max(plain[i + 1] / plain[i], coupled[i + 1] / coupled[i]) > 1.0005
    ]
    if not rows:
        return "\n".join([*lines, "  split factors: all 1, so no splitting"])
    header = ["  split factors:", "    step  independent noise  coupled noise"]
    return "\n".join([*lines, *header, *rows, f"  leaves  {plain[-1]:>17.1f}  {coupled[-1]:>13.1f}"])


def model_card(
    text: str, settings: Mapping[str, Any], fitted_for: Mapping[str, Any], repo_id: str, base_model: str | None
) -> str:
    """Markdown in which everything that a user wrote stays inside a code block or a quoted YAML string."""
    base_model = base_model or fitted_for.get("model_id")
    metadata = ["library_name: diffusers", f"tags: [{CARD_TAG}]"]
    if base_model:
        metadata.append(f"base_model: {json.dumps(str(base_model))}")
    usage = (
        "from splitting_diffusers import SplittingPipeline\n\n"
        f"pipe = SplittingPipeline.from_pretrained({base_model or 'the-model'!r}, allocation={repo_id!r})\n"
        "samples = pipe(budget=50_000).samples"
    )
    details = json.dumps({"settings": settings, "fitted_for": fitted_for}, indent=2)
    sections = [
        "\n".join(["---", *metadata, "---"]),
        "# A splitting-diffusers allocation",
        "It says where to branch a sampler's paths so that a compute budget gives more accurate estimates. "
        "It holds no model weights and does not change what the model draws.",
        _code_block(usage, "python"),
        "## Split factors and predicted gain",
        _code_block(text, "text"),
        "## Settings",
        _code_block(details, "json"),
    ]
    return "\n\n".join(sections) + "\n"


def _code_block(text: str, language: str) -> str:
    fence = "`" * max([3, *(len(run) + 1 for run in re.findall("`+", text))])
    return f"{fence}{language}\n{text}\n{fence}"
