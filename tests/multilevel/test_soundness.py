"""Questions on which a stopping rule or a model of the bias is easily wrong, against closed forms."""

import json
import math
from dataclasses import replace
from itertools import pairwise

import diffusers
import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from splitting_diffusers import SDE, Allocation, Denoising, Tail, estimate
from splitting_diffusers.multilevel import stopping
from splitting_diffusers.multilevel.combination import Combination
from splitting_diffusers.multilevel.levels import Sampler
from splitting_diffusers.multilevel.statistics import BatchResult, LevelStatistics, Moments, Table, with_unseen_jumps

from ..chains import Walk, ou, seed
from ..closed_forms import gaussian_denoiser
from ..diffusion.test_denoising import SCHEDULER
from .test_estimate import SECOND_MOMENT, counted, half_width, holds, square

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

WALK = SDE(0.0, 1.0, torch.zeros(1), t1=1.0, num_steps=32)
PRICE = SDE(0.0, lambda t, x: 0.2 * x, torch.tensor([100.0]), t1=1.0, num_steps=50)
LOG_PRICE = stats.lognorm(0.2, scale=100 * math.exp(-0.02))


def of_paths(values, batch, groups=None):
    parts = np.split(values, groups or len(values))
    rows = [(1.0, Moments.of(part.reshape(len(part), -1), np.full(len(part), 1 / len(part)))) for part in parts]
    return LevelStatistics.of([(BatchResult(batch, 0, len(values), {}), Table.of([rows]))])


def stopped_at(draw, goal):
    """The stopping rule on a plain stream of numbers: how far off its mean is when it stops."""
    values = draw(16)
    while True:
        level = of_paths(values, 0, groups=16)
        if goal.is_met(level.mean, 2.13 * np.sqrt(level.variance), level.scatter()).all():
            return level.mean.item()
        values = np.append(values, draw(len(values)))


@pytest.mark.parametrize("payoff", [lambda z: 100.0 * (z > 2.5), lambda z: 100 * special.expit(200 * (z - 2.5))])
def test_the_rule_waits_until_a_stream_shows_its_scatter(payoff, monkeypatch):
    rng, goal = np.random.default_rng(0), stopping.Goal(tolerance=0.4, budget=None)

    def within():
        means = [stopped_at(lambda count: payoff(rng.standard_normal(count)), goal) for _ in range(30)]
        return np.mean(np.abs(np.array(means) - 100 * stats.norm.sf(2.5)) < 0.4)

    assert within() >= 0.9
    monkeypatch.setattr(stopping, "TUNING", replace(stopping.TUNING, carriers=0.0))
    assert within() < 0.3


@pytest.mark.parametrize(
    ("fn", "tolerance", "truth"),
    [
        (lambda x: 100.0 * (x > 60), 0.3, 100 * LOG_PRICE.sf(60)),
        (lambda x: 1000.0 * (x > 160), 3.0, 1000 * LOG_PRICE.sf(160)),
        (lambda x: (x - 150).relu(), 0.1, LOG_PRICE.expect(lambda x: x - 150, lb=150)),
    ],
)
def test_a_rare_payoff_is_found_in_any_units(fn, tolerance, truth):
    answer = estimate(PRICE, fn, tolerance=tolerance, generator=seed(0))
    assert holds(answer, truth, 0.99) and tolerance / 10 < half_width(answer) <= tolerance


def test_one_step_of_the_users_own_is_in_the_answer():
    def drift(t, x):
        return -0.03 * 60 * x * (24.999 <= 60 * t < 25.999)

    share = SDE(drift, lambda t, x: 0.2 * x, torch.tensor([100.0]), t1=1.0, num_steps=60)
    assert abs(float(estimate(share, tolerance=0.5, generator=seed(0))) - 97.04) < 0.5


