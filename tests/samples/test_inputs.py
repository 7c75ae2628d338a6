"""Masks are never dropped, and a value stays one value in every dtype."""

from functools import partial
from itertools import permutations

import numpy as np
import pytest
import torch
from diffusers import DDPMScheduler

from splitting_diffusers import SDE, Denoising, Ensembles, WeightedSamples, plots
from splitting_diffusers.metrics import KS, QueryKS, rank_histogram

FLOATS = [torch.float64, torch.float32, torch.float16, torch.bfloat16]
MASKED = np.ma.masked_equal([1.0, -9999.0], -9999.0)


def capped(dtype, cap):
    return torch.tensor([-1.0, -0.5, 2.0, 3.0], dtype=dtype).clamp(max=cap)


@pytest.mark.parametrize("dtype", FLOATS)
@pytest.mark.parametrize("cap", [0.1, 0.7, 1 / 3])
def test_a_threshold_equals_the_samples_that_it_capped(dtype, cap):
    samples, doubles = WeightedSamples(capped(dtype, cap)), WeightedSamples(capped(torch.float64, cap))
    assert float(samples.cdf(cap)) == float((samples.values <= cap).float().mean()) == 1
    assert float(samples.cdf(samples.quantile(0.9).value)) == 1
    assert Ensembles([samples, doubles]).cdf([cap, 0.0, 1e300]).value.tolist() == [[1, 0.5, 1]] * 2
    assert QueryKS(doubles, [[cap]])(WeightedSamples(torch.full((4,), cap, dtype=dtype))) == 0


@pytest.mark.parametrize(("first", "second"), list(permutations(FLOATS, 2)))
def test_two_dtypes_agree_on_a_cap(first, second):
    ours, theirs = capped(first, 0.1), capped(second, 0.1)
    assert KS(theirs)(ours) == QueryKS(theirs, 16)(ours) == 0
    assert rank_histogram(WeightedSamples(ours), theirs[-1]).tolist() == pytest.approx([0, 0, 1 / 3, 1 / 3, 1 / 3])


def denoising(conditions):
    return Denoising(lambda x, t, history: x, DDPMScheduler(), 2, 4, {"history": conditions})


@pytest.mark.parametrize(
    "door",
    [
        WeightedSamples,
        lambda rows: WeightedSamples([0, 1]).mean(lambda x: rows),
        lambda rows: WeightedSamples([0, 1]).cdf(rows),
        partial(SDE, 0.0, 1.0, t1=1.0, num_steps=2),
        denoising,
        KS,
    ],
)
@pytest.mark.parametrize("rows", [np.ma.stack([MASKED] * 2), [MASKED, MASKED], [[0.0, 1.0], [1.0, np.ma.masked]]])
def test_masked_entries_are_refused_wherever_they_lie(door, rows):
    with pytest.raises(ValueError, match="masked entries"):
        door(rows)


@pytest.mark.parametrize("odd", [None, "Seattle", {"a": 1}, ["north", "south"], [torch.zeros(2), None]])
def test_a_condition_that_is_no_array_is_named(odd):
    with pytest.raises(ValueError, match=r"must hold numbers|equal length") as raised:
        denoising(odd)
    assert "conditions['history']" in str(raised.value)
    assert isinstance(odd, list) or "pad" not in str(raised.value).lower()


def test_a_slice_of_ensembles_has_their_statistics():
    forecasts = Ensembles(WeightedSamples([k, k + 2.0]) for k in range(8))
    forecasts.explanation = "why"
    assert forecasts[:5].mean().value.tolist() == [1, 2, 3, 4, 5]
    assert forecasts[::-4].explanation == forecasts.copy().explanation == "why"


def test_plots_skip_missing_outcomes():
    members = WeightedSamples([[1.0, 1.0], [3.0, 3.0]])
    assert [bar.get_height() for bar in plots.rank_histogram(members, MASKED + 1).axes[0].patches] == [0, 1, 0]
    dots = plots.fan_chart(members, MASKED).axes[0].lines[-1].get_ydata()
    assert dots[0] == 1 and np.isnan(dots[1])
