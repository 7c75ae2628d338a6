"""Learning the bias from differences between step counts."""

import numpy as np
import pytest

from splitting_diffusers.multilevel.bias import ANY_SAMPLER, EULER, Contrasts, bias_covariance

STEPS = np.array([4.0, 8, 16, 32, 64])


def learned_over_true(bias, noise, prior):
    """The squared bias at 16 steps, from the differences that many coordinates would show on average."""
    rows, noise = np.diff(np.eye(len(STEPS)), axis=0), np.diag(noise)
    seen = Contrasts(rows, np.outer(rows @ bias, rows @ bias) + noise, noise, independent=12)
    expected = bias_covariance(STEPS, seen, prior)
    weights = np.linalg.solve(rows @ expected @ rows.T + noise, rows @ expected[2])
    return (weights @ seen.scatter @ weights + expected[2, 2] - weights @ rows @ expected[2]) / bias[2] ** 2


@pytest.mark.parametrize("order", [1, 2])
def test_clear_differences_give_the_size_of_the_bias(order):
    assert 0.5 < learned_over_true(STEPS**-order, np.full(4, 1e-10), ANY_SAMPLER) < 2


def test_a_bias_that_levels_off_at_coarse_steps_is_not_taken_for_small():
    """A prior without a delay fails the same check."""
    bias, noise = 1.6 / (STEPS + 12), np.array([12e-3, 8e-3, 5e-3, 3e-3])
    assert learned_over_true(bias, noise, EULER) < 0.3 < learned_over_true(bias, noise, ANY_SAMPLER)
