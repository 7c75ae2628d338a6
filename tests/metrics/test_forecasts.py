import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from splitting_diffusers import WeightedSamples
from splitting_diffusers.metrics.forecasts import crps, rank_histogram

MEMBERS = st.lists(st.tuples(st.integers(-3, 3), st.floats(0.01, 1)), min_size=1, max_size=8)


@given(MEMBERS, st.integers(-4, 4), st.sampled_from([0.0, 1.7e9]))
def test_crps_equals_its_double_sum_with_ties_and_far_from_zero(members, outcome, offset):
    x, w = np.array(members).T
    w = w / w.sum()
    expected = w @ abs(x - outcome) - w @ abs(x[:, None] - x) @ w / 2
    assert float(crps(WeightedSamples(x + offset, w), outcome + offset)) == pytest.approx(expected, abs=1e-12)


def test_crps_of_a_weighted_grid_is_the_gaussians():
    x, y = np.linspace(-7, 7, 4001), 0.8
    exact = y * (2 * stats.norm.cdf(y) - 1) + 2 * stats.norm.pdf(y) - 1 / math.sqrt(math.pi)
    assert float(crps(WeightedSamples(x, stats.norm.pdf(x)), y)) == pytest.approx(exact, abs=1e-5)
    assert float(crps(WeightedSamples(x), y)) > exact + 0.5


def test_lists_of_any_sizes_are_scored_for_each_condition_and_coordinate(monkeypatch):
    monkeypatch.setattr("splitting_diffusers.metrics.forecasts._VALUES_AT_ONCE", 12)
    rng = np.random.default_rng(0)
    members, outcomes = [rng.normal(size=(n, 2, 3)) for n in (1, 5)], rng.normal(size=(2, 2, 3))
    scores = crps([WeightedSamples(each) for each in members], outcomes.tolist())
    assert scores[0].numpy() == pytest.approx(abs(members[0][0] - outcomes[0]))
    assert scores[1, 1, 2] == pytest.approx(crps(WeightedSamples(members[1][:, 1, 2]), outcomes[1, 1, 2]))


def test_equal_weights_give_the_classical_histogram_and_ties_are_shared():
    rng = np.random.default_rng(0)
    members, outcomes = rng.normal(size=(4, 50)), rng.normal(size=50)
    counts = np.bincount((members < outcomes).sum(0), minlength=5)
    assert rank_histogram(WeightedSamples(members), outcomes).numpy() == pytest.approx(counts / 50)
    assert rank_histogram(WeightedSamples([0, 1, 1, 2]), 1).tolist() == pytest.approx([0, 1 / 3, 1 / 3, 1 / 3, 0])


@pytest.mark.parametrize("law", [lambda z: z, lambda z: z.clip(min=0)], ids=["continuous", "half are zero"])
def test_a_calibrated_weighted_ensemble_is_flat_and_is_not_without_its_weights(law):
    rng = np.random.default_rng(0)
    # One draw is copied twenty times, and its copies share its weight.
    draws = law(rng.normal(size=(11, 20_000)))
    members, weights = draws[[0] * 20 + list(range(1, 10))], [1 / 20] * 20 + [1] * 9
    assert rank_histogram(WeightedSamples(members, weights), draws[10], 5).numpy() == pytest.approx(0.2, abs=0.015)
    assert rank_histogram(WeightedSamples(members), draws[10], 5).numpy() != pytest.approx(0.2, abs=0.015)


@pytest.mark.parametrize("score", [crps, rank_histogram])
@pytest.mark.parametrize(
    ("samples", "outcomes", "message"),
    [
        (torch.zeros(3, 2), [0, 0], "WeightedSamples"),
        ([], [], "WeightedSamples"),
        ([WeightedSamples(torch.zeros(3, 2))] * 2, [0, 0], r"shape \(2, 2\)"),
        ([WeightedSamples(torch.zeros(3, n)) for n in (1, 2)], [0, 0], "differ in shape"),
        (WeightedSamples(torch.zeros(3, 2)), [0, math.inf], "`outcomes` holds infinity"),
    ],
)
def test_mistakes_are_named(score, samples, outcomes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        score(samples, outcomes)


@pytest.mark.parametrize(
    "outcomes",
    [
        np.ma.masked_equal([2, -9999], -9999),
        [2.0, np.ma.masked],
        [2, None],
        np.array([2, None]),
        torch.tensor([2, math.nan]),
    ],
)
def test_a_missing_outcome_has_no_score_and_no_rank(outcomes):
    members = WeightedSamples([[1.0, 1.0], [3.0, 3.0]])
    assert crps(members, outcomes).tolist() == pytest.approx([0.5, math.nan], nan_ok=True)
    assert crps([members, members], [outcomes, outcomes]).nanmean() == 0.5
    assert rank_histogram(members, outcomes).tolist() == pytest.approx([0, 1, 0])
    with pytest.raises(ValueError, match="All the `outcomes` are missing"):
        rank_histogram(members, [None, math.nan])
