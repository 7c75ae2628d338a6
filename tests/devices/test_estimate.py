"""`estimate` on the second device."""

import diffusers
import pytest
import torch
from torch import nn

from splitting_diffusers import estimate

from ..chains import ou, seed
from ..tiny import tiny_pipe
from .emulator import GPU

pytestmark = pytest.mark.filterwarnings("ignore:The bias does not fall")


def test_an_sde_with_a_module_on_the_device_resumes(setting, tmp_path):
    process, fn = ou(6, shape=(2,), device=GPU), nn.Linear(2, 3).to(GPU)
    with setting():
        first, again = (estimate(process, fn, budget=2400, generator=seed(0), output_dir=tmp_path) for _ in range(2))
    assert first.value.is_cpu and torch.equal(first.value, again.value)
    assert ((first.value - fn.bias.cpu()).abs() < 5 * first.stderr + 0.01).all()


@pytest.mark.parametrize("kind", [diffusers.DDPMScheduler, diffusers.DDIMScheduler])
def test_a_pipeline_in_half_precision(kind, mps):
    pipe = tiny_pipe(kind(timestep_spacing="trailing")).to(GPU, torch.float16)
    answer = pipe.estimate(lambda x: x.mean((1, 2, 3)), budget=1200, num_inference_steps=12, generator=seed(0))
    assert 0.2 < float(answer) < 0.8 and len(answer.by_steps.steps) == 3
