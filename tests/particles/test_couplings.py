"""Invariant 1: whatever the coupling, each single leaf has the sampler's exact law."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from splitting_diffusers import SDE, Allocation, sample, stream
from splitting_diffusers.particles import balancing, compiled, couplings, kernels
from splitting_diffusers.particles.engine import WaveNoise
from splitting_diffusers.particles.ordering import Layout, curve_positions
from splitting_diffusers.particles.plan import Tree
from splitting_diffusers.particles.streams import Streams, random_words

from ..chains import ou, ou_deviation, seed

TREE = Allocation(num_steps=8, split_steps=(4,), profile=(1, 2))


def streams_of(*groups):
    return Streams((0, group) for group in groups)


def seeds_of(count):
    return streams_of(*range(count)).next_seeds()


def smallest_p_value(coupling):
    """Test each leaf position over many groups of three roots. The start is fixed, so all particles begin tied."""
    process = SDE(lambda t, x: -2 * x, lambda t, x: 1.0, torch.zeros(2), t1=1.0, num_steps=8)
    options = {"allocation": TREE, "coupling": coupling, "num_groups": 1201, "generator": seed(0)}
    groups = [group.values for group in stream(process, 1201 * 3 * 12, **options)]
    deviation = np.sqrt(ou_deviation() ** 2 - 0.75**16)
    p_values = []
    for size in {len(group) for group in groups if len(group) % 3 == 0}:
        leaves = torch.stack([group for group in groups if len(group) == size]).numpy() / deviation
        assert len(leaves) > 1000
        directions = (leaves[..., 0], leaves[..., 1], leaves.sum(-1) / np.sqrt(2))
        p_values += [stats.kstest(each, "norm", axis=0).pvalue.min() for each in directions]
    return min(p_values)


@pytest.fixture
def odd_groups(monkeypatch):
    monkeypatch.setattr("splitting_diffusers.particles.plan.Plan._packet", 1)
    monkeypatch.setattr("splitting_diffusers.splitting.planning._single_tree", lambda segments, *_: tree_of(segments))


def tree_of(segments):
    return Tree(tuple(segments.starts[1:].tolist()))


@pytest.mark.parametrize("coupling", list(couplings.COUPLINGS))
def test_single_leaves_keep_the_exact_law(coupling, odd_groups):
    assert smallest_p_value(coupling) > 1e-4


def lower_rank_goes_up(keys, width, seeds, padding=None):
    noise = couplings.sorted_pairs(keys, width, seeds).abs()
    return torch.where(keys.argsort(dim=1, stable=True).argsort(1) % 2 == 0, noise, -noise)


def one_draw_for_all_coordinates(keys, width, seeds, padding=None):
    return couplings.antithetic(keys, 1, seeds).expand(-1, -1, width)


@pytest.mark.parametrize("biased", [lower_rank_goes_up, one_draw_for_all_coordinates])
def test_a_biased_coupling_fails_the_same_check(biased, odd_groups, monkeypatch):
    monkeypatch.setitem(couplings.COUPLINGS, "sorted", biased)
    assert smallest_p_value("sorted") < 1e-8


def start_p_value(coupling, count):
    draws = coupling(torch.zeros(4000, count, 3), 3, seeds_of(4000))
    return min(stats.kstest(each, "norm", axis=0).pvalue.min() for each in (draws.flatten(1), draws.sum(2) / 3**0.5))


@pytest.mark.parametrize("count", [1, 2, 5, 8])
def test_each_stratified_start_is_standard_normal(count):
    assert start_p_value(couplings.stratified, count) > 1e-4


def test_slices_in_one_order_for_all_coordinates_fail_the_same_check():
    def diagonal(keys, width, seeds):
        return couplings.stratified(keys, width, seeds).sort(1).values[:, torch.randperm(5, generator=seed(0))]

    assert start_p_value(diagonal, 5) < 1e-8


@pytest.mark.parametrize(
    ("coupling", "low", "high"), [("sorted", 0, 0.3), ("balanced", 0, 0.3), ("antithetic", 1.6, 2.4)]
)
def test_a_stratified_start_helps_an_even_function_that_opposite_starts_duplicate(coupling, low, high):
    """The variance of a group's mean, over that of independent paths. A squared normal has variance 2."""
    process = SDE(lambda t, x: 0 * x, lambda t, x: 0.0, torch.square, (6,), t1=1.0, num_steps=1)
    groups = stream(process, 200 * 32, split=False, coupling=coupling, num_groups=200, generator=seed(0))
    errors = torch.stack([(group.values.mean(0) - 1) ** 2 * len(group) / 2 for group in groups])
    assert low < errors.mean() < high


