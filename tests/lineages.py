"""Comparing the leaves of forked particles with untouched stock calls that are fed the same draws."""

import copy
import inspect

import torch
from torch.overrides import TorchFunctionMode

from splitting_diffusers.diffusion.pipelines.routing import prepare
from splitting_diffusers.diffusion.replay.stock_call import as_tensor
from splitting_diffusers.diffusion.schedulers.variants import random_twin

from .chains import seed


class Feeding(TorchFunctionMode):
    def __init__(self, draws):
        super().__init__()
        self.left = list(draws)

    def __torch_function__(self, func, types, args=(), kwargs=None):
        made = func(*args, **kwargs or {})
        return self.left.pop(0).view_as(made).to(made, copy=True) if func in (torch.randn, torch.randn_like) else made


def stock_sample(stock, arguments, draws):
    arguments, stock = dict(arguments), copy.copy(stock)
    vars(stock)["scheduler"] = random_twin(stock.scheduler, arguments.pop("stochastic", False))
    if "output_type" in inspect.signature(stock.__call__).parameters or "kwargs" in str(
        inspect.signature(stock.__call__)
    ):
        arguments["output_type"] = "pt"
    with torch.random.fork_rng(), Feeding(draws) as feeding:
        output = stock(**arguments)
    assert not feeding.left
    is_state = hasattr(output, "kwargs_mapping")
    return as_tensor(output.get("videos", output.get("images")) if is_state else output[0])[0]


@torch.no_grad()
def forked_leaves(pipe, arguments, conditions=(0, 0), preview=True):
    """Two roots, forked and shuffled twice. Gives the process, its leaves, and the condition and draws of each."""
    route = prepare(pipe, arguments, "samples").route
    generator, histories = seed(1), [(condition, []) for condition in conditions]

    def noise(like, shape=None):
        draws = torch.randn(len(like), *(like.shape[1:] if shape is None else shape), generator=generator)
        for (_, history), row in zip(histories, draws, strict=True):
            history.append(row)
        return draws.to(like.device)

    with route.closing():
        process = route.splittable(wants_splits=False).process
        last = len(process.costs) - 1
        forks = {last: [2, 0, 1], min(1, last): [1, 0, 1]}
        state = process.start_under(torch.tensor(conditions), noise)
        for step in range(last + 1):
            if step in forks:
                if preview:
                    assert process.preview(state).shape == (len(histories), *process.shape)
                state = process.fork(state, torch.tensor(forks[step]))
                histories = [(histories[parent][0], list(histories[parent][1])) for parent in forks[step]]
            state = process.advance(state, step, noise)
        return process, process.finish(state), histories


def assert_leaves_are_stock_samples(stock, singles, leaves, histories):
    """`singles` has the stock arguments of each condition."""
    expected = torch.stack([stock_sample(stock, singles[condition], draws) for condition, draws in histories])
    # The samples of one call on random weights can be very close, so the error is measured against their spread.
    assert (leaves - expected).abs().max() <= 2e-3 * (expected[0] - expected[1:]).abs().max() + 1e-6
