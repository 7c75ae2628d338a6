"""What goes into a pipeline's UNet and what comes out of it, for our own loop.

Prompts and class labels become its keyword arguments, the sizes of the output become the shape of its samples, and its
last sample becomes images or series.
"""

from collections.abc import Sequence
from typing import Any

import diffusers
import torch
from diffusers import UNet2DModel
from diffusers.utils import numpy_to_pil
from torch import Tensor

from ...basics.checks import one_of, optional_whole_number, real_number, warn
from ...basics.devices import Batches
from ..loop import Conditioning
from ..placement import make_room
from .components import UNetPipeline


def make_conditioning(
    pipe: UNetPipeline,
    device: torch.device,
    *,
    prompt: str | Sequence[str] | None = None,
    negative_prompt: str | Sequence[str] | None = None,
    prompt_embeds: Tensor | None = None,
    negative_prompt_embeds: Tensor | None = None,
    guidance_scale: float | None = None,
    class_labels: Any = None,
) -> Conditioning:
    """The UNet's keyword arguments for these prompts and labels, with one row for each condition."""
    config, dtype = pipe.unet.config, pipe.unet.dtype
    if config.get("addition_embed_type") not in (None, "text"):
        raise ValueError("A UNet with added conditions, such as SDXL's, needs its stock pipeline: use `from_pipe`.")
    positive, negative = _labels(pipe.unet, class_labels), None
    scale = 7.5 if pipe.text_encoder is not None else 1.0
    scale = scale if guidance_scale is None else real_number("guidance_scale", guidance_scale)
    if config.get("cross_attention_dim") is None:
        if scale != 1 or any(x is not None for x in (prompt, negative_prompt, prompt_embeds, negative_prompt_embeds)):
            raise ValueError(f"{type(pipe.unet).__name__} takes no text, so prompts and `guidance_scale` do not apply.")
    else:
        if prompt is None and prompt_embeds is None:
            raise ValueError("This UNet is conditioned on text: give `prompt` or `prompt_embeds`.")
        text = _embed(pipe, "prompt", prompt, prompt_embeds, None, device)
        positive["encoder_hidden_states"] = text
        if config.get("time_cond_proj_dim") is not None:
            # A model that was distilled with guidance takes the scale as an input, and needs no second half.
            embed = diffusers.StableDiffusionPipeline.get_guidance_scale_embedding
            positive["timestep_cond"] = embed(pipe, torch.tensor([scale - 1], device="cpu"), config.time_cond_proj_dim)
        # Stable Diffusion guides only above 1, and latent diffusion on both sides of it.
        elif scale > 1 or (scale != 1 and pipe.bert is not None):
            other = _embed(pipe, "negative_prompt", negative_prompt, negative_prompt_embeds, text.shape[1], device)
            if other.shape[1:] != text.shape[1:] or len(other) not in (1, len(text)):
                raise ValueError(
                    f"Give one negative prompt, or one for each prompt: their embeddings have shape "
                    f"{tuple(other.shape)}, and the prompts' {tuple(text.shape)}."
                )
            negative = positive | {"encoder_hidden_states": other}
    count = Conditioning(positive).count

    def aligned(arguments: dict[str, Tensor]) -> dict[str, Tensor]:
        rows = {name: repeat_to(name, value, count).to(device) for name, value in arguments.items()}
        return {name: value.to(dtype) if value.is_floating_point() else value for name, value in rows.items()}

    return Conditioning(aligned(positive), negative and aligned(negative), scale)


def _labels(unet: Any, class_labels: Any) -> dict[str, Tensor]:
    embedding = getattr(unet, "class_embedding", None)
    if (embedding is None) != (class_labels is None):
        raise ValueError(
            "This UNet takes no `class_labels`." if embedding is None else "This UNet needs `class_labels`."
        )
    if class_labels is None:
        return {}
    labels = torch.atleast_1d(torch.as_tensor(class_labels))
    if isinstance(embedding, torch.nn.Embedding):
        classes = embedding.num_embeddings
        if labels.ndim != 1 or labels.is_floating_point() or not ((labels >= 0) & (labels < classes)).all():
            raise ValueError(f"`class_labels` must be whole numbers from 0 to {classes - 1}, got {class_labels}.")
    return {"class_labels": labels}


def _embed(
    pipe: UNetPipeline, name: str, text: Any, embeds: Tensor | None, length: int | None, device: torch.device
) -> Tensor:
    if embeds is not None:
        if text is not None:
            raise ValueError(f"Give `{name}` or `{name}_embeds`, not both.")
        if not isinstance(embeds, Tensor) or embeds.ndim != 3:
            raise ValueError(f"`{name}_embeds` must be a tensor of shape (prompts, tokens, width).")
        return embeds
    encoder = pipe.bert if pipe.text_encoder is None else pipe.text_encoder
    if encoder is None or pipe.tokenizer is None:
        raise ValueError(f"This pipeline has no text encoder and tokenizer, so it needs `{name}_embeds`.")
    texts = [text or ""] if isinstance(text, str | None) else text
    if not isinstance(texts, list | tuple) or not texts or not all(isinstance(each, str) for each in texts):
        raise TypeError(f"`{name}` must be a string or a list of strings, got {text!r}.")
    length = length or (77 if pipe.text_encoder is None else pipe.tokenizer.model_max_length)
    if max(map(len, pipe.tokenizer(list(texts), verbose=False).input_ids)) > length:
        warn(f"`{name}` is cut off after {length} tokens, the most that the encoder takes.")
    tokens = pipe.tokenizer(list(texts), padding="max_length", max_length=length, truncation=True, return_tensors="pt")
    masked = getattr(encoder.config, "use_attention_mask", False)
    make_room(pipe, encoder)
    return encoder(tokens.input_ids.to(device), attention_mask=tokens.attention_mask.to(device) if masked else None)[0]