def test_the_stratified_start_does_not_double_a_heavy_even_tail_as_a_mirrored_one_would():
    keys, seeds = torch.zeros(1, 8, 200_000), seeds_of(1)
    draws = couplings.stratified(keys, 200_000, seeds)[0].double()
    mirrored = draws.sort(0).values[:4]
    # The fourth power of a normal has mean 3 and variance 96.
    errors = [float((each.pow(4).mean(0) - 3).square().mean()) * 8 / 96 for each in (draws, mirrored)]
    assert errors[0] < 1 < errors[1]


def test_sorted_neighbours_get_opposite_noise_in_each_coordinate():
    keys = torch.randn(1, 7, 3, generator=seed(0))
    ranked = couplings.sorted_pairs(keys, 3, seeds_of(1)).gather(1, keys.argsort(1))[0]
    assert torch.equal(ranked[0:6:2], -ranked[1:6:2])
    assert len(ranked.abs().unique()) == 4 * 3


def test_spread_draws_are_standard_normal_with_one_size_in_each_slice():
    draws = couplings.spread_normal(70, 2, seeds_of(3000), torch.zeros(0).double())
    for each in (draws.flatten(1), draws.sum(2) / 2**0.5):
        assert stats.kstest(each, "norm", axis=0).pvalue.min() > 1e-5
    signs = draws.sign().flatten(1)
    assert (signs.T @ signs / 3000 - torch.eye(140)).abs().max() < 5 / 3000**0.5
    slices = (8 * torch.erf(draws[:, :64].abs() / 2**0.5)).long().view(3000, 8, 8, 2)
    assert (slices.sort(2).values == torch.arange(8)[:, None]).all()


@pytest.mark.parametrize("coupling", [couplings.sorted_pairs, couplings.balanced_pairs])
def test_spread_sizes_beat_plain_pairs_on_the_spread_and_the_cdf(coupling, monkeypatch):
    def errors():
        """After four steps of a walk from zero, which end standard normal."""
        x, streams = torch.zeros(300, 32, 4), streams_of(*range(300))
        for _ in range(4):
            x += coupling(x, 4, streams.next_seeds()) / 2
        below = (x[..., None] <= torch.tensor([-1.0, 0, 1])).float().mean(1) - torch.tensor(stats.norm.cdf([-1, 0, 1]))
        return np.array([(x.square().mean(1) - 1).square().mean(), below.square().mean()])

    spread_out = errors()
    monkeypatch.setattr(couplings, "spread_normal", couplings._normal)
    assert (spread_out < [0.5, 0.8] * errors()).all()


