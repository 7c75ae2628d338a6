import math

import pytest
import torch

from splitting_diffusers import SDE, Allocation, sample

from ..chains import ou, ou_deviation, seed

TREE = Allocation.uniform(1.3, 5)


def z_score(estimate, truth):
    return float(((estimate.value - truth) / estimate.stderr).abs().max())


@pytest.mark.parametrize("shape", [(), (3,), (2, 1, 2)])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_any_shape_and_precision_has_the_euler_law(shape, dtype):
    samples = sample(ou(shape=shape, dtype=dtype), 200_000, allocation=TREE, num_groups=32, generator=seed(0))
    assert (samples.values.shape[1:], samples.values.dtype) == (shape, dtype)
    assert z_score(samples.variance(), ou_deviation() ** 2) < 4
    assert z_score(samples.variance(), ou_deviation(16) ** 2) > 4


@pytest.mark.parametrize("coupling", ["independent", "sorted", "array-rqmc"])
def test_matrix_noise_on_a_given_time_grid(coupling):
    matrix, times = torch.tensor([[1.0, 0.5, 0.0], [-1.0, 0.0, 2.0]]), [1.0, 1.5, 1.6, 3.0]
    process = SDE(lambda t, x: 0 * x, lambda t, x: t * matrix.expand(len(x), 2, 3), torch.zeros(2), times=times)
    samples = sample(process, 60_000, allocation=TREE, coupling=coupling, num_groups=32, generator=seed(0))
    second_moments = samples.mean(lambda x: x[:, :, None] * x[:, None])
    assert z_score(second_moments, matrix @ matrix.T * (0.5 + 1.5**2 * 0.1 + 1.6**2 * 1.4)) < 4
    assert z_score(second_moments, matrix @ matrix.T * 2) > 4


def test_steps_grow_with_the_papers_power_of_the_budget():
    assert [SDE.steps_for_budget(budget) for budget in (1e5, 1e6)] == [130, 280]
    assert SDE.steps_for_budget(10**5, weak_order=2, scale=1) == 10


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"drift": lambda t, x: x[:, 0]}, r"`drift` must return a tensor of shape \(\d+, 2\).*got shape"),
        ({"drift": lambda t, x: None}, "`drift`.*NoneType"),
        ({"drift": lambda t, x: 1j * x}, "`drift` gave complex"),
        ({"drift": [0.0, math.nan]}, "`drift` holds NaN"),
        ({"drift": lambda t, x: -x.mean(0)}, "`drift`.*depends on x"),
        ({"diffusion": lambda t, x: float(x.norm())}, "`diffusion`.*depends on x"),
        ({"diffusion": None}, "`diffusion` is required"),
        ({"diffusion": lambda t, x: x[:, :1]}, "`diffusion` must return a number.*ambiguous"),
        ({"diffusion": "0.5"}, "`diffusion` must give numbers"),
        ({"initial": lambda z: z[0]}, "`initial` must return"),
        ({"initial": torch.zeros(5, 2)}, "one state of shape"),
        ({"initial": lambda z: z.log()}, "`initial` gave NaN"),
        ({"t1": 0.0}, "`t1` must differ"),
        ({"num_steps": 0}, "`num_steps`"),
        ({"times": [0, 1]}, "one or the other"),
        ({"t1": None, "num_steps": None, "times": [0, 1, 1]}, "strictly increasing"),
        ({"dtype": torch.float16}, "`dtype`"),
    ],
)
def test_mistakes_are_named_in_the_first_step(change, message):
    times = []

    def drift(t, x):
        times.append(t)
        return -x

    arguments = {"drift": drift, "diffusion": lambda t, x: 1, "initial": lambda z: z, "shape": (2,)}
    with pytest.raises((ValueError, TypeError, FloatingPointError), match=message):
        sample(SDE(**arguments | {"t1": 1.0, "num_steps": 50} | change), 10**6, generator=seed(0))
    assert len(times) <= 15  # The check at the door, and one step.


def test_a_blow_up_names_its_step_and_suggests_more():
    process = SDE(lambda t, x: x * (math.inf if t > 0.25 else 1), lambda t, x: 1, torch.ones(1), t1=1.0, num_steps=10)
    with pytest.raises(FloatingPointError, match=r"step 3 of 10.*more steps"):
        sample(process, 1000)
