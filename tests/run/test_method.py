"""What a call chooses when it is given only a budget, and that this never loses."""

import numpy as np
import pytest
import torch
from scipy import stats

from splitting_diffusers import SDE, Allocation, Denoising, fit, sample
from splitting_diffusers.process.checked import CheckedProcess
from splitting_diffusers.run.options import Request
from splitting_diffusers.splitting.pilots import FullPilot, SmallPilot
from splitting_diffusers.splitting.trees import choose_trees

from ..chains import ou, ou_deviation, ou_variances, seed
from ..diffusion.test_denoising import SCHEDULER, Gaussian


def chosen(process, paths, **options):
    checked = CheckedProcess(process)
    return choose_trees(checked, Request.of(paths * checked.path_cost * checked.num_conditions, options))


def denoising(conditions=None, steps=20):
    rows = conditions and {"centre": torch.zeros(conditions, 8)}
    return Denoising(Gaussian(), SCHEDULER, 8, steps, rows)


@pytest.mark.parametrize(
    ("process", "paths", "options", "pilot"),
    [
        (ou(), 100, {}, type(None)),
        (ou(), 1000, {}, SmallPilot),
        (denoising(), 150, {}, type(None)),
        (denoising(), 300, {}, SmallPilot),
        (denoising(100), 16, {}, SmallPilot),
        (denoising(1000), 4, {}, type(None)),
        (ou(), 100, {"pilot_budget": 160}, FullPilot),
        (ou(), 100, {"coupling": "independent"}, FullPilot),
        (ou(), 100, {"objective": "ks"}, FullPilot),
        (denoising(100), 16, {"pilot_budget": 2000}, FullPilot),
    ],
)
def test_a_pilot_runs_only_where_it_pays_back_or_is_asked_for(process, paths, options, pilot):
    assert type(chosen(process, paths, **options).splits.pilot) is pilot


@pytest.mark.parametrize("steps", [3, 4, 15, 50, 200])
@pytest.mark.parametrize("paths", [8, 11, 16, 33, 64])
def test_a_small_run_keeps_its_roots_in_one_group_and_uses_its_budget(paths, steps):
    method = chosen(denoising(steps=steps), paths)
    plan = method.expected_plan
    assert plan.num_groups == 1
    assert plan.roots >= max(min(8, int(0.7 * paths)), paths / 2.7)
    assert 0.95 * method.amount <= plan.cost(method.checked.remaining) <= method.amount


def test_a_saved_allocation_does_not_starve_the_roots_either():
    assert chosen(ou(), 16, allocation=Allocation.uniform(2, 7)).expected_plan.roots >= 8


def test_the_schedule_splits_late_but_not_for_features():
    (kind,) = chosen(denoising(), 16).expected_plan.kinds
    assert kind.tree.doublings[0] >= 6
    assert chosen(denoising(), 16, features=torch.square).expected_plan.leaves == 16


@pytest.mark.parametrize("process", [ou(), denoising(steps=8)], ids=["no schedule", "schedule"])
def test_a_small_run_has_an_error_bar_an_allocation_and_an_explanation(process):
    samples = sample(process, 8 * 8, generator=seed(0))
    assert samples.mean().has_error_bar
    assert "a pilot would not pay back" in samples.explanation
    assert samples.explanation == str(chosen(process, 8))
    assert torch.equal(sample(process, 8 * 8, allocation=samples.allocation, generator=seed(0)).values, samples.values)


def test_the_small_pilot_recovers_what_each_part_of_the_path_adds():
    allocation = sample(ou(16, shape=(400,)), 16 * 300, generator=seed(0)).allocation
    assert allocation.settings["pilot_nfe"] <= 16 * 15
    so_far = np.cumsum(ou_variances(16))[list(allocation.split_steps)] / ou_deviation(16) ** 2
    # For normal siblings, |X − X′| is |Z|·√(1 − ρ) in units of the strangers' spread.
    z = np.abs(stats.norm.ppf((np.arange(2000) + 0.5) / 2000))
    exact = np.array([np.minimum(z * np.sqrt(1 - rho) / z.mean(), 1).mean() for rho in (0, *so_far)])
    to_come = np.cumsum(allocation.variance[0, ::-1])[::-1]
    assert to_come == pytest.approx(exact / exact[0], abs=0.06)
    assert to_come != pytest.approx(1 - np.append(0, so_far), abs=0.06)


def test_the_small_pilot_is_not_misled_by_mixing_coordinates_as_the_mlp_is():
    """All the randomness is in the start, and the flow only turns it."""
    process = SDE(lambda t, x: 2 * (x.roll(1, 1) - x.roll(-1, 1)), lambda t, x: 1e-3, lambda z: z, (6,), 1.0, 16)
    assert max(sample(process, 16 * 300, generator=seed(0)).allocation.coupled_profile) == 1
    assert max(fit(process, 16 * 30, num_queries=16, generator=seed(0)).coupled_profile) > 2


def test_a_constant_output_is_not_split():
    process = SDE(lambda t, x: -x, lambda t, x: 0.0, torch.ones(3), t1=1.0, num_steps=6)
    assert max(sample(process, 300 * 6).allocation.coupled_profile) == 1


def worth(draw, paths, deviation):
    """Of the spread and of the CDF, for independent normal coordinates."""
    values, weights = draw.values.double(), draw.weights
    spread = (weights @ values.square() / deviation**2 - 1).square().mean()
    levels = torch.arange(1, 10).double() / 10
    cdf = torch.stack([weights @ (values <= deviation * stats.norm.ppf(level)).double() for level in levels], 1)
    return 2 / paths / spread, (levels * (1 - levels)).mean() / paths / (cdf - levels).square().mean()


@pytest.mark.parametrize("paths", [8, 16, 64, 300])
def test_a_budget_alone_beats_independent_paths_with_everything_charged(paths):
    process = ou(shape=(400,))
    assert min(worth(sample(process, 8 * paths, generator=seed(0)), paths, ou_deviation())) > 1.5
    assert max(worth(sample(process, 8 * paths, split=False, generator=seed(0)), paths, ou_deviation())) < 1.5
