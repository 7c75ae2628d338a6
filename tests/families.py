"""A tiny stock pipeline of each family, with a call for it. Each is built once, so a test must not change it."""

import tempfile
from functools import cache
from pathlib import Path

import diffusers as d
import numpy as np
import torch
import transformers as t
from PIL import Image

from . import tiny
from .tiny import built, quiet

FAMILIES = {}
TEXT = {"prompt": "a cat"}
SIZE = {"height": 8, "width": 8}
SMALL = {"hidden_size": 8, "intermediate_size": 8, "num_hidden_layers": 2, "num_attention_heads": 2}
HEADS = {"num_attention_heads": 2, "attention_head_dim": 4}
NO_CHECKER = {"safety_checker": None, "feature_extractor": None, "requires_safety_checker": False}


def family(make):
    """`make` gives a pipeline and its arguments. They get four steps, unless they say otherwise."""

    @cache
    def once():
        pipe, arguments = make()
        return quiet(pipe), {"num_inference_steps": 4} | arguments

    FAMILIES[make.__name__] = once
    return once


def picture(number=0, size=8):
    return Image.fromarray(np.random.default_rng(number).integers(256, size=(size, size, 3), dtype=np.uint8))


def mask(size=8):
    return Image.fromarray(np.tri(size, dtype=np.uint8) * 255)


def embeddings(*shape, number=0):
    return torch.randn(1, *shape, generator=torch.Generator().manual_seed(number))


@cache
def tokenizer():
    with tempfile.TemporaryDirectory() as folder:
        return tiny.tokenizer(Path(folder))


@cache
def clip(model_class=t.CLIPTextModel):
    tokens = {"vocab_size": 54, "bos_token_id": 0, "eos_token_id": 1, "pad_token_id": 1}
    return built(model_class, t.CLIPTextConfig(projection_dim=8, **SMALL, **tokens))


@cache
def t5():
    return built(t.T5EncoderModel, t.T5Config(vocab_size=54, d_model=8, d_kv=4, d_ff=8, num_layers=1, num_heads=2))


@cache
def vae(**config):
    blocks = {"down_block_types": ("DownEncoderBlock2D",) * 2, "up_block_types": ("UpDecoderBlock2D",) * 2}
    return built(d.AutoencoderKL, block_out_channels=(4, 4), norm_num_groups=2, **blocks, **config)


def unet(**config):
    return tiny.text_unet(**{"in_channels": 4, "out_channels": 4} | config)


def ancestral():
    return d.EulerAncestralDiscreteScheduler(steps_offset=1)


def stable_parts(scheduler=None, **config):
    parts = {"vae": vae(), "text_encoder": clip(), "tokenizer": tokenizer(), "unet": unet(**config)}
    return parts | {"scheduler": scheduler or ancestral()}


def xl_parts(scheduler=None, **config):
    added = {"addition_embed_type": "text_time", "addition_time_embed_dim": 2}
    parts = stable_parts(scheduler, cross_attention_dim=16, projection_class_embeddings_input_dim=20, **added, **config)
    return parts | {"text_encoder_2": clip(t.CLIPTextModelWithProjection), "tokenizer_2": tokenizer()}


def t5_parts(transformer, scheduler, autoencoder=None):
    parts = {"tokenizer": tokenizer(), "text_encoder": t5(), "vae": autoencoder or vae()}
    return parts | {"transformer": transformer, "scheduler": scheduler}


def flux_parts(**config):
    sizes = {"in_channels": 16, "num_layers": 1, "num_single_layers": 1, "joint_attention_dim": 8}
    heads = {"num_attention_heads": 1, "attention_head_dim": 8, "axes_dims_rope": (2, 2, 4)}
    transformer = built(
        d.FluxTransformer2DModel, **sizes | heads | config, pooled_projection_dim=8, guidance_embeds=True
    )
    parts = t5_parts(transformer, d.FlowMatchEulerDiscreteScheduler(use_dynamic_shifting=True), vae(shift_factor=0.1))
    return parts | {"text_encoder": clip(), "text_encoder_2": t5(), "tokenizer_2": tokenizer()}


def controlnet(base):
    network = built(d.ControlNetModel.from_unet, base, conditioning_embedding_out_channels=(4, 4))
    # It starts with layers of zeros, and would have no effect.
    for number, weight in enumerate(network.parameters()):
        if not weight.any():
            weight.data = 0.3 * embeddings(*weight.shape, number=number)[0]
    return network


