"""The record of a run's orders in its `output_dir`. Each order is an ordinary run in a subfolder of its own.

A resumed run first repeats the recorded orders, whose finished groups it finds. So it keeps them all, even if today's
rules would have ordered others.
"""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from ..basics import files
from ..basics.checks import flag, one_of, whole_number
from ..particles.plan import MIN_GROUPS
from ..run.folder import ESTIMATE_RECORD
from ..run.identity import Settings, changed_settings
from .ladder import Ladder, Sampler
from .orders import Order
from .survey import LEAST_PATHS

_VERSION = 1


class Failure(NamedTuple):
    """The `sampler` that gave NaN or infinity, and the NFE that its order had spent by then."""

    sampler: Sampler
    nfe: int


@dataclass
class Journal:
    """`failures` are listed by their order's number. Without a `path`, nothing is written."""

    path: Path | None
    settings: Settings
    seed: int
    rounds: list[list[Order]] = field(default_factory=list)
    failures: dict[int, Failure] = field(default_factory=dict)

    def claimed(self, ladder: Ladder, seed_is_fixed: bool) -> "Journal":
        """The stored journal of this very call, or this one if the folder holds none."""
        if self.path is None:
            return self
        if not (self.path / ESTIMATE_RECORD).exists():
            if any(self.path.glob("batch-*")) or any(self.path.glob("run.json")) or any(self.path.glob("0/run.json")):
                raise ValueError(f"{self.path} holds samples, but no {ESTIMATE_RECORD}. Use another `output_dir`.")
            self.save()
            return self
        stored = _read(self.path)
        changed = changed_settings(stored.settings, self.settings)
        if changed := [*changed, *(["seed"] if seed_is_fixed and stored.seed != self.seed else [])]:
            raise ValueError(
                f"{self.path} holds an estimate with other settings ({', '.join(changed)}). "
                "Repeat that call to resume it, or use another `output_dir`."
            )
        with files.reading(self.path / ESTIMATE_RECORD):
            for orders in stored.rounds:
                _check_round(orders, ladder)
        return stored

    def save(self) -> None:
        if self.path is not None:
            content = {
                "seed": self.seed,
                "settings": self.settings,
                "rounds": [[order._asdict() for order in orders] for orders in self.rounds],
                "failures": [{"order": number, **failure._asdict()} for number, failure in self.failures.items()],
            }
            files.write_json(self.path / ESTIMATE_RECORD, files.format_header("estimate", _VERSION) | content)


def _read(folder: Path) -> Journal:
    content = files.read_json(path := folder / ESTIMATE_RECORD)
    files.check_format(path, content, "estimate", _VERSION)
    with files.reading(path):
        try:
            rounds = [[_order(**order) for order in orders] for orders in content["rounds"]]
            failures = dict(_failure(**failure) for failure in content["failures"])
            return Journal(folder, {**content["settings"]}, whole_number("seed", content["seed"], 0), rounds, failures)
        except KeyError as error:
            raise ValueError(f"it lacks `{error.args[0]}`.") from error


def _check_round(orders: list[Order], ladder: Ladder) -> None:
    if not orders:
        raise ValueError("one of its `rounds` is empty.")
    for order in orders:
        cost = sum(ladder.process(sampler).path_cost for sampler in order.samplers) * ladder.checked.num_conditions
        fewest = 1 if order.kind == "check" else LEAST_PATHS
        if order.nfe < fewest * cost or (order.kind == "level" and order.groups < MIN_GROUPS):
            raise ValueError(f"an order of {order.nfe} NFE in {order.groups} groups is too small for an error bar.")


def _order(kind: Any, samplers: Any, nfe: Any, groups: Any) -> Order:
    one_of("kind", kind, ("level", "survey", "check"))
    listed = tuple(_sampler(*each) for each in samplers)
    if not (1 <= len(listed) <= 2 if kind == "level" else len(listed) >= 2) or len(set(listed)) < len(listed):
        raise ValueError(f"an order of the kind {kind!r} cannot have the `samplers` {samplers}.")
    return Order(kind, listed, whole_number("nfe", nfe), whole_number("groups", groups))


def _failure(order: Any, sampler: Any, nfe: Any) -> tuple[int, Failure]:
    return whole_number("order", order, 0), Failure(_sampler(*sampler), whole_number("nfe", nfe, 0))


def _sampler(steps: Any, quick: Any) -> Sampler:
    return Sampler(whole_number("steps", steps), flag("quick", quick))
