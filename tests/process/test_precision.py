from fractions import Fraction

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from splitting_diffusers import SDE
from splitting_diffusers.basics.checks import fraction, real_number, whole_number

from .paths import ends

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
GRID = {"t1": 1.0, "num_steps": 100}


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from([float, np.float64, np.atleast_1d, tuple]))
def test_float64_keeps_the_start_exactly(value, form):
    initial = (value, 1) if form is tuple else form(value)
    assert float(ends(SDE(0, 0, initial, times=[0, 1], dtype=torch.float64), 1).flatten()[0]) == value


@pytest.mark.parametrize("initial", [[6371000.2], 2**24 + 1, torch.tensor([2**24 + 1]), 1e-50])
def test_a_start_that_float32_changes_warns(initial):
    with pytest.warns(UserWarning, match="`initial` holds.*float64"):
        SDE(0, 1, initial, **GRID)


@pytest.mark.parametrize("large", [2**53 + 1, 10**30, np.int64(2**53 + 1), torch.tensor(2**53 + 1)])
def test_whole_numbers_that_float64_would_round_are_refused(large):
    for change in ({"initial": [0.5, large]}, {"times": [0.5, large]}, {"times": None, "t1": large, "num_steps": 1}):
        with pytest.raises(ValueError, match="float64 would round"):
            SDE(0, 1, **{"initial": 0.0, "times": [0, 1], "dtype": torch.float64} | change)
    with pytest.raises(ValueError, match="at most"):
        whole_number("budget", large)
    assert whole_number("seed", large, most=10**30) == int(large)


def test_steps_that_vanish_warn_even_beside_a_coordinate_that_moves():
    with pytest.warns(UserWarning, match="rounds much of them away.*float64"):
        ends(SDE([0.01, 1.0], [0.0, 1.0], [101325.0, 0.0], **GRID), 4)
    exact = ends(SDE(0.01, 0.0, 101325, **GRID, dtype=torch.float64), 1)
    assert float(exact) == pytest.approx(101325.01, abs=1e-8)


@pytest.mark.parametrize(
    "arguments",
    [(lambda t, x: 50 * (1 - x), 0.0, np.pi), (lambda t, x: 0.05 * x, lambda t, x: 0.2 * x, 1e30), (1e-12, 0.0, 1.0)],
    ids=["settles", "large", "negligible"],
)
def test_ordinary_rounding_is_silent(arguments):
    assert ends(SDE(*arguments, **GRID), 4).isfinite().all()


def test_a_small_drift_survives_beside_noise():
    with_drift, without = (ends(SDE(drift, 5.0, 101325.0, **GRID), 1000).double().mean() for drift in (0.1, 0.0))
    assert float(with_drift - without) == pytest.approx(0.1, abs=0.005)


def test_late_times():
    late = {"t0": 1.7e9, "t1": 1.7e9 + 1, "num_steps": 4}
    with pytest.warns(UserWarning, match="get t in float32.*float64"):
        SDE(lambda t, x: t - 1.7e9, 0.0, 0.0, **late)
    assert float(ends(SDE(lambda t, x: t - 1.7e9, 0.0, 0.0, **late, dtype=torch.float64), 1)) == 0.375
    with pytest.raises(ValueError, match="Count time from 0"):
        SDE(0, 1, 0.0, t0=1.7e18, t1=1.7e18 + 1024, num_steps=100)


@pytest.mark.parametrize("initial", [0.1, [1], torch.tensor([1]), lambda z: z])
def test_the_default_dtype_is_followed(initial):
    torch.set_default_dtype(torch.float64)
    try:
        assert ends(SDE(lambda t, x: -x @ torch.eye(1), [0.1], initial, (1,), **GRID), 2).dtype == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def test_autocast_does_not_round_the_noise():
    sde = SDE(0.0, [[1.0, 0.123456]], [0.0], **GRID)
    with torch.autocast("cpu", torch.bfloat16):
        inside = ends(sde, 3)
    assert torch.equal(inside, ends(sde, 3))


@pytest.mark.parametrize("form", [np.float32, np.array, torch.tensor, Fraction])
def test_scalars_of_any_library_are_numbers(form):
    assert (real_number("x", form(0.5)), fraction("x", form(0.5)), whole_number("x", form(4))) == (0.5, 0.5, 4)
    assert SDE(0, 1, 0.0, form(2), form(1), form(4), t0=form(0.5)).times.tolist() == [0.5, 0.625, 0.75, 0.875, 1]


@pytest.mark.parametrize(
    "value", [True, np.True_, torch.tensor(True), torch.ones(1), 1j, "1", np.nan, torch.tensor(np.inf), 2.5]
)
def test_what_is_no_whole_number(value):
    with pytest.raises((TypeError, ValueError), match="`count`"):
        whole_number("count", value)
