"""What every statistic must not notice: units, offsets, the order of samples and runs, and the type of a boolean."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from splitting_diffusers import WeightedSamples
from splitting_diffusers.samples.provenance import Provenance, stream_origin
from splitting_diffusers.samples.weighted import with_provenance

LAWS = {
    "normal": lambda z: z,
    "skewed": lambda z: np.exp(2 * z),
    "whole": np.round,
    "hinge": lambda z: (z - 1).clip(min=0),
    "event": lambda z: 1.0 * (z > 1),
    "constant": lambda z: 0 * z,
}
SIZES = {"seed": st.integers(0, 10**6), "count": st.sampled_from([12, 24, 120]), "law": st.sampled_from(list(LAWS))}
# The samples of each root, and the number of replicates.
SHAPES = st.tuples(st.sampled_from([1, 2]), st.sampled_from([1, 2, 6]))
quick = settings(max_examples=15)


def run(values, seed, shape, order=slice(None)):
    leaves, replicates = shape
    roots = torch.arange(len(values)) // leaves
    weights = np.random.default_rng(seed).uniform(1, 1.5, len(values))
    samples = WeightedSamples(values[order], weights[order], groups=(roots % replicates)[order])
    return with_provenance(samples, Provenance(stream_origin(seed, 1, 0), 1.0 + seed % 3, True, roots[order]))


def draw(seed, count, law):
    return LAWS[law](np.random.default_rng([seed, 1]).normal(size=count))


def numbers(samples, factor=1.0, offset=0.0):
    """Each statistic of `factor`·x + `offset`, taken back to the units of x."""

    def tail(level):
        return level if factor > 0 else 1 - level

    rows = []
    for estimate, scale, shift in [
        (samples.mean(), factor, offset),
        (samples.variance(), factor**2, 0),
        (samples.quantile(tail(0.7317)), factor, offset),
        (samples.expected_shortfall(tail(0.2683)), factor, offset),
        (samples.probability(lambda x: (x.double() - offset) / factor > 0.3), 1, 0),
        (samples.cdf(0.3 * factor + offset), np.sign(factor), factor < 0),
    ]:
        value, *ends = ((float(each) - shift) / scale for each in (estimate.value, *estimate.interval()))
        rows.append([value, *sorted(ends), float(estimate.stderr) / abs(scale)])
    return np.array(rows)


@quick
@given(
    **SIZES, shape=SHAPES, power=st.floats(-6, 6), sign=st.sampled_from([1, -1]), shift=st.sampled_from([0, 1, -500])
)
def test_value_and_interval_follow_the_units(seed, count, law, shape, power, sign, shift):
    x, factor = draw(seed, count, law), sign * 10**power
    moved = numbers(run(factor * (x + shift), seed, shape), factor, factor * shift)
    assert moved == pytest.approx(numbers(run(x, seed, shape)), rel=1e-6, abs=1e-8)


@quick
@given(**SIZES, shape=SHAPES)
def test_the_order_of_samples_and_of_runs_does_not_matter(seed, count, law, shape):
    order = np.random.default_rng(seed).permutation(count)
    runs, shuffled = ([run(draw(seed + k, count, law), seed + k, shape, own) for k in range(3)] for own in (..., order))
    assert numbers(shuffled[0]) == pytest.approx(numbers(runs[0]), rel=1e-8, abs=1e-10)
    nested = WeightedSamples.merge([shuffled[2], WeightedSamples.merge(shuffled[1::-1])])
    assert numbers(nested) == pytest.approx(numbers(WeightedSamples.merge(runs)), rel=1e-8, abs=1e-10)


@quick
@given(**SIZES, shape=SHAPES, dtype=st.sampled_from([np.float32, np.float64, np.int64]))
def test_booleans_and_their_numbers_agree(seed, count, law, shape, dtype):
    events = draw(seed, count, law) > 0.5
    assert np.array_equal(numbers(run(events, seed, shape)), numbers(run(events.astype(dtype), seed, shape)))
    if events.any() and not events.all():
        samples = run(events, seed, shape)
        assert torch.allclose(torch.stack(samples.mean().interval()), torch.stack(samples.probability().interval()))
