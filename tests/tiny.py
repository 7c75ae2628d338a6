"""Tiny diffusers models with random weights."""

import json
import string
from contextlib import ExitStack, contextmanager

import diffusers
import torch
from diffusers import DDPMScheduler, UNet2DConditionModel, UNet2DModel

from splitting_diffusers import SplittingPipeline

IS_OLDEST = diffusers.__version__.startswith("0.36.")
# A UNet with few layers, which is quick to compile.
SHALLOW = {
    "block_out_channels": (4,),
    "down_block_types": ("DownBlock2D",),
    "up_block_types": ("UpBlock2D",),
    "mid_block_type": None,
}


def built(model_class, *args, **config):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return model_class(*args, **config).eval()


def tiny_unet(**config):
    defaults = {
        "sample_size": 4,
        "in_channels": 3,
        "out_channels": config.get("in_channels", 3),
        "block_out_channels": (4, 4),
        "layers_per_block": 1,
        "norm_num_groups": 2,
        "add_attention": False,
        "down_block_types": ("DownBlock2D",) * 2,
        "up_block_types": ("UpBlock2D",) * 2,
    }
    return built(UNet2DModel, **defaults | config)


def quiet(pipe):
    pipe.set_progress_bar_config(disable=True)
    return pipe


def tiny_pipe(scheduler=None, **config):
    return quiet(SplittingPipeline(tiny_unet(**config), scheduler or DDPMScheduler(timestep_spacing="trailing")))


def ddpm_tensors(stock, *args):
    """What a stock DDPMPipeline gives for "pt". The oldest diffusers gives an array with the channels last."""
    images = quiet(stock)(*args, "pt").images
    return torch.from_numpy(images).movedim(-1, 1) if IS_OLDEST else images


def batch_sizes(unet):
    """A list that grows by the number of rows in each call of `unet`."""
    sizes = []
    unet.register_forward_pre_hook(lambda module, args: sizes.append(len(args[0])))
    return sizes


@contextmanager
def denoiser_rows(pipe):
    """The same for all the denoisers of `pipe`, while the block lasts."""
    sizes = []

    def count(module, args, kwargs):
        sizes.append(len(args[0] if args else kwargs.get("sample", kwargs.get("hidden_states"))))

    with ExitStack() as stack:
        for name in {"unet", "transformer", "controlnet", "prior_prior"} & pipe.components.keys():
            if getattr(pipe, name) is not None:
                stack.enter_context(getattr(pipe, name).register_forward_pre_hook(count, with_kwargs=True))
        yield sizes


def autoencoder(model_class):
    blocks = {"down_block_types": ("DownEncoderBlock2D",) * 2, "up_block_types": ("UpDecoderBlock2D",) * 2}
    return built(model_class, block_out_channels=(4, 4), norm_num_groups=2, latent_channels=3, **blocks)


def text_unet(**config):
    defaults = {
        "sample_size": 4,
        "in_channels": 3,
        "out_channels": 3,
        "block_out_channels": (4, 8),
        "layers_per_block": 1,
        "norm_num_groups": 2,
        "attention_head_dim": 2,
        "cross_attention_dim": 8,
        "down_block_types": ("DownBlock2D", "CrossAttnDownBlock2D"),
        "up_block_types": ("CrossAttnUpBlock2D", "UpBlock2D"),
    }
    return built(UNet2DConditionModel, **defaults | config)


def tokenizer(folder):
    from transformers import CLIPTokenizer

    words = ["<|startoftext|>", "<|endoftext|>", *string.ascii_lowercase, *(c + "</w>" for c in string.ascii_lowercase)]
    (folder / "vocab.json").write_text(json.dumps({word: number for number, word in enumerate(words)}))
    (folder / "merges.txt").write_text("#version: 0.2\n")
    return CLIPTokenizer.from_pretrained(folder, model_max_length=12)


def stable_diffusion(folder, scheduler=None, flag_all=None, **unet_config):
    """With `flag_all` True or False, it has a real safety checker that flags every image or none."""
    from diffusers.pipelines.stable_diffusion import StableDiffusionSafetyChecker
    from transformers import CLIPConfig, CLIPImageProcessor, CLIPTextConfig, CLIPTextModel

    small = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2}
    text = small | {"vocab_size": 54, "bos_token_id": 0, "eos_token_id": 1, "pad_token_id": 1}
    checker = extractor = None
    if flag_all is not None:
        config = CLIPConfig(text_config=text, vision_config=small | {"image_size": 8, "patch_size": 4})
        checker = built(StableDiffusionSafetyChecker, config)
        checker.concept_embeds_weights.data.fill_(-2.0 if flag_all else 2.0)
        extractor = CLIPImageProcessor(size={"shortest_edge": 8}, crop_size=8)
    pipe = diffusers.StableDiffusionPipeline(
        vae=autoencoder(diffusers.AutoencoderKL),
        text_encoder=built(CLIPTextModel, CLIPTextConfig(**text)),
        tokenizer=tokenizer(folder),
        unet=text_unet(**unet_config),
        scheduler=scheduler or diffusers.EulerAncestralDiscreteScheduler(steps_offset=1),
        safety_checker=checker,
        feature_extractor=extractor,
        requires_safety_checker=False,
    )
    return quiet(pipe)
