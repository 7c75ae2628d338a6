"""A run's `output_dir`: its settings, its allocation, and a *shard* for each finished group.

Several conditions get the subfolders 0, 1 and so on, and the first also holds what they share.

A release may plan the same call differently from the one that began it. The run then enters a new *generation*: it
keeps the shards that are there, and spends what is left of the budget by today's method, on fresh random streams.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import safetensors.torch
from torch import Tensor

from ..basics import files
from ..basics.checks import warn, whole_number
from ..particles.plan import Group, Stage
from ..process.checked import CheckedProcess
from ..samples import storage
from ..samples.weighted import WeightedSamples, from_stored, to_stored
from ..splitting import storage as allocation_storage
from ..splitting.allocation import Allocation
from .identity import call_settings, changed_settings, in_format_1
from .options import Request
from .witness import Witness

ESTIMATE_RECORD = "estimate.json"
_MANIFEST = "run.json"
_WITNESS = "witness.safetensors"
_VERSION = 2


class FinishedGroup(NamedTuple):
    """`record` is what the fit needs of a pilot's group."""

    stage: Stage
    condition: int
    number: int
    samples: WeightedSamples
    record: Tensor | None = None


class _Manifest(NamedTuple):
    version: int
    seed: int
    settings: dict[str, Any]
    method: str | None
    generation: int


