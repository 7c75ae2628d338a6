"""The tables of the trials of statistics."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from .outcomes import SLACK, Finding
from .settings import DEFAULTS
from .statistics import Cell
from .summaries import Table, clustered_percent, grouped, median, number, percent, share

_HEADER = ["Coverage", "At 16", "Visible", "Silent", "Infinite", "Warn", "Crash", "Width/error", "Units"]
_MEAN_HEADER = ["Student 16", "Student 128", "Student 8x16", "Variance bias 8"]


def tables(cells: Sequence[Cell]) -> list[Table]:
    families = _worst_first(grouped(cells, lambda cell: cell.place.family))
    rows = [[name, *_row(own), *_mean_row(own)] for name, own in [*families, ("All", cells)]]
    statistics = _worst_first(grouped(cells, lambda cell: cell.statistic))
    kinds = _worst_first(grouped(cells, lambda cell: f"function: {cell.kind}"))
    settings = grouped(cells, lambda cell: cell.setting.name)
    defaults = [(f"{each.name} paths", settings.pop(each.name)) for each in DEFAULTS if each.name in settings]
    others = [
        [name, *_row(own), percent(share(cell.covered for cell in _means(own))), _student_coverage(own)]
        for name, own in [*statistics, *kinds, *defaults, *sorted(settings.items())]
    ]
    return [
        Table("Statistics, by family", ["Family", *_HEADER, *_MEAN_HEADER], rows),
        Table("Statistics, by statistic, function and setting", ["Runs", *_HEADER, "Means", "Student's means"], others),
    ]


def findings(cells: Sequence[Cell]) -> Iterator[Finding]:
    for cell in cells:
        for index, run in enumerate(cell.runs):
            numbers = f"{cell.values[index]:.8g} in [{cell.lows[index]:.8g}, {cell.highs[index]:.8g}]"
            yield Finding(
                cell.place.family,
                "crash" if cell.crashed[index] else "silent miss" if cell.silent_miss[index] else "",
                abs(cell.values[index] - cell.truth) / cell.scale * cell.setting.all_paths**0.5,
                f"{cell.title}: {numbers} for {cell.truth:.8g}. {cell.said[index]}",
                cell.place.command(cell.setting.name, run),
            )


def width_over_error(cell: Cell) -> float:
    """The median interval over the ideal one, which is ±1.96 times the runs' true error."""
    return float(np.median(cell.widths)) / (2 * 1.96 * max(cell.error, SLACK * cell.scale))


def width_over_student(cells: Sequence[Cell], setting: str, judged_at: str | None = None) -> float:
    """The median over visible means. With `judged_at`, only those whose worth in that setting is above 3."""
    means = [cell for cell in _means(cells) if cell.visible and cell.setting.name == setting]
    if judged_at is not None:
        judges = [cell for cell in _means(cells) if cell.setting.name == judged_at]
        gaining = {_identity(cell) for cell in judges if cell.scale**2 / cell.setting.all_paths > 3 * cell.error**2}
        means = [cell for cell in means if _identity(cell) in gaining]
    return median(np.median(cell.widths) / cell.student_width for cell in means if cell.student_width > 0)


def _identity(cell: Cell) -> tuple[object, ...]:
    return cell.place, cell.title, cell.truth


def _means(cells: Sequence[Cell]) -> list[Cell]:
    return [cell for cell in cells if cell.statistic == "mean"]


def _student_coverage(cells: Sequence[Cell]) -> str:
    return percent(share(np.full(len(cell.runs), cell.student_coverage) for cell in _means(cells)))


def _worst_first(groups: dict[str, list[Cell]]) -> list[tuple[str, list[Cell]]]:
    return sorted(groups.items(), key=lambda group: share(cell.covered for cell in group[1]))


def _by_problem(cells: Sequence[Cell], entries: Callable[[Cell], np.ndarray]) -> str:
    return clustered_percent(map(entries, own) for own in grouped(cells, lambda cell: cell.place).values())


def _row(cells: Sequence[Cell]) -> list[str]:
    visible = [cell for cell in cells if cell.visible]
    return [
        _by_problem(cells, lambda cell: cell.covered),
        percent(share(cell.covered for cell in cells if cell.setting.name == "16")),
        percent(share(cell.covered for cell in visible)),
        percent(share(cell.silent_miss for cell in cells)),
        percent(share(np.isinf(cell.widths) for cell in cells)),
        percent(share(cell.warned for cell in cells)),
        percent(share(cell.crashed for cell in cells)),
        number(median(map(width_over_error, visible))),
        percent(share(cell.unit_dependent for cell in _means(cells))),
    ]


def _mean_row(cells: Sequence[Cell]) -> list[str]:
    variances = [cell for cell in cells if cell.statistic == "variance" and cell.setting.name == "8" and cell.visible]
    return [
        number(width_over_student(cells, "16")),
        number(width_over_student(cells, "128", judged_at="128")),
        number(width_over_student(cells, "8x16", judged_at="16")),
        _by_problem(variances, lambda cell: cell.values / cell.truth - 1),
    ]