@family
def stable_diffusion():
    scheduler = d.DPMSolverMultistepScheduler(algorithm_type="sde-dpmsolver++", steps_offset=1)
    options = {"guidance_rescale": 0.5, "negative_prompt": "x"}
    return d.StableDiffusionPipeline(**stable_parts(scheduler), **NO_CHECKER), TEXT | options


@family
def second_order():
    scheduler = d.DPMSolverSDEScheduler(steps_offset=1)
    return d.StableDiffusionPipeline(**stable_parts(scheduler), **NO_CHECKER), TEXT | {"num_inference_steps": 3}


@family
def sdxl():
    return d.StableDiffusionXLPipeline(**xl_parts(d.EulerDiscreteScheduler())), TEXT | {
        "clip_skip": 1,
        "stochastic": True,
    }


@family
def image_to_image():
    call = {"image": picture(), "strength": 0.6, "num_inference_steps": 7}
    return d.StableDiffusionImg2ImgPipeline(**stable_parts(), **NO_CHECKER), TEXT | call


@family
def inpainting_by_blending():
    return d.StableDiffusionXLInpaintPipeline(**xl_parts()), TEXT | SIZE | {"image": picture(), "mask_image": mask()}


@family
def inpainting_by_channels():
    pipe = d.StableDiffusionInpaintPipeline(**stable_parts(in_channels=9), **NO_CHECKER)
    return pipe, TEXT | {"image": picture(), "mask_image": mask()}


@family
def instruct_pix2pix():
    pipe = d.StableDiffusionInstructPix2PixPipeline(**stable_parts(in_channels=8), **NO_CHECKER)
    return pipe, TEXT | {"image": picture()}


@family
def controlnet_with_a_window():
    parts = stable_parts()
    pipe = d.StableDiffusionControlNetPipeline(**parts, controlnet=controlnet(parts["unet"]), **NO_CHECKER)
    return pipe, TEXT | {"image": picture(), "control_guidance_start": 0.25, "control_guidance_end": 0.75}


@family
def two_controlnets():
    parts = stable_parts()
    pipe = d.StableDiffusionControlNetPipeline(**parts, controlnet=[controlnet(parts["unet"])] * 2, **NO_CHECKER)
    return pipe, TEXT | {"image": [picture(), picture(1)], "controlnet_conditioning_scale": [1.0, 0.5]}


@family
def t2i_adapter():
    adapter = built(d.T2IAdapter, channels=[4, 8], num_res_blocks=1, downscale_factor=2)
    parts = stable_parts(
        down_block_types=("CrossAttnDownBlock2D",) * 2, up_block_types=("CrossAttnUpBlock2D", "UpBlock2D")
    )
    return d.StableDiffusionAdapterPipeline(**parts, adapter=adapter, **NO_CHECKER), TEXT | {"image": picture()}


@family
def perturbed_attention():
    return d.StableDiffusionPAGPipeline(**stable_parts(), **NO_CHECKER), TEXT | {"pag_scale": 3.0}


@family
def latent_consistency():
    parts = stable_parts(d.LCMScheduler(), time_cond_proj_dim=8)
    return d.LatentConsistencyModelPipeline(**parts, **NO_CHECKER), TEXT


@family
def upscaler():
    parts = stable_parts(in_channels=7, num_class_embeds=100) | {"vae": vae(scaling_factor=0.08333)}
    pipe = d.StableDiffusionUpscalePipeline(**parts, low_res_scheduler=d.DDPMScheduler())
    return pipe, TEXT | {"image": picture()}


@family
def marigold():
    parts = stable_parts(d.DDIMScheduler(timestep_spacing="trailing", clip_sample=False), in_channels=8)
    defaults = {"prediction_type": "depth", "default_denoising_steps": 4, "default_processing_resolution": 8}
    return d.MarigoldDepthPipeline(**parts, **defaults), {"image": picture(), "stochastic": True}


@family
def repaint():
    call = {"jump_length": 2, "jump_n_sample": 2, "eta": 1.0}
    call |= {"image": embeddings(3, 4, 4), "mask_image": (embeddings(1, 4, 4) > 0).float()}
    return d.RePaintPipeline(tiny.tiny_unet(), d.RePaintScheduler(num_train_timesteps=20)), call


@family
def consistency_model():
    pipe = d.ConsistencyModelPipeline(tiny.tiny_unet(num_class_embeds=3), d.CMStochasticIterativeScheduler())
    return pipe, {"class_labels": 1}


