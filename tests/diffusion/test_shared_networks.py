"""After any call the user's pipeline computes what it did before, and what a callback does is followed or refused."""

import copy
import itertools

import diffusers
import pytest
import torch
from diffusers.callbacks import IPAdapterScaleCutoffCallback, MultiPipelineCallbacks
from diffusers.models.attention_processor import AttnProcessor2_0, IPAdapterAttnProcessor2_0
from diffusers.models.embeddings import ImageProjection, MultiIPAdapterImageProjection
from peft import LoraConfig

from splitting_diffusers import Allocation, SplittingPipeline

from .. import families
from ..chains import seed
from ..lineages import assert_leaves_are_stock_samples, forked_leaves
from ..tiny import batch_sizes, built, quiet
from .test_own_pipelines import TREES, Loop, Network, made

CALL = {"prompt": "a", "num_inference_steps": 3, "guidance_scale": 1.0, "output_type": "pt"}
TREE = {"batch_size": 4, "allocation": Allocation.uniform(2, 1), "num_groups": 1}


def stable():
    return quiet(diffusers.StableDiffusionPipeline(**families.stable_parts(), **families.NO_CHECKER))


def with_image_prompt():
    stock = stable()
    stock.unet.encoder_hid_proj = MultiIPAdapterImageProjection([built(ImageProjection, 4, 8, 2)])
    stock.unet.register_to_config(encoder_hid_dim_type="ip_image_proj")
    processors = {
        name: built(IPAdapterAttnProcessor2_0, 8, 8, 2) if "attn2" in name else AttnProcessor2_0()
        for name in stock.unet.attn_processors
    }
    stock.unet.set_attn_processor(processors)
    return stock, CALL | {"ip_adapter_image_embeds": [families.embeddings(1, 4)]}


def with_lora():
    stock = stable()
    with torch.random.fork_rng():
        torch.manual_seed(0)
        stock.unet.add_adapter(LoraConfig(r=2, target_modules=["to_v", "conv_in"], init_lora_weights=False), "style")
    return stock, CALL


def at_step_1(change):
    def callback(pipe, step, timestep, tensors):
        if step == 1:
            change(pipe)
        return tensors

    return callback


class Fresh:
    """Stands for a stock pipeline, with a new copy for each call, because a callback's changes outlive a stock call."""

    def __init__(self, stock):
        self.stock, self.scheduler = stock, stock.scheduler

    def __call__(self, **kwargs):
        own = copy.copy(self.stock)
        vars(own)["unet"] = copy.deepcopy(own.unet)
        return own(**kwargs)


@pytest.mark.parametrize(
    ("make", "callback"),
    [
        (with_image_prompt, MultiPipelineCallbacks([IPAdapterScaleCutoffCallback(cutoff_step_ratio=0.4)])),
        (with_lora, at_step_1(lambda pipe: pipe.set_adapters("style", 0.1))),
        (lambda: (stable(), CALL), at_step_1(lambda pipe: pipe.enable_freeu(0.5, 0.5, 1.5, 1.5))),
    ],
)
def test_a_callbacks_change_is_followed_and_then_undone(make, callback):
    stock, call = make()
    before = stock(generator=seed(0), **call).images
    changed = call | {"callback_on_step_end": callback}
    assert not torch.equal(Fresh(stock)(generator=seed(0), **changed).images, before)
    _, leaves, histories = forked_leaves(
        SplittingPipeline.from_pipe(stock), changed | {"max_batch_size": 1}, preview=False
    )
    assert_leaves_are_stock_samples(Fresh(stock), [changed], leaves, histories)
    assert torch.equal(stock(generator=seed(0), **call).images, before)


def replace_weight(pipe):
    pipe.unet.conv_out.bias = torch.nn.Parameter(pipe.unet.conv_out.bias + 1)


def only_once():
    calls = itertools.count()
    return at_step_1(lambda pipe: next(calls) == 0 and pipe.disable_lora())


