"""No number is rounded, cast, shared or taken for finite in silence."""

import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from splitting_diffusers import WeightedSamples

DTYPES = [torch.float64, torch.float32, torch.float16, torch.bfloat16, torch.int64, torch.int8, torch.uint8, torch.bool]


@given(
    number=st.integers(0, 10**6),
    count=st.integers(1, 40),
    dtype=st.sampled_from(DTYPES),
    ties=st.booleans(),
    level=st.floats(0.001, 0.999),
)
def test_statistics_equal_numpy(number, count, dtype, ties, level):
    rng = np.random.default_rng(number)
    raw = rng.integers(3, size=(count, 2)) * 60.0 if ties else rng.random((count, 2)) * 120
    values, weights = torch.from_numpy(raw).to(dtype), rng.random(count) * (rng.random(count) < 0.8)
    weights[0] = 0.5
    x, samples = values.double().numpy(), WeightedSamples(values, weights)
    weights = weights / weights.sum()
    edge = np.quantile(x, level, axis=0, weights=weights, method="inverted_cdf")
    excess = np.maximum(x - edge, 0) / (1 - level) if level >= 0.5 else np.minimum(x - edge, 0) / level
    for estimate, expected in [
        (samples.mean(), weights @ x),
        (samples.cdf(x[0, 0]), weights @ (x <= x[0, 0])),
        (samples.quantile(level), edge),
        (samples.expected_shortfall(level), edge + weights @ excess),
        (WeightedSamples(values).variance(), x.var(0, ddof=int(count > 1))),
    ]:
        assert estimate.value.numpy() == pytest.approx(expected, rel=1e-9, abs=1e-9)
        if estimate.has_error_bar:
            low, high = estimate.interval()
            assert ((low <= estimate.value) & (estimate.value <= high) & (estimate.stderr >= 0)).all()


@given(number=st.integers(0, 10**6), power=st.integers(-1000, 960), offset=st.sampled_from([0, 2**20, -(2**45)]))
def test_offsets_and_magnitudes_change_nothing(number, power, offset):
    x = np.random.default_rng(number).integers(-60, 60, size=50).astype(float)
    plain, moved = WeightedSamples(x), WeightedSamples((x + offset) * 2.0**power)
    for ask in (lambda s: s.mean(), lambda s: s.quantile(0.4), lambda s: s.expected_shortfall(0.7)):
        expected, found = ask(plain), ask(moved)
        assert float(found) / 2.0**power - offset == pytest.approx(float(expected), abs=1e-9 + abs(offset) * 3e-16)
        assert float(found.stderr) / 2.0**power == pytest.approx(float(expected.stderr))
    if abs(power) < 400:
        assert float(moved.variance()) / 4.0**power == pytest.approx(float(plain.variance()))


