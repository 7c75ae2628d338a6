"""The check at the door names impure code, and leaves pure code alone."""

import warnings

import diffusers
import numpy as np
import pytest
import torch
from torch import nn

from splitting_diffusers import SDE, Denoising, estimate, fit, sample, stream

from ..chains import seed

SCHEDULER = diffusers.DDPMScheduler(clip_sample=False, timestep_spacing="trailing")


def denoising(network, scheduler=SCHEDULER, **options):
    return Denoising(network, scheduler, (3,), 6, **options)


def sde(drift, diffusion=1.0, initial=(0.0, 1.0, 2.0), **options):
    return SDE(drift, diffusion, initial, t1=1.0, num_steps=6, **options)


class Walk:
    shape, costs = (3,), [1] * 6

    def __init__(self, move=lambda x: x / 2):
        self.move = move

    def start(self, count, noise):
        return noise(torch.zeros(count, 3))

    def advance(self, state, step, noise):
        return self.move(state) + noise(state)

    def fork(self, state, index):
        return state[index]

    def finish(self, state):
        return state


class Remembers(nn.Module):
    """As self-conditioning does, it starts afresh at the first timestep."""

    last = None

    def forward(self, x, t):
        is_fresh = t == 999 or self.last is None or self.last.shape != x.shape
        self.last = x.tanh() if is_fresh else (x.tanh() + self.last) / 2
        return self.last


def with_history():
    history = []

    def network(x, t=None):
        history.append(x)
        return (x + history[-2]) / 2 if len(history) > 1 and history[-2].shape == x.shape else x

    return network


@pytest.mark.parametrize(
    ("make", "name"),
    [
        (lambda: denoising(Remembers()), r"network\.last"),
        (lambda: denoising(lambda x, t, inner=Remembers(): inner(x, t)), r"\.last"),  # noqa: B008
        (lambda: denoising(with_history()), r"history\["),
        (lambda: sde(lambda t, x, inner=with_history(): -inner(x)), r"history\["),  # noqa: B008
        (lambda: Walk(with_history()), r"history\["),
    ],
)
def test_a_state_is_an_error_that_names_it_unless_nothing_splits(make, name):
    for call in (
        lambda p: sample(p, 600),
        lambda p: stream(p, 600),
        lambda p: fit(p, 600),
        lambda p: estimate(p, budget=9000),
    ):
        with pytest.raises(ValueError, match=f"keeps a state from one call to the next in `.*{name}"):
            call(make())
    with pytest.warns(UserWarning, match="keeps a state"):
        assert len(sample(make(), 600, split=False)) == 100


DROPOUT, NORM, OWN = nn.Sequential(nn.Linear(3, 3), nn.Dropout(0.5)), nn.BatchNorm1d(3), np.random.default_rng(0)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: denoising(lambda x, t: x + x / x.norm()), "`network` gives for one row depends on the other rows"),
        (lambda: denoising(lambda x, t: x + (t < 200) * x / x.abs().max()), "other rows"),
        (lambda: denoising(lambda x, t: x / len(x)), "other rows"),
        (lambda: sde(lambda t, x: 0.01 * (x.mean(0) - x)), "`drift` gives for one row"),
        (lambda: sde(0.0, lambda t, x: x / x.norm()), "`diffusion` gives for one row"),
        (lambda: Walk(lambda x: x - 0.01 * x.mean(0)), "Walk gives for one row"),
        (lambda: denoising(lambda x, t: DROPOUT(x)), r"`DROPOUT.1`, the Dropout is in training mode.*eval"),
        (lambda: sde(lambda t, x: NORM(x)), r"`NORM`, the BatchNorm1d is in training mode.*eval"),
        (lambda: Walk(lambda x: x + torch.randn_like(x)), "Walk draws random numbers.*`noise`.*`Loop`"),
        (lambda: Walk(lambda x: x + np.random.rand()), "draws random numbers"),
        (lambda: denoising(lambda x, t: x + OWN.normal()), "draws random numbers"),
        (lambda: sde(0.0, initial=lambda z: torch.rand_like(z), shape=3), "`initial` draws random numbers"),
    ],
)
def test_other_faults_are_warnings_with_the_remedy(make, message):
    with torch.random.fork_rng(), pytest.warns(UserWarning, match=message):
        assert sample(make(), 600, generator=seed(0)).nfe > 500


def under_autocast(x, t, layer=nn.Linear(3, 3)):  # noqa: B008
    with torch.autocast("cpu", torch.bfloat16):
        return layer(x).float()


@pytest.mark.parametrize(
    "make",
    [
        lambda: denoising(under_autocast),
        lambda: denoising(lambda x, t, log=[]: log.append(x) or x / x.norm(dim=1, keepdim=True)),
        lambda: denoising(lambda x, t, c: x - c, conditions={"c": torch.eye(3)}),
        lambda: denoising(lambda x, t: x / x.norm(), max_batch_size=1),
        lambda: sde(lambda t, x: 1 - x, lambda t, x: x.abs().sqrt()),
        lambda: sde(lambda t, x: -x, initial=lambda z: 2 * z, shape=3),
        Walk,
    ],
)
def test_pure_code_passes_and_is_checked_once(make):
    process, state = make(), torch.get_rng_state()
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        assert [sample(process, 90, generator=seed(0)).check_nfe for _ in range(2)] == [21, 0]
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.filterwarnings("ignore:.*budget")
def test_an_estimate_checks_once_for_all_its_step_counts():
    rows = []
    process = Denoising(lambda x, t: rows.append(len(x)) or x, SCHEDULER, (), 24)
    answer = estimate(process, budget=20_000, generator=seed(0))
    assert (sum(rows) - answer.nfe, answer.check_nfe) == (21, 21)
    assert sample(sde(0.0), 60).check_nfe == 0


def test_a_resumed_run_is_not_checked(tmp_path):
    assert [sample(Walk(), 60, output_dir=tmp_path).check_nfe for _ in range(2)] == [21, 0]


def test_time_may_run_downward(tmp_path):
    """The reverse of dX = dW from N(0, 1) at time 0: its score is −x / (1 + t)."""
    process = SDE(lambda t, x: x / (1 + t), 1.0, lambda z: 2 * z, shape=(), t0=3.0, t1=0.0, num_steps=50)
    spread = sample(process, 100_000, generator=seed(0), output_dir=tmp_path).variance()
    assert abs(float(spread) - 1) < 0.04 + 4 * float(spread.stderr) < 0.25
    answer = estimate(process, torch.square, tolerance=0.1, generator=seed(0))
    assert abs(float(answer) - 1) < 0.2
    assert SDE(1.0, 0.0, 0.0, times=[2, 1.5, 0]).with_num_steps(4).times.tolist() == [2, 1.75, 1.5, 0.75, 0]


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_network_that_is_built_at_its_first_call_draws_no_noise():
    layer = nn.LazyLinear(3)
    with torch.random.fork_rng():
        assert sample(denoising(lambda x, t: layer(x)), 600, generator=seed(0)).nfe > 500
