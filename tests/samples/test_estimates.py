"""Weighted statistics and the honesty of their error bars."""

import numpy as np
import pytest
import torch
from scipy import stats

from splitting_diffusers import Allocation, WeightedSamples, sample
from splitting_diffusers.tree.couplings import COUPLINGS

from ..chains import ou, ou_deviation, seed

TREE = Allocation.uniform(1.6, 3)


def coverage(runs, forget_groups=False, **options):
    """How often 95% intervals hold the true mean, probability and median."""
    process, hits = ou(4, shape=(2,), rate=1.0), []
    deviation = np.sqrt(0.75**8 + sum(0.75 ** (2 * k) for k in range(4)) / 4)
    truths = (np.exp(deviation**2 / 8), stats.norm.sf(0.5 / deviation), 0.0)
    for number in range(runs):
        samples = sample(process, 2400, allocation=TREE, generator=seed(number), **options).map(lambda x: x[:, 0])
        if forget_groups:
            samples = WeightedSamples(samples.values, samples.weights)
        estimates = samples.mean(lambda x: (x / 2).exp()), samples.probability(lambda x: x > 0.5), samples.quantile(0.5)
        hits.append([e.interval(0.95)[0] <= t <= e.interval(0.95)[1] for e, t in zip(estimates, truths, strict=True)])
    return np.mean(hits, axis=0)


@pytest.mark.parametrize(
    "options", [*({"coupling": name} for name in COUPLINGS), {"coupling": "sorted", "num_groups": 4}], ids=str
)
def test_intervals_cover_at_their_level(options):
    covered = coverage(1000, **options)
    assert ((covered >= 0.92) & (covered <= 0.98)).all(), covered


def test_treating_leaves_as_independent_fails_the_same_check():
    assert (coverage(200, forget_groups=True, coupling="independent") < 0.92).all()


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
    assert samples.mean().interval(0.9) == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval(0.9))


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
