"""Pipelines that follow diffusers' advice on memory and speed, with the real libraries."""

import copy
import warnings

import accelerate
import diffusers
import pytest
import torch
from peft import LoraConfig
from torchao import quantization

from splitting_diffusers import Allocation, Denoising, SplittingPipeline, sample
from splitting_diffusers.basics.devices import standard_size
from splitting_diffusers.basics.fingerprints import held_tensors, module_fingerprint

from .. import families, tiny
from ..chains import seed
from ..families import FAMILIES
from ..lineages import assert_leaves_are_stock_samples, forked_leaves
from .test_own_pipelines import TREES, Loop, MixingNetwork, Network, OneAtATime, made

pytestmark = pytest.mark.filterwarnings("ignore:Under guidance")
CPU = torch.device("cpu")
STRICT = {"backend": "eager", "fullgraph": True, "dynamic": False}
TREE = {"batch_size": 4, "allocation": Allocation.uniform(2, 1), "num_groups": 1, "max_batch_size": 2}


def flux():
    return tiny.quiet(SplittingPipeline.from_pipe(diffusers.FluxPipeline(**copy.deepcopy(families.flux_parts()))))


def quantised(pipe, folder):
    quantization.quantize_(pipe.transformer, quantization.Int8WeightOnlyConfig())


def with_lora_in_eight_bits(pipe, folder):
    pipe.transformer.add_adapter(LoraConfig(r=2, target_modules=["to_v"], init_lora_weights=False))
    pipe.transformer.enable_layerwise_casting(torch.float8_e4m3fn, torch.float32)
    pipe.transformer.enable_group_offload(CPU, offload_type="leaf_level")


def on_disk(pipe, folder):
    pipe.transformer.enable_group_offload(CPU, num_blocks_per_group=1, offload_to_disk_path=str(folder / "weights"))
    # As `enable_sequential_cpu_offload` does, which cannot run on a CPU.
    accelerate.cpu_offload(pipe.text_encoder_2, CPU)
    pipe.vae.enable_slicing()


@pytest.mark.parametrize("advice", [quantised, with_lora_in_eight_bits, on_disk])
def test_it_splits_resumes_and_is_left_as_it_was(advice, tmp_path):
    pipe, call = flux(), FAMILIES["flux"]()[1] | {"num_inference_steps": 3, "output_type": "pt"}
    with torch.random.fork_rng():
        advice(pipe, tmp_path)
    before = pipe(generator=seed(0), **call).images
    whole = pipe(output_dir=tmp_path / "run", **call, **TREE).images
    assert len(whole.unique(dim=0)) == 4
    next((tmp_path / "run").glob("group-*")).unlink()
    assert torch.equal(pipe(output_dir=tmp_path / "run", **call, **TREE).images, whole)
    if advice is quantised:
        answer = pipe.estimate(budget=36, output_dir=tmp_path / "estimate", max_batch_size=2, **call)
        assert answer.value.shape == before.shape[1:] and 24 <= answer.nfe <= 36
    assert torch.equal(pipe(generator=seed(0), **call).images, before)


@pytest.mark.parametrize("config", [quantization.Int8WeightOnlyConfig, quantization.Float8WeightOnlyConfig])
def test_a_fingerprint_reads_quantised_weights(config):
    layer = tiny.built(torch.nn.Linear, 16, 16)
    quantization.quantize_(layer, config())
    before = module_fingerprint(layer)
    assert module_fingerprint(copy.deepcopy(layer)) == before
    held_tensors(layer.weight)[0].data.view(torch.uint8)[3, 5] ^= 1
    assert module_fingerprint(layer) != before


def test_weights_on_disk_have_the_fingerprint_that_they_had_in_memory(tmp_path):
    pipe = flux()
    before = module_fingerprint(pipe.transformer)
    on_disk(pipe, tmp_path)
    assert module_fingerprint(pipe.transformer) == before


def test_layerwise_casting_in_denoising():
    unet = tiny.tiny_unet()
    unet.enable_layerwise_casting(torch.float8_e4m3fn, torch.float32)
    assert sample(Denoising(unet, diffusers.DDPMScheduler(), (3, 4, 4), 2), 4).values.dtype == torch.float32


@pytest.mark.parametrize("is_wrapped", [True, False])
def test_a_strictly_compiled_network_stays_within_the_recompile_limit(is_wrapped):
    torch.compiler.reset()
    stock, graphs = made(), []
    pipe = SplittingPipeline.from_pipe(stock)

    def run(count):
        if is_wrapped:
            return pipe(batch_size=count, coupling="balanced", max_batch_size=16, generator=seed(0)).samples
        process = Denoising(lambda x, t: stock.unet(x, t), stock.scheduler, (1, 2, 2), 6, max_batch_size=16)
        return sample(process, batch_size=count, generator=seed(0))

    expected = run(23).values
    stock.unet.compile(**STRICT | {"backend": lambda graph, inputs: graphs.append(graph) or graph})
    assert [pipe(num_inference_steps=12).nfe for _ in range(2)] == [12, 12]
    assert torch.allclose(run(23).values, expected, rtol=1e-4, atol=1e-4)
    assert [len(run(count)) for count in range(3, 12)] == list(range(3, 12))
    assert len(graphs) == 4  # Those of 1, 2, 4 and 16 rows.


def test_standard_sizes_are_few():
    for size in (1, 2, 3, 7, 100, 1024):
        sizes = {standard_size(left, size) for left in range(1, 2 * size)}
        assert {1, size} <= sizes
        assert len(sizes) <= 7


@pytest.mark.parametrize(
    ("stock", "more", "reason"),
    [
        ((OneAtATime, Network), {"callback": lambda *_: None}, "Only one video is supported"),
        ((Loop, MixingNetwork), {}, "what its scheduler gets differs"),
    ],
)
def test_a_call_that_takes_one_sample_at_a_time_says_why(stock, more, reason):
    pipe, call = SplittingPipeline.from_pipe(made(*stock)), TREES | {"budget": 24} | more
    for _ in range(2):
        with pytest.warns(UserWarning, match=f"runs one sample at a time.*{reason}"):
            pipe(**call)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        pipe(max_batch_size=1, **call)


class SingleDecoder(diffusers.ModelMixin):
    def decode(self, latents):
        (latent,) = latents
        return (latent.tanh()[None],)


def test_a_decoder_that_fails_on_a_batch_gets_single_rows():
    stock = made(type("Own", (Loop,), {"end": lambda self, x, memory: self.vae.decode(x)[0]}))
    stock.vae = SingleDecoder()
    process, leaves, histories = forked_leaves(SplittingPipeline.from_pipe(stock), {})
    assert_leaves_are_stock_samples(stock, [{}], leaves, histories)
    assert process.batch_size > 1


def test_image_to_image_does_not_warn_of_prompts_that_nobody_gave():
    stock, call = FAMILIES["image_to_image"]()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        SplittingPipeline.from_pipe(stock)(**call | TREE | {"num_inference_steps": 4, "max_batch_size": 4})
    assert not [each for each in caught if "text prompts" in str(each.message)]
