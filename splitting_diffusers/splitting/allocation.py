"""Allocations: where to split, and by how much."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..basics.checks import real_number, whole_number
from ..basics.printing import Printable, Printout, abridged
from . import hub, storage
from .profiles import coupled_profile, error_reduction, gainful, geometric_profile, minimax_profile

# The paper's longest allocations still print in full.
_MOST_LISTED = 39


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Allocation(Printable):
    """How the number of particles grows along a path. Any allocation is unbiased; only the gain depends on it.

    Attributes:
        num_steps: The number of steps that `split_steps` refers to. Other step counts are mapped onto it.
        split_steps: The steps before which particles may split. They cut a path into segments.
        profile: Particles per root in each segment, for independent or antithetic noise. It starts at 1.
        coupled_profile: The same for sorted, balanced and Array-RQMC noise. Default: `profile`.
        costs: What each segment costs one particle. Default: its number of steps.
        variance: The variance that each segment adds to each query, (queries, segments), or None without a pilot.
        settings: How the fit was made.
        fitted_for: A fingerprint of the model and the scheduler, or of the process.
    """

    num_steps: int
    split_steps: tuple[int, ...]
    profile: tuple[float, ...]
    coupled_profile: tuple[float, ...] = ()
    costs: tuple[float, ...] = ()
    variance: np.ndarray | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    fitted_for: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, value in storage.checked_fields(**self._fields()).items():
            object.__setattr__(self, name, value)

    @classmethod
    def uniform(cls, c: float, num_splits: int) -> "Allocation":
        """The paper's Uniform-c: `num_splits` evenly spaced splits, each by the factor `c`. It needs no pilot."""
        num_splits = whole_number("num_splits", num_splits, least=0, most=storage.MAX_SEGMENTS - 1)
        if real_number("c", c) < 1:
            raise ValueError(f"`c` must be at least 1, got {c}.")
        if num_splits * np.log(c) > np.log(storage.MAX_GROWTH):
            raise ValueError(f"`c` = {c} over {num_splits} splits is past {storage.MAX_GROWTH:,} leaves per root.")
        return cls(
            num_steps=num_splits + 1,
            split_steps=tuple(range(1, num_splits + 1)),
            profile=tuple(float(c) ** level for level in range(num_splits + 1)),
            settings={"family": "uniform", "c": float(c)},
        )

    @classmethod
    def from_variance(
        cls, variance: Any, *, split_steps: Sequence[int], num_steps: int, costs: Sequence[float] = ()
    ) -> "Allocation":
        """The best allocation for a known table of variances, (queries, segments), such as an analytic one."""
        flat = cls(
            num_steps=num_steps,
            split_steps=tuple(split_steps),
            profile=(1.0,) * (len(split_steps) + 1),
            costs=tuple(costs),
            variance=variance,
        )
        table, segment_costs = flat._table()
        coupled = replace(flat, coupled_profile=tuple(coupled_profile(table, segment_costs)))
        return coupled._with_profile(minimax_profile(table, segment_costs))

    def geometric(self) -> "Allocation":
        """The paper's Learned-c: the best allocation for the same pilot that splits by one factor throughout."""
        best = self._with_profile(geometric_profile(*self._table()))
        return replace(best, coupled_profile=best.profile, settings={**self.settings, "family": "geometric"})

    @property
    def split_factors(self) -> tuple[float, ...]:
        """The factor by which `profile` grows at each of `split_steps`."""
        return tuple(np.divide(self.profile[1:], self.profile[:-1]).tolist())

    @property
    def predicted_gain(self) -> float | None:
        """The fraction by which splitting alone should lower the error, pilot not charged. None without a pilot.

        It is computed on the pilot that chose the profile, and leaves out what a coupling adds.
        """
        return None if self.variance is None else error_reduction(*self._table(), np.array(self.profile))

    def save_pretrained(self, save_directory: str | os.PathLike[str]) -> None:
        """Write `save_directory/allocation`, where a pipeline in `save_directory` finds it."""
        storage.write(Path(save_directory) / storage.FOLDER, self._fields(), self.predicted_gain)

    @classmethod
    def from_pretrained(cls, name_or_path: str | os.PathLike[str], **hub_options: Any) -> "Allocation":
        """Load from a folder or a Hub repository.

        `hub_options` are `revision`, `token`, `cache_dir`, `force_download` and `local_files_only`.
        """
        folder = hub.locate(name_or_path, **hub_options)
        if folder is None:
            raise FileNotFoundError(f"{name_or_path} holds no allocation ({storage.FOLDER}/{storage.INDEX}).")
        return cls(**storage.read(folder))

    def push_to_hub(
        self,
        repo_id: str,
        *,
        base_model: str | None = None,
        commit_message: str | None = None,
        private: bool | None = None,
        token: str | None = None,
        revision: str | None = None,
        create_pr: bool = False,
    ) -> str:
        """Upload in one commit, with a model card unless the repository has one of its own. Returns its URL."""
        return hub.push(
            repo_id,
            self.save_pretrained,
            hub.model_card(repr(self), self.settings, self.fitted_for, repo_id, base_model),
            commit_message=commit_message or "Upload allocation",
            private=private,
            token=token,
            revision=revision,
            create_pr=create_pr,
        )

    def _printout(self) -> Printout:
        gain = "Predicted gain: unknown without a pilot."
        if self.predicted_gain is not None:
            gain = f"Predicted gain: {self.predicted_gain:.1%} less error from splitting alone, pilot not charged."
        coupled_factors = np.divide(self.coupled_profile[1:], self.coupled_profile[:-1])
        rows = [
            [f"before step {step}", f"×{plain:.3f}", f"×{coupled:.3f}"]
            for step, plain, coupled in zip(self.split_steps, self.split_factors, coupled_factors, strict=True)
            if max(plain, coupled) > 1.0005
        ]
        title = f"Allocation over {self.num_steps} steps"
        if not rows:
            return Printout(f"{title}, with no splitting", notes=gain)
        leaves = ["leaves per root", f"{self.profile[-1]:.1f}", f"{self.coupled_profile[-1]:.1f}"]
        header = ["split factor", "independent noise", "coupled noise"]
        return Printout(title, [*abridged(len(rows), rows.__getitem__, _MOST_LISTED), leaves], header, gain)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Allocation):
            return NotImplemented
        mine, theirs = self._fields(), other._fields()
        return np.array_equal(mine.pop("variance"), theirs.pop("variance")) and mine == theirs

    def _fields(self) -> dict[str, Any]:
        return {entry.name: getattr(self, entry.name) for entry in fields(self)}

    def _table(self) -> tuple[np.ndarray, np.ndarray]:
        if self.variance is None:
            raise ValueError("This allocation has no variance table; `fit` makes one that has.")
        return self.variance, np.array(self.costs)

    def _with_profile(self, profile: np.ndarray) -> "Allocation":
        return replace(self, profile=tuple(gainful(*self._table(), profile)))
