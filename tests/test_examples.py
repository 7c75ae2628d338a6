"""The examples, at small size. Those that need a Hub or a launcher run with the tests of those."""

import pytest

from examples import custom_process, digit_shares, drop_in, half_hidden_digit, tail_risk


def test_drop_in():
    result = drop_in.main(steps=10, images=32)
    assert result["identical"]
    assert result["nfe"] < 320


def test_digit_shares():
    shares = digit_shares.main(steps=10, budget=1500)
    assert float(shares.value.sum()) == pytest.approx(1)
    assert (shares.stderr < 0.1).all()


def test_half_hidden_digit(tmp_path):
    spread = half_hidden_digit.main(steps=10, budget=800, picture=tmp_path / "digit.png")[0]
    assert spread[:8].max() < 1e-6 < 0.1 < spread[8:].max()
    assert (tmp_path / "digit.png").stat().st_size > 1000


def test_tail_risk():
    shortfall, exact = tail_risk.main(budget=200_000)
    low, high = shortfall.interval(0.999)
    assert low < exact < high < low + 1


def test_custom_process():
    plain, split = custom_process.main(budget=100_000)
    assert abs(float(plain) - float(split)) < 4 * float(plain.stderr)
    assert split.stderr < plain.stderr
