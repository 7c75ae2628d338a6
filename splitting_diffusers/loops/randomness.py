"""A loop's random numbers: answering those that are functions of normal draws, and seeding the others.

Any law on the line is that of F⁻¹(Φ(z)) for a standard normal z. So uniform and categorical draws are coupled, logged
and replayed as normal ones are.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..basics.devices import global_generators
from ..diffusion.interception import Draw

# A float32 normal tells more whole numbers than these apart too unevenly.
_MOST_INTEGERS = 2**14


class _Law(NamedTuple):
    """A draw is `of_normal` of standard normal numbers of this `shape`, with the dtype and device of `like`."""

    shape: Sequence[int]
    like: Tensor
    of_normal: Callable[[Tensor], Tensor]


class AnsweredDraws(TorchFunctionMode):
    """A context in which torch's usual random functions are made from `draw`, on this thread only.

    Args:
        own_draw: Hears of a draw from a generator of the loop's own, or from the global one after the loop has seeded
            it. That draw is made as it was asked for. Only a dry run gives normal numbers to use in its place.
    """

    def __init__(self, draw: Draw, own_draw: Callable[[Sequence[int], torch.Generator], Tensor | None]) -> None:
        super().__init__()
        self._draw, self._own_draw = draw, own_draw
        self._seed = torch.initial_seed()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func not in _LAWS or kwargs.get("out") is not None:
            return func(*args, **kwargs)
        return self._answer(func, args, kwargs)

    @torch.compiler.disable
    def _answer(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        law = _LAWS[func](*args, **kwargs)
        if law is None or law.like.is_complex():
            return func(*args, **kwargs)
        generator = kwargs.get("generator") or torch.default_generator
        if generator is torch.default_generator and torch.initial_seed() == self._seed:
            normal: Tensor | None = self._draw(law.shape)
        else:
            normal = self._own_draw(law.shape, generator)
            drawn = func(*args, **kwargs)
        if normal is None:
            return drawn
        values = law.of_normal(normal.to(law.like.device)).detach()
        if func.__name__.endswith("_"):
            return args[0].copy_(values)
        return values.to(law.like.dtype, copy=True).requires_grad_(bool(kwargs.get("requires_grad")))


def _like(tensor: Tensor | None, options: dict[str, Any], dtype: torch.dtype | None = None) -> Tensor:
    """An empty tensor with the dtype and the device that a factory function would choose."""
    make = torch.empty if tensor is None else tensor.new_empty
    return make(0, dtype=options.get("dtype") or dtype, device=options.get("device"))


def _size(sizes: Sequence[Any], options: dict[str, Any]) -> Sequence[int]:
    size = options.get("size", sizes[0] if sizes and isinstance(sizes[0], Sequence) else sizes)
    return tuple(map(int, size))


def _uniform(normal: Tensor) -> Tensor:
    """Strictly between 0 and 1."""
    limits = torch.finfo(torch.float32)
    return torch.special.ndtr(normal).clamp(limits.tiny, 1 - limits.eps / 2)


def _uniform_law(shape: Sequence[int], like: Tensor, low: float = 0.0, high: float = 1.0) -> _Law | None:
    """In half precision each device rounds its uniform numbers in a way of its own, which shows in their law."""
    return None if like.element_size() < 4 else _Law(shape, like, lambda z: low + (high - low) * _uniform(z))


def _randn(*sizes: Any, **options: Any) -> _Law:
    return _Law(_size(sizes, options), _like(None, options), lambda z: z)


def _randn_like(input: Tensor, **options: Any) -> _Law:
    return _Law(input.shape, _like(input, options), lambda z: z)


def _normal(mean: Any = 0.0, std: Any = 1.0, size: Any = None, **options: Any) -> _Law:
    given = [each for each in (mean, std) if isinstance(each, Tensor)]
    shape = torch.broadcast_shapes(*(each.shape for each in given)) if size is None else size
    return _Law(shape, _like(given[0] if given else None, options), lambda z: mean + std * z)


def _normal_(tensor: Tensor, mean: float = 0.0, std: float = 1.0, **options: Any) -> _Law:
    return _Law(tensor.shape, tensor, lambda z: mean + std * z)


def _rand(*sizes: Any, **options: Any) -> _Law | None:
    return _uniform_law(_size(sizes, options), _like(None, options))


def _rand_like(input: Tensor, **options: Any) -> _Law | None:
    return _uniform_law(input.shape, _like(input, options))


def _uniform_(tensor: Tensor, low: float = 0.0, to: float = 1.0, **options: Any) -> _Law | None:
    return _uniform_law(tensor.shape, tensor, options.get("from", low), to)


def _exponential_(tensor: Tensor, lambd: float = 1.0, **options: Any) -> _Law:
    return _Law(tensor.shape, tensor, lambda z: -_uniform(z).log() / lambd)


def _randint(*given: Any, **options: Any) -> _Law | None:
    *bounds, size = (*given, *(options[name] for name in ("low", "high", "size") if name in options))
    low, high = map(int, (0, *bounds)[-2:])
    if not 0 < high - low <= _MOST_INTEGERS:
        return None
    return _Law(size, _like(None, options, torch.int64), lambda z: low + ((high - low) * _uniform(z)).long())


def _bernoulli(input: Tensor, p: float | None = None, **options: Any) -> _Law:
    return _Law(input.shape, input, lambda z: _uniform(z) < (input if p is None else p))


def _multinomial(input: Tensor, num_samples: int, replacement: bool = False, **options: Any) -> _Law | None:
    if num_samples > 1 and not replacement:
        return None

    def chosen(z: Tensor) -> Tensor:
        totals = input.cumsum(-1, dtype=torch.float32)
        return torch.searchsorted(totals, _uniform(z) * totals[..., -1:]).clamp(max=input.shape[-1] - 1)

    return _Law((*input.shape[:-1], num_samples), _like(input, {}, torch.int64), chosen)


_LAWS: dict[Any, Callable[..., _Law | None]] = {
    torch.randn: _randn,
    torch.randn_like: _randn_like,
    torch.normal: _normal,
    Tensor.normal_: _normal_,
    torch.rand: _rand,
    torch.rand_like: _rand_like,
    Tensor.uniform_: _uniform_,
    Tensor.exponential_: _exponential_,
    torch.randint: _randint,
    torch.bernoulli: _bernoulli,
    Tensor.bernoulli: _bernoulli,
    torch.multinomial: _multinomial,
    Tensor.multinomial: _multinomial,
}


class GlobalGenerators:
    """Private states, which start from `seed`, for the `global_generators` of a `device`."""

    def __init__(self, seed: int, device: torch.device) -> None:
        seeds = np.random.SeedSequence(seed).generate_state(4).tolist()
        self._generators = global_generators(device)
        self._states = [each.seeded(own) for each, own in zip(self._generators, seeds, strict=False)]

    @contextmanager
    def in_force(self) -> Iterator[None]:
        """The user's states are put back afterwards, and the next use goes on where this one stopped."""
        self._swap()
        try:
            yield
        finally:
            self._swap()

    def _swap(self) -> None:
        states = [each.read() for each in self._generators]
        for each, state in zip(self._generators, self._states, strict=True):
            each.write(state)
        self._states = states
