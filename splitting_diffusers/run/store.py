"""The store: a call's `output_dir`, from which the same call resumes.

Every kind of call keeps a *manifest* there, with its seed, the settings of its signature and notes of its own. A run
adds its probe, what its strategy has learned, and a *shard* for each finished group. Several conditions get the
subfolders 0, 1 and so on, each with a manifest. An estimate adds a subfolder for each batch, which is a run's store.

A release may plan the same call differently from the one that began it. The run then enters a new *generation*: it
keeps the shards that are there, and spends what is left of the budget by today's method, on fresh random streams.
"""

import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import safetensors.torch
from torch import Tensor

from ..basics import files
from ..basics.checks import warn, whole_number
from ..particles.plan import Group, Phase
from ..samples import storage
from ..samples.weighted import WeightedSamples, from_stored, to_stored
from ..splitting.storage import FOLDER as ALLOCATION
from .options import draw_seed
from .signature import Signature, refuse_other_run
from .workers import Workers

T = TypeVar("T")

_PROBE = "witness.safetensors"


class Kind(NamedTuple):
    """A kind of call, with the `version` of its manifest. Files that match `contents` must not lack that manifest."""

    name: str
    version: int
    noun: str
    contents: tuple[str, ...]

    @property
    def manifest(self) -> str:
        return f"{self.name}.json"


RUN = Kind("run", 2, "a run", (storage.SHARDS, ALLOCATION))
ESTIMATE = Kind("estimate", 2, "an estimate", ("batch-*", RUN.manifest, f"0/{RUN.manifest}"))


class FinishedGroup(NamedTuple):
    """Group `number` of a condition, with whatever its strategy recorded."""

    phase: Phase
    condition: int
    number: int
    samples: WeightedSamples
    record: Tensor | None = None


class _Manifest(NamedTuple):
    version: int
    seed: int
    settings: dict[str, Any]
    notes: dict[str, Any]


def begin(
    kind: Kind, signature: Signature, workers: Workers, notes: Callable[[], dict[str, Any]]
) -> tuple[int, "Store | None"]:
    """The seed of a call, and its store if it has an `output_dir`. A fresh manifest gets `notes()`.

    Every process must call this. It refuses if they, or the folder, hold another call.
    """
    request = signature.request
    signature.require_same_settings(workers)
    seed = workers.gather([draw_seed(request.generator)])[0]
    if request.output_dir is None:
        return seed, None
    store = Store(request.output_dir, kind, signature, seed, notes())
    store.seed, store.notes = workers.once(lambda: store.claim(seed_is_fixed=request.generator is not None))
    if kind is RUN:
        # A machine with a disk of its own has a folder of its own, which may hold another run.
        workers.on_other_machines(lambda: store.claim(seed_is_fixed=True))
    return store.seed, store


def resumed_settings(options: Mapping[str, Any]) -> Mapping[str, Any]:
    """The settings that the `output_dir` among a call's `options` holds, if any."""
    folder = options.get("output_dir")
    if not isinstance(folder, str | os.PathLike):
        return {}
    paths = (Path(folder, name).expanduser() for name in (ESTIMATE.manifest, RUN.manifest, f"0/{RUN.manifest}"))
    # A damaged manifest is for `begin` to report, on every process.
    with suppress(files.FormatError, OSError):
        settings = next((files.read_json(path).get("settings") for path in paths if path.is_file()), None)
        return settings if isinstance(settings, dict) else {}
    return {}