@family
def deepfloyd_if():
    network = unet(in_channels=3, out_channels=6)
    scheduler = d.DDPMScheduler(variance_type="learned_range", thresholding=True)
    pipe = d.IFPipeline(tokenizer(), t5(), network, scheduler, watermarker=None, **NO_CHECKER)
    return pipe, TEXT | {"clean_caption": False}


@family
def kandinsky():
    image = {"addition_embed_type": "image", "encoder_hid_dim": 8, "encoder_hid_dim_type": "image_proj"}
    movq = built(d.VQModel, block_out_channels=(4,), norm_num_groups=2, latent_channels=4)
    pipe = d.KandinskyV22Pipeline(unet(out_channels=8, **image), d.DDPMScheduler(), movq)
    return pipe, SIZE | {"image_embeds": embeddings(8), "negative_image_embeds": embeddings(8, number=1)}


@family
def dit():
    transformer = built(d.DiTTransformer2DModel, **HEADS, out_channels=8, num_layers=1, sample_size=4)
    return d.DiTPipeline(transformer, vae(), d.DDPMScheduler()), {"class_labels": [3]}


@family
def pixart():
    sizes = {"num_layers": 1, "sample_size": 4, "cross_attention_dim": 8, "caption_channels": 8}
    parts = t5_parts(built(d.PixArtTransformer2DModel, **HEADS, **sizes), d.DPMSolverMultistepScheduler())
    call = {"use_resolution_binning": False, "clean_caption": False, "max_sequence_length": 8, "stochastic": True}
    return d.PixArtAlphaPipeline(**parts), TEXT | call


@family
def sd3():
    sizes = {"sample_size": 4, "in_channels": 4, "out_channels": 4, "num_layers": 2, "pos_embed_max_size": 4}
    text = {"joint_attention_dim": 16, "caption_projection_dim": 8, "pooled_projection_dim": 16}
    encoder = clip(t.CLIPTextModelWithProjection)
    pipe = d.StableDiffusion3Pipeline(
        built(d.SD3Transformer2DModel, **HEADS, **sizes, **text),
        d.FlowMatchEulerDiscreteScheduler(shift=3.0),
        vae(shift_factor=0.1),
        *(encoder, tokenizer(), encoder, tokenizer(), None, None),
    )
    skipping = {"skip_guidance_layers": [0], "skip_layer_guidance_start": 0.3, "skip_layer_guidance_stop": 0.6}
    return pipe, TEXT | skipping | {"max_sequence_length": 8, "stochastic": True}


@family
def flux():
    return d.FluxPipeline(**flux_parts()), TEXT | SIZE | {"max_sequence_length": 8, "stochastic": True}


@family
def flux_inpainting():
    call = {"image": picture(), "mask_image": mask(), "strength": 1.0, "max_sequence_length": 8, "stochastic": 0.5}
    return d.FluxInpaintPipeline(**flux_parts()), TEXT | SIZE | call


@family
def qwen_image():
    sizes = {"in_channels": 16, "out_channels": 4, "num_layers": 1, "joint_attention_dim": 8}
    transformer = built(
        d.QwenImageTransformer2DModel, num_attention_heads=1, attention_head_dim=8, axes_dims_rope=(2, 2, 4), **sizes
    )
    pipe = d.QwenImagePipeline(
        d.FlowMatchEulerDiscreteScheduler(), video_vae(d.AutoencoderKLQwenImage), None, None, transformer
    )
    text = {"prompt_embeds": embeddings(3, 8), "prompt_embeds_mask": torch.ones(1, 3).long(), "true_cfg_scale": 1.0}
    return pipe, text | {"height": 16, "width": 16, "stochastic": True}


@family
def z_image():
    sizes = {"in_channels": 4, "dim": 8, "n_layers": 1, "n_refiner_layers": 1, "n_heads": 1, "n_kv_heads": 1}
    transformer = built(d.ZImageTransformer2DModel, cap_feat_dim=8, axes_dims=[2, 2, 4], axes_lens=[64, 8, 8], **sizes)
    for token in (transformer.x_pad_token, transformer.cap_pad_token):
        token.data.fill_(0.1)  # They start as empty memory.
    pipe = d.ZImagePipeline(d.FlowMatchEulerDiscreteScheduler(), vae(shift_factor=0.1), None, None, transformer)
    text = {"prompt_embeds": list(embeddings(3, 8)), "negative_prompt_embeds": list(embeddings(2, 8, number=1))}
    return pipe, text | SIZE | {"stochastic": True}


