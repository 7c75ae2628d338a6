import pytest

from examples import rare_digits


@pytest.mark.filterwarnings("ignore:.*tail")
def test_rare_digits(tmp_path):
    rare = rare_digits.main(steps=10, paths=120, share=0.01, folder=tmp_path)
    assert rare_digits.brightness(rare.values).min() > 0.22
    assert all((tmp_path / name).stat().st_size > 1000 for name in ("rare_digits.png", "exceedance.png"))
