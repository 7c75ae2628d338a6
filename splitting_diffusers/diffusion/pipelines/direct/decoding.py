"""From the UNet's last sample to images or series, and the shapes of both."""

from collections.abc import Sequence
from typing import Any

import torch
from diffusers import UNet2DModel
from diffusers.utils import numpy_to_pil
from torch import Tensor

from ....basics.checks import one_of, optional_whole_number
from ....basics.devices import Batches
from ..loading.unet_pipeline import UNetPipeline


def _autoencoder(pipe: UNetPipeline) -> Any:
    return pipe.vqvae if pipe.vae is None else pipe.vae


def _magnification(pipe: UNetPipeline) -> int:
    return 1 if _autoencoder(pipe) is None else 2 ** (len(_autoencoder(pipe).config.block_out_channels) - 1)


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
    """Images come out in [0, 1]. Series and latents are left as they are."""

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

    def check_format(self) -> None:
        if self.makes_images and self._type == "pil" and self.shape[0] > 4:
            raise ValueError(f"PIL images cannot have {self.shape[0]} channels; use output_type='np' or 'pt'.")

    def __call__(self, sample: Tensor) -> Tensor:
        if self._autoencoder is not None:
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
