"""Noticing and undoing what a call does to the networks that it shares with every other call.

Perturbed-attention guidance, for one, swaps attention processors at its start and swaps them back at its end.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from operator import is_
from typing import Any

from torch import nn

from ..nested import PLAIN

_ABSENT = object()
_PRIVATE_TABLES = ("_modules", "_forward_hooks", "_forward_pre_hooks")

# The number of a table, and a key in it.
Place = tuple[int, Any]


class Wiring:
    """The attributes, parts and hooks of every layer, as they are when this is made."""

    def __init__(self, networks: Iterable[nn.Module]) -> None:
        layers = [vars(layer) for network in networks for layer in network.modules()]
        self._tables: list[dict[Any, Any]] = layers + [
            table
            for attributes in layers
            for name, table in attributes.items()
            if isinstance(table, dict) and (name in _PRIVATE_TABLES or not name.startswith("_"))
        ]
        self._original = list(map(dict.copy, self._tables))
        self._seen: list[dict[Any, Any]] | None = None
        self._values: list[Any] = []
        self.unsteady: set[Place] = set()

    def look(self) -> None:
        """Add to `unsteady` whatever has changed since the last look."""
        values = list(chain.from_iterable(map(dict.values, self._tables)))
        if self._seen is not None:
            if len(values) == len(self._values) and all(map(is_, values, self._values)):
                return
            self.unsteady |= self._changes(self._seen)
        self._seen, self._values = list(map(dict.copy, self._tables)), values

    @contextmanager
    def excused(self) -> Iterator[None]:
        """What a network does to itself while it runs, such as filling a cache, is not the pipeline's doing."""
        if self._seen is not None:
            self.look()
        yield
        if self._seen is not None:
            unsteady = set(self.unsteady)
            self.look()
            self.unsteady = unsteady

    def restore(self) -> None:
        """Undo a call that was stopped half way."""
        for number, key in self.unsteady:
            if key in self._original[number]:
                self._tables[number][key] = self._original[number][key]
            else:
                self._tables[number].pop(key, None)

    def restore_everything(self) -> None:
        """Undo a call that failed before it had shown what it changes."""
        self.unsteady = self._changes(self._original)
        self.restore()

    def _changes(self, earlier: list[dict[Any, Any]]) -> set[Place]:
        return {
            (number, key)
            for number, (old, new) in enumerate(zip(earlier, self._tables, strict=True))
            for key in old.keys() | new.keys()
            if not _same(old.get(key, _ABSENT), new.get(key, _ABSENT))
        }


def _same(old: Any, new: Any) -> bool:
    return old is new or (isinstance(old, PLAIN) and type(old) is type(new) and old == new)
