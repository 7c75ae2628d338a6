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


class GrowingBar:
    """For a run whose cost is projected as it goes. `spent` is this process's share."""

    def __init__(self, bar: Any, workers: Workers) -> None:
        self._bar, self._workers, self.spent = bar, workers, 0

    def expect(self, total: float) -> None:
        if self._bar is not None:
            self._bar.total = round(total)

    def spend(self, cost: int) -> None:
        self.spent += cost
        if self._bar is not None:
            self.expect(max(self._bar.total or 0, self.spent * self._workers.count))
            self._bar.update(cost * self._workers.count)


@contextmanager
def growing_bar(make_bar: MakeBar, workers: Workers) -> Iterator[GrowingBar]:
    if workers.rank:
        yield GrowingBar(None, workers)
        return
    with make_bar(total=1) as bar:
        bar.unit = "NFE"
        yield (growing := GrowingBar(bar, workers))
        growing.expect(growing.spent * workers.count)
