import pytest

from examples import barrier_crossing, rare_digits


@pytest.mark.filterwarnings("ignore:.*tail")
def test_rare_digits(tmp_path):
    rare = rare_digits.main(steps=10, paths=120, share=0.01, folder=tmp_path)
    assert rare_digits.brightness(rare.values).min() > 0.22
    assert all((tmp_path / name).stat().st_size > 1000 for name in ("rare_digits.png", "exceedance.png"))


def test_barrier_crossing(tmp_path):
    exceedance, exact = barrier_crossing.main(folder=tmp_path)
    assert exceedance.value.numpy() == pytest.approx(exact, rel=0.5)
    assert exact[-1] == pytest.approx(1.25e-6, rel=0.01)
    assert (tmp_path / "return_periods.png").stat().st_size > 1000
