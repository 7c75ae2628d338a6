"""A user's own class has whatever ours have, and what it does not declare is left alone."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

from splitting_diffusers import SDE, Ensembles, Tail, estimate, sample, stream

from ..chains import Walk, seed
from ..rare.models import first


class Annealed:
    """Ancestral sampling of N(centre, 1), from the noise level 10 down to none, with the exact denoiser."""

    declared_members = ("num_conditions", "start_under", "condition_fingerprint", "noise_levels")
    shape = (1,)

    def __init__(self, centres=(0.0, 1.0, -2.0), steps=16):
        self.centres, self.num_conditions, self.costs = torch.tensor(centres), len(centres), [1] * steps
        self.noise_levels = np.geomspace(10, 0.1, steps).tolist()

    def with_num_steps(self, count):
        return type(self)(self.centres.tolist(), count)

    def condition_fingerprint(self, condition):
        return {"centre": repr(float(self.centres[condition]))}

    def start_under(self, conditions, noise):
        centres = self.centres[conditions, None]
        return centres + math.sqrt(101) * noise(centres), centres

    def advance(self, state, step, noise):
        x, centres = state
        pull, deviation = self.coefficients(step)
        return centres + pull * (x - centres) + deviation * noise(x), centres

    def fork(self, state, index):
        return state[0][index], state[1][index]

    def finish(self, state):
        return state[0]

    def coefficients(self, step):
        now, later = np.square([*self.noise_levels, 0.0][step : step + 2])
        return (1 + later) / (1 + now), math.sqrt(later * (1 - later / now))

    def variance(self):
        variance = 101.0
        for pull, deviation in map(self.coefficients, range(len(self.costs))):
            variance = pull**2 * variance + deviation**2
        return variance


def holds(result, truth):
    low, high = result.interval(0.99)
    return bool(((low.flatten() <= truth) & (truth <= high.flatten())).all())


def test_conditions_and_noise_levels_serve_sample(tmp_path):
    process = Annealed()
    found = sample(process, 3 * 16 * 60, generator=seed(0), output_dir=tmp_path)
    assert isinstance(found, Ensembles) and holds(found.mean(), process.centres)
    assert "by the noise schedule" in found.explanation and len(found[0]) > found[0].num_roots
    streamed = list(stream(process, 3 * 16 * 60, generator=seed(0)))
    assert all(torch.equal(one.values, other.values) for one, other in zip(streamed, found, strict=True))
    with pytest.raises(ValueError, match=r"other settings \(centre\)"):
        sample(Annealed((0.0, 1.0, 2.0)), 3 * 16 * 60, output_dir=tmp_path)


def test_conditions_serve_focus():
    process = Annealed((0.0, 0.5))
    found = sample(process, 2 * 16 * 1500, focus=Tail(first, above=3.0), generator=seed(0))
    truth = torch.tensor(stats.norm.sf(3.0, process.centres, math.sqrt(process.variance())))
    probability = found.probability(lambda x: x > 3.0)
    assert holds(probability, truth) and (probability.stderr.flatten() < truth / 2).all()


def test_conditions_and_step_counts_serve_estimate():
    process = Annealed((0.0, 1.0), steps=128)
    answer = estimate(process, torch.square, budget=150_000, generator=seed(0))
    assert holds(answer, process.centres**2 + process.variance()) and len(answer.by_steps.steps) > 3
    assert not holds(answer, process.centres**2 + process.with_num_steps(8).variance())


class Growth:
    """Euler's method for dX = X dt + dW / 10 from 1, whose mean at t = 1 tends to e."""

    declared_members = ("times", "is_continuous")
    shape, is_continuous = (1,), True

    def __init__(self, steps=8):
        self.costs, self.times = [1] * steps, np.linspace(0, 1, steps + 1) ** 2

    def with_num_steps(self, count):
        return Growth(count)

    def start(self, count, noise):
        return torch.ones(count, 1)

    def advance(self, x, step, noise):
        h = self.times[step + 1] - self.times[step]
        return x + h * x + math.sqrt(h) / 10 * noise(x)

    def fork(self, x, index):
        return x[index]

    def finish(self, x):
        return x


def test_a_clock_and_a_continuous_limit_serve_estimate():
    answer = estimate(Growth(), tolerance=0.02, generator=seed(0))
    assert holds(answer, math.e) and "continuous time" in answer.explanation
    assert not holds(answer, np.prod(1 + np.diff(Growth().times)))


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("base", [Walk, SDE])
def test_undeclared_members_may_mean_anything(base):
    class Namesake(base):
        noise_levels, num_conditions, gives_list = [9.0] * 8, 5, True
        identity = witness = step_family = condition_fingerprint = "something else"
        if base is Walk:
            times, is_continuous = "of the day", True

    arguments = () if base is Walk else (0.0, 1.0, torch.zeros(1), None, 1.0, 8)
    for options in ({}, {"focus": Tail(first, quantile=0.99)}):
        own, plain = (sample(kind(*arguments), 1_200, generator=seed(0), **options) for kind in (Namesake, base))
        assert torch.equal(own.values, plain.values)
    own, plain = (estimate(kind(*arguments), budget=2_000, generator=seed(0)) for kind in (Namesake, base))
    assert torch.equal(own.value, plain.value)


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"declared_members": "times"}, "tuple of names"),
        ({"declared_members": ("noise_level",)}, "Did you mean 'noise_levels'"),
        ({"declared_members": ("times",)}, "lacks a member"),
        ({"declared_members": ("num_conditions",), "num_conditions": 2}, "both `num_conditions` and `start_under`"),
        ({"declared_members": ("noise_levels",), "noise_levels": [1.0]}, "must hold 8 numbers"),
        ({"declared_members": ("noise_levels",), "noise_levels": [-1.0] * 8}, "negative"),
        ({"declared_members": ("times",), "times": [0.0] * 9}, "must increase"),
    ],
)
def test_a_bad_declaration_is_named(members, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(type("Bad", (Walk,), members)(), 80)


def test_conditions_that_were_not_declared_are_pointed_out():
    with pytest.warns(UserWarning, match="runs without conditions"):
        sample(type("Forgetful", (Walk,), {"num_conditions": 2, "start_under": print})(), 80)
