"""The samples of many conditions, and what samples remember of their origin."""

import numpy as np
import pytest
import torch

from splitting_diffusers import WeightedSamples
from splitting_diffusers.samples.ensembles import Ensembles
from splitting_diffusers.samples.provenance import Provenance, stream_origin, unsplit_origins, watching
from splitting_diffusers.samples.weighted import provenance_of, with_provenance

from ..chains import seed


def part(number, count, per_group=1, coupled=False):
    rng, groups = np.random.default_rng(number), torch.arange(count) // per_group
    samples = WeightedSamples(
        rng.normal(size=(count, 3)), 1 + rng.random(count), nfe=9, groups=groups, condition=number
    )
    return with_provenance(samples, Provenance(stream_origin(number, 1, 0), 1.0, coupled, torch.arange(count) // 2))


@pytest.fixture
def ensembles():
    return Ensembles([part(0, 40, 2), part(1, 24, 2, True), part(2, 40, 8), part(3, 40, 4), part(4, 24, 2, True)])


@pytest.mark.parametrize(
    "ask",
    [
        lambda s: s.mean(),
        lambda s: s.variance(lambda x: x[:, 0]),
        lambda s: s.probability(lambda x: x > 1),
        lambda s: s.cdf([[-1.0, 0.0]]),
        lambda s: s.quantile([0.3, 0.9]),
        lambda s: s.expected_shortfall(0.6),
    ],
)
def test_each_condition_gets_what_it_would_get_alone(ensembles, ask):
    def numbers(estimate):
        return estimate.value, estimate.stderr, estimate.effective_size, *estimate.interval(0.9)

    alone = zip(*(numbers(ask(each)) for each in ensembles), strict=True)
    for together, apart in zip(numbers(ask(ensembles)), alone, strict=True):
        torch.testing.assert_close(together, torch.stack(apart))


def test_a_function_sees_many_conditions_at_once(ensembles):
    sizes = []
    ensembles.explanation = "why"
    mapped = ensembles.map(lambda x: sizes.append(len(x)) or x.sum(1))
    assert sizes == [168]
    assert (mapped.nfe, mapped.explanation, [each.condition for each in mapped]) == (45, "why", [0, 1, 2, 3, 4])
    assert torch.equal(mapped[3].values, ensembles[3].values.sum(1))


def test_saving_keeps_conditions_roots_and_the_mark(ensembles, tmp_path):
    ensembles.save(tmp_path)
    loaded = Ensembles.load(tmp_path, features=lambda x: x)
    assert [each.condition for each in loaded] == [0, 1, 2, 3, 4]
    torch.testing.assert_close(loaded.cdf(2.0).interval(), ensembles.cdf(2.0).interval())
    with pytest.raises(FileNotFoundError, match=r"Ensembles\.load"):
        WeightedSamples.load(tmp_path)
    with pytest.raises(FileExistsError, match="already holds"):
        ensembles.save(tmp_path)
    (tmp_path / "2").rename(tmp_path / "other")
    with pytest.raises(FileNotFoundError, match="lacks the subfolder 2"):
        Ensembles.load(tmp_path)


def test_merging_keeps_the_mark_and_a_condition_that_all_share(ensembles):
    both = WeightedSamples.merge(ensembles[:2])
    assert both.condition is None and provenance_of(both).roots_stand_in
    assert len(provenance_of(both).roots.unique()) == 32
    assert WeightedSamples.merge([ensembles[2], WeightedSamples(torch.zeros(2, 3), condition=2)]).condition == 2


def test_plain_batches_from_one_seed_do_not_merge():
    def batch(count, generator):
        with watching(generator, torch.device("cpu")) as states:
            values = torch.randn(count, generator=generator)
        return with_provenance(WeightedSamples(values), Provenance(unsplit_origins(values, states), count))

    with pytest.raises(ValueError, match="same seed"):
        WeightedSamples.merge([batch(16, seed(0)), batch(12, seed(0))])
    for generator in (seed(0), None):
        assert len(WeightedSamples.merge([batch(16, generator), batch(12, generator)])) == 28
