"""Weighted samples, and what they say about the distribution."""

import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..basics import files
from ..basics.arrays import Owned, doubles, joined, own_tensor
from ..basics.checks import real_number, whole_number
from ..basics.devices import plain_cpu
from ..basics.features import Features, apply_features
from . import storage
from .intervals import are_enough
from .provenance import Provenance, content_origin, merged
from .statistics import Rows, Statistics

if TYPE_CHECKING:
    from ..splitting.allocation import Allocation


class Numbered(NamedTuple):
    """Labels in int64 that already count from zero without a gap, and that nobody will change."""

    labels: Tensor


class WeightedSamples(Statistics):
    """Draws from one distribution, with weights that sum to one. Everything is copied, and held on the CPU.

    Each statistic takes an optional `fn`, which maps a batch of values to a tensor with one row for each.
    The statistic is then taken of each coordinate of that row.

    Attributes:
        values: The samples, (n, ...).
        weights: (n,), float64. Default: equal.
        nfe: What the samples cost, any pilot included.
        groups: (n,). Samples with different numbers are independent. Default: all are.
        condition: Which of a call's conditions the samples belong to, or None.
        allocation: The one that the run used, if any. It is not saved.
        explanation: What the run chose, and why. It is not saved.
        score_rows: With `focus`, how many previews and samples the run decoded and scored. It is not saved.
        check_nfe: What the call spent on checking its process, apart from `nfe`. It is not saved.
    """

    def __init__(
        self, values: Any, weights: Any = None, *, nfe: int = 0, groups: Any = None, condition: int | None = None
    ) -> None:
        self.values: Tensor = own_tensor("values", values)
        if self.values.ndim == 0 or self.values.numel() == 0:
            raise ValueError(f"`values` must hold at least one sample, got shape {tuple(self.values.shape)}.")
        count = self.values.shape[0]
        self.weights = _normalised(weights, count)
        self.nfe = whole_number("nfe", nfe, least=0)
        self._replicates = _labels("groups", groups, count)
        self.condition = None if condition is None else whole_number("condition", condition, least=0)
        self.allocation: Allocation | None = None
        self.explanation: str | None = None
        self.score_rows: int | None = None
        self.check_nfe = 0
        self._provenance: Provenance | None = None

    def __len__(self) -> int:
        return self.values.shape[0]

    def __repr__(self) -> str:
        replicates = int(self._replicates.max()) + 1
        origin = f"in {replicates:,} independent groups" if replicates > 1 else "in one group"
        if self._roots_stand_in():
            origin = f"from {self.num_roots:,} coupled roots"
        elif self.num_roots != replicates:
            origin = f"from {self.num_roots:,} roots {origin}"
        return f"WeightedSamples({len(self):,} of shape {tuple(self.values.shape[1:])} {origin}, nfe={self.nfe:,})"

    @property
    def groups(self) -> Tensor:
        """The units whose scatter gives the error bars: the independent groups or, if those are too few, the roots."""
        return _roots_of(self) if self._roots_stand_in() else self._replicates

    @groups.setter
    def groups(self, groups: Any) -> None:
        self._replicates = _labels("groups", groups, len(self))

    @property
    def num_roots(self) -> int:
        """How many distinct starts the samples grew from. Where that is not known, the number of groups."""
        return int(_roots_of(self).max()) + 1

    def given(self, event: Features) -> "WeightedSamples":
        """The samples in `event`, which returns one boolean for each: the law of X given the event.

        Samples of one root resemble each other, so see their `num_roots` as well as their number.
        """
        inside = apply_features(event, self.values, "event")
        if inside.numel() != len(self) or not ((inside == 0) | (inside == 1)).all():
            raise ValueError("`event` must return one boolean for each sample.")
        return _subset(self, (inside.flatten() != 0) & (self.weights > 0))

    def map(self, fn: Features) -> "WeightedSamples":
        """The samples of `fn(X)`, with the same weights and groups."""
        return with_values(self, self.values.clone() if fn is None else apply_features(fn, self.values, "fn"))

    @plain_cpu()
    def resample(self, count: int | None = None, *, generator: torch.Generator | None = None) -> Tensor:
        """`count` values of equal weight in random order, by systematic resampling. They are not independent."""
        count = len(self) if count is None else whole_number("count", count)
        device = "cpu" if generator is None else generator.device
        offset = float(torch.rand((), generator=generator, device=device, dtype=torch.float32))
        chosen = torch.searchsorted(self.weights.cumsum(0), (torch.arange(count).double() + offset) / count, right=True)
        shuffled = torch.randperm(count, generator=generator, device=device).cpu()
        return self.values[chosen.clamp(max=int(self.weights.nonzero()[-1]))[shuffled]]

    @classmethod
    @plain_cpu()
    def merge(cls, parts: Iterable["WeightedSamples"]) -> "WeightedSamples":
        """Join independent runs, or the groups of a stream. Each weighs in proportion to its budget."""
        parts = list(parts)
        if not parts or not all(isinstance(part, WeightedSamples) for part in parts):
            raise ValueError("`merge` takes a list of one or more WeightedSamples.")
        if len(shapes := {tuple(part.values.shape[1:]) for part in parts}) > 1:
            raise ValueError(f"Cannot merge samples of different shapes: {sorted(shapes)}.")
        sources = [provenance_of(part) for part in parts]
        provenance = merged(sources, _renumbered([_roots_of(part) for part in parts]))
        whole = cls(
            Owned(joined("values", [part.values for part in parts])),
            torch.cat([part.weights * source.mass for part, source in zip(parts, sources, strict=True)]),
            nfe=sum(part.nfe for part in parts),
            groups=Numbered(_renumbered([part._replicates for part in parts])),
            condition=parts[0].condition if len({part.condition for part in parts}) == 1 else None,
        )
        return with_provenance(whole, provenance)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one safetensors file, atomically."""
        storage.write(Path(path), *to_stored(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, features: Features | None = None) -> "WeightedSamples":
        """Read a file, or all the finished groups in a run's `output_dir`.

        With `features`, only `features(values)` of each group is kept, so the run need not fit in memory.
        """
        path = Path(path)
        paths = sorted(path.glob(storage.SHARDS)) if path.is_dir() else [path]
        if not paths:
            many = storage.condition_folders(path)
            advice = " Its subfolders hold one condition each: Ensembles.load reads them all." if many else ""
            raise FileNotFoundError(f"{path} holds no finished group of samples ({storage.SHARDS}).{advice}")
        loaded = (from_stored(each, *storage.read(each), cls) for each in paths)
        parts = [part if features is None else part.map(features) for part in loaded]
        return parts[0] if len(parts) == 1 else cls.merge(parts)

    def _rows(self, fn: Features | None, name: str) -> tuple[list[Rows], tuple[int, ...]]:
        return [rows_of(self, apply_features(fn, self.values, name))], ()

    def _roots_stand_in(self) -> bool:
        if self._provenance is None or not self._provenance.roots_stand_in:
            return False
        return not are_enough(1 / torch.bincount(self._replicates, self.weights).square().sum())


@plain_cpu()
def _subset(samples: WeightedSamples, kept: Tensor) -> WeightedSamples:
    if not kept.any():
        raise ValueError(f"None of the {len(samples):,} samples lies in the event. `probability` gives a bound for it.")
    source, weights = provenance_of(samples), samples.weights[kept]
    part = WeightedSamples(
        Owned(samples.values[kept]),
        weights,
        nfe=samples.nfe,
        groups=samples._replicates[kept],
        condition=samples.condition,
    )
    roots = _labels("roots", _roots_of(samples)[kept], len(weights))
    # An event may fall to the replicates so unevenly that they give no error bar, so its roots may stand in.
    roots_stand_in = source.roots_stand_in or bool(roots.max() > part._replicates.max())
    return with_provenance(part, Provenance(source.origins, source.mass * float(weights.sum()), roots_stand_in, roots))


def provenance_of(samples: WeightedSamples) -> Provenance:
    if samples._provenance is None:
        samples._provenance = Provenance(content_origin(samples.values), float(samples.nfe or len(samples)))
    return samples._provenance


def with_provenance(samples: WeightedSamples, provenance: Provenance) -> WeightedSamples:
    """A shallow copy of `samples` that comes from `provenance`."""
    marked = object.__new__(type(samples))
    vars(marked).update(vars(samples), _provenance=provenance)
    return marked


def with_values(samples: WeightedSamples, values: Tensor) -> WeightedSamples:
    """`samples` with other `values`, which nobody else may hold."""
    changed = with_provenance(samples, provenance_of(samples))
    changed.values = values
    changed.weights = samples.weights.clone()
    changed._replicates = samples._replicates.clone()
    return changed


def rows_of(samples: WeightedSamples, values: Tensor) -> Rows:
    return Rows(values, samples.weights.clone(), samples._replicates, _roots_of(samples), samples._roots_stand_in())


def _roots_of(samples: WeightedSamples) -> Tensor:
    source = samples._provenance
    return samples._replicates if source is None or source.roots is None else source.roots


def to_stored(samples: WeightedSamples) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the notes for `storage.write`."""
    source = provenance_of(samples)
    tensors = {
        "values": samples.values,
        "weights": samples.weights,
        "groups": samples._replicates,
        "roots": _roots_of(samples).clone(),
        "origins": source.origins,
    }
    notes = {"nfe": samples.nfe, "mass": source.mass, "condition": samples.condition}
    return tensors, notes | {"roots_stand_in": source.roots_stand_in}