def test_coarse_steps_that_never_reach_the_payoff_are_not_believed():
    """The forcing has one period in each step of a quarter as many, which so see only its trough."""
    forced = SDE(lambda t, x: -3 * torch.cos(16 * math.pi * t), 0.5, torch.zeros(1), t1=1.0, num_steps=32)
    answer = estimate(forced, lambda x: 50.0 * (x > 1), tolerance=0.5, exact=True, generator=seed(0))
    assert holds(answer, 50 * stats.norm.sf(2)) and half_width(answer) <= 0.5


def test_a_bias_of_order_one_half():
    stopped = SDE(0.0, lambda t, x: 1.0 * (x < 1), torch.zeros(1), t1=1.0, num_steps=32)
    answers = [estimate(stopped, lambda x: x >= 1, budget=200_000, generator=seed(number)) for number in range(2)]
    assert all(holds(answer, 2 * stats.norm.sf(1), 0.99) and half_width(answer) < 0.08 for answer in answers)


class Leaky(Walk):
    """All step counts agree up to rounding, but for a jump in 3% of the paths that needs 32 steps."""

    def __init__(self, steps):
        super().__init__((1,) * steps)

    def with_num_steps(self, steps):
        return Leaky(steps)

    def start(self, count, noise):
        return torch.zeros(count, 1)

    def advance(self, state, step, noise):
        return state + noise(state) / len(self.costs) ** 0.5

    def finish(self, state):
        return state + 6.0 * (state > stats.norm.isf(0.03)) * (len(self.costs) >= 32)


def test_a_rare_large_difference_at_the_users_steps_is_found():
    assert holds(answer := estimate(Leaky(32), tolerance=0.1, generator=seed(0)), 0.18) and not holds(answer, 0.0, 0.95)


@pytest.mark.parametrize(("size", "share"), [(0.0, 1.0), (1e-7, 1.0), (1e-2, 0.5)])
def test_small_differences_leave_room_for_a_jump_of_the_functions_size(size, share):
    x, pair = np.random.default_rng(0).standard_normal(200), (Sampler(8), Sampler(4))
    levels = {pair[1:]: of_paths(x, 0, groups=10), pair: of_paths(size * x, 1, groups=10)}
    credited = with_unseen_jumps(levels, np.zeros((1, 1)), 1.0)
    assert credited[pair].unseen == pytest.approx(share**2 * credited[pair[1:]].unseen)


def test_a_function_that_has_hardly_varied_yet_gives_up_no_sampler():
    answer = estimate(PRICE, lambda x: (x - 150).sigmoid(), budget=20_000, exact=True, generator=seed(0))
    assert "given up" not in answer.explanation


def test_a_difference_and_the_mean_on_its_paths_have_their_covariance_counted():
    """With 2x less x, the two errors are as correlated as can be. Taking them for independent fails the check."""
    fine, coarse = Sampler(2), Sampler(1)
    rng, scores = np.random.default_rng(0), []
    for _ in range(100):
        x, alone = rng.standard_normal((2, 40))
        levels = {(fine,): of_paths(2 * x, 0), (fine, coarse): of_paths(x, 0), (coarse,): of_paths(alone, 1)}
        combination = Combination(levels, [coarse, fine], fine, False, 1, np.ones((1, 1)), 1.0)
        solution = combination.solution()
        independent = np.sqrt(combination.weights**2 @ [each.variance.item() for each in levels.values()])
        scores.append(solution.value.item() / np.array([solution.stderr.item(), independent]))
    counted_in, left_out = np.mean(np.square(scores), 0)
    assert 0.8 < counted_in < 1.35 < left_out


