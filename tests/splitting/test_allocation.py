"""The optimisation, from a variance table to trees."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import minimize

from splitting_diffusers import Allocation
from splitting_diffusers.splitting.planning import affordable_shares, dyadic_trees, mixture_shares, root_counts
from splitting_diffusers.splitting.profiles import minimax_profile, neyman_counts, worst_variance


def problem(number, queries=12, segments=7):
    rng = np.random.default_rng(number)
    table = rng.random((queries, segments)) ** 3 * np.linspace(0.1, 2, segments) ** 2 + 1e-3
    return table, rng.integers(1, 5, segments).astype(float)


def solver_value(table, costs):
    """SLSQP over the logarithms of the split factors, in which the problem is convex."""

    def slack(x):
        profile = np.exp(np.append(0, x[:-1].cumsum()))
        return x[-1] - np.log((costs @ profile) * (table @ (1 / profile)))

    start = np.append(np.zeros(len(costs) - 1), 10.0)
    bounds = [(0, None)] * (len(costs) - 1) + [(None, None)]
    constraint = {"type": "ineq", "fun": slack}
    return math.exp(minimize(lambda x: x[-1], start, bounds=bounds, constraints=constraint, tol=1e-10).fun)


@pytest.mark.parametrize("number", range(8))
def test_minimax_equals_a_general_solver(number):
    table, costs = problem(number)
    best = solver_value(table, costs)
    assert worst_variance(table, costs, minimax_profile(table, costs)) == pytest.approx(best, rel=4e-4)
    # The optimum for the average query, a plausible shortcut, is not the minimax.
    assert worst_variance(table, costs, neyman_counts(table.mean(0), costs)) != pytest.approx(best, rel=4e-4)


@given(st.integers(0, 10**6))
def test_the_mixture_is_within_the_papers_bound_of_the_relaxed_value(number):
    table, costs = problem(number)
    profile, starts = minimax_profile(table, costs), np.arange(len(costs))
    trees = dyadic_trees(starts, profile)
    populations = np.stack([tree.population(starts) for tree in trees], axis=1)
    losses = table @ ((costs @ populations) / populations)
    ratio = (losses @ mixture_shares(losses)).max() / worst_variance(table, costs, profile)
    assert 1 - 4e-4 <= ratio <= 2 / (math.e * math.log(2))
    assert len(trees) <= len(costs)
    assert np.log2(populations) @ list(trees.values()) == pytest.approx(np.log2(profile), abs=1e-7)


def test_a_tree_that_gets_no_root_is_dropped_and_leftovers_buy_more():
    losses, costs = np.array([[1.0, 0.0], [0.9, 9.0]]), np.array([10, 50])
    assert 0 < mixture_shares(losses)[1] < 0.05
    assert affordable_shares(losses, costs, 1000).tolist() == [1, 0]
    assert root_counts(np.array([0.5, 0.5]), costs, 190) @ costs == 190


def test_learned_c_is_the_best_constant_factor():
    table, costs = problem(0)
    allocation = Allocation.from_variance(table, split_steps=range(1, 7), num_steps=7, costs=costs).geometric()
    grid = np.linspace(1, 3, 2001)
    best = grid[np.argmin([worst_variance(table, costs, c ** np.arange(7)) for c in grid])]
    assert allocation.split_factors == pytest.approx([best] * 6, abs=2e-3)


def test_uniform_c():
    allocation = Allocation.uniform(c=1.25, num_splits=9)
    assert allocation.split_factors == pytest.approx([1.25] * 9)
    assert allocation.predicted_gain is None
    for c, splits in [(0.5, 3), (math.nan, 3), (2, 60), (1.1, -1), (1.1, 2.5)]:
        with pytest.raises(ValueError, match=r"`c`|`num_splits`"):
            Allocation.uniform(c, splits)


def test_the_predicted_gain_and_the_printout():
    allocation = Allocation.from_variance([[1.0, 9.0]], split_steps=[5], num_steps=10)
    assert allocation.split_factors == pytest.approx([3])
    assert allocation.predicted_gain == pytest.approx(1 - 4 / math.sqrt(20))
    assert "3.000" in str(allocation)
    assert "10.6%" in str(allocation)


@pytest.mark.parametrize("table", [[[0.0, 0.0, 0.0]], [[3.0, 2.0, 1.0]], [[1.0, 1.0, 1.01]]])
def test_no_gain_gives_no_splitting(table):
    allocation = Allocation.from_variance(table, split_steps=[1, 2], num_steps=3)
    assert allocation.profile == allocation.coupled_profile == (1, 1, 1)
    assert "no splitting" in str(allocation)
