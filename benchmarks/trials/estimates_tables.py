"""The tables of the trials of `estimate`."""

from collections.abc import Iterator, Sequence

import numpy as np

from .estimates import Answer, Record
from .mean_rivals import Z_95
from .outcomes import Finding
from .summaries import Table, clustered_percent, grouped, median, number, percent, share

_HEADER = [
    *("Questions", "Silent", "Coverage", "Giles covers", "Plain covers", "Within", "Width/error", "Warn"),
    *("Ordinary", "Warn there", "Over 2× there", "Over 2×", "Runaway", "Crash"),
    *("Cost/plain", "Cost/Giles", "At equal error"),
]


def tables(records: Sequence[Record]) -> list[Table]:
    families = grouped(records, lambda record: record.place.family)
    # Each family has its own ratio of errors. A single question says too little about it.
    error_ratios = {name: _error_ratio(own) for name, own in families.items()}
    kinds = grouped(records, lambda record: record.kind)
    by_family = [[name, *_row(own, error_ratios)] for name, own in [*_worst_first(families), ("All", records)]]
    by_kind = [[name, *_row(own, error_ratios)] for name, own in _worst_first(kinds)]
    return [
        Table("Estimate, by family", ["Family", *_HEADER], by_family),
        Table("Estimate, by function", ["Function", *_HEADER], by_kind),
    ]


def findings(records: Sequence[Record]) -> Iterator[Finding]:
    for record in records:
        faults = {"crash": record.crashed, "silent miss": record.silent_miss, "runaway": record.runaway}
        yield Finding(
            record.place.family,
            next((name for name, present in faults.items() if present), ""),
            _worst_error(record.ours),
            record.description,
            record.place.command(run=record.run),
        )


def _worst_first(groups: dict[str, list[Record]]) -> list[tuple[str, list[Record]]]:
    return sorted(groups.items(), key=lambda group: -share(record.silent_miss for record in group[1]))


def _worst_error(answer: Answer) -> float:
    return float(np.abs(answer.errors).max())


def _error_ratio(records: Sequence[Record]) -> float:
    """Our mean squared error over that of Giles' method, in units of the tolerance and in the worst coordinate."""
    errors = np.array([[_worst_error(record.ours), _worst_error(record.giles)] for record in records])
    ours, theirs = (errors[np.isfinite(errors).all(1)] ** 2).sum(0)
    return float(ours / theirs) if theirs else np.nan


def _width_over_error(records: Sequence[Record]) -> float:
    """The median half-width over 1.96 times the root mean squared error, in the widest coordinate of each answer."""
    answers = [record.ours for record in records if not record.crashed]
    if not answers:
        return np.nan
    errors = [answer.errors.flat[answer.halves.argmax()] for answer in answers]
    return median(answer.halves.max() for answer in answers) / (Z_95 * np.sqrt(np.mean(np.square(errors))))


def _row(records: Sequence[Record], error_ratios: dict[str, float]) -> list[str]:
    ordinary = [record for record in records if record.ordinary]
    problems = grouped(records, lambda record: record.place).values()
    return [
        str(len(records)),
        clustered_percent([record.silent_miss for record in own] for own in problems),
        percent(share(record.ours.covered.mean() for record in records)),
        percent(share(record.giles.covered.mean() for record in records)),
        percent(share(record.plain.covered.mean() for record in records)),
        percent(share(_worst_error(record.ours) <= 1 for record in records)),
        number(_width_over_error(records)),
        percent(share(record.warned for record in records)),
        str(len(ordinary)),
        percent(share(record.warned for record in ordinary)),
        percent(share(record.ours.nfe > 2 * record.plain.nfe for record in ordinary)),
        percent(share(record.ours.nfe > 2 * record.plain.nfe for record in records)),
        percent(share(record.runaway for record in records)),
        percent(share(record.crashed for record in records)),
        number(median(record.ours.nfe / record.plain.nfe for record in records)),
        number(median(record.ours.nfe / record.giles.nfe for record in records)),
        number(median(record.ours.nfe / record.giles.nfe * error_ratios[record.place.family] for record in records)),
    ]
