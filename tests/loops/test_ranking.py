"""A loop's particles are ranked by their predicted clean samples, whatever its network predicts, and with no pilot."""

from functools import partial
from itertools import pairwise

import pytest
import torch
from diffusers import DDPMScheduler, EulerAncestralDiscreteScheduler
from torch import nn

from splitting_diffusers import Loop, sample
from splitting_diffusers.process.protocol import Needs

from ..chains import seed
from . import samplers
from .samplers import Denoiser, ancestral, counted
from .test_laws import scheduled

PRODUCTS = DDPMScheduler().alphas_cumprod


class Predicting(nn.Module):
    """Gives h·x̂₀ + e·ε̂ for x = α·x₀ + s·ε. `weights` maps α and s to h and e. x̂₀ is far from linear in x."""

    def __init__(self, weights, scales=lambda t: (PRODUCTS[int(t)].sqrt(), (1 - PRODUCTS[int(t)]).sqrt())):
        super().__init__()
        self.weights, self.scales = weights, scales

    def forward(self, x, t):
        signal, noise = self.scales(t)
        h, e = self.weights(signal, noise)
        return h * clean_of(x) + e * (x - signal * clean_of(x)) / noise


def clean_of(x):
    return (8 * x).sin() / 2


def flow(direction, net, count):
    x = torch.randn(count, 4)
    for now, then in pairwise(torch.linspace(1, 0, 9).tolist()):
        x = (1 - then) * (x - now * direction * net(x, now)) + then * torch.randn_like(x)
    return x


def with_scheduler(kind, prediction_type):
    return partial(scheduled, kind(prediction_type=prediction_type, timestep_spacing="trailing"), steps=12)


def keys_and_inputs(sampler, net, step=6):
    """What the draw of this `step` is ranked by, and what the network last got."""
    process, _ = Loop(partial(sampler, net), net).prepare(Needs())
    generator, keys, inputs = seed(0), [], []

    def noise(like, shape):
        keys.append(like)
        return torch.randn(len(like), *shape, generator=generator)

    state = process.start(50, noise)
    with net.register_forward_pre_hook(lambda _, args: inputs.append(args[0].flatten(1))):
        for number in range(step + 1):
            state = process.advance(state, number, noise)
    process.stepper.close()
    return keys[-1], inputs[-2]


def likeness(first, second):
    return abs(float(torch.corrcoef(torch.stack([first.flatten(), second.flatten()]))[0, 1]))


@pytest.mark.parametrize(
    ("sampler", "net"),
    [
        (with_scheduler(DDPMScheduler, "sample"), Predicting(lambda signal, noise: (1, 0))),
        (with_scheduler(DDPMScheduler, "epsilon"), Predicting(lambda signal, noise: (0, 1))),
        (with_scheduler(DDPMScheduler, "v_prediction"), Predicting(lambda signal, noise: (-noise, signal))),
        (with_scheduler(EulerAncestralDiscreteScheduler, "epsilon"), Predicting(lambda signal, noise: (0, 1))),
        (partial(flow, 1), Predicting(lambda signal, noise: (-1, 1), lambda t: (1 - t, t))),
        (partial(flow, -1), Predicting(lambda signal, noise: (1, -1), lambda t: (1 - t, t))),
    ],
    ids=["sample", "noise", "velocity", "scaled input", "flow", "reversed flow"],
)
def test_the_key_is_the_predicted_clean_sample_and_the_input_is_not(sampler, net):
    keys, x = keys_and_inputs(sampler, net)
    assert likeness(keys, clean_of(x)) > 0.99
    assert likeness(x, clean_of(x)) < 0.6


def test_the_key_under_guidance_is_the_guided_prediction():
    net = Denoiser()
    keys, doubled = keys_and_inputs(samplers.guided, net, step=3)
    plain, conditional = (net(doubled[:50], samplers.sigmas(8)[2], shift) for shift in (0.0, 0.3))
    assert likeness(keys, 2 * conditional - plain) > 0.9999 > likeness(keys, conditional)


def test_a_loop_that_takes_only_its_own_networks_outputs_is_ranked_by_its_input():
    class Large(Denoiser):
        def forward(self, x, sigma):
            return super().forward(x, sigma).tanh() + 10

    def checking(net, count):
        # Any earlier torch.compile turns the default validation off, for the whole process.
        checked = partial(torch.distributions.Exponential, validate_args=True)
        return ancestral(lambda x, sigma: checked(net(x, sigma) - 1).rate, count)

    assert torch.equal(*keys_and_inputs(checking, Large()))


def test_every_row_but_the_trials_goes_into_the_samples():
    net = Denoiser()
    with counted(net) as rows:
        samples = sample(Loop(partial(ancestral, net), net), 9 + 8 * 100, split=False, coupling="balanced")
    assert (len(samples), sum(rows)) == (100, 9 + 8 * 100)
