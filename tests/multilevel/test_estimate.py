"""`estimate` against closed forms, and what it says when it cannot do as asked."""

import math
from dataclasses import replace

import diffusers
import numpy as np
import pytest
import torch
from scipy import stats

from splitting_diffusers import SDE, Denoising, estimate, plots, sample
from splitting_diffusers.multilevel import api, stopping

from ..chains import Walk, ou, ou_deviation, seed
from ..closed_forms import gaussian_denoiser
from ..diffusion.test_denoising import SCHEDULER, Gaussian, centres

SECOND_MOMENT = math.exp(-4) + (1 - math.exp(-4)) / 4


def square(x):
    return x[:, 0] ** 2


def holds(answer, truth, level=0.999):
    low, high = answer.interval(level)
    return bool(((low <= torch.as_tensor(truth)) & (torch.as_tensor(truth) <= high)).all())


def half_width(answer):
    return answer.interval()[1] - answer.value


def counted(drift, steps=16, noise=1.0, start=0.0):
    """An SDE, and a list that grows by the rows of each step."""
    rows = []
    process = SDE(
        lambda t, x: rows.append(len(x)) or drift(t, x), noise, torch.tensor([start]), t1=1.0, num_steps=steps
    )
    return process, rows


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_tolerance_is_met_and_the_interval_covers_over_40_runs():
    """Sampling at the steps that were set, with its bias left out, fails the same check."""
    answers = [estimate(ou(4), square, tolerance=0.05, generator=seed(n)) for n in range(40)]
    assert all(half_width(answer) <= 0.05 for answer in answers)
    assert np.mean([abs(float(answer) - SECOND_MOMENT) <= 0.05 for answer in answers]) >= 0.9
    assert np.mean([holds(answer, SECOND_MOMENT, 0.95) for answer in answers]) >= 0.9
    plain = [sample(ou(4), answer.nfe, generator=seed(n)).mean(square) for n, answer in enumerate(answers[:10])]
    assert np.mean([holds(each, SECOND_MOMENT, 0.95) for each in plain]) < 0.5


def test_exact_is_unbiased_for_the_steps_that_were_set():
    answers = [estimate(ou(24), square, budget=12_000, exact=True, generator=seed(n)) for n in range(20)]
    values = [float(answer) for answer in answers]
    assert all(answer.bias == 0 and answer.nfe <= 12_000 for answer in answers)
    assert stats.ttest_1samp(values, ou_deviation(24) ** 2).pvalue > 1e-3
    assert stats.ttest_1samp(values, SECOND_MOMENT).pvalue < 1e-3


@pytest.mark.parametrize(("kind", "steps", "exact"), [("DDPM", 200, False), ("DDIM", 50, False), ("DDIM", 50, True)])
def test_the_target_of_a_denoiser_is_its_own_steps(kind, steps, exact):
    scheduler = getattr(diffusers, f"{kind}Scheduler")(clip_sample=False, timestep_spacing="trailing")
    process, variance = gaussian_denoiser(scheduler, steps, 0.5)
    answer = estimate(process, lambda x: x.square().mean(1), tolerance=0.006, exact=exact, generator=seed(0))
    assert holds(answer, variance) and half_width(answer) <= 0.006
    assert not holds(answer, 0.25) and f"the sampler at {steps} steps" in str(answer)


def test_conditions_are_stacked_and_every_row_is_counted():
    network = Gaussian()
    process = Denoising(network, SCHEDULER, (2,), 40, {"centre": centres(3)})
    answer = estimate(process, budget=30_000, generator=seed(0))
    assert answer.value.shape == answer.stderr.shape == answer.bias.shape == (3, 2)
    assert 29_000 < answer.nfe == sum(network.rows) - answer.check_nfe <= 30_000
    expected = sample(process, 30_000, generator=seed(1)).mean().value
    torch.testing.assert_close(answer.value, expected, atol=0.05, rtol=0)


