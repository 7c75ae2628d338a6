"""A modular pipeline whose components manager offloads its networks."""

import copy
from unittest.mock import patch

import diffusers
import pytest
import torch

from splitting_diffusers import Allocation, SplittingPipeline

from .. import families, tiny
from ..chains import seed
from .emulator import GPU

pytestmark = pytest.mark.filterwarnings("ignore")
TREE = {"allocation": Allocation.uniform(2, 1), "num_groups": 1, "coupling": "antithetic", "batch_size": 4}
CALL = {"prompt": "a", "num_inference_steps": 2, "output_type": "pt", **families.SIZE, **TREE}


def test_a_split_run_gives_the_cpus_samples_with_one_network_on_the_device():
    manager = diffusers.ComponentsManager()
    stock = diffusers.StableDiffusionXLAutoBlocks().init_pipeline(components_manager=manager)
    stock.update_components(**copy.deepcopy(families.xl_parts()))
    pipe = tiny.quiet(SplittingPipeline.from_pipe(stock))
    expected = pipe(generator=seed(0), **CALL)

    with patch("diffusers.modular_pipelines.components_manager.TorchDeviceBackend"):  # It asks for the free memory.
        manager.enable_auto_cpu_offload(GPU, offload_strategy=lambda hooks, **_: hooks)
    networks = [part for part in stock.components.values() if isinstance(part, torch.nn.Module)]
    held = []
    for layer in (stock.unet.conv_in, stock.vae.decoder):
        layer.register_forward_hook(lambda *_: held.append(sum(each.device.type != "cpu" for each in networks)))
    found = pipe(generator=seed(0), **CALL)
    assert torch.allclose(found.samples.values, expected.samples.values, atol=1e-4)
    assert found.nfe == expected.nfe
    assert set(held) == {1}
