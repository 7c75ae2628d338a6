"""Prompts and class labels, as the keyword arguments that the UNet takes."""

from collections.abc import Sequence
from typing import Any

import diffusers
import torch
from torch import Tensor

from ....basics.checks import real_number, warn
from ...network.denoiser import Conditioning
from ..loading.unet_pipeline import UNetPipeline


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


def repeat_to(name: str, rows: Tensor, count: int) -> Tensor:
    if not len(rows) or count % len(rows):
        raise ValueError(f"`{name}` has {len(rows)} entries, which does not divide the {count} that are needed.")
    return rows.repeat_interleave(count // len(rows), dim=0)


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
    return encoder(tokens.input_ids.to(device), attention_mask=tokens.attention_mask.to(device) if masked else None)[0]
