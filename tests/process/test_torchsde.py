"""torchsde and `SDE` give the same paths from the same Brownian increments, or both refuse."""

from types import SimpleNamespace

import pytest
import torch
import torchsde

from splitting_diffusers import SDE, sample

from ..chains import seed
from .paths import Draws, ends

NOISE_TYPES = {"diagonal": 2, "scalar": 1, "additive": 3, "general": 3}
START, STEPS = torch.tensor([[1.0, 0.5]]), 8


class Model(torch.nn.Module):
    def __init__(self, noise_type, sde_type="ito"):
        super().__init__()
        self.noise_type, self.sde_type = noise_type, sde_type
        self.loadings = torch.nn.Parameter(torch.tensor([[0.5, 0.2, 0.1], [-0.3, 0.0, 0.6]]))

    def f(self, t, y):
        return torch.sin(t) - y.flip(1) @ self.loadings[:, :2] * y.square().sum(1, keepdim=True)

    def g(self, t, y):
        return {
            "diagonal": 0.5 * y,
            "scalar": 0.5 * y[..., None],
            "additive": t * self.loadings.expand(len(y), 2, 3),
            "general": torch.cos(y)[..., None] * self.loadings,
        }[self.noise_type]

    def product(self, t, y, v):
        return self.g(t, y) * v if self.noise_type == "diagonal" else (self.g(t, y) @ v[..., None])[..., 0]


class Replay:
    levy_area_approximation = "none"

    def __init__(self, draws):
        self.draws, self.shape = draws.made, draws.made[0].shape

    def __call__(self, start, end):
        return self.draws[round(float(start) * STEPS)] * (end - start).sqrt()


def assert_same_paths(sde, y0=START, count=5, reference=None, **options):
    draws = Draws()
    ours = ends(SDE(sde, initial=y0, t1=1.0, num_steps=STEPS, **options), count, draws)
    method = "euler" if sde.sde_type == "ito" else "midpoint"
    starts = y0.reshape(-1, 2)[:1].expand(count, 2)
    theirs = torchsde.sdeint(reference or sde, starts, [0.0, 1.0], Replay(draws), method, dt=1 / STEPS, **options)
    torch.testing.assert_close(ours, theirs[1])


def bare(noise_type="diagonal", **methods):
    return SimpleNamespace(noise_type=noise_type, sde_type="ito", **methods)


@pytest.mark.parametrize("noise_type", NOISE_TYPES)
@pytest.mark.parametrize("sde_type", ["ito", "stratonovich"])
@pytest.mark.parametrize("y0", [START[0], START, START.expand(64, 2), START.double()], ids=["d", "1", "64", "double"])
def test_every_kind_of_object_and_start(noise_type, sde_type, y0):
    assert_same_paths(Model(noise_type, sde_type).to(y0.dtype), y0, count=2)


@pytest.mark.parametrize("noise_type", NOISE_TYPES)
def test_joint_methods_and_products_have_torchsdes_precedence(noise_type):
    m = Model(noise_type)
    both = {"f_and_g": lambda t, y: (2 * m.f(t, y), m.g(t, y) / 2)}
    product = {"g_prod": lambda t, y, v: m.product(t, y, v) / 3}
    joint = {"f_and_g_prod": lambda t, y, v: (m.f(t, y) / 4, m.product(t, y, v) / 4)}
    plain = {"f": m.f, "g": m.g}
    for methods in (both, plain | both, plain | both | product, both | product, plain | product | joint):
        assert_same_paths(bare(noise_type, **methods))
    if noise_type in ("diagonal", "scalar"):
        assert_same_paths(bare(noise_type, **joint))
    else:
        with pytest.raises(ValueError, match="number of Brownian motions"):
            SDE(bare(noise_type, **joint), initial=START, t1=1.0, num_steps=2)


