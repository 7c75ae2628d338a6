"""The trained forecaster, its example and its benchmark."""

import numpy as np
import pytest
import torch

from benchmarks.forecasts import relative_errors
from examples import forecast
from examples.forecaster import celsius, held_out, load_network, make_scheduler, train
from examples.forecaster.series import years
from splitting_diffusers import WeightedSamples

from .chains import seed


def test_a_history_ends_before_its_outcome_and_training_ends_before_the_held_out_year():
    dates = held_out()
    assert (len(dates.days), str(dates.days[0])) == (359, "2015-01-01")
    assert years(2012, 2014).days[-1] + 6 == np.datetime64("2014-12-31")
    torch.testing.assert_close(celsius(dates.histories[7:, :14]), dates.outcomes[:-7].flatten(1))
    assert torch.equal(dates.year_before, years(2014, 2014).outcomes)


def test_training_moves_towards_the_stored_weights_loss(monkeypatch):
    monkeypatch.setattr(train, "UPDATES_PER_ROUND", 20)
    dates = years(2012, 2014)

    def loss(network):
        with torch.no_grad():
            return float(train.loss(network, make_scheduler(), dates, 2000, seed(0)))

    with torch.random.fork_rng():
        rounds = train.rounds(dates)
        first, second = loss(next(rounds)), loss(next(rounds))
    assert first > second > loss(load_network())


def test_the_example_beats_the_seasonal_naive_forecast(tmp_path):
    scores = forecast.main(paths=8, every=18, folder=tmp_path)
    assert scores["splitting-diffusers"] < 0.75 * scores["seasonal naive"]
    assert {path.name for path in tmp_path.iterdir()} == {"fan.png", "ranks.png"}


@pytest.mark.parametrize("distinct", [16, 8])
def test_the_benchmark_finds_the_known_error_of_independent_draws(distinct):
    generator = seed(0)
    reference, draws = (torch.randn(150, count, 14, generator=generator) for count in (100, distinct))
    errors = relative_errors([WeightedSamples(each) for each in draws], reference, 16)
    assert list(errors.values()) == pytest.approx([16 / distinct] * 3, rel=0.2)
