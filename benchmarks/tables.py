"""Writing figures and tables into the README and the docs."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from .results import Interval

ROOT = Path(__file__).parents[1]


def replace_section(path: Path, name: str, text: str) -> None:
    pattern = rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)"
    content, count = re.subn(pattern, lambda match: f"{match[1]}{text}\n{match[2]}", path.read_text(), flags=re.DOTALL)
    if not count:
        raise ValueError(f"{path} has no section {name!r}.")
    path.write_text(content)


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def plain(interval: Interval, scale: float = 1.0, unit: str = "") -> str:
    value, half = scale * interval.value, scale * interval.half
    digits = max(0, 2 - math.floor(math.log10(value)))
    return f"{value:.{digits}f}{'' if math.isnan(half) else f' ± {half:.{digits}f}'}{unit}"


def with_range(figures: list[float]) -> str:
    value, low, high = (f"{each:.1f}" if each < 10 else f"{each:.0f}" for each in figures)
    return f"{value} ({low} to {high})"