@pytest.mark.parametrize("count", [4, 10, 30, 1000])
def test_a_level_that_is_met_exactly_gives_the_lower_value(count):
    levels = [k / count for k in range(1, count, max(1, count // 13))]
    assert WeightedSamples(range(1, count + 1)).quantile(levels).value.tolist() == [round(a * count) for a in levels]


def test_tiny_tails_keep_their_digits():
    samples = WeightedSamples([-2.0, -1.0, 0.0, 1.0, 2.0], [1e-20, 1e-18, 1, 1e-13, 1e-15])
    assert samples.quantile([1e-21, 1e-19, 1e-17, 1 - 1e-12, 1 - 1e-14]).value.tolist() == [-2, -1, 0, 0, 1]
    assert float(samples.cdf(-1.5)) == pytest.approx(1e-20, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    "values",
    [
        [1.7e9 + k for k in range(1, 6)],
        np.arange(1_700_000_005, 1_700_000_000, -1, dtype=">u4")[::-1],
        [torch.tensor(1.7e9 + k, dtype=torch.float64, requires_grad=True) for k in range(1, 6)],
        [Fraction(1_700_000_000 + k) for k in range(1, 6)],
        np.arange(1, 6, dtype=np.longdouble) + 1.7e9,
    ],
)
def test_any_array_of_numbers_keeps_its_digits(values):
    estimate = WeightedSamples(values).mean()
    assert float(estimate) == 1.7e9 + 3
    assert float(estimate.stderr) == pytest.approx(0.5**0.5)


@pytest.mark.parametrize("values", [[2**53 + 1, 1], [2**53 + 1, 0.5], [2**70 + 1, 0], np.array([2**64 - 1], np.uint64)])
def test_whole_numbers_beyond_float64_are_not_rounded_in_silence(values):
    with pytest.warns(UserWarning, match="more digits than float64"):
        WeightedSamples(values).mean()


def test_weights_labels_and_merged_dtypes_are_kept_whole():
    assert WeightedSamples([0, 1], [1.5e308, 0.5e308]).weights.tolist() == pytest.approx([0.75, 0.25])
    assert WeightedSamples([0, 1], [3e-320, 1e-320]).weights.tolist() == pytest.approx([0.75, 0.25], rel=1e-3)
    assert WeightedSamples([0, 1, 2], groups=[0.25, 0.5, 0.25]).groups.tolist() == [0, 1, 0]
    parts = WeightedSamples([2**24 + 1]), WeightedSamples(torch.ones(1, dtype=torch.float16))
    assert WeightedSamples.merge(parts).values.tolist() == [2**24 + 1, 1]


def test_nothing_is_shared_with_the_caller():
    values, weights = np.arange(20.0), torch.full((20,), 0.05, dtype=torch.float64)
    samples = WeightedSamples(values, weights)
    values[:], weights[0] = 0, 9
    assert [float(samples.mean(lambda x: x.sub_(1))) for _ in range(2)] == pytest.approx([8.5, 8.5])
    mapped = samples.map(lambda x: x)
    mapped.values.zero_(), mapped.weights.zero_()
    assert float(samples.mean()) == pytest.approx(9.5)
    median = samples.quantile(0.5)
    before = median.interval()
    samples.values.zero_(), samples.weights.zero_(), median.stderr.zero_()
    assert median.interval() == before and median.stderr > 0


def test_infinity_has_a_rank_but_no_mean():
    times = WeightedSamples([*range(30), *[math.inf] * 10])
    assert float(times.cdf(100)) == pytest.approx(0.75)
    assert times.quantile([0.25, 0.9]).value.tolist() == [9, math.inf]
    assert not times.quantile([0.25, 0.7, 0.9]).stderr.isnan().any()
    for ask in (times.mean, times.variance, lambda: times.expected_shortfall(0.9)):
        with pytest.raises(FloatingPointError, match="infinity for 10 of 40"):
            ask()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: s.quantile(0.25, torch.log), FloatingPointError, "`fn` returned NaN for 2 of 4"),
        (lambda s: s.map(torch.log).cdf(0), FloatingPointError, "The samples hold NaN"),
        (lambda s: s.mean(lambda x: x * 1j), ValueError, "complex"),
        (lambda s: s.cdf(1j), ValueError, "complex"),
        (lambda s: s.cdf(math.nan), ValueError, "finite"),
        (lambda s: s.variance(lambda x: x * 1e200), OverflowError, "too large"),
        (lambda s: WeightedSamples(s.values, s.values * 1j), ValueError, "complex"),
        (lambda s: WeightedSamples(s.values, [1, math.nan, 1, 1]), ValueError, "finite"),
        (lambda s: WeightedSamples(s.values, groups=[1, math.nan, 1, 1]), ValueError, "NaN"),
        (lambda s: WeightedSamples(np.ma.masked_less(s.values.numpy(), 0)), ValueError, "masked"),
        (lambda s: WeightedSamples([10**400]), ValueError, "fit in float64"),
        (lambda s: WeightedSamples([[1], [1, 2]]), ValueError, "one shape"),
        (lambda s: WeightedSamples(["1.5"]), TypeError, "must hold numbers"),
    ],
)
def test_what_has_no_answer_is_refused(call, error, message):
    with pytest.raises(error, match=message):
        call(WeightedSamples([-2.0, -1.0, 1.0, 2.0]))
