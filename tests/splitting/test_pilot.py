"""The variance tables that pilots estimate, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats

from splitting_diffusers import SDE, fit, sample
from splitting_diffusers.particles.plan import Grouping
from splitting_diffusers.process.checked import CheckedProcess
from splitting_diffusers.queries import KERNEL_SCALES
from splitting_diffusers.splitting.pilots import FullPilot, PilotSettings
from splitting_diffusers.splitting.regression import increments, preview_spread

from ..chains import Walk, ou, ou_variances, seed


def correlations():
    """The correlation of two ends that share the path up to each of the steps 1 to 7."""
    return (np.cumsum(ou_variances()) / sum(ou_variances()))[1:-1]


def test_the_mlp_recovers_the_exact_table():
    queries = 32
    allocation = fit(ou(), 8 * 3000, splits="all", num_queries=queries, generator=seed(0))
    masses = 0.05 + 0.9 * (np.arange(queries) + 0.5) / queries
    corners = np.repeat(stats.norm.ppf(masses)[:, None], 2, axis=1)
    moments = [stats.multivariate_normal(cov=[[1, rho], [rho, 1]], seed=0).cdf(corners) for rho in correlations()]
    exact = np.diff([masses**2, *moments, masses], axis=0).T.mean(0)
    assert allocation.variance.mean(0) == pytest.approx(exact, abs=0.004)
    assert allocation.variance.mean(0)[1:] != pytest.approx(exact[:-1], abs=0.004)


def test_sibling_pairs_recover_the_exact_table():
    allocation = fit(ou(), 400_000, splits="all", objective="mmd", generator=seed(0))
    bandwidths = np.sqrt(2) * stats.norm.ppf(0.75) * np.array(KERNEL_SCALES)
    moments = [np.mean(1 / np.sqrt(1 + 2 * (1 - rho) / bandwidths**2)) for rho in (0, *correlations(), 1)]
    assert allocation.variance[0] == pytest.approx(np.diff(moments), abs=0.012)
    assert allocation.variance[0, 1:] != pytest.approx(np.diff(moments)[:-1], abs=0.012)
    assert 0.95 * 400_000 <= allocation.settings["pilot_nfe"] <= 400_000


def test_the_coordinates_spread_is_accurate_even_where_it_is_small():
    process, generator = ou(shape=(200,)), seed(0)

    def noise(like):
        return torch.randn(like.shape, generator=generator)

    states = [process.start(12, noise)]
    for step in range(8):
        states.append(process.advance(states[-1], step, noise))
    spread = preview_spread(torch.stack([state.x for state in states], dim=1), torch.ones(200))
    assert spread / spread.sum() == pytest.approx(np.divide(ou_variances(), sum(ou_variances())), rel=0.3)


def test_second_moments_are_clipped_and_made_monotone():
    assert increments(np.array([0.1, 0.4, 0.3, 0.9]), 0.5) == pytest.approx([0, 0.1, 0, 0.15, 0])


@pytest.mark.parametrize("objective", ["ks", "mmd"])
def test_features_steer_the_fit(objective):
    """The first coordinate is settled at the start, and the second in the last step."""

    def diffusion(t, x):
        return torch.tensor([0.0, float(t > 0.8)]).expand_as(x)

    process = SDE(lambda t, x: 0 * x, diffusion, lambda z: z * torch.tensor([1.0, 0.0]), (2,), 1.0, 8)
    options = {"objective": objective, "num_queries": 32, "generator": seed(0)}
    early, late = (fit(process, 2400, features=lambda x, k=k: x[:, k], **options) for k in range(2))
    assert set(early.profile) == set(early.coupled_profile) == {1}
    assert late.split_steps[np.argmax(late.split_factors)] == 7
    assert late.predicted_gain > 0.4
    assert len(sample(process, 800, allocation=early, generator=seed(0))) == 100


@pytest.mark.parametrize("objective", ["ks", "mmd"])
def test_a_constant_output_gives_no_splitting(objective):
    process = SDE(lambda t, x: -x, lambda t, x: 0.0, torch.ones(3), t1=1.0, num_steps=6)
    assert set(fit(process, 600, objective=objective, num_queries=8).coupled_profile) == {1}


@pytest.mark.parametrize(
    ("splits", "steps"),
    [(3, (2, 4, 6)), ([5, 2, 5], (2, 5)), ("all", tuple(range(1, 8))), (39, tuple(range(1, 8))), (0, ())],
)
def test_splits_sit_where_asked(splits, steps):
    allocation = fit(Walk(costs=(1, 2) * 4), 600, splits=splits, num_queries=8, generator=seed(0))
    assert allocation.split_steps == steps
    assert sum(allocation.costs) == 12


def test_a_small_pilot_budget_names_the_smallest_that_works():
    with pytest.raises(ValueError, match="smallest that works is 80"):
        fit(ou(), 79)
    for objective in ("ks", "mmd"):
        assert fit(ou(), 80, objective=objective, num_queries=8, generator=seed(0)).settings["pilot_nfe"] <= 80


def test_what_a_pilot_keeps_of_large_images_is_bounded():
    checked = CheckedProcess(Walk(costs=(1,) * 200, shape=(3, 256, 256)))
    for paths in (20, 20_000):
        pilot = FullPilot(checked, PilotSettings(), 200 * paths, Grouping(8, 64))
        kept = pilot.record(torch.zeros(2, 3, 256, 256), seed=0).shape[1]
        assert 0 < kept * paths * (len(pilot.preview_steps) + 1) <= 2**25
