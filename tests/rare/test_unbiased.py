"""Focused runs against closed forms: their mean over many runs, and how often their intervals cover."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from splitting_diffusers import Tail, sample
from splitting_diffusers.rare import branching
from splitting_diffusers.rare.resampling import Ranking, resample

from ..chains import seed
from .models import Repeated, first, gaussian_denoising, is_unbiased, level_for, runs_of, worth

pytestmark = pytest.mark.filterwarnings("ignore:In .* conditions")


@settings(max_examples=40)
@given(number=st.integers(0, 10**6), count=st.integers(2, 12), size=st.integers(2, 12), may_split=st.booleans())
def test_resampling_keeps_each_weight_on_average_and_their_sum_exactly(number, count, size, may_split):
    rng = np.random.default_rng(number)
    weights = special.softmax(rng.normal(0, 4, count))
    rankings = [Ranking(rng.integers(0, 5, count), rng.lognormal(0, 2, count)) for _ in range(1 + number % 2)]
    size = size if may_split else min(size, count)

    def kept(offset):
        parents, new = resample(weights, rankings, size, offset, may_split)
        assert len(parents) == size and new.min() > 0 and new.sum() == pytest.approx(1, abs=1e-14)
        assert may_split or len(set(parents)) == size
        return np.bincount(parents, new, count)

    def integral(low, high, at_low, at_high):
        """The result is a step function of the offset, so halving finds its steps."""
        if np.array_equal(at_low, at_high) or high - low < 1e-7:
            return (high - low) * at_low
        middle = kept((low + high) / 2)
        return integral(low, (low + high) / 2, at_low, middle) + integral((low + high) / 2, high, middle, at_high)

    assert integral(1e-9, 1 - 1e-9, kept(1e-9), kept(1 - 1e-9)) == pytest.approx(weights, rel=1e-4, abs=1e-6)


@pytest.mark.parametrize(("truth", "least_worth"), [(1e-2, 8), (1e-4, 200), (1e-6, 5_000), (1e-9, 1e6)])
def test_unbiased_from_one_in_a_hundred_to_one_in_a_billion(truth, least_worth):
    estimate = runs_of(Repeated(16, sizes=(1,) * 24), first, level_for(truth), 2000)
    assert is_unbiased(estimate, truth, within=0.07) and worth(estimate, truth, 2000) > least_worth


def test_unbiased_with_an_exact_denoiser():
    process, deviation = gaussian_denoising(steps=16, means=[0.0] * 24)
    assert is_unbiased(runs_of(process, first, deviation * level_for(1e-5), 1000), 1e-5, within=0.05)


def test_survivors_that_keep_their_own_weight_fail_the_same_check(monkeypatch):
    def wrong(weights, *arguments):
        chosen, _ = resample(weights, *arguments)
        shared = weights[chosen] / np.bincount(chosen)[chosen]
        return chosen, shared / shared.sum()

    monkeypatch.setattr(branching, "resample", wrong)
    ratios = runs_of(Repeated(24, sizes=(1,) * 20), first, level_for(1e-4), 1000).value.numpy() / 1e-4
    assert abs(ratios.mean() - 1) > 3.3 * stats.sem(ratios)


def test_intervals_cover_over_150_runs():
    low, high = runs_of(Repeated(150, sizes=(1,) * 8), first, level_for(1e-4), 400).interval(0.95)
    # Such small runs cover about 93%, which 150 of them measure to ±2%.
    assert ((low <= 1e-4) & (high >= 1e-4)).double().mean() >= 0.87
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
    estimate = runs_of(Repeated(30, preview=preview), first, level_for(3e-3), 1500)
    low, high = estimate.interval(0.95)
    assert is_unbiased(estimate, 3e-3, within=0.15) and ((low <= 3e-3) & (high >= 3e-3)).double().mean() >= 0.85


def test_both_of_two_routes_are_found():
    def score(x):
        return torch.maximum(x[:, 0], -1.1 * x[:, 0])

    runs = sample(Repeated(20, sizes=(1,) * 20), 400_000, focus=Tail(score, above=4.0), generator=seed(0))
    assert is_unbiased(runs.probability(lambda x: first(x) > 4), stats.norm.sf(4), within=0.15)
    assert is_unbiased(runs.probability(lambda x: first(x) < -4 / 1.1), stats.norm.sf(4 / 1.1), within=0.07)
