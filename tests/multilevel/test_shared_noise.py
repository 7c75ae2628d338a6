"""Samplers on shared noise keep their own laws, and come out alike."""

import diffusers
import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from splitting_diffusers import SDE, Allocation, Denoising, sample
from splitting_diffusers.diffusion.schedulers.variants import second_order, thinned
from splitting_diffusers.multilevel import shared_noise
from splitting_diffusers.multilevel.shared_noise import SharedNoise
from splitting_diffusers.process.checked import CheckedProcess

from ..chains import Walk, ou, ou_variances, seed
from ..closed_forms import gaussian_denoiser

TRAILING = {"clip_sample": False, "timestep_spacing": "trailing"}


def shared(*processes):
    return SharedNoise([CheckedProcess(process) for process in processes])


def laws_fit(counts):
    values = sample(shared(*(ou(n, rate=8.0) for n in counts)), batch_size=20_000, generator=seed(0)).values[..., 0]
    deviations = [sum(ou_variances(n, 8.0)) ** 0.5 for n in counts]
    return [stats.kstest(values[:, k] / scale, "norm").pvalue > 1e-3 for k, scale in enumerate(deviations)]


@pytest.mark.parametrize("counts", [(16, 8, 4), (13, 7, 5), (5, 12)], ids=str)
def test_each_keeps_its_law_on_any_grids(counts):
    assert all(laws_fit(counts))


def test_dividing_an_increment_without_a_bridge_fails_the_same_check(monkeypatch):
    monkeypatch.setattr(shared_noise, "_bridged", lambda like, whole, length, part, noise: whole * part / length)
    assert laws_fit((5, 12)) == [True, False]


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=12), st.integers(1, 12))
def test_a_brownian_motion_ends_at_the_same_point_on_any_two_grids(lengths, steps):
    fine = SDE(0.0, 1.0, torch.zeros(2, dtype=torch.float64), times=np.cumsum([0, *lengths]))
    values = sample(shared(fine, fine.with_num_steps(steps)), batch_size=3, generator=seed(0)).values
    torch.testing.assert_close(values[:, 0], values[:, 1], atol=1e-2, rtol=0)


def test_denoisers_keep_their_laws_under_trees_and_stay_close():
    (fine, fine_variance), (coarse, coarse_variance) = (
        gaussian_denoiser(diffusers.DDPMScheduler(**TRAILING), steps, 0.5) for steps in (50, 21)
    )
    call = {"allocation": Allocation.uniform(1.4, 4), "num_groups": 16, "generator": seed(0)}
    samples = sample(shared(fine, coarse), 200_000, **call)
    low, high = samples.mean(lambda x: x.square().mean(2)).interval(0.999)
    variances = torch.tensor([fine_variance, coarse_variance])
    assert ((low < variances) & (variances < high)).all() and low[0] > high[1]
    assert samples.mean(lambda x: (x[:, 0] - x[:, 1]).square().mean(1)).value < 0.25 * fine_variance


def test_the_cost_is_that_of_all_the_samplers():
    walks = Walk((2, 1, 1, 3, 0, 1)), Walk((1, 4), random_steps=[True, False])
    samples = sample(shared(*walks), 4000, generator=seed(0))
    assert samples.nfe == sum(walk.spent for walk in walks) > 3900


@pytest.mark.parametrize(
    ("kind", "options"),
    [("DDPM", {}), ("DDIM", {}), ("DDIM", {"eta": 1.0}), ("EulerDiscrete", {}), ("EulerAncestralDiscrete", {})],
)
def test_the_solver_of_second_order_follows_the_same_paths(kind, options):
    scheduler = getattr(diffusers, f"{kind}Scheduler").from_config(diffusers.DDPMScheduler(**TRAILING).config)
    table = scheduler.alphas_cumprod

    def network(x, t):
        return (1 - table[int(t)]).sqrt() * (x - table[int(t)].sqrt()) / (1 - 0.5 * table[int(t)])

    family = Denoising(network, scheduler, (3,), 200, **options).step_family()
    values = sample(shared(family.own(200), family.quick(50)), batch_size=200, generator=seed(0)).values
    assert (values[:, 0] - values[:, 1]).square().mean() < 0.03 * values[:, 0].var()


@pytest.mark.parametrize(
    ("scheduler", "options"),
    [
        (diffusers.DDIMScheduler(), {"eta": 0.5}),
        (diffusers.DDPMScheduler(clip_sample_range=3.0), {}),
        (diffusers.DDPMScheduler(variance_type="learned_range"), {}),
        (diffusers.DDPMScheduler(), {"timesteps": [900, 5]}),
        (diffusers.EulerDiscreteScheduler(), {"s_churn": 1.0}),
        (diffusers.LCMScheduler(), {}),
        (diffusers.FlowMatchEulerDiscreteScheduler(), {}),
        (type("DDPMScheduler", (diffusers.DDPMScheduler,), {})(), {}),
    ],
)
def test_no_solver_stands_in_where_the_equation_is_another(scheduler, options):
    assert second_order(scheduler, options) is None


def test_listed_steps_are_thinned():
    assert thinned({"timesteps": torch.arange(8, 0, -1), "eta": 1}, 4) == {"timesteps": [8, 6, 4, 2], "eta": 1}
    assert thinned({"sigmas": [4.0, 3.0, 2.0, 1.0, 0.0]}, 2) == {"sigmas": [4.0, 2.0, 0.0]}
