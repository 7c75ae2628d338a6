"""Writing figures and tables into the README and the docs."""

import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from .results import Interval

ROOT = Path(__file__).parents[1]


def pages(root: Path = ROOT) -> list[Path]:
    return [root / "README.md", *sorted(root.glob("docs/**/*.md"))]


def page_of(name: str, root: Path = ROOT) -> Path:
    """The one page that has the marker <!-- name -->."""
    found = [page for page in pages(root) if f"<!-- {name} -->" in page.read_text(encoding="utf-8")]
    if len(found) != 1:
        raise ValueError(f"Exactly one page must have the section {name!r}, but {len(found)} do.")
    return found[0]


def replace_section(name: str, text: str, root: Path = ROOT) -> None:
    """Put `text` between the markers of that `name`, on whichever page has them."""
    page, pattern = page_of(name, root), rf"(<!-- {name} -->\n).*?(<!-- /{name} -->)"
    old = page.read_text(encoding="utf-8")
    new, count = re.subn(pattern, lambda match: f"{match[1]}{text}\n{match[2]}", old, flags=re.DOTALL)
    if count != 1:
        raise ValueError(f"{page} must have one pair of markers for {name!r}, but has {count}.")
    page.write_text(new, encoding="utf-8")


def table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def plain(interval: Interval, scale: float = 1.0, unit: str = "") -> str:
    value, half = scale * interval.value, scale * interval.half
    digits = max(0, 2 - math.floor(math.log10(value)))
    return f"{value:.{digits}f}{'' if math.isnan(half) else f' ± {half:.{digits}f}'}{unit}"


def with_range(figures: list[float]) -> str:
    value, low, high = (f"{each:.1f}" if each < 10 else f"{each:.0f}" for each in figures)
    return f"{value} ({low} to {high})"
