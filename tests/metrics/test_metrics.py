import itertools

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.spatial.distance import cdist, pdist

from splitting_diffusers import WeightedSamples
from splitting_diffusers.metrics import KS, MMD, QueryKS


def cloud(rng, count, dimension, levels=None):
    points = rng.normal(size=(count, dimension)) if levels is None else rng.integers(levels, size=(count, dimension))
    return WeightedSamples(points.astype(float), rng.random(count) + 0.01)


def brute_force(first, second, corners):
    def cdf(samples):
        return (samples.values.numpy()[None] <= corners[:, None]).all(2) @ samples.weights.numpy()

    return np.abs(cdf(first) - cdf(second)).max()


@given(
    st.integers(0, 10**6),
    st.integers(1, 25),
    st.integers(1, 25),
    st.sampled_from([1, 2]),
    st.sampled_from([None, 1, 3, 8]),
)
def test_exact_ks_equals_brute_force_with_ties(number, n, m, dimension, levels):
    rng = np.random.default_rng(number)
    first, second = cloud(rng, n, dimension, levels), cloud(rng, m, dimension, levels)
    grid = np.array(list(itertools.product(*torch.cat([first.values, second.values]).T.tolist())))
    assert KS(second)(first) == pytest.approx(brute_force(first, second, grid), abs=1e-12)


def test_one_dimensional_ks_equals_scipy_and_a_reference_can_be_reused():
    rng = np.random.default_rng(0)
    reference = rng.normal(size=3000).round(1)
    distance = KS(reference)
    for count in (10, 500):
        points = rng.normal(0.2, size=count).round(1)
        assert distance(points) == pytest.approx(stats.ks_2samp(points, reference).statistic, abs=1e-12)


def test_query_ks_equals_brute_force_and_stays_below_the_exact_distance():
    rng = np.random.default_rng(0)
    first, second = cloud(rng, 60, 5, 4), cloud(rng, 90, 5, 4)
    corners = np.where(rng.random((40, 5)) < 0.4, np.inf, rng.integers(4, size=(40, 5)))
    assert QueryKS(second, corners)(first) == pytest.approx(brute_force(first, second, corners))
    first, second = cloud(rng, 60, 2), cloud(rng, 900, 2)
    assert 0.7 * KS(second)(first) < QueryKS(second, 2000)(first) <= KS(second)(first) + 1e-12


def test_mmd_approaches_the_exact_kernel_sum():
    rng = np.random.default_rng(0)
    reference = rng.normal(size=(201, 6)) * np.arange(1, 7)
    samples = WeightedSamples(rng.normal(0.5, 2, size=(40, 6)), rng.random(40))
    joined = np.concatenate([samples.values, reference]) / reference.std(0)
    signed = np.append(samples.weights, np.full(201, -1 / 201))

    def exact(powers):
        widths = np.median(pdist(joined[40:])) * 2.0**powers
        return np.sqrt(signed @ np.exp(-(cdist(joined, joined)[..., None] ** 2) / (2 * widths**2)).mean(-1) @ signed)

    mmd = MMD(reference, num_frequencies=8192)
    assert mmd(samples) == pytest.approx(exact(np.arange(-4, 4)), rel=0.02)
    assert mmd(samples) != pytest.approx(exact(np.arange(0, 8)), rel=0.02)
    assert mmd(reference) == pytest.approx(0, abs=1e-12)


def test_mmd_takes_images_with_constant_pixels():
    images = torch.rand(30, 1, 4, 4, generator=torch.Generator().manual_seed(0))
    images[..., 0] = 0.3
    assert 0 < MMD(images[:20])(images[20:]) < 1


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: KS(np.zeros((4, 3))), "QueryKS"),
        (lambda: KS(np.zeros((4, 2)))(np.zeros(4)), "the reference has 2"),
        (lambda: KS([np.nan]), "NaN"),
        (lambda: KS([]), "at least one sample"),
        (lambda: QueryKS(np.zeros((4, 3)), np.zeros((2, 2))), "`queries` must have shape"),
        (lambda: MMD(np.zeros((4, 3)), num_frequencies=12), "multiple of 8"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("metric", [KS, QueryKS, MMD])
@pytest.mark.parametrize(("offset", "scale"), [(2.0**40, 1.0), (0.0, 2.0**600), (0.0, 2.0**-600)])
def test_lists_offsets_and_magnitudes_change_nothing(metric, offset, scale):
    first, second = np.random.default_rng(0).integers(50, size=(2, 30, 2)).astype(float)
    moved = metric((first * scale + offset).tolist())((second * scale + offset).tolist())
    assert moved == pytest.approx(metric(first)(second), rel=1e-3)


@pytest.mark.parametrize("metric", [KS, QueryKS, MMD])
def test_a_reference_is_copied_real_and_rid_of_weightless_points(metric):
    reference = np.random.default_rng(0).normal(size=(30, 2))
    kept, distance = reference.copy(), metric(reference)
    reference[:] = 0
    assert distance(kept) == pytest.approx(0, abs=1e-12)
    assert metric(WeightedSamples([1.0, 1.0, 5.0], [1, 1, 0]))([1.0]) == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="complex"):
        distance(kept * 1j)