def test_any_shape_and_a_relative_tolerance_in_the_worst_coordinate():
    scales = torch.tensor([[1e-6, 1.0], [-1e3, 1e9]])
    answer = estimate(ou(), lambda x: x[..., None] ** 2 * scales, tolerance=0.08, relative=True, generator=seed(0))
    assert holds(answer, SECOND_MOMENT * scales) and (half_width(answer) <= 0.08 * answer.value.abs()).all()


def test_a_process_without_other_step_counts_gets_the_stopping_rule():
    walk = Walk()
    answer = estimate(walk, square, tolerance=12.0, generator=seed(0))
    assert holds(answer, 204.01) and 4 < half_width(answer) <= 12
    assert (answer.nfe, answer.steps, float(answer.bias)) == (walk.spent, 8, 0)
    with pytest.raises(ValueError, match="one step count"):
        plots.error_by_steps(answer)


def test_it_names_a_step_count_that_serves_and_shows_its_work(tmp_path):
    answer = estimate(ou(), square, tolerance=0.01, generator=seed(0))
    assert abs(ou_deviation(answer.steps) ** 2 - SECOND_MOMENT) < 0.01 and answer.steps <= 512
    assert answer.plain_nfe > answer.nfe
    for words in ("continuous time", "16 less 8 steps", f"{answer.nfe:,}", f"at {answer.steps} steps, its best"):
        assert words in answer.explanation
    known = dict(zip(answer.by_steps.steps, answer.by_steps.bias, strict=True))
    assert known[8] == pytest.approx(ou_deviation(8) ** 2 - SECOND_MOMENT, abs=0.012)
    plots.error_by_steps(answer).savefig(tmp_path / "steps.png")


def test_a_budget_that_runs_out_gives_the_true_width_and_a_warning():
    with pytest.warns(UserWarning, match="budget ran out"):
        answer = estimate(ou(), square, tolerance=1e-4, budget=20_000, generator=seed(0))
    assert 19_000 < answer.nfe <= 20_000 and half_width(answer) > 1e-3 and holds(answer, SECOND_MOMENT)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("options", [{}, {"exact": True}, {"tolerance": 0.02}, {"coupling": "independent"}], ids=str)
def test_every_budget_is_a_hard_cap_and_is_counted(options):
    for budget in (128, 129, 200, 777, 1500, 3001, 9000):
        process, rows = counted(lambda t, x: -x)
        answer = estimate(process, square, budget=budget, generator=seed(0), **options)
        assert 0.8 * budget < answer.nfe == sum(rows) - answer.check_nfe <= budget


def test_a_budget_too_small_to_measure_the_bias_claims_nothing():
    with pytest.warns(UserWarning, match="too small to measure the bias"):
        answer = estimate(ou(), square, budget=100)
    assert answer.interval()[1] == math.inf and f"{answer:.3f}".endswith("± inf")


class Drifting(Walk):
    """Its mean grows with every doubling of the steps."""

    def __init__(self, steps):
        super().__init__((1,) * steps)

    def with_num_steps(self, steps):
        return Drifting(steps)

    def advance(self, state, step, noise):
        return state + noise(state) / len(self.costs) ** 0.5

    def finish(self, state):
        return state + math.log2(len(self.costs))


def test_a_bias_that_does_not_fall_is_reported_and_not_extrapolated():
    singular = SDE(lambda t, x: 1 / (1 - t), 1.0, torch.zeros(1), t1=1.0, num_steps=8)
    with pytest.warns(UserWarning, match="does not fall"):
        answer = estimate(singular, tolerance=0.05, generator=seed(0))
    assert answer.bias == math.inf and answer.stderr < 0.05
    assert holds(estimate(Drifting(256), tolerance=0.05, generator=seed(0)), 8.0)
    with pytest.warns(UserWarning, match="does not fall"):
        assert holds(estimate(Drifting(2**16), budget=20_000, generator=seed(0)), 16.0)


