"""Events that a linear importance function misses: barriers, deciding starts, hidden failure modes and flat scores."""

import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

from splitting_diffusers.process.checked import CheckedProcess
from splitting_diffusers.rare import branching, ensemble, starts, strata
from splitting_diffusers.rare.tuning import TUNING

from .models import Chain, Decided, HalfSeen, Repeated, coverage, first, is_unbiased, level_for, runs_of, worth

pytestmark = pytest.mark.filterwarnings("ignore:In .* conditions")


def well(x):
    return x - x**3


def crossing(noise, duration, steps):
    """The exact chance that Euler's chain in the well goes from −1 to above 0.5, by its transfer matrix."""
    edges = np.linspace(-2, 2, 801)
    points = np.append(-1, (edges[1:] + edges[:-1]) / 2)
    length = duration / steps
    rows = np.diff(stats.norm.cdf(edges, (points + length * well(points))[:, None], noise * math.sqrt(length)))
    masses = rows[0]
    for _ in range(steps - 1):
        masses = masses @ rows[1:]
    return masses[points[1:] > 0.5].sum()


@pytest.mark.parametrize(
    ("noise", "duration", "steps", "least_worth"), [(0.28, 6, 40, 100), (0.2, 6, 40, 5_000), (0.25, 10, 200, 30)]
)
def test_crossing_a_barrier(noise, duration, steps, least_worth):
    truth = crossing(noise, duration, steps)
    estimate = runs_of(Chain(10, well, noise, -1.0, duration, steps), first, 0.5, 1000)
    assert is_unbiased(estimate, truth, within=0.1)
    assert worth(estimate, truth, 1000) > least_worth
    assert coverage(estimate, truth) >= 0.8


def test_a_start_that_decides_most_of_the_end():
    truth = stats.norm.sf(5 / math.sqrt(1.25))
    estimate = runs_of(Chain(12, torch.zeros_like, 0.5, 0.0, 1, 40, spread=1.0), first, 5.0, 2000)
    assert is_unbiased(estimate, truth, within=0.05)
    assert coverage(estimate, truth) >= 0.8


@pytest.mark.parametrize("least_share", [TUNING.start_share_if_flat, 2.0], ids=["right", "judged by the score alone"])
@pytest.mark.filterwarnings("ignore:.*tail")
def test_a_deciding_start_is_found_under_a_score_that_is_flat_in_the_bulk(least_share, monkeypatch):
    monkeypatch.setattr(ensemble.choose_ensemble, "__defaults__", (replace(TUNING, start_share_if_flat=least_share),))
    process, truth = Chain(12, torch.zeros_like, 0.1, 0.0, 1, 8, spread=1.0), stats.norm.sf(4 / math.sqrt(1.01))
    estimate = runs_of(process, lambda x: (first(x) - 2.5).relu(), 1.5, 2000)
    is_near = (estimate.value / truth).log().abs() < math.log(5)
    assert (is_near.double().mean() > 0.7) == (least_share < 1)


@pytest.mark.parametrize(("share", "least", "most"), [(0.0, 0, 0.05), (0.7, 0.95, 1)])
def test_a_few_twins_tell_whether_the_start_decides(share, least, most):
    checked = CheckedProcess(Repeated(1, (1,) * 40))
    horizons = starts.trial_horizons(checked, 48)
    rng = np.random.default_rng(0)

    def moves():
        steps = rng.normal(0, math.sqrt((1 - share) / 40), (34, 40))
        steps[:, 0] = (steps[::2, 0] + rng.normal(0, math.sqrt(share), 17)).repeat(2)
        scores = steps.cumsum(1)[:, np.append(horizons, 40) - 1]
        return starts.choose_horizons(checked, horizons, [scores], [scores[:, -1:]], TUNING).move > 0

    assert least <= np.mean([moves() for _ in range(100)]) <= most


@pytest.fixture
def without_strata(monkeypatch):
    """As for a start with too many coordinates."""
    monkeypatch.setattr(ensemble, "fit_direction", lambda *arguments: None)


def mean_over_root(x):
    return x.sum(1) / math.sqrt(x.shape[1])