def repeat_to(name: str, rows: Tensor, count: int) -> Tensor:
    """`count` rows, with each of `rows` equally often and in order."""
    if not len(rows) or count % len(rows):
        raise ValueError(f"`{name}` has {len(rows)} entries, which does not divide the {count} that are needed.")
    return rows.repeat_interleave(count // len(rows), dim=0)


def latent_shape(pipe: UNetPipeline, latents: Any, height: Any, width: Any, length: Any) -> tuple[int, ...]:
    """The shape of one sample as the UNet sees it. `height`, `width` and `length` are those of the output."""
    config, factor = pipe.unet.config, _magnification(pipe)
    series = any(isinstance(module, torch.nn.Conv1d) for module in pipe.unet.modules()) and not any(
        isinstance(module, torch.nn.Conv2d) for module in pipe.unet.modules()
    )
    given = {"height": height, "width": width, "length": length}
    names = ("length",) if series else ("height", "width")
    if misplaced := [name for name, value in given.items() if value is not None and name not in names]:
        raise ValueError(f"`{misplaced[0]}` does not apply to {type(pipe.unet).__name__}; use `{names[0]}`.")
    size = config.get("sample_size")
    sizes = list(size) if isinstance(size, Sequence) else [size] * len(names)
    # LDMTextToImagePipeline divides the image's size by 8, whatever its autoencoder does.
    divisor = factor if pipe.bert is None else 8
    sizes = [size and size * factor // divisor for size in sizes]
    if latents is not None:
        if not isinstance(latents, Tensor) or latents.ndim != len(names) + 2 or latents.shape[1] != config.in_channels:
            raise ValueError(f"`latents` must be a tensor of shape (batch, {config.in_channels}, {', '.join(names)}).")
        sizes = list(latents.shape[2:])
    for axis, name in enumerate(names):
        if wanted := optional_whole_number(name, given[name]):
            if wanted % divisor or (latents is not None and wanted // divisor != sizes[axis]):
                raise ValueError(f"`{name}` must be a multiple of {divisor} and agree with `latents`, got {wanted}.")
            sizes[axis] = wanted // divisor
        if not sizes[axis]:
            raise ValueError(f"The UNet's config has no `sample_size`, so give `{name}`.")
    if isinstance(getattr(pipe.unet, "_orig_mod", pipe.unet), UNet2DModel):
        unit = 2 ** (len(config.block_out_channels) - 1)
        if any(size % unit for size in sizes):
            raise ValueError(f"This UNet's depth needs a sample size divisible by {unit}, got {tuple(sizes)}.")
    return (config.in_channels, *sizes)


class Decoder:
    """From the UNet's last sample to the output. Images come out in [0, 1]; series and latents are left as they are."""

    def __init__(self, pipe: UNetPipeline, shape: tuple[int, ...], output_type: str | None, batch_size: int) -> None:
        self._type = one_of("output_type", output_type or "np", ("pil", "np", "numpy", "pt", "latent"))
        self._pipe = pipe
        self._autoencoder: Any = None if self._type == "latent" else _autoencoder(pipe)
        self.makes_images = len(shape) == 3 and self._type != "latent"
        self.checks_safety = self.makes_images and pipe.safety_checker is not None
        self.shape = shape
        if self._autoencoder is not None:
            self.shape = (self._autoencoder.config.out_channels, *(size * _magnification(pipe) for size in shape[1:]))
        self._batches = Batches(max(1, batch_size // 4))

    @property
    def batch_size(self) -> int | None:
        """The most samples that are decoded at once. None if they are no larger than the UNet's."""
        return None if self._autoencoder is None else self._batches.size

    def check_format(self) -> None:
        if self.makes_images and self._type == "pil" and self.shape[0] > 4:
            raise ValueError(f"PIL images cannot have {self.shape[0]} channels; use output_type='np' or 'pt'.")

    def __call__(self, sample: Tensor) -> Tensor:
        if self._autoencoder is not None:
            make_room(self._pipe, self._autoencoder)
            latents = sample / self._autoencoder.config.scaling_factor
            sample = self._batches.map(lambda rows: self._autoencoder.decode(latents[rows]).sample, len(latents))
        return (sample / 2 + 0.5).clamp(0, 1) if self.makes_images else sample

    def censored(self, images: Tensor) -> Tensor:
        """`images`, with those that a safety checker flags made black."""
        return self._batches.map(lambda rows: self._censor(images[rows]), len(images)) if self.checks_safety else images

    def format(self, values: Tensor) -> Any:
        if self._type in ("pt", "latent"):
            return values
        array = values.cpu()
        if array.dtype == torch.bfloat16 or self._autoencoder is not None:
            array = array.float()
        if not self.makes_images:
            return array.numpy()
        channels_last = array.permute(0, 2, 3, 1).numpy()
        return numpy_to_pil(channels_last) if self._type == "pil" else channels_last

    def _censor(self, images: Tensor) -> Tensor:
        pictures = numpy_to_pil(images.cpu().float().permute(0, 2, 3, 1).numpy())
        pixels = self._pipe.feature_extractor(pictures, return_tensors="pt").pixel_values.to(images)
        return self._pipe.safety_checker(images=images, clip_input=pixels)[0]


def _autoencoder(pipe: UNetPipeline) -> Any:
    return pipe.vqvae if pipe.vae is None else pipe.vae


def _magnification(pipe: UNetPipeline) -> int:
    return 1 if _autoencoder(pipe) is None else 2 ** (len(_autoencoder(pipe).config.block_out_channels) - 1)
