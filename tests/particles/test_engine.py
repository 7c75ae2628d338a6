"""The invariants of trees, budgets and weights."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from splitting_diffusers import Allocation, WeightedSamples, sample, stream
from splitting_diffusers.particles.couplings import COUPLINGS

from ..chains import Walk, ou, ou_variances, seed


def test_variance_equals_the_splitting_covariance_lemma():
    allocation = Allocation(num_steps=8, split_steps=(3, 6), profile=(1, 2, 8))
    populations = np.array([1, 1, 1, 1, 2, 2, 2, 8, 8])
    roots, cost = 40_000, 3 + 6 + 16
    samples = sample(ou(), roots * cost, allocation=allocation, coupling="independent", generator=seed(0))
    assert len(samples) == 8 * roots
    measured = float(samples.values.view(roots, 8).mean(1).var())
    lemma = (ou_variances() / populations).sum()
    tolerance = 4 * math.sqrt(2 / roots)
    assert measured == pytest.approx(lemma, rel=tolerance)
    assert roots * float(samples.mean().stderr) ** 2 == pytest.approx(lemma, rel=tolerance)
    # Neither independent leaves nor splits one step late pass the same check.
    assert measured != pytest.approx(sum(ou_variances()) / 8, rel=tolerance)
    assert measured != pytest.approx((ou_variances() / np.append(1, populations[:-1])).sum(), rel=tolerance)


@given(
    costs=st.lists(st.integers(1, 4), min_size=1, max_size=12),
    paths=st.floats(1, 400),
    c=st.floats(1, 3),
    splits=st.integers(0, 12),
    coupling=st.sampled_from(list(COUPLINGS)),
    groups=st.integers(1, 9),
)
def test_budget_is_a_cap_that_is_nearly_used(costs, paths, c, splits, coupling, groups):
    walk, budget = Walk(costs), int(paths * sum(costs))
    options = {"allocation": Allocation.uniform(c, splits), "coupling": coupling, "num_groups": groups}
    samples = sample(walk, budget, generator=seed(0), **options)
    assert walk.spent == samples.nfe <= budget
    assert samples.nfe >= (0.95 * budget if paths >= 20 else 0.5 * budget)
    assert samples.weights.dtype == torch.float64
    assert float(samples.weights.sum()) == pytest.approx(1, abs=1e-12)
    assert (samples.weights > 0).all()


@given(count=st.integers(1, 700), c=st.floats(1, 3), coupling=st.sampled_from(list(COUPLINGS)))
def test_batch_size_gives_exactly_that_many_equal_leaves(count, c, coupling):
    walk = Walk()
    samples = sample(walk, batch_size=count, allocation=Allocation.uniform(c, 7), coupling=coupling, generator=seed(0))
    assert len(samples) == len(samples.values.unique()) == count
    assert torch.allclose(samples.weights, torch.tensor(1 / count, dtype=torch.float64))
    assert walk.spent == samples.nfe <= 8 * count


@pytest.mark.parametrize("coupling", ["independent", "auto"])
def test_a_pilot_in_the_call_is_charged_and_its_weight_is_fixed_in_advance(coupling):
    masses = []
    for number in range(2):
        walk = Walk()
        samples = sample(walk, 8000, pilot_budget=805, coupling=coupling, num_queries=16, generator=seed(number))
        assert 7600 <= walk.spent == samples.nfe <= 8000
        masses.append(float(samples.weights[:100].sum()))
    assert masses == pytest.approx([0.1 if coupling == "independent" else 100 / 7300] * 2)


def test_a_group_does_not_depend_on_which_groups_share_its_batch():
    alone, together = Walk(), Walk()
    alone.batch_size = 1
    options = {"allocation": Allocation.uniform(1.5, 7), "coupling": "sorted"}
    first, second = (sample(walk, 9000, generator=seed(3), **options) for walk in (alone, together))
    assert torch.equal(first.values, second.values)
    assert not torch.equal(first.values, sample(together, 9000, generator=seed(4), **options).values)


def test_no_split_where_no_randomness_follows():
    walk = Walk(random_steps=[True, False, False, True, False, False, False, False])
    samples = sample(walk, 5000, allocation=Allocation.uniform(2, 7), coupling="independent", generator=seed(0))
    assert len(samples.values.unique()) == len(samples) > 5000 / 8


def test_an_allocation_is_mapped_onto_other_step_counts():
    allocation = Allocation(num_steps=100, split_steps=(50, 51), profile=(1, 2, 4))
    samples = sample(Walk(), 100 * (4 + 16), allocation=allocation, coupling="independent", generator=seed(0))
    assert (len(samples), samples.nfe) == (400, 2000)


def test_streamed_groups_merge_to_the_same_result_and_stay_small():
    options = {"group_size": 200, "num_queries": 16}
    groups = list(stream(ou(), 40_000, generator=seed(1), **options))
    merged, whole = WeightedSamples.merge(groups), sample(ou(), 40_000, generator=seed(1), **options)
    assert torch.equal(merged.values, whole.values)
    assert torch.allclose(merged.weights, whole.weights, rtol=1e-12)
    assert merged.nfe == whole.nfe
    assert max(map(len, groups)) <= 1.5 * 200


def test_a_result_too_large_for_memory_is_refused_but_can_be_streamed():
    walk = Walk(shape=(1000,))
    with pytest.raises(MemoryError, match=r"GB.*features=.*stream.*output_dir"):
        sample(walk, 10**13)
    assert walk.spent == 0
    assert len(next(stream(walk, 10**13, split=False, group_size=64))) <= 64


def test_features_are_kept_instead_of_samples():
    options = {"budget": 4000, "allocation": Allocation.uniform(1.3, 7)}
    whole = sample(ou(shape=(5,)), generator=seed(0), **options)
    kept = sample(ou(shape=(5,)), features=lambda x: x.sum(1), generator=seed(0), **options)
    assert torch.allclose(kept.values, whole.values.sum(1))


def test_features_that_work_in_place_do_not_disturb_the_pilot():
    first, second = (sample(ou(), 2000, features=f, num_queries=8, generator=seed(0)) for f in (torch.exp, torch.exp_))
    assert torch.equal(first.values, second.values)


@pytest.mark.parametrize("options", [{}, {"split": False}, {"pilot_budget": 300}])
def test_a_small_budget_names_the_smallest_that_works(options):
    with pytest.raises(ValueError, match="smallest that works") as error:
        sample(ou(), 3, **options)
    smallest = int(str(error.value).split()[-1].rstrip("."))
    assert sample(ou(), smallest, generator=seed(0), **options).nfe <= smallest
    with pytest.raises(ValueError, match="smallest that works"):
        sample(ou(), smallest - 1, **options)


@pytest.mark.parametrize("budget", [0, -5, 100.5, math.nan, math.inf, True, "1000", 10**400])
def test_bad_budgets_are_named(budget):
    with pytest.raises((ValueError, TypeError), match="`budget`"):
        sample(ou(), budget)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batch_size": 4}, "not both"),
        ({"coupling": "sortd"}, "Did you mean 'sorted'"),
        ({"objective": "KS"}, "`objective`"),
        ({"cuopling": "sorted"}, "Did you mean 'coupling'"),
        ({"splits": [0]}, "`splits`"),
        ({"splits": [8]}, "`splits`"),
        ({"split": 9}, "`split` must be True or False"),
        ({"allocation": "folder"}, "from_pretrained"),
        ({"generator": 0}, "torch.Generator"),
        ({"features": lambda x: x.sum()}, "one row for each sample"),
        ({"features": lambda x: x.log()}, "`features` returned NaN"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises((ValueError, TypeError, FloatingPointError), match=message):
        list(stream(ou(), 1e3, **options))


def test_a_broken_process_is_named():
    with pytest.raises(TypeError, match="not a Process: it lacks shape"):
        sample(object(), 100)
    walk = Walk()
    walk.finish = lambda state: state[:, 0]
    with pytest.raises(ValueError, match="`finish` must return a tensor of shape"):
        sample(walk, 100, split=False)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_a_generator_leaves_the_global_random_state_alone(mode):
    before, numpy_before = torch.get_rng_state(), np.random.get_state()[1].copy()
    with mode():
        sample(ou(), 4e3, num_queries=16, generator=seed(0)).resample(generator=seed(1))
    assert torch.equal(before, torch.get_rng_state())
    assert (numpy_before == np.random.get_state()[1]).all()