@pytest.mark.parametrize(
    ("callback", "reason"),
    [
        (at_step_1(lambda pipe: pipe.fuse_lora(components=["unet"], lora_scale=0.5)), "writes to a network's weights"),
        (at_step_1(lambda pipe: pipe.fuse_lora(components=["unet"], safe_fusing=True)), "writes to"),
        (at_step_1(lambda pipe: pipe.unet.conv_out.weight[0].mul_(2)), "writes to"),
        (at_step_1(replace_weight), "writes to"),
        (only_once(), "does not change the networks alike"),
    ],
)
def test_a_change_that_cannot_be_followed_is_refused_and_leaves_no_trace(callback, reason):
    stock, call = with_lora()
    before = stock(generator=seed(0), **call).images
    with pytest.raises(ValueError, match=f"cannot be split, because .*a callback {reason}"):
        SplittingPipeline.from_pipe(stock)(callback_on_step_end=callback, **call, **TREE)
    assert torch.equal(stock(generator=seed(0), **call).images, before)


def test_a_change_that_the_checks_did_not_see_is_refused_when_it_comes():
    stock, is_late = made(), []
    pipe = SplittingPipeline.from_pipe(stock)

    def callback(index, t, x):
        if len(x) > 3:  # The checks never have so many.
            is_late.append(index)
            stock.unet.gain = 2.0

    with pytest.raises(ValueError, match="does not change the networks alike"):
        pipe(callback=callback, **TREES)
    assert is_late
    assert stock.unet.gain == 1


def test_what_a_call_sets_up_is_undone_at_its_end():
    stock = made(type("Own", (Loop,), {"begin": lambda self, x, memory: setattr(self.unet, "gain", 2.0)}))
    process, leaves, histories = forked_leaves(SplittingPipeline.from_pipe(stock), {})
    assert (stock.unet.gain, process.replay.mode.overlaps) == (1, True)
    assert_leaves_are_stock_samples(stock, [{}], leaves, histories)


def test_running_out_of_memory_with_a_widened_autoencoder():
    parts = families.xl_parts()
    stock = quiet(diffusers.StableDiffusionXLPipeline(**copy.deepcopy(parts))).to(dtype=torch.float16)
    pipe, call, room = SplittingPipeline.from_pipe(stock), CALL | {"num_inference_steps": 2}, [2]
    before = stock(generator=seed(0), **call).images

    def small_device(module, args):
        assert args[0].dtype == torch.float32
        if len(args[0]) > room[0]:
            raise torch.OutOfMemoryError

    stock.vae.decoder.register_forward_pre_hook(small_device)
    with pytest.warns(UserWarning, match="Out of memory with 4 samples"):
        assert len(pipe(**call, **TREE).images) == 4
    room[0] = 0
    for amount in (TREE, {}):
        with pytest.raises(torch.OutOfMemoryError):
            pipe(**call, **amount)
        assert stock.vae.dtype == torch.float16
    room[0] = 1
    assert torch.equal(stock(generator=seed(0), **call).images, before)


def test_a_failed_plain_call_puts_perturbed_attention_back():
    stock, arguments = families.FAMILIES["perturbed_attention"]()
    processors = stock.unet.attn_processors
    with pytest.raises(ZeroDivisionError):
        SplittingPipeline.from_pipe(stock)(callback_on_step_end=lambda *_: 1 / 0, **arguments)
    assert stock.unet.attn_processors == processors


@pytest.mark.parametrize("after", [0, 3, 8])
def test_a_lack_of_memory_is_not_remembered(after):
    stock = made()
    pipe, rows = SplittingPipeline.from_pipe(stock), batch_sizes(stock.unet)

    def fail(*_):
        if len(rows) == after + 1:
            raise RuntimeError("CUDA out of memory.")

    with stock.unet.register_forward_hook(fail):
        try:
            pipe(max_batch_size=4, **TREE)
        except RuntimeError as error:
            assert "out of memory" in str(error)
    rows.clear()
    pipe(max_batch_size=4, **TREE)
    assert max(rows) == 4


class ReusesItsOutput(Network):
    """As a CUDA graph does."""

    def __init__(self):
        super().__init__()
        self._outputs = {}

    def forward(self, sample, timestep):
        return self._outputs.setdefault(len(sample), torch.empty_like(sample)).copy_(super().forward(sample, timestep))


def test_a_network_may_write_each_output_to_the_same_place():
    stock = made(Loop, ReusesItsOutput)
    process, leaves, histories = forked_leaves(SplittingPipeline.from_pipe(stock), {"max_batch_size": 2})
    assert_leaves_are_stock_samples(stock, [{}], leaves, histories)
    assert process.batch_size == 2
