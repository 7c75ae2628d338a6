import diffusers
import pytest
import torch

from splitting_diffusers.basics.keywords import parameters_of
from splitting_diffusers.diffusion.schedulers.schedule import Schedule
from splitting_diffusers.diffusion.schedulers.stepping import Stepper, forecast

from .. import schedulers
from ..chains import seed
from .emulator import GPU, counting

pytestmark = pytest.mark.filterwarnings("ignore:With timestep_spacing")
STEPS, SHAPE = 4, (1, 2, 2)
NOISE = torch.randn(2 * STEPS + 12, 3, *SHAPE, generator=seed(0))


def run(stepper, device, dtype=torch.float32, stock=False):
    """The last sample, and the syncs on the way. The model is a sine."""
    noise = NOISE.to(device, dtype)
    with counting() as tally:
        scheduler, sample = stepper.begin(noise[-1])
        for call in range(len(stepper.timesteps)):
            arguments = scheduler, stepper.model_input(scheduler, sample, call).sin(), sample, call
            if stock:
                sample = stepper.stock_step(*arguments, None).to(dtype)
            else:
                assert stepper.forecast(*arguments).device == sample.device
                sample = stepper.step(*arguments, lambda shape, call=call: noise[call]).to(dtype)
    return sample.cpu().float(), tally.syncs.total()


def schedule(name, device):
    scheduler, options = schedulers.make(name)
    return Schedule(scheduler, STEPS, options, SHAPE, device)


@pytest.mark.parametrize("name", schedulers.SUPPORTED)
def test_every_scheduler_gives_the_cpus_result_under_the_rules_of_mps(name, mps):
    on_device = schedule(name, GPU)
    assert on_device.model_timesteps.device == torch.device(GPU)
    expected, _ = run(schedule(name, "cpu"), "cpu")
    assert torch.allclose(run(on_device, GPU)[0], expected, rtol=1e-4, atol=1e-4)
    with torch.autocast("gpu", torch.float16):
        assert run(on_device, GPU, torch.float16)[0].isfinite().all()


@pytest.mark.parametrize("name", schedulers.SUPPORTED)
def test_no_scheduler_waits_more_often_than_in_a_stock_pipeline(name):
    ours, (scheduler, _) = schedule(name, GPU), schedulers.make(name)
    extra = {"intermediate_timesteps": None, "device": GPU}
    scheduler.set_timesteps(STEPS, **{key: extra[key] for key in extra.keys() & parameters_of(scheduler.set_timesteps)})
    stock = run(Stepper(scheduler, ours.step_options), GPU, stock=True)[1]
    syncs = run(ours, GPU)[1]
    assert syncs <= (0 if name.startswith(("DDIM", "DDPMS", "DPM", "Euler", "FlowMatch")) else stock)
    assert run(ours, GPU, stock=True)[1] <= stock


def test_a_scheduler_that_a_stock_pipeline_has_left_on_the_device():
    scheduler, sample = diffusers.DDPMScheduler(timestep_spacing="trailing"), NOISE[0].to(GPU)
    expected, _ = run(Schedule(scheduler, STEPS, {}, SHAPE), "cpu")
    scheduler.set_timesteps(9, device=GPU)
    scheduler.add_noise(sample, sample, scheduler.timesteps[:1])
    result, syncs = run(Schedule(scheduler, STEPS, {}, SHAPE, GPU), GPU)
    assert (torch.allclose(result, expected), syncs) == (True, 0)
    assert scheduler.alphas_cumprod.device == torch.device(GPU)


@pytest.mark.parametrize("name", ["DDPMScheduler", "FlowMatchEulerDiscreteScheduler", "DPMSolverMultistepScheduler"])
def test_a_forecast_with_timesteps_on_the_device_does_not_wait(name):
    results = []
    for device in ("cpu", GPU):
        (scheduler, _), (output, sample) = schedulers.make(name), NOISE[:2].to(device)
        scheduler.set_timesteps(STEPS, device=device)
        scheduler.step(output, scheduler.timesteps[0], sample)
        with counting() as tally:
            results.append(forecast(scheduler, output, scheduler.timesteps[1], sample))
    assert not tally.syncs
    assert torch.allclose(results[0], results[1].cpu(), atol=1e-5)
