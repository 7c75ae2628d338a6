"""A run's output folder: its settings, its allocation and a shard for each finished group."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from ..allocation import storage as allocation_storage
from ..allocation.allocation import Allocation
from ..basics import files
from ..basics.checks import whole_number
from ..basics.fingerprints import differences
from ..basics.notices import warn
from ..samples import storage
from ..samples.weighted import WeightedSamples
from ..tree.plan import Stage

_MANIFEST = "run.json"
_VERSION = 1


class Harvest(NamedTuple):
    """A finished group. `record` is what the fit needs of a pilot group."""

    stage: Stage
    number: int
    samples: WeightedSamples
    record: Tensor | None


class Checkpoint:
    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def open(self, settings: Mapping[str, Any], seed: int, seed_was_given: bool) -> int:
        """Claim the folder, or check that it holds this very run. Returns the run's seed."""
        path = self._folder / _MANIFEST
        if not path.exists():
            if any(self._folder.glob(storage.SHARDS)) or (self._folder / allocation_storage.FOLDER).exists():
                raise ValueError(
                    f"{self._folder} holds samples or an allocation, but no {_MANIFEST}. Use another `output_dir`."
                )
            files.write_json(path, files.format_header("run", _VERSION) | {"seed": seed, "settings": settings})
            return seed
        manifest = files.read_json(path)
        files.check_format(path, manifest, "run", _VERSION)
        with files.reading(path):
            stored_seed, stored = whole_number("seed", manifest.get("seed"), least=0), manifest.get("settings")
            if not isinstance(stored, dict):
                raise ValueError("it lacks `settings`.")
        changed = differences(stored, settings, tolerance=1e-3)
        if seed_was_given and seed != stored_seed:
            changed.append("seed")
        if changed:
            raise ValueError(
                f"{self._folder} holds a run with other settings ({', '.join(changed)}). "
                "Repeat that call to resume it, or use another `output_dir`."
            )
        files.remove_partial_files(self._folder)
        return stored_seed

    def load_allocation(self) -> Allocation | None:
        if not (self._folder / allocation_storage.FOLDER / allocation_storage.INDEX).exists():
            return None
        try:
            return Allocation.from_pretrained(self._folder)
        except files.FormatError as error:
            _report_damage(error)
            return None

    def save_allocation(self, allocation: Allocation) -> None:
        allocation.save_pretrained(self._folder)

    def load(self, stage: Stage, number: int, recipe: str) -> Harvest | None:
        """The stored group, unless it is missing, damaged, or was grown from another `recipe`."""
        path = self._shard(stage, number)
        if not path.exists():
            return None
        try:
            tensors, notes = storage.read(path)
            samples = WeightedSamples._from_stored(path, tensors, notes)
            if notes.get("recipe") != recipe:
                raise files.FormatError(f"{path} belongs to another run or plan.")
        except files.FormatError as error:
            _report_damage(error)
            return None
        return Harvest(stage, number, samples, tensors.get("record"))

    def save(self, harvest: Harvest, recipe: str) -> None:
        tensors, notes = harvest.samples._to_stored()
        if harvest.record is not None:
            tensors["record"] = harvest.record
        storage.write(self._shard(harvest.stage, harvest.number), tensors, notes | {"recipe": recipe})

    def _shard(self, stage: Stage, number: int) -> Path:
        return self._folder / storage.SHARDS.replace("*", f"{stage.name.lower()}-{number:08d}")


def _report_damage(error: files.FormatError) -> None:
    if isinstance(error, files.NewerFormatError):
        raise error
    warn(f"{error} It is computed again.")
