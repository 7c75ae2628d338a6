"""Seattle's daily temperatures, cut into what a forecaster knows on a date and what happens next."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

PAST_DAYS, FUTURE_DAYS = 7, 7
HISTORY_SIZE = 2 * PAST_DAYS + 2
_CENTRE, _SCALE = 12.0, 6.0


class Dates(NamedTuple):
    """One row for each date on which a forecast starts.

    Attributes:
        days: The first day that is forecast.
        histories: (n, 16): the highs and the lows of the week before, in the network's units, and the season.
        outcomes: (n, 2, 7): the highs and the lows that followed, in °C.
        year_before: The same days 365 days earlier, which is the seasonal naive forecast. NaN in the first year.
        day_before: (n, 2, 1): the last high and low that were seen, which is the persistence forecast.
    """

    days: np.ndarray
    histories: Tensor
    outcomes: Tensor
    year_before: Tensor
    day_before: Tensor


def celsius(values: Tensor) -> Tensor:
    """From the network's units to °C."""
    return _CENTRE + _SCALE * values


def network_units(degrees: Tensor) -> Tensor:
    return (degrees - _CENTRE) / _SCALE


def years(first: int, last: int) -> Dates:
    """Every date whose whole forecast week lies within these years."""
    table = np.loadtxt(Path(__file__).with_name("seattle.csv"), str, delimiter=",", skiprows=1)
    days, degrees = table[:, 0].astype("datetime64[D]"), torch.from_numpy(table[:, 1:].astype(np.float32))
    inside = (days >= np.datetime64(f"{first}-01-01")) & (days + FUTURE_DAYS <= np.datetime64(f"{last + 1}-01-01"))
    starts = np.flatnonzero(inside & (np.arange(len(days)) >= PAST_DAYS))

    def window(offset: int, length: int) -> Tensor:
        rows = torch.from_numpy(starts[:, None] + offset + np.arange(length))
        return degrees[rows.clamp(min=0)].masked_fill(rows[..., None] < 0, torch.nan).mT.contiguous()

    angle = torch.from_numpy(2 * np.pi * starts / 365.25).float()[:, None]
    past = network_units(window(-PAST_DAYS, PAST_DAYS)).flatten(1)
    histories = torch.cat([past, angle.sin(), angle.cos()], 1)
    return Dates(days[starts], histories, window(0, FUTURE_DAYS), window(-365, FUTURE_DAYS), window(-1, 1))


def held_out() -> Dates:
    """The 359 dates of 2015. Training, and the choice of how long to train, saw no day of that year."""
    return years(2015, 2015)
