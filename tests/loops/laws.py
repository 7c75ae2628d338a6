"""Comparing a run with the untouched loop."""

import warnings
from functools import partial

import torch

from splitting_diffusers import Loop, sample

from ..chains import seed
from .samplers import Denoiser, counted

# Enough groups for their error bars to be nearly normal.
GROUPS = 16


def untouched(function, count):
    with torch.random.fork_rng():
        torch.manual_seed(1)
        return function(count).detach()


def moments(x):
    x = x.flatten(1).double()
    return torch.cat([x, x**2, x * x.roll(1, 1)], 1)


def largest_z(samples, reference):
    """Over the means, the squares and the products of neighbouring coordinates."""
    ours, theirs = samples.mean(moments), moments(reference)
    return float(((ours.value - theirs.mean(0)) / (ours.stderr**2 + theirs.var(0) / len(theirs)).sqrt()).abs().max())


def run(sampler, budget, net=None, max_batch_size=None, **options):
    """The samples and the warnings of a run, whose `nfe` must be the rows that the network got."""
    net = Denoiser() if net is None else net
    with counted(net) as rows, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        loop = Loop(partial(sampler, net), net, max_batch_size=max_batch_size)
        samples = sample(loop, budget, generator=seed(0), **options)
    assert sum(rows) == samples.nfe <= budget
    return samples, " ".join(str(each.message) for each in caught if str(each.message).startswith("The loop"))


def has_split(samples):
    roots, leaves = samples.explanation.split("Trees: ")[1].split()[0:4:3]
    return roots != leaves
