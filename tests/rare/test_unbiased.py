"""Focused runs against closed forms: their mean over many runs, and how often their intervals cover."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from splitting_diffusers import Tail, sample
from splitting_diffusers.rare import resampling

from ..chains import seed
from .models import Repeated, first, gaussian_denoising, level_for

pytestmark = pytest.mark.filterwarnings("ignore:In .* conditions", "ignore:The pilot ran")


def odds(process, score, level, paths):
    """One estimate for each of the process's conditions, which are independent runs that share a pilot."""
    budget = process.num_conditions * paths * sum(process.costs)
    runs = sample(process, budget, focus=Tail(score, above=level), generator=seed(0))
    return runs.probability(lambda x: score(x) > level)


def is_unbiased(estimate, truth, within):
    """The check must also be sharp: its standard error is at most `within` of the truth."""
    ratios = estimate.value.numpy() / truth
    return abs(ratios.mean() - 1) < 3.3 * stats.sem(ratios) and stats.sem(ratios) < within


def worth(estimate, truth, paths):
    return truth / paths / float((estimate.value - truth).square().mean())


@given(
    number=st.integers(0, 10**6),
    count=st.integers(1, 30),
    size=st.integers(2, 30),
    correlation=st.floats(0, 1),
    target=st.floats(0, 8),
)
def test_resampling_keeps_each_weight_on_average_and_their_sum_exactly(number, count, size, correlation, target):
    weights = np.sort(np.random.default_rng(number).lognormal(0, 4, count))
    weights, ends = weights / weights.sum(), resampling.cuts(size, correlation, target)
    assert (np.diff(ends) > 0).all()
    # The result is constant between the offsets at which a stratum passes from one particle to the next.
    turns = ((np.cumsum(weights)[:, None] - ends[:-1]) / np.diff(ends)).ravel()
    offsets, kept = np.unique(np.append(turns, [0, 1]).clip(0, 1)), np.zeros(count)
    for width, offset in zip(np.diff(offsets), offsets[:-1], strict=True):
        chosen, new = resampling.resample(weights, ends, offset + width / 2)
        assert new.sum() == pytest.approx(1, abs=1e-15)
        np.add.at(kept, chosen, width * new)
    assert kept == pytest.approx(weights, rel=1e-6, abs=1e-15)


@pytest.mark.parametrize(("truth", "least_worth"), [(1e-2, 8), (1e-4, 200), (1e-6, 5_000), (1e-9, 1e6)])
def test_unbiased_from_one_in_a_hundred_to_one_in_a_billion(truth, least_worth):
    estimate = odds(Repeated(30, sizes=(1,) * 24), first, level_for(truth), 2000)
    assert is_unbiased(estimate, truth, within=0.07) and worth(estimate, truth, 2000) > least_worth


def test_unbiased_with_an_exact_denoiser():
    process, deviation = gaussian_denoising(steps=16, means=[0.0] * 40)
    assert is_unbiased(odds(process, first, deviation * level_for(1e-5), 1000), 1e-5, within=0.05)


def test_survivors_that_keep_their_own_weight_fail_the_same_check(monkeypatch):
    right = resampling.resample

    def wrong(weights, ends, offset):
        chosen, _ = right(weights, ends, offset)
        shared = weights[chosen] / np.bincount(chosen)[chosen]
        return chosen, shared / shared.sum()

    monkeypatch.setattr(resampling, "resample", wrong)
    ratios = odds(Repeated(40, sizes=(1,) * 20), first, level_for(1e-4), 1000).value.numpy() / 1e-4
    assert abs(ratios.mean() - 1) > 3.3 * stats.sem(ratios)


def test_intervals_cover_over_500_runs():
    low, high = odds(Repeated(500, sizes=(1,) * 8), first, level_for(1e-4), 200).interval(0.95)
    assert ((low <= 1e-4) & (high >= 1e-4)).double().mean() >= 0.92
    assert (high / low).median() < 30


@pytest.mark.parametrize(
    "preview",
    [
        pytest.param(lambda x, taken: x * (taken >= 9), id="blind until late"),
        pytest.param(lambda x, taken: -x, id="upside down"),
        pytest.param(lambda x, taken: torch.where(x > 1.2, -x, x), id="hides the leaders"),
    ],
)
def test_a_misleading_preview_costs_only_gain(preview):
    estimate = odds(Repeated(60, preview=preview), first, level_for(3e-3), 1500)
    low, high = estimate.interval(0.95)
    assert is_unbiased(estimate, 3e-3, within=0.15) and ((low <= 3e-3) & (high >= 3e-3)).double().mean() >= 0.85


def test_both_of_two_routes_are_found():
    def score(x):
        return torch.maximum(x[:, 0], -1.1 * x[:, 0])

    runs = sample(Repeated(40, sizes=(1,) * 20), 800_000, focus=Tail(score, above=4.0), generator=seed(0))
    assert is_unbiased(runs.probability(lambda x: first(x) > 4), stats.norm.sf(4), within=0.15)
    assert is_unbiased(runs.probability(lambda x: first(x) < -4 / 1.1), stats.norm.sf(4 / 1.1), within=0.07)
