"""One progress bar for a run, counted in NFE."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from .workers import Workers


@contextmanager
def nfe_bar(make_bar: Callable[..., Any] | None, total: int, distributed: bool) -> Iterator[Callable[[int], None]]:
    """Yields the function to call with each cost. The first process draws the bar, from its own share."""
    workers = Workers.join(distributed)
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
