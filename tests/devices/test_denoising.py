import pytest
import torch
from diffusers import DDIMScheduler, DDPMScheduler, DPMSolverMultistepScheduler, FlowMatchEulerDiscreteScheduler
from torch import nn

from splitting_diffusers import Allocation, Denoising, sample

from ..chains import seed
from ..tiny import built
from .emulator import GPU, counting

HISTORY = torch.randn(3, 5, generator=seed(0))


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = built(nn.Linear, 5, 5)

    def forward(self, x, t, history):
        return x + 0.1 * self.layer(x + history.to(x.dtype)).sin() * (t / 1000).to(x.dtype)


def process(device, dtype=torch.float32, scheduler=None, steps=4, history=HISTORY):
    scheduler = DDPMScheduler(timestep_spacing="trailing") if scheduler is None else scheduler
    return Denoising(Network().to(device, dtype), scheduler, (5,), steps, {"history": history}, stochastic=True)


def values(results):
    return torch.cat([each.values for each in results]).float()


@pytest.mark.parametrize("history_on", ["cpu", GPU])
def test_conditions_on_either_device_give_the_cpus_samples(history_on, mps, tmp_path):
    options = {"budget": 3 * 16 * 4, "coupling": "sorted"}
    expected = values(sample(process("cpu"), generator=seed(0), **options))
    on_device = process(GPU, history=HISTORY.to(history_on))
    for _ in ("run", "resume"):
        result = sample(on_device, generator=seed(0), output_dir=tmp_path, **options)
        assert torch.allclose(values(result), expected, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_a_default_run_under_global_settings(dtype, setting):
    on_device = process(GPU, dtype)
    with setting():
        results = sample(on_device, 3 * 16 * 4, generator=seed(0))
    assert values(results).is_cpu
    assert 0.9 * 192 <= sum(each.nfe for each in results) <= 192
    assert len(values(results).unique(dim=0)) >= 16


@pytest.mark.parametrize(
    "make",
    [
        lambda: DDPMScheduler(timestep_spacing="trailing"),
        lambda: DDIMScheduler(timestep_spacing="trailing"),
        DPMSolverMultistepScheduler,
        FlowMatchEulerDiscreteScheduler,
    ],
)
def test_a_run_waits_no_more_often_for_more_steps(make):
    def syncs(steps):
        on_device = process(GPU, scheduler=make(), steps=steps)
        with counting() as tally:
            sample(on_device, batch_size=48, allocation=Allocation.uniform(2, steps // 4), coupling="balanced")
        return tally.syncs

    assert syncs(8) == syncs(4)
