"""Every way to write a coefficient gives the paths of its plainest form, for any number of particles."""

import numpy as np
import pytest
import torch

from splitting_diffusers import SDE, sample

from ..chains import seed
from .paths import ends

VECTOR, SQUARE, WIDE = [0.5, -2.0], [[1.0, 0.5], [-1.0, 3.0]], [[1.0, 0.5, 0.0], [-1.0, 0.0, 2.0]]
COUNTS = (2, 1, 3, 4)


def process(drift=lambda t, x: -x, diffusion=lambda t, x: torch.ones_like(x), initial=lambda z: z, shape=(2,)):
    return SDE(drift, diffusion, initial, shape, t1=2.0, num_steps=4, t0=1.0)


def assert_same_paths(one, other):
    for count in COUNTS:
        torch.testing.assert_close(ends(one, count), ends(other, count))


@pytest.mark.parametrize("form", [lambda v: v, np.array, torch.tensor, lambda v: torch.tensor(v)[None].double()])
@pytest.mark.parametrize(
    ("name", "value", "row"),
    [
        *((name, value, (2,)) for name in ("drift", "diffusion") for value in (3, 0.5, [0.5], VECTOR)),
        *(("diffusion", value, np.shape(value)) for value in (SQUARE, WIDE, [[1.0], [2.0]])),
    ],
)
def test_a_shared_value_is_every_particles(form, name, value, row):
    plain = process(**{name: lambda t, x: torch.tensor(value).float().expand(len(x), *row)})
    assert_same_paths(process(**{name: form(value)}), plain)
    assert_same_paths(process(**{name: lambda t, x: form(value)}), plain)


def test_a_square_matrix_is_not_diagonal_noise_for_as_many_particles():
    matrix = process(diffusion=lambda t, x: torch.tensor(SQUARE))
    rows = process(diffusion=lambda t, x: torch.tensor(SQUARE).repeat(len(x), 1)[: len(x)])
    assert not torch.allclose(ends(matrix, 2), ends(rows, 2))


@pytest.mark.parametrize("count", COUNTS)
@pytest.mark.parametrize(
    "mistake",
    [
        {"drift": lambda t, x: x[:, 0]},
        {"drift": lambda t, x: [x[:, 1], -x[:, 0]]},
        {"drift": lambda t, x: -x[0]},
        {"diffusion": lambda t, x: x[:, 0]},
        {"diffusion": lambda t, x: x[:, :1]},
        {"diffusion": lambda t, x: x.T},
        {"diffusion": lambda t, x: torch.tensor(WIDE).T},
    ],
)
def test_a_wrong_shape_is_refused_for_any_number_of_particles(mistake, count):
    with pytest.raises(ValueError, match=next(iter(mistake))):
        ends(process(**mistake), count)


def test_values_broadcast_over_states_with_several_axes():
    per_channel = torch.tensor([1.0, 2.0])[:, None]
    full = process(lambda t, x: per_channel.expand_as(x), lambda t, x: per_channel.expand_as(x), shape=(2, 3))
    assert_same_paths(process(per_channel, per_channel, shape=(2, 3)), full)


def test_numpy_and_lists_that_hold_t():
    assert_same_paths(process(lambda t, x: -x.numpy(), initial=lambda z: z.numpy()), process())
    plain = process(diffusion=lambda t, x: torch.stack([t, 0 * t + 2]).expand_as(x))
    assert_same_paths(process(diffusion=lambda t, x: [t, 2]), plain)


def by_grad(t, x):
    return -torch.autograd.grad((x**2).sum() / 2, x)[0]


def by_backward(t, x):
    x = x.detach().requires_grad_()
    (x**2).sum().backward()
    return -x.grad / 2


@pytest.mark.parametrize("drift", [by_grad, by_backward])
@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_a_drift_may_call_autograd(drift, mode):
    with mode():
        ours, plain = (sample(each, batch_size=8, generator=seed(0)).values for each in (process(drift), process()))
    torch.testing.assert_close(ours, plain)
    assert not ours.requires_grad


def test_functions_that_work_in_place_or_share_a_buffer_corrupt_nothing():
    buffer = torch.empty(8, 2)
    plain = process(lambda t, x: -x * (t + 1), lambda t, x: x.cos() * (t + 1))
    in_place = process(lambda t, x: x.neg_().mul_(t.add_(1)), lambda t, x: x.cos_().mul_(t.add_(1)))
    buffered = process(
        lambda t, x: torch.mul(-x, t + 1, out=buffer[: len(x)]),
        lambda t, x: torch.mul(x.cos(), t + 1, out=buffer[: len(x)]),
    )
    assert_same_paths(in_place, plain)
    assert_same_paths(buffered, plain)


def test_the_users_arrays_are_neither_changed_nor_followed():
    start, drift, times, pool = np.ones(2), torch.ones(2, dtype=torch.float64), np.array([0.0, 1.0]), torch.ones(3, 2)
    sde = SDE(drift, 0.0, start, times=times)
    start += 5
    drift += 5
    times *= 5
    assert ends(sde, 1).tolist() == [[2.0, 2.0]]
    ends(process(lambda t, x: x.zero_(), initial=lambda z: pool), 3)
    assert (pool == 1).all()


def test_a_plain_drift_sees_only_the_rows_that_are_paid_for():
    rows = []
    sde = process(lambda t, x: rows.append(len(x)) or -x)
    assert sample(sde, batch_size=10).check_nfe == 21
    rows.clear()
    samples = sample(sde, batch_size=10)
    assert (sum(rows), samples.nfe, samples.check_nfe) == (40, 40, 0)
