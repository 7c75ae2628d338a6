import io

import numpy as np
import pytest
import torch

from splitting_diffusers import WeightedSamples
from splitting_diffusers.plots import fan_chart, rank_histogram

# The weighted quartiles are 1, 3 and 3 times the last axis.
SERIES = WeightedSamples(torch.arange(4.0)[:, None] * torch.tensor([1.0, 2.0, 3.0]), [0.1, 0.2, 0.1, 0.6])


def test_the_fan_has_the_weighted_median_and_band():
    (axes,) = fan_chart(SERIES, [0.5, np.nan, 1.0], levels=[0.5]).axes
    median, outcome = axes.lines
    assert median.get_ydata().tolist() == [3, 6, 9]
    assert outcome.get_ydata()[2] == 1
    assert set(axes.collections[0].get_paths()[0].vertices[:, 1]) == {1, 2, 3, 6, 9}


def test_lists_give_panels_or_a_time_axis():
    two = SERIES.map(lambda x: torch.stack([x, -x], 1))
    figure = fan_chart([two] * 2, np.zeros((2, 2, 3)), times=np.datetime64("2015-01-01") + np.arange(3))
    assert [len(axes.lines) for axes in figure.axes] == [4, 4]
    figure.savefig(io.BytesIO(), dpi=20)
    (axes,) = fan_chart([SERIES.map(lambda x, day=day: x[:, day]) for day in (2, 0)]).axes
    assert axes.lines[0].get_ydata().tolist() == [9, 3]
    with pytest.raises(ValueError, match="at most 12"):
        fan_chart([SERIES] * 13)
    with pytest.raises(ValueError, match="`times` must have 3"):
        fan_chart(SERIES, times=[1, 2])


def test_the_bars_are_the_shares_of_the_ranks():
    (axes,) = rank_histogram(SERIES, [-1, -1, 10], bins=2).axes
    assert [bar.get_height() for bar in axes.patches] == pytest.approx([2 / 3, 1 / 3])
