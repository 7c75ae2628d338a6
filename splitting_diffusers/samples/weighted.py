"""Weighted samples, and what they say about the distribution."""

import copy
import os
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..basics import files
from ..basics.checks import fraction, real_number, whole_number
from ..basics.features import Features, apply_features
from . import storage
from .estimate import Estimate
from .provenance import Provenance, content_origin
from .statistics import Statistic, Statistics


class WeightedSamples:
    """Draws from one distribution, with weights that sum to one. Everything is held on the CPU.

    Each statistic takes an optional `fn`, which maps the batch of values to a tensor with one row for each.
    The statistic is then taken of each coordinate of that row.

    Attributes:
        values: The samples, (n, ...).
        weights: (n,), float64. Default: equal.
        nfe: What the samples cost, any pilot included.
        groups: (n,). Samples with different numbers are independent. Default: all are.
        condition: Which of a call's conditions the samples belong to, or None.
    """

    def __init__(
        self, values: Any, weights: Any = None, *, nfe: int = 0, groups: Any = None, condition: int | None = None
    ) -> None:
        self.values: Tensor = torch.as_tensor(values).detach().cpu()
        if self.values.ndim == 0 or self.values.numel() == 0:
            raise ValueError(f"`values` must hold at least one sample, got shape {tuple(self.values.shape)}.")
        count = len(self.values)
        masses = _column("weights", torch.ones(count) if weights is None else weights, count, torch.float64)
        total = float(masses.sum())
        if not (masses >= 0).all() or not 0 < total < float("inf"):
            raise ValueError("`weights` must be finite and not negative, and not all zero.")
        self.weights = masses if abs(total - 1) < 1e-14 else masses / total
        self.nfe = whole_number("nfe", nfe, least=0)
        labels = _column("groups", torch.arange(count) if groups is None else groups, count, torch.int64)
        self.groups: Tensor = labels.unique(return_inverse=True)[1]
        self.condition = None if condition is None else whole_number("condition", condition, least=0)
        self._provenance: Provenance | None = None

    def __len__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        shape, groups = tuple(self.values.shape[1:]), int(self.groups.max()) + 1
        return f"WeightedSamples({len(self):,} of shape {shape} in {groups:,} independent groups, nfe={self.nfe:,})"

    def mean(self, fn: Features | None = None) -> Estimate:
        return self._statistics.estimate(self._apply(fn), [self._statistics.mean])

    def variance(self, fn: Features | None = None) -> Estimate:
        return self._statistics.estimate(self._apply(fn), [self._statistics.variance])

    def probability(self, event: Features | None = None) -> Estimate:
        """The probability of `event`, which returns booleans. Without it, the values must be booleans."""
        happened = self._apply(event)
        if not ((happened == 0) | (happened == 1)).all():
            raise ValueError("`event` must return booleans; use `mean` for other values.")
        return self._statistics.estimate(happened, [self._statistics.mean])

    def cdf(self, x: Any, fn: Features | None = None) -> Estimate:
        """P(X ≤ x) for each coordinate. Several thresholds `x` give the result's leading dimensions."""
        return self._at_each(x, partial(real_number, "x"), self._statistics.cdf, fn)

    def quantile(self, level: Any, fn: Features | None = None) -> Estimate:
        """The least value at which the CDF reaches `level`. Several levels give the leading dimensions."""
        return self._at_each(level, partial(fraction, "level"), self._statistics.quantile, fn)

    def expected_shortfall(self, level: Any, fn: Features | None = None) -> Estimate:
        """The mean of the tail beyond the `level` quantile: the upper tail from 0.5 on, else the lower."""
        return self._at_each(level, partial(fraction, "level"), self._statistics.expected_shortfall, fn)

    def map(self, fn: Features) -> "WeightedSamples":
        """The samples of `fn(X)`, with the same weights and groups."""
        mapped = WeightedSamples(
            self._apply(fn), self.weights, nfe=self.nfe, groups=self.groups, condition=self.condition
        )
        return with_provenance(mapped, provenance_of(self))

    def resample(self, count: int | None = None, *, generator: torch.Generator | None = None) -> Tensor:
        """`count` values of equal weight in random order, by systematic resampling. They are not independent."""
        count = len(self) if count is None else whole_number("count", count)
        device = "cpu" if generator is None else generator.device
        offset = float(torch.rand((), generator=generator, device=device))
        chosen = torch.searchsorted(self.weights.cumsum(0), (torch.arange(count).double() + offset) / count, right=True)
        shuffled = torch.randperm(count, generator=generator, device=device).cpu()
        return self.values[chosen.clamp(max=len(self) - 1)[shuffled]]

    @classmethod
    def merge(cls, parts: Iterable["WeightedSamples"]) -> "WeightedSamples":
        """Join independent runs, or the groups of a stream. Each weighs in proportion to its budget."""
        parts = list(parts)
        if not parts or not all(isinstance(part, WeightedSamples) for part in parts):
            raise ValueError("`merge` takes a list of one or more WeightedSamples.")
        if len(shapes := {tuple(part.values.shape[1:]) for part in parts}) > 1:
            raise ValueError(f"Cannot merge samples of different shapes: {sorted(shapes)}.")
        sources = [provenance_of(part) for part in parts]
        origins = torch.cat([source.origins for source in sources])
        if len(origins.unique(dim=0)) < len(origins):
            raise ValueError(
                "Cannot merge a run with itself, or runs with the same seed: they share their noise, "
                "so the error bars would be too small. Give each run a seed of its own."
            )
        offsets = torch.tensor([0, *(int(part.groups.max()) + 1 for part in parts[:-1])]).cumsum(0)
        merged = cls(
            torch.cat([part.values for part in parts]),
            torch.cat([part.weights * source.mass for part, source in zip(parts, sources, strict=True)]),
            nfe=sum(part.nfe for part in parts),
            groups=torch.cat([part.groups + offset for part, offset in zip(parts, offsets, strict=True)]),
            condition=parts[0].condition if len({part.condition for part in parts}) == 1 else None,
        )
        mass, coupled = sum(source.mass for source in sources), any(source.coupled for source in sources)
        return with_provenance(merged, Provenance(origins, mass, coupled))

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
            raise FileNotFoundError(f"{path} holds no finished group of samples ({storage.SHARDS}).")
        loaded = (from_stored(each, *storage.read(each)) for each in paths)
        parts = [part if features is None else part.map(features) for part in loaded]
        return parts[0] if len(parts) == 1 else cls.merge(parts)

    def _from(self, origins: Tensor, mass: float) -> "WeightedSamples":
        return with_provenance(self, Provenance(origins, mass))

    def _to_stored(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        return to_stored(self)

    @classmethod
    def _from_stored(cls, path: Path, tensors: Mapping[str, Tensor], notes: Mapping[str, Any]) -> "WeightedSamples":
        return from_stored(path, tensors, notes)

    @cached_property
    def _statistics(self) -> Statistics:
        return Statistics(self.weights, self.groups)

    def _apply(self, fn: Features | None) -> Tensor:
        return apply_features(fn, self.values, "fn").cpu()

    def _at_each(
        self, points: Any, check: Callable[[Any], float], statistic: Callable[..., Any], fn: Features | None
    ) -> Estimate:
        grid = torch.as_tensor(points, dtype=torch.float64)
        statistics: list[Statistic] = [partial(statistic, check(point)) for point in grid.flatten().tolist()]
        if not statistics:
            raise ValueError("Give at least one threshold or level.")
        return self._statistics.estimate(self._apply(fn), statistics, grid.shape)


def provenance_of(samples: WeightedSamples) -> Provenance:
    if samples._provenance is None:
        samples._provenance = Provenance(content_origin(samples.values), float(samples.nfe or len(samples)))
    return samples._provenance


def with_provenance(samples: WeightedSamples, provenance: Provenance) -> WeightedSamples:
    """A shallow copy of `samples` that comes from `provenance`."""
    marked = copy.copy(samples)
    marked._provenance = provenance
    return marked


def to_stored(samples: WeightedSamples) -> tuple[dict[str, Tensor], dict[str, Any]]:
    """The tensors and the notes for `storage.write`."""
    source = provenance_of(samples)
    tensors = {"values": samples.values, "weights": samples.weights, "groups": samples.groups}
    notes = {"nfe": samples.nfe, "mass": source.mass, "coupled": source.coupled, "condition": samples.condition}
    return tensors | {"origins": source.origins}, notes


def from_stored(path: Path, tensors: Mapping[str, Tensor], notes: Mapping[str, Any]) -> WeightedSamples:
    """The samples in what `storage.read(path)` gave."""
    with files.reading(path):
        if tensors["origins"].shape[1:] != (3,) or real_number("mass", notes["mass"]) <= 0:
            raise ValueError("its `origins` must have three columns, and its `mass` must be positive.")
        values, weights, groups = (tensors[name] for name in ("values", "weights", "groups"))
        samples = WeightedSamples(values, weights, nfe=notes["nfe"], groups=groups, condition=notes.get("condition"))
        return with_provenance(samples, Provenance(tensors["origins"], notes["mass"], bool(notes.get("coupled"))))


def _column(name: str, values: Any, count: int, dtype: torch.dtype) -> Tensor:
    column = torch.as_tensor(values, dtype=dtype, device="cpu").detach()
    if column.shape != (count,):
        raise ValueError(f"`{name}` must have one entry for each of {count} samples, got {tuple(column.shape)}.")
    return column
