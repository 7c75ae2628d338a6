"""One progress bar for a run, counted in NFE."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .workers import Workers

Spend = Callable[[int], None]
# Makes a tqdm bar, given `total`.
MakeBar = Callable[..., Any]


@contextmanager
def nfe_bar(make_bar: MakeBar | None, total: int, workers: Workers) -> Iterator[Spend]:
    """Yields the function to call with each cost. The first process draws the bar, from its own share."""
    if make_bar is None or workers.rank:
        yield lambda cost: None
        return
    with make_bar(total=total) as bar:
        bar.unit = "NFE"
        done = 0

        def spend(cost: int) -> None:
            nonlocal done
            step = min(cost * workers.count, total - done)
            done += step
            bar.update(step)

        yield spend
        # What is left of the budget bought nothing, so the run is complete.
        bar.total = done