def test_names():
    m = Model("general")
    sde = bare("general", f=lambda t, y: y, prior=m.f, noise=m.g)
    assert_same_paths(sde, names={"drift": "prior", "diffusion": "noise"})
    with pytest.raises(ValueError, match="'priro' as the drift"):
        SDE(sde, initial=START, t1=1.0, num_steps=2, names={"drift": "priro", "diffusion": "noise"})


@pytest.mark.parametrize("noise_type", [*NOISE_TYPES, "diag"])
@pytest.mark.parametrize("row", [(), (1,), (2,), (3,), (2, 1), (2, 2), (3, 2), (2, 2, 1)])
def test_the_same_diffusions_are_refused(noise_type, row):
    sde = bare(noise_type, f=lambda t, y: -y, g=lambda t, y: torch.ones(len(y), *row))
    try:
        torchsde.sdeint(sde, START.expand(4, 2), [0.0, 1.0], method="euler", dt=1.0)
    except ValueError:
        with pytest.raises(ValueError, match="noise_type"):
            SDE(sde, initial=START.expand(4, 2), t1=1.0, num_steps=2)
    else:
        assert_same_paths(sde)


@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.parametrize("reads_values", [False, True], ids=["mapped", "looped"])
def test_an_object_written_for_the_batch_size_of_y0(batch, reads_values):
    m = Model("general")

    def g(t, y):
        assert not reads_values or y.isfinite().all()
        return m.g(t, y).view(batch, 2, 3)

    assert_same_paths(bare("general", f=m.f, g=g), START.expand(batch, 2), count=10, reference=m)


def test_rows_with_parameters_of_their_own_are_refused():
    sde = bare(f=lambda t, y: -torch.arange(4.0)[:, None] * y, g=lambda t, y: y)
    with pytest.raises(ValueError, match="different SDEs"):
        SDE(sde, initial=START.expand(4, 2), t1=1.0, num_steps=2)


def test_rows_that_differ_are_equally_likely_starts():
    y0 = torch.tensor([[3.0, 0.0], [1.0, 5.0], [1.0, 5.0], [1.0, 2.0]])
    still = SDE(bare(f=lambda t, y: 0 * y, g=lambda t, y: 0 * y), initial=y0, t1=1.0, num_steps=1)
    rows, counts = sample(still, batch_size=8000, generator=seed(0)).values.unique(dim=0, return_counts=True)
    assert rows.tolist() == [[1.0, 2.0], [1.0, 5.0], [3.0, 0.0]]
    assert (counts / 8000).tolist() == pytest.approx([0.25, 0.5, 0.25], abs=0.02)


def test_the_batch_axis_is_not_part_of_the_state():
    sde = bare(f=lambda t, y: -y * y.square().sum(1, keepdim=True), g=lambda t, y: torch.full_like(y, 0.1))
    samples = sample(SDE(sde, initial=torch.ones(64, 2), t1=1.0, num_steps=40), batch_size=2000, generator=seed(0))
    assert samples.mean().value.tolist() == pytest.approx([0.438, 0.438], abs=0.006)


def test_an_objects_two_methods_stand_for_the_object():
    m, grid = Model("general", "stratonovich"), {"initial": START, "t1": 1.0, "num_steps": 2}
    assert torch.equal(ends(SDE(m.f, m.g, **grid), 3), ends(SDE(m, **grid), 3))


def test_a_float64_module_sets_the_precision():
    sde = SDE(Model("general").double(), initial=[0.1, 0.2], t1=1.0, num_steps=2)
    assert ends(sde, 3).dtype == torch.float64


def test_objects_may_leave_out_the_sde_type_and_return_a_number_or_states_with_more_axes():
    sde = SimpleNamespace(noise_type="diagonal", f=lambda t, y: -y, g=lambda t, y: 0.5)
    grid = {"initial": torch.ones(3, 2), "shape": (3, 2), "t1": 1.0, "num_steps": 2}
    torch.testing.assert_close(ends(SDE(sde, **grid), 3), ends(SDE(sde.f, sde.g, **grid), 3))
