"""The samples of many conditions."""

import os
import reprlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..basics.features import Features, apply_features
from ..basics.printing import Printable, Printout, abridged
from . import storage
from .statistics import Rows, Statistics
from .weighted import WeightedSamples, rows_of, with_values

if TYPE_CHECKING:
    from ..splitting.allocation import Allocation

_VALUES_AT_ONCE = 2**24
_MOST_LISTED = 8


class Ensembles(Printable, list[WeightedSamples], Statistics):
    """A list with one `WeightedSamples` for each condition.

    Its statistics are those of `WeightedSamples`, with the conditions as the result's first dimension.

    Attributes:
        allocation: The one that the run used, if any. It is not saved.
        explanation: What the run chose, and why. It is not saved.
        score_rows: With `focus`, how many previews and samples the run decoded and scored. It is not saved.
        check_nfe: What the call spent on checking its process, apart from `nfe`. It is not saved.
    """

    def __init__(self, parts: Iterable[WeightedSamples] = ()) -> None:
        super().__init__(parts)
        self.allocation: Allocation | None = None
        self.explanation: str | None = None
        self.score_rows: int | None = None
        self.check_nfe = 0

    def __getitem__(self, index: Any) -> Any:
        """One condition's samples or, for a slice, `Ensembles` again."""
        found = super().__getitem__(index)
        return self._with_parts(found) if isinstance(index, slice) else found

    def copy(self) -> "Ensembles":
        return self[:]

    @property
    def nfe(self) -> int:
        return sum(part.nfe for part in self)

    def map(self, fn: Features) -> "Ensembles":
        """The samples of `fn(X)` for each condition. A batch that `fn` gets may span several conditions."""
        return self._with_parts(map(with_values, self, (values.clone() for values in self._apply(fn, "fn"))))

    def save(self, folder: str | os.PathLike[str]) -> None:
        """Write a subfolder 0, 1, ... for each condition, into a folder that holds no others."""
        self._check()
        if storage.condition_folders(Path(folder)):
            raise FileExistsError(f"{folder} already holds the samples of conditions. Use another folder.")
        for number, part in enumerate(self):
            part.save(Path(folder, str(number), storage.SHARDS.replace("*", "all")))

    @classmethod
    def load(cls, folder: str | os.PathLike[str], *, features: Features | None = None) -> "Ensembles":
        """Read what `save` wrote, or the `output_dir` of a run with many conditions. See `WeightedSamples.load`."""
        folders = storage.condition_folders(Path(folder))
        if not folders:
            raise FileNotFoundError(f"{folder} has no subfolders 0, 1, ... WeightedSamples.load reads a single run.")
        if missing := sorted(set(range(max(folders))) - folders.keys()):
            raise FileNotFoundError(f"{folder} lacks the subfolder {missing[0]}. Repeat the call to finish the run.")
        return cls(WeightedSamples.load(folders[number], features=features) for number in range(len(folders)))

    def _printout(self) -> Printout:
        def row(number: int) -> list[str]:
            part = self[number]
            shape = str(tuple(part.values.shape[1:]))
            return [f"[{number}]", f"{len(part):,}", shape, f"{part.num_roots:,}", f"{part.nfe:,}"]

        if not self or not all(isinstance(part, WeightedSamples) for part in self):
            return Printout(f"Ensembles({reprlib.repr(list(self))})")
        title = f"Ensembles({len(self):,} {'condition' if len(self) == 1 else 'conditions'}, nfe={self.nfe:,})"
        header = ["index", "samples", "shape", "roots", "NFE"]
        return Printout(title, abridged(len(self), row, _MOST_LISTED), header, self.explanation)

    def _with_parts(self, parts: Iterable[WeightedSamples]) -> "Ensembles":
        other = Ensembles(parts)
        vars(other).update(vars(self))
        return other

    def _rows(self, fn: Features | None, name: str) -> tuple[list[Rows], tuple[int, ...]]:
        return list(map(rows_of, self, self._apply(fn, name))), (len(self),)

    def _apply(self, fn: Features | None, name: str) -> list[Tensor]:
        self._check()
        results = [part.values for part in self]
        if fn is not None:
            results = [
                rows
                for batch in _batches(results)
                for rows in apply_features(fn, torch.cat(batch), name).split([len(values) for values in batch])
            ]
        if len(shapes := {tuple(values.shape[1:]) for values in results}) > 1:
            raise ValueError(f"The conditions' samples must have one shape, got {sorted(shapes)}.")
        return results

    def _check(self) -> None:
        if not self or not all(isinstance(part, WeightedSamples) for part in self):
            raise ValueError("Ensembles must hold one or more WeightedSamples.")


def _batches(parts: list[Tensor]) -> Iterator[list[Tensor]]:
    """Neighbouring parts of one kind, few enough that joining them takes little memory."""
    batch: list[Tensor] = []
    size = 0
    for part in parts:
        if batch and (size > _VALUES_AT_ONCE or (part.dtype, part.shape[1:]) != (batch[0].dtype, batch[0].shape[1:])):
            yield batch
            batch, size = [], 0
        batch.append(part)
        size += part.numel()
    yield batch