@plain_cpu()
def from_stored(
    path: Path, tensors: Mapping[str, Tensor], notes: Mapping[str, Any], kind: type[WeightedSamples] = WeightedSamples
) -> WeightedSamples:
    """The samples in what `storage.read(path)` gave."""
    with files.reading(path):
        if tensors["origins"].shape[1:] != (3,) or real_number("mass", notes["mass"]) <= 0:
            raise ValueError("its `origins` must have three columns, and its `mass` must be positive.")
        samples = kind(Owned(tensors["values"]), tensors["weights"], nfe=notes["nfe"], groups=tensors["groups"])
        if notes.get("condition") is not None:
            samples.condition = whole_number("condition", notes["condition"], least=0)
        roots = _labels("roots", tensors["roots"], len(samples)) if "roots" in tensors else None
        roots_stand_in = bool(notes.get("roots_stand_in"))
        return with_provenance(samples, Provenance(tensors["origins"], notes["mass"], roots_stand_in, roots))


def _normalised(weights: Any, count: int) -> Tensor:
    """float64 weights that sum to one. None gives equal ones."""
    if weights is None:
        return torch.full((count,), 1 / count, dtype=torch.float64, device="cpu")
    column = _one_each("weights", doubles("weights", weights), count).numpy()
    if not (column.min() >= 0 and 0 < (largest := column.max()) < np.inf):
        raise ValueError("`weights` must be finite and not negative, and not all zero.")
    if largest > sys.float_info.max / (2 * count):
        column /= largest
    total = column.sum()
    return torch.from_numpy(column if abs(total - 1) < 1e-14 else column / total)


def _labels(name: str, given: Any, count: int) -> Tensor:
    """The distinct labels, numbered from zero in their order. None gives each sample its own."""
    if given is None:
        return torch.arange(count, device="cpu")
    if isinstance(given, Numbered):
        return given.labels
    column = _one_each(name, own_tensor(name, given), count)
    if column.is_complex() or column.isnan().any():
        raise ValueError(f"`{name}` must be real numbers, and not NaN.")
    return column.unique(return_inverse=True)[1]


def _renumbered(parts: Sequence[Tensor]) -> Tensor:
    """Labels joined so that no two parts share one."""
    offsets = torch.tensor([0, *(int(part.max()) + 1 for part in parts[:-1])], device="cpu").cumsum(0)
    return torch.cat([part + offset for part, offset in zip(parts, offsets, strict=True)])


def _one_each(name: str, column: Tensor, count: int) -> Tensor:
    if column.shape != (count,):
        raise ValueError(f"`{name}` must have one entry for each of {count} samples, got {tuple(column.shape)}.")
    return column
