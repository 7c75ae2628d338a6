"""The table of the trials of rare events."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from .outcomes import Finding
from .summaries import Table, clustered_percent, grouped, median, number, percent, share
from .tails import Record

_RIVALS = ["plain", "ensemble", "subset"]
_HEADER = [
    *("Family", "Runs", "Silent", "Coverage", "Warn", "Refused", "Crash", "Width/error", "Worth", "Ensemble"),
    *("Subset", "Over best", "Within 2×", "Best within 2×", "Curve covers", "Band", "Band within 3×"),
]


def tables(records: Sequence[Record]) -> list[Table]:
    families = grouped(records, lambda record: record.place.family)
    best = {name: best_rival(own) for name, own in families.items()}
    order = sorted(families, key=lambda name: -share(each.silent_miss or not each.answered for each in families[name]))
    rows = [[name, *_row(families[name], best)] for name in order]
    return [Table("Tails, by family", _HEADER, [*rows, ["All", *_row(records, best)]])]


def findings(records: Sequence[Record]) -> Iterator[Finding]:
    for record in records:
        faults = {"crash": record.crashed, "refusal": record.refused, "silent miss": record.silent_miss}
        numbers = f"{record.values[0]:.3g} in [{record.lows[0]:.3g}, {record.highs[0]:.3g}] for {record.truths[0]:.3g}"
        rivals = ", ".join(f"{name} {value:.3g}" for name, (value, _) in record.rivals.items())
        yield Finding(
            record.place.family,
            next((name for name, present in faults.items() if present), ""),
            abs(math.log(record.values[0] / record.truths[0] + 1e-9)),
            f"{record.title}, {record.paths} paths: {numbers} ({rivals}). {record.said}",
            record.place.command(run=record.run),
        )


def worth(records: Sequence[Record], method: str = "ours") -> float:
    """The variance of independent paths, p(1 − p) / n, over a method's mean squared error at the same cost.

    The records are those of one event. We are charged the whole budget, and a call that raises is worth nothing.
    """
    truth = records[0].truths[0]
    if method == "plain":
        return 1.0
    if method == "ours" and not all(record.answered for record in records):
        return 0.0
    if method != "ours" and method not in records[0].rivals:
        return math.nan
    results = [(record.values[0], record.paths) if method == "ours" else record.rivals[method] for record in records]
    values, paths = np.transpose(results)
    return float(truth * (1 - truth) / paths.mean() / np.mean((values - truth) ** 2))


def best_rival(records: Sequence[Record]) -> str:
    """It is chosen for a whole family, because the best on each event would owe much to luck."""
    return max(_RIVALS, key=lambda name: np.nan_to_num(median(worth(own, name) for own in _events(records))))


def _events(records: Sequence[Record]) -> list[list[Record]]:
    """The runs of each event. The problems of a family that draws only its units are one event."""
    return list(grouped(records, lambda record: (record.place.family, record.truths[0], record.paths)).values())


def _width_over_error(records: Sequence[Record]) -> float:
    errors = np.array([record.values[0] - record.truths[0] for record in records])
    return median(record.highs[0] - record.lows[0] for record in records) / (2 * 1.96 * np.sqrt(np.mean(errors**2)))


def _band(record: Record) -> float:
    """The largest factor between an estimate and an end of its interval, over the decades above the event."""
    values, lows, highs = record.values[1:], record.lows[1:], record.highs[1:]
    return float(np.maximum(highs / values, values / lows).max(initial=1)) if np.all(lows > 0) else math.inf


def _close(value: float, record: Record) -> bool:
    return 0.5 <= value / record.truths[0] <= 2


def _row(records: Sequence[Record], best: dict[str, str]) -> list[str]:
    answered = [record for record in records if record.answered]
    events = _events(records)
    problems = grouped(records, lambda record: record.place).values()
    best_values = [record.rivals.get(best[record.place.family], (0.0, 0.0))[0] for record in records]
    return [
        str(len(records)),
        clustered_percent([record.silent_miss for record in own] for own in problems),
        percent(share(record.covered[0] for record in answered)),
        percent(share(record.answered and bool(record.said) for record in records)),
        percent(share(record.refused for record in records)),
        percent(share(record.crashed for record in records)),
        number(median(map(_width_over_error, _events(answered)))),
        *(number(median(worth(own, method) for own in events)) for method in ("ours", "ensemble", "subset")),
        number(median(worth(own) / worth(own, best[own[0].place.family]) for own in events)),
        percent(share(_close(record.values[0], record) for record in records)),
        percent(share(map(_close, best_values, records))),
        percent(share(record.covered[1:] for record in answered)),
        number(median(map(_band, answered))),
        percent(share(_band(record) <= 3 for record in answered)),
    ]
