import copy
import math

import diffusers
import pytest
import torch

from benchmarks.tables import page_of
from splitting_diffusers import Allocation, SplittingPipeline, WeightedSamples
from splitting_diffusers.diffusion.pipelines.unet_route import make_process
from splitting_diffusers.diffusion.schedulers import stepping
from splitting_diffusers.diffusion.schedulers.schedule import Schedule
from splitting_diffusers.particles.couplings import COUPLINGS

from .. import schedulers
from ..chains import seed
from ..schedulers import STEPS, GaussianDenoiser
from ..tiny import IS_OLDEST, batch_sizes, quiet, tiny_pipe

pytestmark = pytest.mark.filterwarnings("ignore:.*adds no noise")
TREE = Allocation.uniform(1.5, 3)


def pipeline(name):
    scheduler, options = schedulers.make(name)
    return quiet(SplittingPipeline(GaussianDenoiser(name), scheduler)), options


def same_law(first, second):
    for statistic in (WeightedSamples.mean, WeightedSamples.variance):
        a, b = (statistic(samples, lambda x: x.flatten(1)) for samples in (first, second))
        if abs(float((a.value - b.value).mean())) > 4.5 * float((a.stderr**2 + b.stderr**2).mean().sqrt()) / 2:
            return False
    return True


@pytest.mark.parametrize("name", schedulers.SUPPORTED)
def test_every_supported_scheduler(name):
    if IS_OLDEST and name == "FlowMatchEulerDiscreteScheduler":
        pytest.skip("There its `stochastic_sampling` ignores the generator.")
    pipe, options = pipeline(name)
    config, rows = copy.deepcopy(dict(pipe.scheduler.config)), batch_sizes(pipe.unet)
    call = {"num_inference_steps": STEPS, "output_type": "latent", **options}

    unsplit = pipe(3000, seed(0), **call)
    assert unsplit.nfe == sum(rows)
    assert torch.equal(unsplit.images, schedulers.reference_loop(name, 3000, seed(0)))
    assert float(unsplit.images.mean()) == pytest.approx(schedulers.MEAN, abs=0.08)

    assert_a_fork_continues_exactly(make_process(pipe, STEPS, "latent", False, **options))

    for coupling in COUPLINGS:
        rows.clear()
        out = pipe(budget=unsplit.nfe, allocation=TREE, coupling=coupling, num_groups=24, generator=seed(1), **call)
        assert 0.95 * unsplit.nfe <= out.nfe == sum(rows) <= unsplit.nfe
        assert len(out.images.unique(dim=0)) == len(out.images)
        assert (len(out.images) > 3000) == schedulers.is_random(name, stochastic=True)
        assert same_law(out.samples, unsplit.samples), coupling
    assert dict(pipe.scheduler.config) == config


