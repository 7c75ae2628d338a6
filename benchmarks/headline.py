"""Write the README's table from the stored results: `python -m benchmarks.headline`."""

import json
from collections.abc import Callable, Iterable
from pathlib import Path
from statistics import median

from .results import Store
from .small import DIGITS, over_rivals, stored_worth
from .tables import replace_section, table
from .tails import worth_of
from .trials.stored import SUMMARY

# Each family's row of a table of the trials, by the titles of its columns. The row "All" has the whole draw.
Families = dict[str, dict[str, str]]


def families(part: str, path: Path) -> Families:
    by_family = json.loads(path.read_text())[part]["tables"][0]
    return {row[0]: dict(zip(by_family["header"], row, strict=True)) for row in by_family["rows"]}


def _number(cell: str) -> float:
    """The value in a cell such as "2,547" or "97.4 ± 0.4%"."""
    return float(cell.split()[0].removesuffix("%").replace(",", ""))


def _factor(value: float) -> str:
    rounded = float(f"{value:.2g}")
    return f"{rounded:,.{2 if rounded < 1 else 1 if rounded < 10 else 0}f}×"


def _lowest(rows: Families, column: str, value: Callable[[str], float] = _number) -> tuple[float, str]:
    return min((value(row[column]), name) for name, row in rows.items() if name != "All" and row[column])


def _gains(rows: Families, column: str, value: Callable[[str], float] = _number) -> list[str]:
    worst, family = _lowest(rows, column, value)
    return [f"**{_factor(value(rows['All'][column]))}**", f"{_factor(worst)} (`{family}`)"]


def _coverage(rows: Families, column: str = "Coverage") -> str:
    return f"{_number(rows['All'][column]):.0f}% ({_lowest(rows, column)[0]:.0f}%)"


def ensembles(path: Path) -> Iterable[list[str]]:
    """The trials store no worth of an ensemble, so that comes from the random problems of `benchmarks.small`."""
    store = Store("small-family-2")
    worths = [stored_worth(store, cell, "cdf").value for cell in store.cells if cell.endswith("/16/default")]
    coverage = _coverage(families("statistics", path), "At 16")
    rivals = {
        "Independent samples": worths,
        "The better of antithetic pairs and a Latin hypercube": over_rivals(store, "cdf"),
    }
    for title, each in rivals.items():
        gains = f"**{_factor(median(each))}**", f"{_factor(min(each))} (worst of {len(each)} problems)"
        yield ["An ensemble's CDF, for the cost of 16 samples", title, *gains, coverage]


def numbers(path: Path) -> Iterable[list[str]]:
    rows = families("estimate", path)
    for short, title in (("plain", "Independent samples"), ("Giles", "Giles' multilevel method")):
        covers = _number(rows["All"][f"{short.title()} covers"])
        gains = _gains(rows, f"Cost/{short}", lambda cell: 1 / _number(cell))
        yield ["A number to a tolerance", f"{title}, with a coverage of {covers:.0f}%", *gains, _coverage(rows)]


def rare_events(path: Path) -> Iterable[list[str]]:
    rows = families("tails", path)
    rivals = {"Worth": "Independent samples", "Over best": "The better of a weighted ensemble and subset simulation"}
    for column, title in rivals.items():
        yield ["A rare event", title, *_gains(rows, column), _coverage(rows)]


def bundled() -> list[str]:
    """The ensemble and the number are set against the best rival that their benchmarks measure."""
    small = Store("small-models")
    ours, *others = (stored_worth(small, f"{DIGITS}/16/{name}", "cdf") for name in ("default", "antithetic", "steps"))
    (number,) = Store("accuracy").cells["ddpm/mean"]
    gains = ours.value / max(others).value, number["best"][0], _number(worth_of(Store("tails"), "brighter"))
    return [
        "An ensemble, a number and a rare event on the bundled digits, **the model that we developed on**",
        "The best plain step count; for the rare event, independent samples",
        ", ".join(map(_factor, gains)),
        "",
        "",
    ]


def headline(path: Path = SUMMARY) -> str:
    header = ["Question", "Rival", "Median gain", "Worst family", "Our coverage (worst family)"]
    return table(header, [*ensembles(path), *numbers(path), *rare_events(path), bundled()])


if __name__ == "__main__":
    replace_section("headline", headline())
