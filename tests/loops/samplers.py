"""Sampling loops in the ways that people write them, on an exact denoiser. Each takes the network and a count."""

import math
from contextlib import contextmanager
from itertools import pairwise

import torch
import torchsde
from torch import nn

SIZE = 4


class Denoiser(nn.Module):
    """E(x₀ | x) for x = x₀ + σ·ε, where each coordinate of x₀ is N(shift ± 0.6, 0.3²).

    With an `earlier` prediction it leans towards that, so that a mix-up of those changes the law.
    """

    def forward(self, x, sigma, shift=0.0, earlier=None):
        sigma = torch.as_tensor(sigma, dtype=x.dtype, device=x.device).reshape(-1, *[1] * (x.ndim - 1))
        total = 0.09 + sigma**2
        mode = shift + 0.6 * torch.tanh(0.6 * (x - shift) / total)
        clean = mode + 0.09 / total * (x - mode)
        return clean if earlier is None else 0.6 * clean + 0.4 * earlier


@contextmanager
def counted(*networks):
    """Gives a list with the rows of each call that the `networks`' hooks see."""
    rows = []
    hooks = [each.register_forward_pre_hook(lambda _, args: rows.append(len(args[0]))) for each in networks]
    try:
        yield rows
    finally:
        for hook in hooks:
            hook.remove()


def sigmas(steps, device=None):
    """Karras et al.'s noise levels, from 5 to 0.02, and then 0."""
    return [*torch.linspace(5 ** (1 / 7), 0.02 ** (1 / 7), steps, device="cpu").pow(7).tolist(), 0.0]


def ancestral_step(x, clean, now, then, noise):
    kept = (then / now) ** 2
    return clean + kept * (x - clean) + then * math.sqrt(1 - kept) * noise


def ancestral(net, count, steps=8, draw=torch.randn_like, size=SIZE, device=None, **rows):
    x = 5 * draw(torch.empty(count, size, device=device))
    for now, then in pairwise(sigmas(steps)):
        x = ancestral_step(x, net(x, now, **rows), now, then, draw(x))
    return x


def heun(net, count, steps=6, churn=0.4, churn_above=0.0, randn_like=torch.randn_like):
    """It draws at every step, also where there is no churn."""
    x = 5 * torch.randn([count, SIZE]).double()
    for now, then in pairwise(sigmas(steps)):
        raised = now * (1 + churn * (now > churn_above))
        x = x + math.sqrt(raised**2 - now**2) * randn_like(x)
        slope = (x - net(x, raised)) / raised
        if then:
            ahead = x + (then - raised) * slope
            slope = (slope + (ahead - net(ahead, then)) / then) / 2
        x = x + (then - raised) * slope
    return x


def multistep(net, count, steps=8, make_noise=lambda x: lambda now, then: torch.randn_like(x)):
    """A stochastic solver that extrapolates from its last prediction."""
    x, earlier = 5 * torch.randn(count, SIZE), None
    noise = make_noise(x)
    for now, then in pairwise(sigmas(steps)[:-1]):
        clean = net(x, now)
        x = ancestral_step(x, clean if earlier is None else 1.5 * clean - 0.5 * earlier, now, then, noise(now, then))
        earlier = clean
    return x


def brownian_tree(x, seed=None):
    seed = int(torch.randint(2**63 - 1, ())) if seed is None else seed
    tree = torchsde.BrownianTree(torch.tensor(0.0), torch.zeros_like(x), torch.tensor(6.0), entropy=seed, tol=1e-3)
    return lambda now, then: tree(then, now) / math.sqrt(now - then)


def self_conditioned(net, count):
    x, clean = 5 * torch.randn(count, SIZE), None
    for now, then in pairwise(sigmas(8)):
        clean = net(x, now, earlier=clean)
        x = ancestral_step(x, clean, now, then, torch.randn_like(x))
    return x


def guided(net, count):
    """The batch is doubled for the network alone."""
    shifts = torch.cat([torch.zeros(count, 1), torch.full((count, 1), 0.3)])

    def denoise(x, sigma):
        plain, conditional = net(torch.cat([x, x]), torch.full((2 * count,), sigma), shifts).chunk(2)
        return plain + 2 * (conditional - plain)

    return ancestral(denoise, count)


def guided_with_doubled_state(net, count):
    """The whole loop runs on a doubled batch, whose second half is dropped at the end."""
    shifts = torch.cat([torch.full((count, 1), 0.3), torch.zeros(count, 1)])

    def denoise(x, sigma):
        conditional, plain = net.forward(x[:count].repeat(2, 1), sigma, shifts).chunk(2)
        return (plain + 2 * (conditional - plain)).repeat(2, 1)

    return ancestral(denoise, 2 * count)[:count]


def guided_patches(net, count):
    shifts = torch.tensor([0.0, 0.3]).repeat_interleave(2 * count)[:, None]

    def denoise(x, sigma):
        plain, conditional = net(x.reshape(2 * count, SIZE // 2).repeat(2, 1), sigma, shifts).chunk(2)
        return (plain + 2 * (conditional - plain)).reshape(count, SIZE)

    return ancestral(denoise, count)


def posterior(net, count, misfit=lambda errors: errors.norm(dim=1).sum()):
    """Guidance by the gradient of a measurement's misfit, through the network."""
    x = 5 * torch.randn(count, SIZE)
    for now, then in pairwise(sigmas(8)):
        x = x.detach().requires_grad_()
        clean = net(x, now)
        (gradient,) = torch.autograd.grad(misfit(clean[:, :2] - 0.5), x)
        x = ancestral_step(x, clean, now, then, torch.randn_like(x)) - 0.2 * gradient
    return x.detach()


def members_in_turn(net, count):
    return torch.cat([ancestral(net, 1, steps=4) for _ in range(count)])


def many_kinds_of_draws(net, count):
    label = torch.randint(3, (count, 1))
    x = torch.empty(count, SIZE).normal_(0, 5)
    for now, then in pairwise(sigmas(8)):
        clean = net(x, now, 0.2 * label)
        jump = torch.distributions.Categorical(logits=clean).sample()[:, None]
        mask = torch.bernoulli(torch.full((count, 1), 0.7)) * torch.rand(count, SIZE)
        noise = torch.distributions.Normal(torch.zeros_like(x), 1).rsample()
        x = torch.normal(ancestral_step(x, clean, now, then, noise), 0.1 * then) + 0.1 * then * jump * mask
    return x


def rollout(net, count, stages=3, steps=6):
    """Each stage is centred on half of the one before. The result has other units, and the stages on its last axis."""
    states = [torch.zeros(count, SIZE)]
    for _ in range(stages):
        states.append(ancestral(net, count, steps, shift=states[-1] / 2))
    return 10 + 3 * torch.stack(states[1:], -1)