def assert_a_fork_continues_exactly(process):
    """The batch is as long as the table of timesteps, which a fork must leave alone."""
    count = len(process.timesteps)
    index = torch.tensor([1, 0, 0, *range(2, count)])

    def run(fork_at):
        generator, rows = seed(0), torch.arange(count)

        def noise(like, shape=None):
            return torch.randn(count, *like.shape[1:], generator=generator)[rows]

        state = process.start(count, noise)
        for step in range(len(process.costs)):
            if step == fork_at:
                state, rows = process.fork(state, index), index
            state = process.advance(state, step, noise)
        return process.finish(state)

    whole = run(None)[index]
    for step in (1, len(process.costs) // 2):
        assert torch.allclose(run(step), whole, atol=1e-5)


@pytest.mark.parametrize("name", schedulers.SUPPORTED)
def test_the_quick_steps_equal_an_intercepted_step_of_the_whole_batch(name, monkeypatch):
    def run():
        pipe, options = pipeline(name)
        call = {"allocation": TREE, "coupling": "sorted", "generator": seed(0), "output_type": "latent"}
        return pipe(batch_size=8, num_inference_steps=4, **call, **options).images

    with monkeypatch.context() as patch:
        patch.setattr(stepping, "draws_plainly", lambda scheduler: False)
        expected = run()
    assert torch.equal(run(), expected)
    monkeypatch.setattr("splitting_diffusers.basics.memory._LEAST_BYTES", 1)
    monkeypatch.setattr("splitting_diffusers.diffusion.schedulers.schedule._VALUES_AT_ONCE", 3)
    assert torch.allclose(run(), expected, atol=1e-5)


@pytest.mark.parametrize(("thresholding", "in_blocks"), [(False, True), (True, False)])
def test_only_a_step_that_moves_each_entry_alone_goes_in_blocks(thresholding, in_blocks):
    schedule = Schedule(diffusers.DDPMScheduler(thresholding=thresholding), 10, {}, (1, 2**20))
    assert schedule.steps_in_blocks(torch.empty(2, 1, 2**20)) == in_blocks


def test_independent_noise_in_the_two_brownian_stages_fails_the_check_of_the_law(monkeypatch):
    pipe, _ = pipeline("DPMSolverSDEScheduler")
    call = {"num_inference_steps": STEPS, "output_type": "latent", "generator": seed(0)}
    unsplit = pipe(3000, **call)
    monkeypatch.setattr(stepping, "_brownian", lambda scheduler, sample, *_: torch.randn_like(sample))
    assert not same_law(pipe(budget=unsplit.nfe, allocation=TREE, num_groups=24, **call).samples, unsplit.samples)


@pytest.mark.parametrize("name", schedulers.REFUSED)
def test_the_rest_are_refused_by_name(name, pipe):
    scheduler_class = getattr(diffusers, name)
    pipe.scheduler = scheduler_class.__new__(scheduler_class)
    with pytest.raises(ValueError, match=f"{name} is not supported: it"):
        pipe(num_inference_steps=4)


@pytest.mark.skipif(IS_OLDEST, reason="The docs list the schedulers of the pinned version.")
def test_the_docs_list_every_scheduler():
    assert schedulers.support_table() in page_of("schedulers").read_text()


def test_a_deterministic_sampler_warns_spends_no_pilot_and_couples_its_start():
    pipe, _ = pipeline("DDIMScheduler")
    with pytest.warns(UserWarning, match=r"DDIMScheduler adds no noise.*eta=1\.0") as caught:
        out = pipe(budget=64 * STEPS, num_inference_steps=STEPS, output_type="latent", generator=seed(0))
    assert (len(out.images), out.allocation, caught[0].filename) == (64, None, __file__)
    assert float((out.samples.mean().value - schedulers.MEAN).abs().max()) < 0.1 * schedulers.DEVIATION / math.sqrt(64)
    with pytest.raises(ValueError, match="same sample every time"):
        pipe(budget=500, num_inference_steps=STEPS, latents=torch.zeros(1, 1, 2, 2))


def test_a_users_subclass_with_its_own_history_and_noise():
    class Momentum(diffusers.DDIMScheduler):
        def step(self, model_output, timestep, sample, jitter=0.0, **kwargs):
            self.memory = {"last": (model_output + getattr(self, "memory", {"last": 0})["last"]) / 2}
            return super().step(self.memory["last"], timestep, sample + jitter * torch.randn_like(sample), **kwargs)

    pipe = quiet(SplittingPipeline(GaussianDenoiser("DDIMScheduler"), Momentum(clip_sample=False)))
    assert_a_fork_continues_exactly(make_process(pipe, STEPS, "latent", False, jitter=0.1, eta=0.5))
    images = pipe(64, seed(0), STEPS, "latent", allocation=TREE, jitter=0.1).images
    assert len(images.unique(dim=0)) == 64


def test_noise_that_we_cannot_supply_is_refused():
    class Uniform(diffusers.DDPMScheduler):
        def step(self, model_output, timestep, sample):
            return super().step(model_output, timestep, sample + torch.rand_like(sample))

    with pytest.raises(ValueError, match="Uniform cannot be split"):
        tiny_pipe(Uniform())(budget=500, num_inference_steps=8)


def test_a_brownian_scheduler_leaves_the_global_random_state_alone():
    pipe, before = tiny_pipe(diffusers.DPMSolverSDEScheduler()), torch.get_rng_state()
    first, second = (pipe(2, seed(0), 3, "pt").images for _ in range(2))
    assert torch.equal(first, second)
    assert torch.equal(before, torch.get_rng_state())


def test_custom_timesteps_reach_the_scheduler(pipe):
    assert pipe(2, timesteps=[999, 500, 10]).nfe == 6


def test_stochastic_lets_a_deterministic_sampler_split(tmp_path):
    pipe, _ = pipeline("UniPCMultistepScheduler")
    call = {"budget": 40 * STEPS, "num_inference_steps": STEPS, "output_type": "latent", "output_dir": tmp_path}
    images = pipe(allocation=TREE, stochastic=True, generator=seed(0), **call).images
    assert len(images.unique(dim=0)) == len(images) > 40
    with pytest.raises(ValueError, match=r"other settings \(scheduler_options"):
        pipe(allocation=TREE, stochastic=0.5, **call)
