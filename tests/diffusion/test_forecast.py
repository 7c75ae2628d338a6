"""The predicted clean sample, and the memory of trial runs."""

import diffusers
import pytest
import torch

from splitting_diffusers.diffusion.schedulers import schedule as schedule_module
from splitting_diffusers.diffusion.schedulers import stepping
from splitting_diffusers.diffusion.schedulers.schedule import Schedule

from .. import schedulers
from ..chains import seed

SHAPE = (1, 2, 2)


def calls(schedule, model):
    """The arguments of each of a run's calls of `step`."""
    generator = seed(0)
    scheduler, sample = schedule.begin(torch.randn(5, *SHAPE, generator=generator))
    for call, timestep in enumerate(schedule.timesteps):
        output = model(schedule.model_input(scheduler, sample, call), timestep)
        yield scheduler, output, sample, call
        sample = schedule.step(scheduler, output, sample, call, lambda shape: torch.randn(shape, generator=generator))


def worst_error(name, predict):
    """For data that are all but one point, the ideal model's clean sample is that point, however noisy its input."""
    scheduler, options = schedulers.make(name)
    schedule, model = Schedule(scheduler, schedulers.STEPS, options, SHAPE), schedulers.GaussianDenoiser(name)
    run = calls(schedule, lambda x, t: model(x, t).sample)
    return max(float((predict(schedule, *each) - schedulers.MEAN).abs().max()) for each in run)


@pytest.mark.parametrize("name", schedulers.SUPPORTED)
def test_the_forecast_is_the_clean_sample(name, monkeypatch):
    monkeypatch.setattr(schedulers, "DEVIATION", 1e-6)
    assert worst_error(name, Schedule.forecast) < 0.02


def test_the_next_sample_fails_the_same_check(monkeypatch):
    monkeypatch.setattr(schedulers, "DEVIATION", 1e-6)
    monkeypatch.setattr(stepping, "_clean_formula", lambda _: None)
    assert worst_error("DPMSolverMultistepScheduler", Schedule.forecast) > 0.5


@pytest.mark.parametrize("prediction", ["epsilon", "v_prediction", "sample"])
@pytest.mark.parametrize(
    ("name", "config"),
    [
        ("DDPM", {"clip_sample_range": 3.0}),
        ("DDPM", {"thresholding": True, "sample_max_value": 2.0}),
        ("DDIM", {"clip_sample": False}),
        ("EulerDiscrete", {"use_karras_sigmas": True}),
        ("HeunDiscrete", {}),
    ],
)
def test_the_formulas_agree_with_what_a_step_reports(name, config, prediction):
    given = getattr(diffusers, f"{name}Scheduler")(prediction_type=prediction, timestep_spacing="trailing", **config)
    schedule = Schedule(given, 5, {}, SHAPE)
    for scheduler, output, sample, call in calls(schedule, lambda x, t: x.sin()):
        reported = stepping._by_stepping(scheduler, output, schedule.timesteps[call], sample, {})
        assert torch.allclose(schedule.forecast(scheduler, output, sample, call), reported, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("config", [{}, {"prediction_type": "flow_prediction", "use_flow_sigmas": True}])
def test_a_solver_ignores_the_clipping_of_the_config_that_it_came_from(config):
    given = diffusers.DPMSolverMultistepScheduler.from_config(diffusers.DDPMScheduler().config, **config)
    schedule, expected = Schedule(given, 5, {}, SHAPE), None
    for scheduler, output, sample, call in calls(schedule, lambda x, t: 3 * x.sin()):
        assert expected is None or torch.allclose(scheduler.model_outputs[-1], expected, rtol=1e-3, atol=1e-3)
        expected = schedule.forecast(scheduler, output, sample, call)


@pytest.fixture
def trials(monkeypatch):
    made, run = [], schedule_module._trial
    monkeypatch.setattr(schedule_module, "_remembered", {})
    monkeypatch.setattr(schedule_module, "_trial", lambda *arguments: made.append(1) or run(*arguments))
    return made


def test_a_trial_is_repeated_only_when_something_has_changed(trials):
    scheduler = diffusers.DDIMScheduler(timestep_spacing="trailing")
    for _ in range(2):
        assert not any(Schedule(scheduler, 5, {"eta": 0.0}, SHAPE).random_steps)
        assert any(Schedule(scheduler, 5, {"eta": 1.0}, SHAPE).random_steps)
        assert len(Schedule(scheduler, 6, {"eta": 1.0}, SHAPE).steps) == 6
    assert len(trials) == 3
    scheduler.alphas_cumprod[999] = -1
    with pytest.raises(ValueError, match="NaN or infinity in step 0"):
        Schedule(scheduler, 5, {"eta": 1.0}, SHAPE)


def test_a_users_scheduler_is_tried_every_time(trials):
    class Jittery(diffusers.DDIMScheduler):
        def step(self, model_output, timestep, sample):
            return super().step(model_output, timestep, sample + jitter * torch.randn_like(sample))

    for jitter in (0.0, 0.1):
        assert any(Schedule(Jittery(timestep_spacing="trailing"), 5, {}, SHAPE).random_steps) == (jitter > 0)
