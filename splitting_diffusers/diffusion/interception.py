"""Standing between any sampling code and torch: answering its normal draws, and counting its networks' rows.

Nothing global is patched, and nothing here knows of pipelines.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..basics.keywords import parameters_of
from .nested import Arguments, tensors

# Maps a shape, batch dimension included, to standard normal draws.
Draw = Callable[[Sequence[int]], Tensor]

_COMPILED_CALL = "_compiled_call_impl"


class SuppliedDraws(TorchFunctionMode):
    """A context in which `torch.randn` and `torch.randn_like` return `draw` of their shape, on this thread only.

    Args:
        draw: Its result is given the dtype and the device that the caller asked for.
        generators: If given, only draws from these and from the global generator are answered. Code that seeds a
            generator of its own wants the same numbers in every call, and then gets them.
    """

    def __init__(self, draw: Draw, generators: Collection[torch.Generator] | None = None) -> None:
        super().__init__()
        self._draw, self._generators = draw, generators

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        is_normal = func is torch.randn or func is torch.randn_like
        if not is_normal or not self._answers(kwargs.get("generator")):
            return func(*args, **kwargs)
        if func is torch.randn_like:
            like = args[0]
            shape = like.shape
        else:
            like = torch.empty(0)  # It has the default dtype and device.
            shape = _size_of_randn(args, kwargs)
        draws = self._draw(shape).to(kwargs.get("device") or like.device, kwargs.get("dtype") or like.dtype)
        return draws.requires_grad_() if kwargs.get("requires_grad") else draws

    def _answers(self, generator: torch.Generator | None) -> bool:
        return generator is None or self._generators is None or generator in self._generators


def _size_of_randn(args: Sequence[Any], kwargs: Mapping[str, Any]) -> Sequence[int]:
    if "size" in kwargs:
        return kwargs["size"]
    return args if isinstance(args[0], int) else args[0]


@contextmanager
def counting_rows(modules: Iterable[nn.Module]) -> Iterator[list[int]]:
    """Gives a list that, after the block, holds the rows that each denoiser among `modules` got.

    Where no network takes a timestep, the one that was called most often is the denoiser.
    """
    rows: Counter[nn.Module] = Counter()
    calls: Counter[nn.Module] = Counter()

    def count(network: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]) -> None:
        rows[network] += rows_in((args, kwargs))
        calls[network] += 1

    everything = set(modules)
    timed = set(filter(takes_timestep, everything))
    totals: list[int] = []
    with ExitStack() as stack:
        for network in timed or everything:
            stack.enter_context(_before_each_call(network, count))
        yield totals
    totals.extend(rows[network] for network in timed or dict(calls.most_common(1)))


@contextmanager
def _before_each_call(network: nn.Module, hook: Callable[..., None]) -> Iterator[None]:
    """`module.compile()` compiles a module's hooks with it, so there the hook goes around the compiled call."""
    attributes = vars(network)
    if (compiled := attributes.get(_COMPILED_CALL)) is None:
        with network.register_forward_pre_hook(hook, with_kwargs=True):
            yield
        return

    def call(*args: Any, **kwargs: Any) -> Any:
        hook(network, args, kwargs)
        return compiled(*args, **kwargs)

    attributes[_COMPILED_CALL] = call
    try:
        yield
    finally:
        attributes[_COMPILED_CALL] = compiled


def rows_in(arguments: Arguments) -> int:
    """How many rows a call of a network has: the length of its main input."""
    main = main_input(arguments)
    if isinstance(main, list) or (isinstance(main, Tensor) and main.ndim):
        return len(main)
    return next((len(tensor) for tensor in tensors(arguments) if tensor.ndim > 1), 1)


def main_input(arguments: Arguments) -> Any:
    args, kwargs = arguments
    return args[0] if args else kwargs.get("hidden_states", kwargs.get("sample", kwargs.get("x")))


def takes_timestep(network: Any) -> bool:
    """Whether a module, or the module of a bound method, has a timestep among its inputs and is no autoencoder."""
    network = getattr(network, "__self__", network)
    network = getattr(network, "_orig_mod", network)
    kind: type = network.__class__
    return isinstance(network, nn.Module) and _has_timestep(kind)


@cache
def _has_timestep(network_class: Any) -> bool:
    names = () if hasattr(network_class, "decode") else parameters_of(network_class.forward)
    return any(name.startswith("timestep") or name in ("t", "time", "sigma") for name in names)