@pytest.mark.parametrize(
    ("clear_from", "truth", "least_worth"), [(1, 1e-5, 400), (3, 1e-4, 30), (99, 1e-2, 0.5)], ids=str
)
@pytest.mark.usefixtures("without_strata")
def test_a_deterministic_sampler_gets_its_own_tail(clear_from, truth, least_worth):
    process = Decided(20, (30,), steps=24, clear_from=clear_from)
    estimate = runs_of(process, mean_over_root, level_for(truth), 1000)
    assert is_unbiased(estimate, truth, within=0.15)
    assert worth(estimate, truth, 1000) > least_worth


@pytest.mark.usefixtures("without_strata")
def test_moves_that_do_not_keep_the_normal_law_fail_the_same_check(monkeypatch):
    right = starts._MovedNoise.__call__

    def shrinking(self, like, shape=None):
        right(self, like, shape)
        return self.draws[-1].mul_(0.99)

    monkeypatch.setattr(starts._MovedNoise, "__call__", shrinking)
    ratios = runs_of(Decided(20, (30,), steps=24), mean_over_root, level_for(1e-5), 1000).value.numpy() / 1e-5
    assert abs(ratios.mean() - 1) > 3.3 * stats.sem(ratios)


def test_strata_find_a_tail_that_early_previews_show_only_in_part():
    estimate = runs_of(HalfSeen(60), first, level_for(1e-5), 1000)
    assert is_unbiased(estimate, 1e-5, within=0.1)
    assert worth(estimate, 1e-5, 1000) > 400


def test_strata_that_leave_the_noise_along_their_direction_fail_the_same_check(monkeypatch):
    right = strata.Strata.apply

    def wrong(self, noise, **particles):
        shift = right(self, torch.zeros_like(noise), **particles)
        return right(self, noise, **particles).lerp(noise + shift, 0.3)

    monkeypatch.setattr(strata.Strata, "apply", wrong)
    ratios = runs_of(HalfSeen(24), first, level_for(1e-5), 1000).value.numpy() / 1e-5
    assert abs(ratios.mean() - 1) > 3.3 * stats.sem(ratios)


@pytest.mark.parametrize("hidden", [lambda x: -x[:, 0], lambda x: x[:, 1]], ids=["opposite", "across"])
def test_strata_do_not_hide_a_failure_mode_off_their_direction(hidden):
    def score(x):
        return torch.maximum(0.2 * (x[:, 0] - 5), hidden(x) - 4)

    truth = stats.norm.sf(5) + stats.norm.sf(4)
    assert is_unbiased(runs_of(Decided(16, (2,), steps=20), score, 0.0, 1000), truth, within=0.15)


def two_loads(x):
    return torch.maximum(0.2 * (x[:, 0] - 5), x[:, 1] - 4)


@pytest.mark.parametrize("has_gauge", [True, False])
def test_a_steep_failure_mode_is_found_by_the_gauge(has_gauge, monkeypatch):
    if not has_gauge:
        monkeypatch.setattr(branching, "fit_gauge", lambda *arguments: None)
    truth = 1 - stats.norm.cdf(5) * stats.norm.cdf(4)
    estimate = runs_of(Repeated(10, (1,) * 20, (2,)), two_loads, 0.0, 2000)
    assert is_unbiased(estimate, truth, within=0.05) == has_gauge


@pytest.mark.parametrize("shape", [lambda x: (x - 3).relu(), lambda x: x > 4], ids=["a hinge", "yes or no"])
def test_a_score_that_is_flat_in_the_bulk(shape):
    level = float(shape(torch.tensor(4.0)))
    estimate = runs_of(Repeated(10, (1,) * 20, (3,)), lambda x: shape(mean_over_root(x)), level, 1000)
    assert is_unbiased(estimate, stats.norm.sf(4), within=0.15)


def test_a_narrow_target_is_not_overshot():
    truth = stats.norm.sf(3.9) - stats.norm.sf(4.1)
    assert is_unbiased(runs_of(Repeated(10, (1,) * 20), lambda x: -(first(x) - 4).abs(), -0.1, 1000), truth, 0.1)
