"""Model offloading keeps one large network on the device at a time, also when calls are replayed."""

import torch

from splitting_diffusers import Allocation, SplittingPipeline

from .. import tiny
from .emulator import GPU


def test_no_two_networks_are_on_the_device_together(tmp_path):
    pipe = SplittingPipeline.from_pipe(tiny.stable_diffusion(tmp_path))
    pipe.enable_model_cpu_offload(device=GPU)
    networks, together = (pipe.text_encoder, pipe.unet, pipe.vae), []

    def count(*_):
        together.append(sum(not next(network.parameters()).is_cpu for network in networks))

    for layer in (next(pipe.text_encoder.children()), pipe.unet.conv_in, pipe.vae.decoder):
        layer.register_forward_hook(count)
    with torch.no_grad():
        out = pipe("a", num_inference_steps=3, batch_size=4, allocation=Allocation.uniform(2, 1), max_batch_size=4)
    assert len(out.images) == 4
    assert set(together) == {1}
