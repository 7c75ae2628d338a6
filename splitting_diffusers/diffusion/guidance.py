"""Telling from outside whether a user's network is guided, since its random twin then has another law.

Outputs cannot tell: a guided score is as smooth as a true one. How the function uses its modules often can.
"""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from enum import IntEnum

import torch
from torch import nn

from .interception import counting_rows, takes_timestep
from .placement import is_compiled


class Guidance(IntEnum):
    """What was seen. Over several calls, the largest holds."""

    ABSENT = 0
    UNKNOWN = 1
    PRESENT = 2


def imitates_guidance(network: nn.Module) -> bool:
    """Whether the model was distilled from a guided one, and takes the scale as an input."""
    config = getattr(network, "config", None)
    return isinstance(config, Mapping) and bool(config.get("guidance_embeds") or config.get("time_cond_proj_dim"))


@contextmanager
def watching_for_guidance(networks: Sequence[nn.Module], rows: int) -> Iterator[list[Guidance]]:
    """Gives a list that, after the block, holds what one call of a function of `networks` showed, for `rows` rows.

    Classifier-free guidance gives a denoiser each row twice. One module that gets each row once is not guided. Several
    modules, a gradient, or no module at all may be either.
    """
    visible = [network for network in networks if not is_compiled(network)]
    inner = [part for network in visible for part in network.children() if takes_timestep(part)]
    gradients: list[bool] = []
    found: list[Guidance] = []
    with ExitStack() as stack:
        counts = {network: stack.enter_context(counting_rows([network])) for network in {*networks, *inner}}
        for network in {*visible, *inner}:
            stack.enter_context(network.register_forward_pre_hook(lambda *_: gradients.append(torch.is_grad_enabled())))
        yield found
    used = {network: sum(count) for network, count in counts.items() if sum(count)}
    denoisers = list(filter(takes_timestep, used)) or list(used)
    if any(used[network] >= 2 * rows or imitates_guidance(network) for network in denoisers):
        found.append(Guidance.PRESENT)
    elif len(used.keys() - inner) == 1 and not any(gradients):
        found.append(Guidance.ABSENT)
    else:
        found.append(Guidance.UNKNOWN)
