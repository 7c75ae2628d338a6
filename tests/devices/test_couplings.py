import numpy as np
import pytest
import torch
from diffusers import DDPMScheduler

from splitting_diffusers.diffusion.schedulers.schedule import Schedule
from splitting_diffusers.particles import balancing, couplings, ordering
from splitting_diffusers.particles.couplings import COUPLINGS
from splitting_diffusers.particles.engine import WaveNoise
from splitting_diffusers.particles.streams import Streams

from ..chains import seed
from .emulator import GPU, counting, shapes_only

WAVES = {
    "equal": [255] * 32,
    "unequal": [255 + offset for step in range(1, 17) for offset in (-9 * step, 9 * step)],
    "single": [8160],
    "many": [8, 64, 31, 33] * 60,
}


@pytest.fixture
def fresh_tables():
    """Those that are made under `shapes_only` hold no values, so they must not stay in a cache."""
    yield
    for module in (balancing, couplings, ordering):
        for function in vars(module).values():
            getattr(function, "cache_clear", lambda: None)()


def noise(coupling, sizes, at_start=False):
    return WaveNoise(coupling, Streams((0, group) for group in range(len(sizes))), np.array(sizes), at_start)


@pytest.mark.parametrize("at_start", [False, True])
@pytest.mark.parametrize("coupling", COUPLINGS)
@pytest.mark.parametrize("sizes", [[12, 12], [6, 21, 1, 20, 2, 13], [1, 2, 41, 3, 1, 2, 5, 7, 1]])
def test_padded_groups_get_the_noise_that_they_get_on_the_cpu(coupling, at_start, sizes, mps):
    keys = torch.randn(sum(sizes), 3, generator=seed(0))
    for shape in (None, (5,)):
        expected = noise(coupling, sizes, at_start)(keys, shape)
        with torch.autocast("gpu", torch.float16):
            drawn = noise(coupling, sizes, at_start)(keys.to(GPU), shape).cpu()
        assert torch.allclose(drawn.abs(), expected.abs(), atol=1e-5)
        # Rounding can turn a sign in balancing, where two effects are nearly at right angles.
        assert (drawn * expected < 0).float().mean() <= (0.05 if coupling == "balanced" else 0)


@pytest.mark.parametrize("coupling", ["sorted", "balanced", "array-rqmc"])
@pytest.mark.parametrize("width", [1, 4])
def test_every_particle_gets_a_draw_whatever_its_key(coupling, width):
    keys = torch.tensor([0, torch.nan, torch.inf, -torch.inf] * 5)[:, None].repeat(1, width)
    drawn = noise(coupling, [4, 10, 6])(keys.to(GPU).half())
    assert drawn.dtype == torch.float16
    assert (drawn.abs() > 0).all()


@pytest.mark.parametrize("sizes", WAVES.values(), ids=WAVES)
@pytest.mark.parametrize("coupling", COUPLINGS)
def test_a_coupled_step_of_8160_particles_takes_few_kernels_and_no_sync(coupling, sizes, mps, fresh_tables):
    wave, shape = noise(coupling, sizes), (8,) if coupling == "array-rqmc" else (3, 32, 32)
    schedule = Schedule(DDPMScheduler(timestep_spacing="trailing"), 4, {}, shape, GPU)
    with shapes_only():
        scheduler, sample = schedule.begin(torch.zeros(8160, *shape, device=GPU))
        noise(coupling, sizes)(sample)  # The first step also uploads some tables.
        with counting() as tally:
            keys = schedule.forecast(scheduler, sample, sample, 0)
            schedule.step(scheduler, sample, sample, 0, lambda _: wave(keys))
    assert not tally.syncs
    assert tally.kernels.total() <= 150


def test_balancing_a_huge_wave_goes_in_pieces(fresh_tables):
    with shapes_only(), counting() as tally:
        noise("balanced", [256] * 128)(torch.zeros(2**15, 3072, device=GPU))
    assert tally.largest <= 2**30