def test_coarse_counts_that_fall_slowly_do_not_set_the_order():
    """The bias is 1 / n from 8 steps on, and falls as 1 / √n before. Noise hides the two finest differences."""
    samplers, rng = [Sampler(2**k) for k in range(1, 11)], np.random.default_rng(0)
    bias = {each: -1 / max(each.steps, (8 * each.steps) ** 0.5) for each in samplers}
    x = rng.standard_normal((6, 4_000, 16))
    levels = {(samplers[5],): of_paths(bias[samplers[5]] + 0.01 * x[0], 0, groups=20)}
    for number, (coarse, fine) in enumerate(pairwise(samplers[:6]), 1):
        levels[fine, coarse] = of_paths(
            bias[fine] - bias[coarse] + (0.1 if number < 4 else 5.0) * x[number], number, 20
        )

    def error(most_lawful):
        combination = Combination(levels, samplers, None, False, most_lawful, np.ones((1, 16)), 16.0)
        return np.abs(combination.solution().value - bias[samplers[-1]]).mean()

    assert error(3) < 0.01 < error(5)


@pytest.mark.parametrize("scatter", [1e-4, 0.1, 1.0])
def test_the_planner_expects_of_better_differences_what_they_give(scatter):
    """The differences are all noise. Less of that leaves the error of the sampler that runs alone as it is."""
    samplers = [Sampler(2**k) for k in range(1, 7)]
    x = np.random.default_rng(0).standard_normal((4, 400, 16))

    def posterior(noise):
        levels = {(samplers[3],): of_paths(scatter * x[0], 0, groups=20)}
        for number, (coarse, fine) in enumerate(pairwise(samplers[:4]), 1):
            levels[fine, coarse] = of_paths(noise * x[number], number, 20)
        return Combination(levels, samplers, None, False, 3, np.ones((1, 16)), 16.0).extrapolated

    now, then = posterior(0.1), posterior(1e-4)
    assert now.elasticities.sum() == pytest.approx(1 - then.variance / now.variance, abs=0.15)


def test_a_design_keeps_to_few_samplers_and_rounds(tmp_path):
    estimate(PRICE, lambda x: (x - 100).relu(), tolerance=0.2, generator=seed(0), output_dir=tmp_path)
    rounds = json.loads((tmp_path / "estimate.json").read_text())["rounds"]
    bases = [sum(len(batch["samplers"]) == 1 for batch in batches) for batches in rounds]
    assert max(bases) <= 2 and len(rounds) <= 5


def test_noise_is_not_taken_for_a_bias():
    answer = estimate(WALK, lambda x: x > 2.5, tolerance=0.002, generator=seed(0))
    assert holds(answer, stats.norm.sf(2.5)) and answer.nfe < 2 * 190_000 and "64 less" not in answer.explanation


def test_unstable_counts_do_not_send_a_stiff_equation_to_finer_steps():
    stiff = SDE(lambda t, x: -40 * x, 1.0, torch.ones(1), t1=1.0, num_steps=200)
    answer = estimate(stiff, tolerance=0.01, generator=seed(0))
    assert holds(answer, 0.0) and "800 less" not in answer.explanation and "was given up" in answer.explanation


@settings(max_examples=3)
@given(power=st.floats(-6, 6), sign=st.sampled_from([1, -1]), shift=st.sampled_from([0, 1e3]), event=st.booleans())
def test_other_units_cost_the_same_and_give_the_same(power, sign, shift, event):
    fn, a = (lambda x: x[:, 0] > 0.6) if event else (lambda x: square(x.double())), sign * 10**power
    plain = estimate(ou(), fn, tolerance=0.04, generator=seed(0))
    moved = estimate(ou(), lambda x: a * (fn(x).double() + shift), tolerance=0.04 * abs(a), generator=seed(0))
    assert moved.nfe == plain.nfe
    assert float(moved) / a - shift == pytest.approx(float(plain), rel=1e-5)
    assert float(half_width(moved)) / abs(a) == pytest.approx(float(half_width(plain)), rel=1e-4)