def video_vae(model_class):
    statistics = {"latents_mean": [0.0] * 4, "latents_std": [1.0] * 4}
    return built(model_class, base_dim=2, z_dim=4, dim_mult=[1] * 4, num_res_blocks=1, **statistics)


@family
def wan_video():
    sizes = {"in_channels": 4, "out_channels": 4, "text_dim": 8, "freq_dim": 8, "ffn_dim": 8, "num_layers": 1}
    transformer = built(d.WanTransformer3DModel, num_attention_heads=1, attention_head_dim=12, **sizes)
    scheduler = d.UniPCMultistepScheduler(prediction_type="flow_prediction", use_flow_sigmas=True, flow_shift=3.0)
    pipe = d.WanPipeline(**t5_parts(transformer, scheduler, video_vae(d.AutoencoderKLWan)))
    text = {"prompt_embeds": embeddings(3, 8), "negative_prompt_embeds": embeddings(3, 8, number=1)}
    return pipe, text | {"height": 16, "width": 16, "num_frames": 5, "stochastic": True}


@family
def wan_vace():
    sizes = {"in_channels": 4, "out_channels": 4, "text_dim": 8, "freq_dim": 8, "ffn_dim": 8, "num_layers": 1}
    control = {"vace_layers": [0], "vace_in_channels": 72}
    transformer = built(d.WanVACETransformer3DModel, num_attention_heads=1, attention_head_dim=12, **sizes, **control)
    stock, call = wan_video()
    pipe = d.WanVACEPipeline(**t5_parts(transformer, stock.scheduler, stock.vae))
    return pipe, call | {"num_frames": 1, "video": [picture(0, 16)], "mask": [mask(16)]}


@family
def animatediff_video():
    sizes = {"block_out_channels": (4, 8), "motion_layers_per_block": 1, "motion_norm_num_groups": 2}
    adapter = built(d.MotionAdapter, motion_num_attention_heads=2, **sizes)
    with torch.random.fork_rng():
        pipe = d.AnimateDiffPipeline(**stable_parts(d.DDIMScheduler(clip_sample=False)), motion_adapter=adapter)
    pipe.unet.eval()
    return pipe, TEXT | {"num_frames": 2, "eta": 1.0}


@family
def cogvideo():
    sizes = {"in_channels": 4, "out_channels": 4, "time_embed_dim": 4, "text_embed_dim": 8, "num_layers": 1}
    video = {"sample_width": 2, "sample_height": 2, "sample_frames": 5, "max_text_seq_length": 8}
    transformer = built(d.CogVideoXTransformer3DModel, num_attention_heads=2, attention_head_dim=8, **sizes, **video)
    autoencoder = built(
        d.AutoencoderKLCogVideoX, block_out_channels=(2,) * 4, latent_channels=4, layers_per_block=1, norm_num_groups=1
    )
    pipe = d.CogVideoXPipeline(**t5_parts(transformer, d.CogVideoXDPMScheduler(), autoencoder))
    return pipe, TEXT | {"num_frames": 5, "max_sequence_length": 8}


@family
def dance_diffusion_audio():
    blocks = {
        "down_block_types": ("DownBlock1DNoSkip", "DownBlock1D"),
        "up_block_types": ("UpBlock1D", "UpBlock1DNoSkip"),
    }
    sizes = {"sample_size": 64, "sample_rate": 64, "extra_in_channels": 16, "block_out_channels": (8, 32)}
    return d.DanceDiffusionPipeline(
        built(d.UNet1DModel, time_embedding_dim=16, **blocks, **sizes), d.IPNDMScheduler()
    ), {}


@family
def audioldm():
    network = unet(class_embed_type="simple_projection", projection_class_embeddings_input_dim=8, cross_attention_dim=8)
    upsampling = {"upsample_initial_channel": 4, "upsample_rates": [2], "upsample_kernel_sizes": [4]}
    config = t.SpeechT5HifiGanConfig(model_in_dim=8, sampling_rate=16, initializer_range=0.3, **upsampling)
    parts = vae(in_channels=1, out_channels=1), clip(), None, network, ancestral(), built(t.SpeechT5HifiGan, config)
    return d.AudioLDMPipeline(*parts), {
        "prompt_embeds": embeddings(8),
        "negative_prompt_embeds": embeddings(8, number=1),
    }
