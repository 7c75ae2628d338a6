from functools import partial

import pytest
import torch

from splitting_diffusers import Allocation, Loop, Tail, estimate, sample

from ..chains import seed
from ..loops.samplers import SIZE, Denoiser, ancestral
from .emulator import GPU

SHIFTS = torch.tensor([[0.0], [1.0]])


def loop(device, dtype=torch.float32, **options):
    net = Denoiser()

    def function(count, shift, steps):
        draw = partial(torch.randn_like, dtype=dtype)
        return ancestral(net, count, steps, draw, 4 * SIZE, device, shift=shift.to(device, dtype))

    return Loop(function, net, {"shift": SHIFTS}, steps=6, **options)


def values(results):
    return torch.cat([each.values for each in results]).float()


def test_a_split_and_resumed_loop_gives_the_cpus_samples(mps, tmp_path):
    options = {"budget": 200, "coupling": "sorted", "allocation": Allocation.uniform(2, 2)}
    expected = values(sample(loop("cpu"), generator=seed(0), **options))
    for _ in ("run", "resume"):
        found = sample(loop(GPU, max_batch_size=16), generator=seed(0), output_dir=tmp_path, **options)
        assert torch.allclose(values(found), expected, atol=1e-4)


def test_a_default_run_in_half_precision_under_global_settings(setting):
    with setting():
        results = sample(loop(GPU, torch.float16), 200, generator=seed(0))
    assert values(results).is_cpu
    assert 180 <= sum(each.nfe for each in results) <= 200
    assert len(values(results).unique(dim=0)) >= 32


@pytest.mark.filterwarnings("ignore:In . of 2 conditions")
def test_focus_and_an_estimate(mps):
    tail = Tail(lambda x: x.sum(1), above=4.0)
    assert sum(each.nfe for each in sample(loop(GPU), 800, focus=tail, generator=seed(0))) <= 800
    answer = estimate(loop(GPU), lambda x: x.mean(1), budget=3000, generator=seed(0))
    assert torch.allclose(answer.value.float(), SHIFTS[:, 0], atol=0.15)
