"""The stored summary of a draw, and the tables in the docs that are written from it."""

import json
from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path

from ..results import RESULTS
from ..tables import ROOT, replace_section
from .summaries import Table

SUMMARY = RESULTS / "trials.json"


def store(part: str, draw: int, size: float, tables: Sequence[Table], path: Path = SUMMARY) -> None:
    """Replace one part's summary, and keep the others."""
    parts = json.loads(path.read_text()) if path.exists() else {}
    parts[part] = {"draw": draw, "size": size, "tables": [asdict(table) for table in tables]}
    path.write_text(json.dumps(parts, ensure_ascii=False, indent=1) + "\n")


def write_page(path: Path = SUMMARY, root: Path = ROOT) -> None:
    for part, summary in json.loads(path.read_text()).items():
        command = f"`python -m benchmarks.trials {part} --draw {summary['draw']} --size {summary['size']:g}`"
        tables = [Table(**table).markdown() for table in summary["tables"]]
        replace_section(part, "\n\n".join([command, *tables]), root=root)
