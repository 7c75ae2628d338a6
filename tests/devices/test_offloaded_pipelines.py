"""On the device a call holds no more networks than stock does, and no more decoded samples than one batch."""

import copy
from contextlib import suppress

import diffusers
import pytest
import torch
from transformers import CLIPTextModelWithProjection

from splitting_diffusers import Allocation, SplittingPipeline, Tail

from .. import families, tiny
from ..chains import seed
from . import emulator
from .emulator import GPU

pytestmark = pytest.mark.filterwarnings("ignore")
BATCH, SEEN = 2, 4
TREE = {"allocation": Allocation.uniform(2, 1), "num_groups": 1}


def sdxl():
    stock = diffusers.StableDiffusionXLPipeline(**copy.deepcopy(families.xl_parts()))
    return stock, {"prompt": "a", "guidance_scale": 1.0}


def wan_with_two_transformers():
    stock, call = families.FAMILIES["wan_video"].__wrapped__()
    parts = copy.deepcopy(stock.components | {"transformer_2": copy.deepcopy(stock.transformer)})
    call = {name: value.to(GPU) if torch.is_tensor(value) else value for name, value in call.items()}
    return diffusers.WanPipeline(**parts, boundary_ratio=0.9), call | {"guidance_scale": 1.0}


def own_loop():
    parts = copy.deepcopy(families.stable_parts())
    return SplittingPipeline(**parts), {"prompt": "a", "guidance_scale": 1.0}


class Enough(Exception):
    pass


class Watch:
    """The most bytes of weights on the device while any layer runs, and of decoded samples around each decoding."""

    def __init__(self, stock, size):
        self.networks = [part for part in stock.components.values() if isinstance(part, torch.nn.Module)]
        self.weights = self.decoded = self.seen = 0
        self.size = size
        for network in self.networks:
            for layer in [network.decoder] if hasattr(network, "decode") else list(network.children())[:2]:
                layer.register_forward_hook(self.look)

    def look(self, *_):
        on_device = (network for network in self.networks if not next(network.parameters()).is_cpu)
        self.weights = max(self.weights, sum(weight.nbytes for each in on_device for weight in each.parameters()))

    def brightness(self, samples):
        """A user's function. It stops the call once it has got the samples of two batches."""
        self.decoded = max(self.decoded, emulator.bytes_held(lambda tensor: tensor.shape[-2:] == self.size))
        self.seen += len(samples)
        if self.seen >= SEEN:
            raise Enough
        return samples.flatten(1).mean(1)


@pytest.mark.parametrize("make", [sdxl, wan_with_two_transformers, own_loop])
def test_the_bytes_on_the_device(make):
    stock, call = make()
    call |= {"num_inference_steps": 3, "output_type": "pt"}
    pipe = tiny.quiet(stock if make is own_loop else SplittingPipeline.from_pipe(stock))
    pipe.to("cpu", torch.float32).enable_model_cpu_offload(device=GPU)
    watch = Watch(pipe, None)
    one = pipe(**call).images[0]
    watch.size, as_stock = one.shape[-2:], watch.weights
    call |= {"max_batch_size": BATCH, "generator": seed(0)}
    questions = {
        "features": lambda: pipe(batch_size=8, features=watch.brightness, **TREE, **call),
        "focus": lambda: pipe(budget=600, focus=Tail(watch.brightness, above=1.0), **call),
        "estimate": lambda: pipe.estimate(watch.brightness, tolerance=1e-4, **call),
    }
    for name, ask in questions.items():
        watch.decoded = watch.seen = 0
        with emulator.keeping_track(), suppress(Enough):
            ask()
        assert watch.seen >= SEEN, name
        assert watch.weights == as_stock, name
        # One batch, and the copy of it that the function gets. `estimate` makes another on the way.
        assert 0 < watch.decoded <= (3 if name == "estimate" else 2) * BATCH * one.nbytes, name
    if make is wan_with_two_transformers:
        # No decoder runs, which would otherwise send the second transformer back.
        pipe(batch_size=4, **TREE, **call | {"output_type": "latent"})
        assert watch.weights == as_stock


def test_clip_skip_reaches_into_an_encoder_whose_output_was_remembered():
    parts = copy.deepcopy(families.stable_parts() | {"text_encoder": families.clip(CLIPTextModelWithProjection)})
    pipe = tiny.quiet(SplittingPipeline.from_pipe(diffusers.StableDiffusionPipeline(**parts, **families.NO_CHECKER)))
    call = {"prompt": "a", "num_inference_steps": 2, "clip_skip": 1, "guidance_scale": 1.0}
    call |= {"batch_size": 2, "max_batch_size": 1, **TREE}
    expected = pipe(generator=seed(0), **call).samples.values
    pipe.enable_model_cpu_offload(device=GPU)
    assert torch.allclose(pipe(generator=seed(0), **call).samples.values, expected, atol=1e-4)
