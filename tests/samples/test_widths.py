"""Error bars show the gain. Each coordinate of these SDEs is a test of its own, so a few runs are enough."""

import math
from itertools import pairwise

import pytest
import torch
from scipy import stats

from splitting_diffusers import SDE, Ensembles, Tail, WeightedSamples, sample

from ..chains import ou, ou_deviation, seed

WIDE = ou(shape=(300,))
WALK = SDE(0.0, 1.0, torch.zeros(1), t1=1.0, num_steps=32)


def run(paths, number=0):
    return sample(WIDE, 8 * paths, generator=seed(number))


def over_plain(samples):
    """The median width of a mean's interval over Student's for independent paths. It must also cover."""
    low, high = samples.mean().interval()
    assert ((low <= 0) & (high >= 0)).double().mean() > 0.92
    paths = samples.nfe / 8
    return float((high - low).median()) / (2 * stats.t.ppf(0.975, paths - 1) * ou_deviation() / math.sqrt(paths))


def test_one_coupled_group_gives_about_the_plain_interval_and_says_so():
    samples = run(16)
    assert 0.9 < over_plain(samples) < 1.2
    assert samples.mean().is_upper_bound and "upper bound" in repr(samples.mean())
    assert not sample(WIDE, 128, split=False).mean().is_upper_bound


def test_128_paths_show_their_gain():
    samples = run(128)
    error = float(samples.mean().value.square().mean().sqrt())
    assert over_plain(samples) < 0.5 and not samples.mean().is_upper_bound
    assert error < float(samples.mean().stderr.median()) < 3 * error


def test_the_interval_narrows_without_a_cliff():
    ratios = [over_plain(run(paths)) for paths in (64, 65, 71, 72, 95, 96, 199, 200)]
    assert all(0.25 < after / before < 1.3 for before, after in pairwise(ratios)), ratios
    assert ratios[-1] == pytest.approx(ratios[-2], rel=0.3)


def test_merged_runs_are_replicates_also_after_saving(tmp_path):
    runs = [run(16, number) for number in range(8)]
    for number, each in enumerate(runs):
        each.save(tmp_path / str(number))
    merged = WeightedSamples.merge(WeightedSamples.load(path) for path in tmp_path.iterdir())
    assert over_plain(merged) < 0.5
    assert (len(merged.groups.unique()), merged.num_roots) == (8, 128)
    by_root = WeightedSamples(merged.values, merged.weights, nfe=merged.nfe)
    assert over_plain(by_root) > 0.9
    assert over_plain(WeightedSamples.merge(runs[:2])) < 1.15


def test_a_small_run_does_not_spoil_a_large_one():
    large = run(300)
    assert over_plain(WeightedSamples.merge([large, run(16, 1)])) < 1.2 * over_plain(large)


@pytest.mark.parametrize(("paths", "most"), [(8, 0.07), (16, 0.035)])
def test_the_variance_of_a_small_run_is_nearly_unbiased(paths, most):
    process = SDE(0.0, 1.0, torch.zeros(4000), t1=1.0, num_steps=8)
    runs = Ensembles(sample(process, 8 * paths, generator=seed(number)) for number in range(4))
    assert abs(float(runs.variance().value.mean()) - 1) < most
    as_independent = Ensembles(WeightedSamples(each.values) for each in runs)
    assert float(as_independent.variance().value.mean()) - 1 > most


def test_a_focused_shortfall_has_a_bar_near_its_error():
    runs = Ensembles(sample(WALK, 20_000, focus=Tail(torch.ravel, above=4.75), generator=seed(k)) for k in range(6))
    shortfall, truth = runs.expected_shortfall(0.999999), stats.norm.pdf(stats.norm.isf(1e-6)) / 1e-6
    low, high = shortfall.interval()
    assert ((low < truth) & (truth < high)).sum() >= 5
    assert shortfall.stderr.max() < 0.2 and (high - low).median() < 1


def test_a_mean_that_one_sample_after_another_dwarfs_is_open_ended():
    """A confident classifier that has not yet seen its class."""
    z = torch.special.ndtri((torch.arange(16).double() + 0.5) / 16)
    low, high = WeightedSamples(torch.sigmoid(10 * (z - 2.5))).mean().interval()
    assert low.isfinite() and high == math.inf
    rare_mode = WeightedSamples(z + 1000 * (z > 1))
    assert all(end.isfinite() for end in rare_mode.mean().interval())