def test_a_short_burst_that_coarse_steps_miss_is_found():
    process, _ = counted(lambda t, x: 256.0 * (129 / 512 <= t < 131 / 512) + 0 * x, steps=512, noise=0.1)
    assert holds(answer := estimate(process, tolerance=0.05, generator=seed(0)), 1.0) and half_width(answer) <= 0.05


def test_step_counts_that_blow_up_are_given_up_and_charged():
    process, rows = counted(lambda t, x: -(x**3), steps=64, noise=0.0, start=5.0)
    answer = estimate(process, tolerance=1e-3, generator=seed(0))
    assert holds(answer, 5 / math.sqrt(51)) and answer.nfe == sum(rows) - answer.check_nfe
    with pytest.raises(FloatingPointError, match="blew up"):
        estimate(counted(lambda t, x: x**3, start=5.0)[0], tolerance=0.1)


def test_an_event_that_was_never_seen_is_not_said_to_be_impossible():
    answer = estimate(ou(), lambda x: x[:, 0] > 9, tolerance=0.01, generator=seed(0))
    assert answer.value == 0 and 1e-5 < half_width(answer) <= 0.01
    with pytest.warns(UserWarning, match="gave about the same value"):
        constant = estimate(ou(), lambda x: 0 * x[:, 0] + 2.5, tolerance=0.01)
    assert float(constant) == 2.5 and constant.interval() == (-math.inf, math.inf) and f"{constant:.1f}" == "2.5 ± inf"


def test_a_hopeless_tolerance_is_refused_early(monkeypatch):
    process, rows = counted(lambda t, x: -x)
    with pytest.raises(ValueError, match="out of reach"):
        estimate(process, square, tolerance=1e-12)
    assert sum(rows) < 10_000
    with pytest.raises(ValueError, match=r"at \[1\] cannot be told from zero"):
        estimate(ou(), lambda x: torch.cat([x**2, x > 9], 1), tolerance=0.1, relative=True, generator=seed(0))
    monkeypatch.setattr(api, "_TIMED_SECONDS", 0.0)
    monkeypatch.setattr(stopping, "TUNING", replace(stopping.TUNING, hopeless_days=1e-12))
    with pytest.raises(ValueError, match="days at this speed"):
        estimate(process, square, tolerance=1e-3)


def test_the_bar_shows_the_projected_cost(capsys):
    answer = estimate(ou(), square, tolerance=0.03, progress=True, generator=seed(0))
    assert f"{answer.nfe}/{answer.nfe}" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("fn", "options", "message"),
    [
        (square, {}, "Give `tolerance`"),
        (square, {"tolerance": 0}, "must be positive"),
        (square, {"tolerance": math.nan}, "must be finite"),
        (square, {"tolerance": "0.1"}, "must be a number"),
        (square, {"budget": 63}, "smallest that works is 64"),
        (square, {"budget": 999, "relative": True}, "`relative` says"),
        (square, {"budget": 999, "quantile": 99}, "between 0 and 1"),
        (square, {"budget": 999, "focus": 3.0}, "must be a Tail"),
        (square, {"budget": 999, "exact": 1}, "True or False"),
        (square, {"tolerence": 0.1}, "Did you mean 'tolerance'"),
        (square, {"budget": 999, "coupling": "sortd"}, "Did you mean 'sorted'"),
        (0.01, {"budget": 999}, "`fn` must be a function"),
        (torch.sum, {"budget": 9999}, "`fn` must map a batch"),
        (torch.sum, {"budget": 64}, "`fn` must map a batch"),
        (lambda x: x * 1j, {"budget": 9999}, "real numbers"),
        (lambda x: x.double() * 1e-200, {"budget": 9999}, "Scale them up"),
        (lambda x: x.double() * 1e200, {"budget": 9999}, "a number beyond"),
        (torch.log, {"budget": 9999}, "`fn` returned NaN"),
    ],
)
def test_bad_input_is_named(fn, options, message):
    with pytest.raises((TypeError, ValueError, FloatingPointError), match=message):
        estimate(ou(), fn, **options)