@pytest.mark.parametrize(("count", "width"), [(200, 5), (60, 140)])
def test_the_quick_rankings_equal_a_stable_sort(count, width):
    scales = torch.tensor([1e-40, 1e-3, 1, -1, 1e30]).repeat(width // 5)
    keys = (3 * torch.randn(3, count, width, generator=seed(0))).round() * scales
    order = compiled.rank_order(keys.flatten(0, 1).numpy(), width, Layout.of([count] * 3))
    assert (order.astype(np.uint8) == keys.argsort(dim=1, stable=True).mT.numpy()).all()


@pytest.mark.parametrize(
    ("coupling", "at_start"),
    [*((name, False) for name in couplings.COUPLINGS if name != "array-rqmc"), ("sorted", True)],
)
@pytest.mark.parametrize(
    ("sizes", "dimension", "width"), [([1, 7, 22, 2], 130, 130), ([22, 5], 2, 9), ([181, 3], 9, 4), ([9], 17_000, 3)]
)
def test_the_compiled_couplings_equal_those_of_tensors(coupling, at_start, sizes, dimension, width, monkeypatch):
    """The keys have ties."""

    def drawn():
        return WaveNoise(coupling, streams_of(*range(len(sizes))), np.array(sizes), at_start)(keys, (width,))

    keys = (4 * torch.randn(sum(sizes), dimension, generator=seed(0))).round()
    keys[:, 0] += torch.rand(len(keys), generator=seed(1))
    expected = drawn()
    monkeypatch.setattr("splitting_diffusers.particles.engine._compiled", lambda coupling: None)
    assert torch.allclose(drawn(), expected, rtol=0, atol=1e-6)


def test_the_words_are_those_of_splitmix64():
    words = random_words(np.array([1234567]), 1, 4, torch.device("cpu")).numpy().view(np.uint64)
    assert words.ravel()[1:].tolist() == [6457827717110365317, 3203168211198807973, 9817491932198370423]


def test_the_compiled_quantiles_hold_into_the_far_tail():
    tails = np.append(np.geomspace(2.0**-53, 1, 3000), np.linspace(0.001, 1, 1000))
    sizes = [kernels._normal_beyond.py_func(tail) for tail in tails]
    assert sizes == pytest.approx(stats.norm.isf(tails / 2), abs=1e-9)


def test_draws_are_independent_between_groups_and_from_call_to_call():
    noise = WaveNoise("independent", streams_of(*range(6)), np.full(6, 4000))
    draws = torch.cat([noise(torch.zeros(24_000, 2)).view(6, 4000, 2) for _ in range(6)]).mT.flatten(0, 1)
    assert stats.kstest(draws.flatten(), "norm").pvalue > 1e-3
    for each in (draws, draws.abs()):
        assert (each.corrcoef() - torch.eye(72)).abs().max() < 4.5 / 4000**0.5


@pytest.mark.parametrize(("coupling", "width"), [("sorted", 1), ("balanced", 9)])
def test_keys_that_are_not_numbers_still_give_every_particle_a_draw(coupling, width):
    keys = torch.tensor([math.nan, 1.0, math.inf, math.nan, -math.inf, 0.0])
    noise = WaveNoise(coupling, streams_of(0), np.array([6]))(keys, (width,)).sort(0).values
    assert torch.equal(noise, -noise.flip(0)) and len(noise.unique()) == 6 * width


def test_balancing_keeps_each_draw_normal_and_cancels_what_sorting_leaves():
    """The sensitivity to the first coordinate is the second one, which that coordinate's ranks say nothing of."""
    keys = torch.randn(1, 21, 4, generator=seed(0)).expand(4000, -1, -1)
    seeds = seeds_of(len(keys))
    balanced, plain = (coupling(keys, 4, seeds) for coupling in (couplings.balanced_pairs, couplings.sorted_pairs))
    for draws in (balanced.flatten(1), balanced.sum(2) / 2):
        assert stats.kstest(draws, "norm", axis=0).pvalue.min() > 1e-4
    left = [(noise[..., 0] * keys[..., 1]).sum(1).var() for noise in (balanced, plain)]
    assert left[0] < 0.6 * left[1]


def test_balancing_in_pieces_changes_nothing(monkeypatch):
    keys = torch.randn(5, 13, 7, generator=seed(0))
    whole = couplings.balanced_pairs(keys, 7, seeds_of(5))
    for draws_at_once in (1, 20, 100):
        monkeypatch.setattr(balancing, "_DRAWS_AT_ONCE", draws_at_once)
        assert torch.equal(couplings.balanced_pairs(keys, 7, seeds_of(5)), whole)


@pytest.mark.parametrize("rank", [0, 3, 8])
def test_products_alone_find_the_span_that_a_decomposition_does(rank):
    span = torch.linalg.qr(torch.randn(4, 50, 8, generator=seed(0))).Q[..., :rank]
    mixing = torch.linalg.qr(torch.randn(4, 8, 8, generator=seed(1))).Q[:, :rank]
    basis = balancing.orthonormalised(span * torch.logspace(3, 0.5, rank) @ mixing)
    assert torch.allclose(basis @ basis.mT, span @ span.mT, atol=0.01)


@pytest.mark.parametrize("at_start", [False, True])
@pytest.mark.parametrize("coupling", list(couplings.COUPLINGS))
def test_a_group_gets_the_same_noise_in_any_wave(coupling, at_start):
    sizes = np.array([6, 9, 9, 6, 1, 12, 6])
    keys = torch.randn(sizes.sum(), 3, generator=seed(0))
    together = WaveNoise(coupling, streams_of(*range(7)), sizes, at_start)(keys)
    groups = enumerate(keys.split(sizes.tolist()))
    alone = [WaveNoise(coupling, streams_of(group), np.array([len(own)]), at_start)(own) for group, own in groups]
    assert torch.equal(together, torch.cat(alone))


def test_autocast_leaves_the_noise_alone():
    keys = torch.randn(2, 40, 12, generator=seed(0))
    plain = couplings.balanced_pairs(keys, 12, seeds_of(2))
    with torch.autocast("cpu"):
        assert torch.equal(couplings.balanced_pairs(keys, 12, seeds_of(2)), plain)


@pytest.mark.parametrize(("dimension", "bits"), [(2, 4), (3, 3), (5, 2)])
def test_the_hilbert_curve_visits_every_cell_in_unit_steps(dimension, bits):
    positions = curve_positions(dimension, bits)
    assert sorted(positions) == list(range(len(positions)))
    cells = np.array(np.unravel_index(positions.argsort(), (2**bits,) * dimension))
    assert (np.abs(np.diff(cells)).sum(0) == 1).all()


def test_a_hilbert_curve_is_refused_in_many_dimensions():
    with pytest.raises(ValueError, match="at most 8 dimensions"):
        sample(ou(shape=(9,)), 1000, coupling="array-rqmc")


def test_the_defaults_beat_independent_paths_with_the_pilot_charged():
    def error(**options):
        runs = [sample(ou(32), 30_000, generator=seed(number), num_queries=32, **options) for number in range(4)]
        grid = np.linspace(-1, 1, 21)
        return np.mean(
            [np.abs(s.cdf(grid).value[:, 0].numpy() - stats.norm.cdf(grid / ou_deviation(32))).max() for s in runs]
        )

    assert error() < 0.5 * error(split=False)