@dataclass
class Store:
    """A folder that holds one call. A run's `notes` are its generation, and the digest of its strategy as "method"."""

    path: Path
    kind: Kind
    signature: Signature
    seed: int
    notes: dict[str, Any]

    @property
    def generation(self) -> int:
        return int(self.notes.get("generation", 0))

    def claim(self, seed_is_fixed: bool) -> tuple[int, dict[str, Any]]:
        """The seed and the notes to go on with, once the folder is known to be empty or to hold this very call."""
        if self.kind is not ESTIMATE and (self.path / ESTIMATE.manifest).exists():
            raise ValueError(f"{self.path} holds {ESTIMATE.noun}. Use another `output_dir`.")
        present = [condition for condition in self._conditions if self._home(condition).is_dir()]
        manifests = {condition: self._read_manifest(condition) for condition in present}
        changed = {name: None for c, stored in manifests.items() if stored for name in self._changes(c, stored)}
        self._refuse(list(changed))
        if (first := manifests.get(0)) is None:
            if (self.path / RUN.manifest).exists() or (self.path / "0" / RUN.manifest).exists():
                self._refuse(["distributions"])
            self.write_manifest(self.notes)
            return self.seed, self.notes
        if seed_is_fixed and first.seed != self.seed:
            self._refuse(["seed"])
        if (probe := self._home(0) / _PROBE).exists():
            self._refuse(self.signature.changed_functions(files.read_tensors(probe)[0]))
        for condition in present:
            files.remove_partial_files(self._home(condition))
        if first.notes.get("method") == self.notes.get("method"):
            return first.seed, first.notes
        self.seed = first.seed
        notes = self.notes | {"generation": int(first.notes.get("generation", 0)) + 1}
        self.write_manifest(notes)
        return first.seed, notes

    def write_manifest(self, notes: Mapping[str, Any], condition: int = 0) -> None:
        settings = self.signature.settings_of(condition if self.kind is RUN else None)
        header = files.format_header(self.kind.name, self.kind.version)
        content = {**header, "seed": self.seed, **notes, "settings": settings}
        files.write_json(self._home(condition) / self.kind.manifest, content)

    def place_of(self, name: str) -> Path:
        """Where a strategy keeps what it has learned. An allocation lies beside the first condition's shards."""
        return (self._home(0) if name == ALLOCATION else self.path) / name

    def recall(self, name: str, read: Callable[[Path], T]) -> T | None:
        path = self.place_of(name)
        return _unless_damaged(lambda: read(path)) if path.exists() else None

    def holds(self, phase: Phase, group: Group) -> bool:
        return self._shard(phase, group.condition, group.index).exists()

    def load(self, phase: Phase, group: Group, recipe: str) -> FinishedGroup | None:
        """The stored group, unless it is damaged or was grown from another `recipe`."""
        path = self._shard(phase, group.condition, group.index)
        found = _unless_damaged(lambda: _read_shard(path, recipe))
        return found and FinishedGroup(phase, group.condition, group.index, *found)

    def save(self, group: FinishedGroup, recipe: str) -> None:
        if self.signature.probe and not (path := self._home(0) / _PROBE).exists():
            probe = {name: tensor.contiguous() for name, tensor in self.signature.probe.items()}
            files.write_atomically(path, safetensors.torch.save(probe))
        if not (self._home(group.condition) / self.kind.manifest).exists():
            self.write_manifest(self.notes, group.condition)
        tensors, notes = to_stored(group.samples)
        if group.record is not None:
            tensors["record"] = group.record
        storage.write(self._shard(group.phase, group.condition, group.number), tensors, notes | {"recipe": recipe})

    def earlier_shards(self) -> Iterator[tuple[int, str]]:
        """The condition and the name of each shard that an earlier generation wrote."""
        for condition in self._conditions:
            for path in sorted(self._home(condition).glob(storage.SHARDS)):
                if not path.name.startswith(f"group-{self.generation}-"):
                    yield condition, path.name

    def load_earlier(self, condition: int, name: str, number: int) -> FinishedGroup | None:
        """It counts as group `number` of the pilot, so that it comes before today's groups."""
        path = self._home(condition) / name
        if (found := _unless_damaged(lambda: _read_shard(path))) is None:
            # No group of this generation will replace it, and it would stop the folder from loading.
            path.rename(path.with_suffix(".damaged"))
            return None
        samples, record = found
        samples.condition = condition if self.signature.checked.gives_list else None
        # A pilot's record served only its own fit.
        return FinishedGroup(Phase.PILOT, condition, number, samples, None if "pilot" in name else record)

    @property
    def _conditions(self) -> range:
        return range(self.signature.checked.num_conditions if self.kind is RUN else 1)

    def _home(self, condition: int) -> Path:
        return self.path / str(condition) if self.kind is RUN and self.signature.checked.gives_list else self.path

    def _shard(self, phase: Phase, condition: int, number: int) -> Path:
        generation = f"{self.generation}-" if self.generation else ""
        return self._home(condition) / storage.SHARDS.replace("*", f"{generation}{phase.name.lower()}-{number:08d}")

    def _changes(self, condition: int, stored: _Manifest) -> list[str]:
        if self.kind is RUN:
            return self.signature.changed_settings(stored.settings, condition, is_first_version=stored.version == 1)
        return self.signature.changed_settings(stored.settings, None)

    def _refuse(self, changed: list[str]) -> None:
        refuse_other_run(self.path, changed, self.kind.noun)

    def _read_manifest(self, condition: int) -> _Manifest | None:
        home = self._home(condition)
        if not (path := home / self.kind.manifest).exists():
            if any(any(home.glob(pattern)) for pattern in self.kind.contents):
                what = "samples or an allocation" if self.kind is RUN else "samples"
                raise ValueError(f"{home} holds {what}, but no {self.kind.manifest}. Use another `output_dir`.")
            return None
        notes = files.read_json(path)
        files.check_format(path, notes, self.kind.name, self.kind.version)
        with files.reading(path):
            if not isinstance(notes.get("settings"), dict):
                raise ValueError("it lacks `settings`.")
            whole_number("generation", notes.get("generation", 0), least=0)
            seed = whole_number("seed", notes.pop("seed", None), least=0)
        del notes["format"]
        return _Manifest(int(notes.pop("format_version")), seed, notes.pop("settings"), notes)


def _read_shard(path: Path, recipe: str | None = None) -> tuple[WeightedSamples, Tensor | None]:
    tensors, notes = storage.read(path)
    samples = from_stored(path, tensors, notes)
    if recipe is not None and notes.get("recipe") != recipe:
        raise files.FormatError(f"{path} belongs to another run or plan.")
    return samples, tensors.get("record")


def _unless_damaged(read: Callable[[], T]) -> T | None:
    try:
        return read()
    except files.NewerFormatError:
        raise
    except files.FormatError as error:
        warn(f"{error} It is computed again.")
        return None
