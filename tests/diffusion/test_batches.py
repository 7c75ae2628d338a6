"""How rows reach the network: full batches, few scheduler steps, and no waiting for the device."""

import pytest
import torch
from diffusers import DDPMScheduler
from hypothesis import given
from hypothesis import strategies as st

from splitting_diffusers import Allocation
from splitting_diffusers.basics.devices import Batches
from splitting_diffusers.diffusion.pipelines.unet_route import make_process
from splitting_diffusers.particles.couplings import COUPLINGS
from splitting_diffusers.particles.engine import grow, waves
from splitting_diffusers.particles.plan import Group, Grouping, LikeTrees, Phase, Plan, Tree
from splitting_diffusers.process.checked import CheckedProcess

from ..chains import seed
from ..tiny import batch_sizes, tiny_pipe

TREES = {"budget": 300, "num_inference_steps": 6, "allocation": Allocation.uniform(1.5, 2)}


def groups(count, roots, depth):
    return [Group((LikeTrees(Tree((1,) * depth), roots, 1.0),), index) for index in range(count)]


@given(st.integers(1, 300), st.integers(1, 70))
def test_batches_are_few_even_and_within_the_limit(count, size):
    parts = []
    rows = torch.arange(count)
    assert torch.equal(Batches(size).map(lambda part: parts.append(len(rows[part])) or rows[part], count), rows)
    assert len(parts) == -(-count // size)
    assert max(parts) <= min(size, min(parts) + 1)


@given(st.integers(0, 90), st.integers(1, 9), st.integers(0, 6), st.integers(1, 3000))
def test_waves_hold_every_group_once_and_their_size_is_bounded(count, roots, depth, batch_size):
    given_groups, group_size = groups(count, roots, depth), roots << depth
    made = list(waves(given_groups, batch_size, group_size))
    assert [group for wave in made for group in wave] == given_groups
    assert all(0 < len(wave) <= min(32, max(4, 32 * batch_size / group_size)) for wave in made)


def test_the_roots_of_small_groups_fill_a_large_batch_and_stragglers_join_them():
    assert [len(wave) for wave in waves(groups(27, roots=20, depth=4), 256, 341)] == [13, 14]


@pytest.mark.parametrize(("coupling", "extra_steps"), [("antithetic", 0), ("sorted", 5)])
def test_only_a_ranked_coupling_pays_for_a_forecast(coupling, extra_steps):
    steps = []

    class Counting(DDPMScheduler):
        def step(self, model_output, timestep, sample, generator=None):
            steps.append(sample.shape[-1] == 4)
            return super().step(model_output, timestep, sample, generator)

    tiny_pipe(Counting(timestep_spacing="trailing"))(coupling=coupling, **TREES)
    assert sum(steps) == 6 + extra_steps


@pytest.mark.parametrize("coupling", list(COUPLINGS))
def test_the_step_loop_never_reads_from_the_device(coupling):
    """Tensors on the meta device hold no values, so any read of one raises."""
    pipe = tiny_pipe(in_channels=1, sample_size=2).to("meta")
    checked = CheckedProcess(make_process(pipe, 3, "pt", False))
    plan = Plan((LikeTrees(Tree((1,)), 8, 1.0),), Phase.TREES, coupling, Grouping(1, 64))
    state = grow(checked, plan, [plan.group(0)], 0, lambda cost: None)
    assert (state.sample.shape, state.sample.device.type) == ((16, 1, 2, 2), "meta")
    with pytest.raises(RuntimeError, match="meta"):
        checked.finish(state, 16)


def test_out_of_memory_halves_the_batch_and_goes_on(pipe):
    options = {"coupling": "independent", "output_type": "pt", "max_batch_size": 32, **TREES}
    expected = pipe(generator=seed(0), **options)

    def small_device(module, args):
        if len(args[0]) > 10:
            raise torch.OutOfMemoryError("CUDA out of memory")

    pipe.unet.register_forward_pre_hook(small_device)
    rows = batch_sizes(pipe.unet)
    with pytest.warns(UserWarning, match="Out of memory"):
        out = pipe(generator=seed(0), **options)
    assert torch.allclose(out.images, expected.images, atol=1e-3)
    assert sum(rows) == out.nfe