@pytest.mark.parametrize("level", [0.05, 0.5])
def test_a_quantile_to_a_tolerance(level):
    """The steps that were set give another quantile."""
    answer = estimate(ou(4), lambda x: torch.cat([x, x.abs()], 1), quantile=level, tolerance=0.03, generator=seed(0))
    truth = math.sqrt(SECOND_MOMENT) * stats.norm.ppf([level, (1 + level) / 2])
    low, high = answer.interval()
    assert holds(answer, truth) and (high - answer.value).max() <= 0.03 >= (answer.value - low).max()
    assert not holds(answer, truth * math.sqrt(0.336 / SECOND_MOMENT), 0.95)


def test_each_condition_stops_when_it_is_done(tmp_path):
    rows = torch.zeros(2)

    def network(x, t, size, label):
        rows.add_(torch.bincount(label, minlength=2))
        signal = SCHEDULER.alphas_cumprod[t]
        return (1 - signal).sqrt() * x / (signal * size**2 + 1 - signal)

    scheduler = diffusers.DDPMScheduler(clip_sample=False, timestep_spacing="trailing")
    process = Denoising(network, scheduler, (1,), 12, {"size": torch.tensor([[0.05], [1.0]]), "label": torch.arange(2)})
    answer = estimate(process, tolerance=0.01, generator=seed(0), output_dir=tmp_path)
    assert holds(answer, 0.0) and (half_width(answer) <= 0.01).all() and rows[1] > 2 * rows[0]
    again = estimate(process, tolerance=0.01, output_dir=tmp_path)
    assert again.nfe == answer.nfe and torch.allclose(again.value, answer.value)


def test_an_extrapolated_answer_says_so_and_an_exact_one_does_not():
    process, _ = gaussian_denoiser(diffusers.DDIMScheduler(clip_sample=False, timestep_spacing="trailing"), 400, 0.5)
    assert "is extrapolated from runs of up to" in (text := str(estimate(process, square, budget=30_000)))
    assert "exact=True would cost about" in text
    assert "extrapolated" not in str(estimate(ou(), square, budget=3_000, exact=True))


class Choosy(Walk):
    """Few steps fail: one count when it is made, and one when it runs."""

    def __init__(self, steps):
        super().__init__((1,) * steps)

    def with_num_steps(self, steps):
        if steps == 4:
            raise RuntimeError("no steps are left")
        return Choosy(steps)

    def advance(self, state, step, noise):
        if len(self.costs) == 8:
            raise KeyError("an unknown timestep")
        return state + noise(state) / len(self.costs) ** 0.5


def test_a_cheaper_sampler_that_fails_is_dropped_with_a_note():
    answer = estimate(Choosy(64), square, tolerance=0.2, generator=seed(0))
    assert holds(answer, 1.01) and "no steps are left" in (text := answer.explanation) and "an unknown timestep" in text
    with pytest.raises(KeyError, match="an unknown timestep"):
        estimate(Choosy(8), square, tolerance=0.2)


def test_an_allocation_is_followed_and_array_rqmc_takes_six_dimensions():
    process, rows = counted(lambda t, x: -x)
    estimate(process, square, budget=20_000, allocation=Allocation(num_steps=16, split_steps=(8,), profile=(1, 8)))
    assert any(after == 8 * before > 64 for before, after in pairwise(rows))
    assert holds(
        estimate(ou(shape=(6,)), square, budget=30_000, coupling="array-rqmc", generator=seed(0)), SECOND_MOMENT
    )
    process = ou(shape=(9,))
    with pytest.raises(ValueError, match="orders at most 8"):
        estimate(process, square, budget=30_000, coupling="array-rqmc")


def test_a_rare_probability_to_a_relative_tolerance():
    focus = Tail(torch.ravel, above=4.0)
    answer = estimate(WALK, lambda x: x[:, 0] > 4, focus=focus, tolerance=0.2, relative=True, generator=seed(0))
    assert holds(answer, stats.norm.sf(4)) and half_width(answer) <= 0.2 * answer.value
    assert answer.nfe < 32 * 30_000 and "is not allowed for" in answer.explanation