@dataclass(frozen=True)
class RunFolder:
    """`method` is a digest of the choices that decide the plans."""

    path: Path
    checked: CheckedProcess
    request: Request
    method: str
    seed: int
    generation: int = 0

    def claimed(self, seed_is_fixed: bool) -> "RunFolder":
        """This folder with its run's seed and generation, once it is known to be empty or to hold this very run."""
        if (self.path / ESTIMATE_RECORD).exists():
            raise ValueError(f"{self.path} holds an estimate. Use another `output_dir`.")
        present = [c for c in range(self.checked.num_conditions) if self._home(c).is_dir()]
        manifests = {condition: self._read_manifest(condition) for condition in present}
        changed = {name: None for c, stored in manifests.items() if stored for name in self._changes(c, stored)}
        if (first := manifests.get(0)) is None:
            self._refuse(list(changed) or (["distributions"] if self._has_other_layout() else []))
            self._write_manifest(0)
            return self
        self._refuse([*changed, *(["seed"] if seed_is_fixed and first.seed != self.seed else [])])
        self._refuse(self._read_witness().differences(self.checked, self.request))
        for condition in present:
            files.remove_partial_files(self._home(condition))
        folder = replace(self, seed=first.seed, generation=first.generation + (first.method != self.method))
        if folder.generation != first.generation:
            folder._write_manifest(0)
        return folder

    def holds(self, stage: Stage, group: Group) -> bool:
        return self._shard(stage, group.condition, group.index).exists()

    def load(self, stage: Stage, group: Group, recipe: str) -> FinishedGroup | None:
        """The stored group, unless it is damaged or was grown from another `recipe`."""
        path = self._shard(stage, group.condition, group.index)
        try:
            tensors, notes = storage.read(path)
            samples = from_stored(path, tensors, notes)
            if notes.get("recipe") != recipe:
                raise files.FormatError(f"{path} belongs to another run or plan.")
        except files.FormatError as error:
            _report_damage(error)
            return None
        return FinishedGroup(stage, group.condition, group.index, samples, tensors.get("record"))

    def save(self, group: FinishedGroup, recipe: str) -> None:
        if not (self._home(group.condition) / _MANIFEST).exists():
            self._write_manifest(group.condition)
        tensors, notes = to_stored(group.samples)
        if group.record is not None:
            tensors["record"] = group.record
        storage.write(self._shard(group.stage, group.condition, group.number), tensors, notes | {"recipe": recipe})

    def earlier_shards(self) -> Iterator[tuple[int, str]]:
        """The condition and the name of each shard that an earlier generation wrote."""
        for condition in range(self.checked.num_conditions if self.generation else 0):
            for path in sorted(self._home(condition).glob(storage.SHARDS)):
                if not re.match(rf"group-{self.generation}-", path.name):
                    yield condition, path.name

    def load_earlier(self, condition: int, name: str) -> WeightedSamples | None:
        path = self._home(condition) / name
        try:
            samples = WeightedSamples.load(path)
        except files.FormatError as error:
            _report_damage(error)
            # No group of this generation will replace it, and it would stop the folder from loading.
            path.rename(path.with_suffix(".damaged"))
            return None
        samples.condition = condition if self.checked.gives_list else None
        return samples

    def load_allocation(self) -> Allocation | None:
        if not (self._home(0) / allocation_storage.FOLDER / allocation_storage.INDEX).exists():
            return None
        try:
            return Allocation.from_pretrained(self._home(0))
        except files.FormatError as error:
            _report_damage(error)
            return None

    def save_allocation(self, allocation: Allocation) -> None:
        allocation.save_pretrained(self._home(0))

    def save_witness(self, witness: Witness) -> None:
        if witness.tensors and not (path := self._home(0) / _WITNESS).exists():
            tensors = {name: tensor.contiguous() for name, tensor in witness.tensors.items()}
            files.write_atomically(path, safetensors.torch.save(tensors))

    def _read_witness(self) -> Witness:
        path = self._home(0) / _WITNESS
        return Witness(files.read_tensors(path)[0] if path.exists() else {})

    def _home(self, condition: int) -> Path:
        return self.path / str(condition) if self.checked.gives_list else self.path

    def _has_other_layout(self) -> bool:
        return (self.path / _MANIFEST).exists() or (self.path / "0" / _MANIFEST).exists()

    def _shard(self, stage: Stage, condition: int, number: int) -> Path:
        generation = f"{self.generation}-" if self.generation else ""
        return self._home(condition) / storage.SHARDS.replace("*", f"{generation}{stage.name.lower()}-{number:08d}")

    def _settings(self, condition: int) -> dict[str, Any]:
        return call_settings(self.checked, self.request) | self.checked.condition_fingerprint(condition)

    def _changes(self, condition: int, stored: _Manifest) -> list[str]:
        settings = self._settings(condition)
        if stored.version == 1:
            settings = in_format_1(settings, self.checked, self.request)
        return changed_settings({"focus": None} | stored.settings, settings)

    def _refuse(self, changed: list[str]) -> None:
        if changed:
            raise ValueError(
                f"{self.path} holds a run with other settings ({', '.join(changed)}). "
                "Repeat that call to resume it, or use another `output_dir`."
            )

    def _write_manifest(self, condition: int) -> None:
        content = {"seed": self.seed, "method": self.method, "generation": self.generation}
        header = files.format_header("run", _VERSION)
        files.write_json(self._home(condition) / _MANIFEST, header | content | {"settings": self._settings(condition)})

    def _read_manifest(self, condition: int) -> _Manifest | None:
        home = self._home(condition)
        if not (path := home / _MANIFEST).exists():
            if any(home.glob(storage.SHARDS)) or (home / allocation_storage.FOLDER).exists():
                raise ValueError(
                    f"{home} holds samples or an allocation, but no {_MANIFEST}. Use another `output_dir`."
                )
            return None
        content = files.read_json(path)
        files.check_format(path, content, "run", _VERSION)
        with files.reading(path):
            if not isinstance(content.get("settings"), dict):
                raise ValueError("it lacks `settings`.")
            return _Manifest(
                int(content["format_version"]),
                whole_number("seed", content.get("seed"), least=0),
                content["settings"],
                content.get("method"),
                whole_number("generation", content.get("generation", 0), least=0),
            )


def _report_damage(error: files.FormatError) -> None:
    if isinstance(error, files.NewerFormatError):
        raise error
    warn(f"{error} It is computed again.")
