"""Weighted statistics and their error bars. How often those cover is in test_coverage.py."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats

from splitting_diffusers import SDE, Allocation, Estimate, WeightedSamples, sample

from ..chains import ou, ou_deviation, seed

TREE = Allocation.uniform(1.6, 3)


def test_statistics_agree_with_closed_forms():
    samples = sample(ou(shape=(2,)), 400_000, allocation=TREE, num_groups=32, generator=seed(0))
    law = stats.norm(scale=ou_deviation())
    tail = ou_deviation() * stats.norm.pdf(stats.norm.ppf(0.95)) / 0.05
    for estimate, truth in [
        (samples.mean(), 0.0),
        (samples.variance(), law.var()),
        (samples.cdf([-0.5, 0.1]), law.cdf([[-0.5], [0.1]])),
        (samples.quantile([0.1, 0.99]), law.ppf([[0.1], [0.99]])),
        (samples.expected_shortfall([0.05, 0.95]), np.array([[-tail], [tail]])),
        (samples.probability(lambda x: (x > 0).all(1)), 0.25),
    ]:
        assert estimate.value.dtype == torch.float64
        assert ((estimate.value - torch.as_tensor(truth)).abs() < 4 * estimate.stderr).all()
        assert (estimate.stderr < 0.01).all()


def test_independent_samples_get_the_textbook_answers():
    values = np.random.default_rng(0).normal(size=20_000)
    samples = WeightedSamples(values)
    assert float(samples.mean().stderr) == pytest.approx(stats.sem(values))
    assert float(samples.variance()) == pytest.approx(values.var(ddof=1))
    assert float(samples.mean().effective_size) == pytest.approx(20_000, rel=1e-3)
    assert float(samples.quantile(0.3)) == np.quantile(values, 0.3, method="inverted_cdf")
    assert float(samples.quantile(0.5).stderr) == pytest.approx(np.sqrt(np.pi / 2 / 20_000), rel=0.1)
    student = tuple(stats.ttest_1samp(values, 0).confidence_interval(0.9))
    assert tuple(map(float, samples.mean().interval(0.9))) == pytest.approx(student, abs=1e-3 * stats.sem(values))


def test_copies_are_worth_one_sample():
    values = torch.randn(500, generator=seed(0)).repeat_interleave(4)
    copies = WeightedSamples(values, groups=torch.arange(2000) // 4)
    assert float(copies.mean().effective_size) == pytest.approx(499)


def test_too_few_groups_give_no_number():
    estimate = sample(ou(), 4000, allocation=TREE, num_groups=3, generator=seed(0)).mean()
    assert not estimate.has_error_bar
    assert "too few independent groups" in repr(estimate)
    for ask in (lambda: estimate.stderr, estimate.interval, lambda: estimate.effective_size):
        with pytest.raises(ValueError, match="Too few independent groups"):
            ask()


@pytest.mark.parametrize("paths", [24, 40, 75, 130, 300])
def test_default_runs_have_groups_enough(paths):
    assert sample(ou(), 8 * paths, num_queries=8, generator=seed(0)).mean().has_error_bar


def test_resampling_follows_the_weights():
    resampled = WeightedSamples([0, 1, 2], [0.5, 0.0, 0.5 / 3]).resample(1000, generator=seed(0))
    assert torch.bincount(resampled).tolist() == [750, 0, 250]


def test_runs_merge_by_budget_but_not_with_themselves():
    small, large = (sample(ou(), budget, split=False, generator=seed(budget)) for budget in (800, 2400))
    merged = WeightedSamples.merge([small, large])
    assert (merged.nfe, len(merged.groups.unique())) == (3200, 400)
    assert torch.allclose(merged.weights, torch.tensor(1 / 400, dtype=torch.float64))
    same_seed = sample(ou(), 1600, split=False, generator=seed(800))
    by_hand = WeightedSamples([1.0, 2.0])
    for parts in ([small, small], [merged, large], [small, same_seed], [by_hand, by_hand]):
        with pytest.raises(ValueError, match="with itself"):
            WeightedSamples.merge(parts)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda s: s.quantile(1.5), "between 0 and 1"),
        (lambda s: s.mean().interval(95), "between 0 and 1"),
        (lambda s: s.probability(), "booleans"),
        (lambda s: s.mean(lambda x: x.mean()), "one row for each"),
        (lambda s: WeightedSamples(s.values, [1, -1, 1, 1]), "not negative"),
        (lambda s: WeightedSamples(s.values, [1]), "one entry for each"),
        (lambda s: WeightedSamples.merge([s, WeightedSamples([[1.0]])]), "different shapes"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(WeightedSamples([0.5, 1.0, 2.0, 3.0]))


@pytest.fixture(scope="module")
def walk():
    return sample(SDE(lambda t, x: 0 * x, lambda t, x: 1.0, 0.0, t1=1.0, num_steps=20), 20_000, generator=seed(0))


def test_levels_that_no_leaf_reaches_are_open_ended(walk):
    for estimate, truth in [(walk.quantile(0.99999), 4.265), (walk.expected_shortfall(0.99999), 4.479)]:
        low, high = estimate.interval()
        assert 2 < low < truth < high == estimate.stderr == math.inf
    low, high = walk.expected_shortfall(1e-5).interval()
    assert -math.inf == low < -4.479 < high < -2


def test_an_event_that_no_leaf_shows_gets_a_bound(walk):
    estimate = walk.probability(lambda x: x > 5)
    low, high = estimate.interval()
    assert low == estimate.value == 0 and 1e-3 < high < 0.05 and estimate.stderr > 0


@pytest.mark.parametrize("fn", [lambda x: 100.0 * (x < 5), lambda x: 1e6 * (x > 5), lambda x: (x - 5).relu()])
def test_equal_samples_do_not_show_how_far_off_the_others_lie(walk, fn):
    assert walk.mean(fn).interval() == (-math.inf, math.inf)
    assert walk.variance(fn).interval() == (0, math.inf)
    assert "± inf" in repr(walk.mean(fn)) and f"{walk.mean(fn):.1f}".endswith("± inf")


@pytest.mark.parametrize("hits", [0, 1, 2, 50, 99, 100])
def test_independent_hits_get_clopper_and_pearson(hits):
    low, high = WeightedSamples(np.arange(100) < hits).probability().interval()
    exact = stats.binomtest(hits, 100).proportion_ci()
    assert 0 <= low <= exact.low + 1e-12 and exact.high - 1e-12 <= high <= 1
    assert float(high - low) == pytest.approx(exact.high - exact.low, rel=0.03)


def test_a_quantile_of_independent_samples_gets_the_order_statistics():
    low, high = WeightedSamples(np.arange(1, 101)).quantile(0.5).interval()
    assert (low, high) == (40, 61)


def test_intervals_keep_to_the_range():
    payoff = WeightedSamples([0.0] * 98 + [0.3, 7.0])
    assert payoff.mean().interval()[0] == 0
    assert payoff.variance().interval()[0] > 0
    assert payoff.expected_shortfall(0.9).interval()[0] >= 0


def test_ample_data_keep_the_width_of_the_normal_approximation():
    samples = sample(ou(), 160_000, allocation=TREE, num_groups=32, generator=seed(0))
    for estimate in (samples.mean(), samples.variance(), samples.cdf(0.3), samples.expected_shortfall(0.9)):
        low, high = estimate.interval()
        assert float(high - low) == pytest.approx(2 * stats.t.ppf(0.975, 31) * float(estimate.stderr), rel=0.1)


def test_the_released_constructor_and_printing():
    estimate = Estimate(*torch.tensor([1234.4021, 0.0099**2, 1.0], dtype=torch.float64), 8)
    assert repr(estimate) == f"{estimate}" == "Estimate(1234.4021 ± 0.0099)"
    assert f"{estimate:.3f}" == "1234.402 ± 0.010"
    assert float(estimate.interval()[1]) == pytest.approx(1234.4021 + 0.0099 * stats.t.ppf(0.975, 7))
    assert repr(WeightedSamples([1.7e9 + k for k in range(1, 6)]).mean()) == "Estimate(1700000003 ± 0.71)"
    assert f"{WeightedSamples([[1.0, 2.0], [2.0, 4.0]]).mean():.1f}" == "[1.5, 3.0]"


def test_estimates_can_be_sent_to_another_process():
    samples = WeightedSamples(np.random.default_rng(0).normal(size=50))
    for estimate in (samples.mean(), samples.variance(), samples.cdf(0), samples.expected_shortfall(0.2)):
        assert pickle.loads(pickle.dumps(estimate)).interval() == estimate.interval()
