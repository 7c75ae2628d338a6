"""The denoising loop of a pipeline's UNet: as a `Process`, and as the plain loop of a stock pipeline."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import torch
from diffusers.utils.torch_utils import randn_tensor
from torch import Tensor, nn

from ....basics.fingerprints import module_fingerprint, sketch
from ....process.protocol import Noise
from ...network.denoiser import Denoiser
from ...process import DenoisingLoop, Particles, StepCallback
from ...replay.refusal import Interrupted
from ...schedulers.schedule import Schedule
from .conditioning import repeat_to
from .decoding import Decoder


class UNetProcess(DenoisingLoop):
    """Each prompt, label or start in `latents` is a condition. `modules` are the ones that shape the result."""

    def __init__(
        self,
        denoiser: Denoiser,
        schedule: Schedule,
        latent_shape: tuple[int, ...],
        dtype: torch.dtype,
        device: torch.device,
        callback: StepCallback | None,
        *,
        decoder: Decoder,
        latents: Tensor | None,
        identity: dict[str, Any],
        modules: Mapping[str, nn.Module],
    ) -> None:
        super().__init__(denoiser, schedule, latent_shape, dtype, device, callback)
        self.decoder, self.shape, self.latents = decoder, decoder.shape, latents
        self._identity, self._modules = identity, modules

    @property
    def num_conditions(self) -> int:
        return max(self.denoiser.conditioning.count, 1 if self.latents is None else len(self.latents))

    def check_splittable(self) -> None:
        if self.schedule.has_foreign_noise:
            raise ValueError(f"{self.schedule.name} cannot be split: it draws its noise by other means than randn.")
        if self.latents is not None and not any(self.random_steps):
            raise ValueError(f"From given `latents`, {self.schedule.name} makes one and the same sample every time.")
        self._rows(self.num_conditions)
        if self.latents is not None:
            self._starts(self.latents, self.num_conditions)

    def start_under(self, conditions: Tensor, noise: Noise) -> Particles:
        rows = self._rows(self.num_conditions)[conditions]
        if self.latents is None:
            return super().start_under(rows, noise)
        return self.begin(self._starts(self.latents, self.num_conditions)[conditions], rows)

    def decode(self, sample: Tensor) -> Tensor:
        return self.decoder(sample)

    def finish(self, state: Particles) -> Tensor:
        return self.decoder.censored(super().finish(state))

    def identity(self) -> dict[str, Any]:
        return self._identity

    def fingerprint(self) -> dict[str, Any]:
        return {key: value for key, value in self._identity.items() if key != "model_id"} | {
            "guidance_scale": self.denoiser.conditioning.guidance_scale,
            "callback": self.callback is not None,
            "decoded": self.decoder.makes_images,
            "components": sorted(self._modules),
            **{name: module_fingerprint(module) for name, module in self._modules.items()},
        }

    def condition_fingerprint(self, condition: int) -> dict[str, Any]:
        conditioning, count = self.denoiser.conditioning, self.num_conditions
        halves = {"": conditioning.positive, "negative ": conditioning.negative or {}}
        row = condition * conditioning.count // count
        return {
            "conditioning": {
                side + name: _row_fingerprint(table[row])
                for side, half in halves.items()
                for name, table in half.items()
            },
            "latents": None if self.latents is None else sketch(self.latents[condition * len(self.latents) // count]),
        }

    @torch.no_grad()
    def run_unsplit(
        self, count: int, generator: Any, progress: Callable[[Iterable[int]], Iterable[int]]
    ) -> tuple[Tensor, int]:
        """`count` independent samples with the very draws that a stock pipeline takes, and their NFE."""
        rows = self._rows(count)
        if self.latents is not None:
            start = self._starts(self.latents, count)
        else:
            # Like DDPMPipeline, draw on the CPU for MPS, where draws are not reproducible.
            where = torch.device("cpu") if self.device.type == "mps" else self.device
            start = randn_tensor((count, *self.latent_shape), generator, where, self.dtype).to(self.device)
        state = self.begin(start, rows)
        for step in progress(range(len(self.schedule.steps))):
            for _ in self.schedule.steps[step]:
                sample = self.schedule.stock_step(*self.step_arguments(state), generator)
                try:
                    state = self.moved(state, step, sample)
                except Interrupted as stop:
                    spent = (state.call + 1) * self.denoiser.conditioning.rows_per_particle
                    return self.finish(replace(state, sample=stop.args[0])), count * spent
        return self.finish(state), count * sum(self.costs)

    def _rows(self, count: int) -> Tensor:
        return repeat_to(
            "prompt` or `class_labels", torch.arange(self.denoiser.conditioning.count, device="cpu"), count
        )

    def _starts(self, latents: Tensor, count: int) -> Tensor:
        return repeat_to("latents", latents, count).to(self.device, self.dtype)


def _row_fingerprint(row: Tensor) -> Any:
    # Labels are exact: the labels 998 and 999 differ by no more than rounding moves an embedding.
    return sketch(row) if row.is_floating_point() else row.tolist()
