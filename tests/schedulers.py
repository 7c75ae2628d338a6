"""Every scheduler class that diffusers exports, with an exact denoiser for Gaussian data.

`python -m tests.schedulers` writes the support table into the docs.
"""

import inspect
import math
import warnings
from types import SimpleNamespace

import diffusers
import numpy as np
import torch
from diffusers import ConfigMixin, ModelMixin
from diffusers.configuration_utils import register_to_config

from splitting_diffusers.diffusion.schedulers import catalogue
from splitting_diffusers.diffusion.schedulers.schedule import Schedule

NAMES = sorted(name for name in dir(diffusers) if name.endswith("Scheduler") and not name.startswith("Flax"))
REFUSED = [name for name in NAMES if catalogue.refusal(getattr(diffusers, name))]
SUPPORTED = [name for name in NAMES if name not in REFUSED]
WITH_TWIN = [name for name in SUPPORTED if catalogue.traits(getattr(diffusers, name)).levels]
BROWNIAN = ("DPMSolverSDEScheduler", "CosineDPMSolverMultistepScheduler")
STEPS, MEAN, DEVIATION = 8, 0.2, 0.3


def make(name, stochastic=True):
    """The scheduler and its call options. The setting that our warning names is applied as it is written."""
    scheduler_class = getattr(diffusers, name)
    config, options = {"stages": 1} if name == "HeliosScheduler" else {}, {}
    hint = catalogue.traits(scheduler_class).random_with or ""
    if stochastic and "=" in hint:
        key, value = hint.split()[0].split("=")
        if hint.endswith("call") or key in inspect.signature(scheduler_class).parameters:
            (options if hint.endswith("call") else config)[key] = eval(value)
    if stochastic and name in ("FlowMatchEulerDiscreteScheduler", "MiniMaxH3Scheduler"):
        config["stochastic_sampling"] = True
    if name == "DPMSolverSDEScheduler":
        config["noise_sampler_seed"] = 0
    return scheduler_class(**config), options


def is_random(name, stochastic):
    scheduler, options = make(name, stochastic)
    return any(Schedule(scheduler, STEPS, options, (1, 2, 2)).random_steps)


class GaussianDenoiser(ModelMixin, ConfigMixin):
    """The ideal model for N(MEAN, DEVIATION²), in the conventions of one scheduler."""

    @register_to_config
    def __init__(self, name, sample_size=2, in_channels=1):
        super().__init__()
        self.anchor = torch.nn.Parameter(torch.zeros(()))
        self.reference, _ = make(name)

    def forward(self, x, timestep):
        name, t = self.config.name, float(timestep)

        def clean_and_noise(signal, noise):
            residual = (x - signal * MEAN) / ((signal * DEVIATION) ** 2 + noise**2)
            return MEAN + signal * DEVIATION**2 * residual, noise * residual

        if "EDM" in name or name.startswith(("Cosine", "CMS")):
            sigma = math.tan(t * math.pi / 2) if "Cosine" in name else math.exp(t / 250 if "CMS" in name else 4 * t)
            data = self.reference.config.sigma_data
            c_in = 1 / math.hypot(sigma, data)
            output = (clean_and_noise(c_in, c_in * sigma)[0] - data**2 * c_in * x) / (data * sigma * c_in)
            output = -output if "Cosine" in name else output
        elif name.startswith(("SCM", "IPNDM")):
            angle = t if "SCM" in name else t * math.pi / 2
            clean, noise = clean_and_noise(math.cos(angle), math.sin(angle))
            output = math.cos(angle) * noise - math.sin(angle) * clean
        elif name.startswith(("Flow", "LTX", "Helios", "MiniMax")):
            sigma = 1 - t if "MiniMax" in name else t / 1000
            clean, noise = clean_and_noise(1 - sigma, sigma)
            output = clean - noise if "MiniMax" in name else noise - clean
        else:
            if "Wuerstchen" in name:
                alpha = float(self.reference._alpha_cumprod(torch.tensor([t]), "cpu"))
            else:
                alpha = np.interp(t, np.arange(1000), self.reference.alphas_cumprod.numpy())
            output = clean_and_noise(math.sqrt(alpha), math.sqrt(1 - alpha))[1]
        return SimpleNamespace(sample=output)


def reference_loop(name, count, generator):
    """The loop that a user would write with diffusers alone."""
    (scheduler, options), model = make(name), GaussianDenoiser(name)
    scheduler.set_timesteps(STEPS, **{"intermediate_timesteps": None} if name == "SCMScheduler" else {})
    timesteps = scheduler.timesteps[:-1] if name.startswith(("SCM", "DDPMWuerstchen")) else scheduler.timesteps
    if "generator" in inspect.signature(scheduler.step).parameters:
        options["generator"] = generator
    x = torch.randn(count, 1, 2, 2, generator=generator) * getattr(scheduler, "init_noise_sigma", 1)
    for i, t in enumerate(timesteps):
        output = model(scheduler.scale_model_input(x, t) if hasattr(scheduler, "scale_model_input") else x, t).sample
        if name == "UnCLIPScheduler":
            options["prev_timestep"] = timesteps[i + 1] if i + 1 < len(timesteps) else None
        x = scheduler.step(output, t.expand(count) if "Wuerstchen" in name else t, x, **options)[0].float()
    return x


def support_table():
    rows = {}
    for name in NAMES:
        scheduler_class = getattr(diffusers, name)
        if name in REFUSED:
            kind = f"Refused: {catalogue.refusal(scheduler_class)}"
        elif is_random(name, stochastic=False):
            kind = "Splits" + (", with the `brownian` extra" if name in BROWNIAN else "")
        elif name in WITH_TWIN:
            own = catalogue.traits(scheduler_class).random_with
            kind = "Splits with `stochastic=True`" + (f", or {own}" if own else "")
        else:
            kind = "Never random: runs unsplit, with coupled starting noise"
        rows.setdefault(kind, []).append(name.removesuffix("Scheduler"))
    order = sorted(rows, key=lambda kind: ("SNR".index(kind[0]), len(kind)))
    return "\n".join(["| Support | Schedulers |", "| --- | --- |", *(f"| {k} | {', '.join(rows[k])} |" for k in order)])


if __name__ == "__main__":
    from benchmarks.tables import replace_section

    warnings.simplefilter("ignore")
    replace_section("schedulers", support_table())
