"""What a call asks for: its options, checked, with their defaults filled in."""

from dataclasses import dataclass
from pathlib import Path

from ..allocation.allocation import Allocation
from ..basics.checks import flag, one_of, optional_whole_number
from ..basics.features import Features
from ..basics.signatures import refuse_unknown
from ..pilot.full import PilotSettings
from ..tails.tail import Tail
from ..tree.couplings import COUPLINGS
from .options import Generators, SampleOptions


@dataclass(frozen=True)
class Request:
    """
    Attributes:
        pilot: None unless the call said something about a pilot.
        max_batch_size: The most rows for one call of a user's function.
    """

    budget: int | None
    batch_size: int | None
    generator: Generators
    allocation: Allocation | None
    focus: Tail | None
    coupling: str
    split: bool
    pilot_budget: int | None
    pilot: PilotSettings | None
    features: Features | None
    num_groups: int | None
    group_size: int | None
    output_dir: Path | None
    distributed: bool
    max_batch_size: int | None

    @classmethod
    def of(cls, budget: int | None, options: SampleOptions, max_batch_size: int | None = None) -> "Request":
        refuse_unknown(options, SampleOptions.__annotations__)
        if budget is not None and options.get("batch_size") is not None:
            raise ValueError("Give `budget` (NFE to spend) or `batch_size` (samples to make), not both.")
        allocation, features, folder = options.get("allocation"), options.get("features"), options.get("output_dir")
        if not isinstance(allocation, Allocation | None):
            raise TypeError(
                f"`allocation` must be an Allocation, got {allocation!r}. Allocation.from_pretrained loads one."
            )
        if features is not None and not callable(features):
            raise TypeError(f"`features` must be a function of a batch of samples, got {features!r}.")
        if not isinstance(focus := options.get("focus"), Tail | None):
            raise TypeError(f"`focus` must be a Tail, such as Tail(score, above=1.0), got {focus!r}.")
        split = flag("split", options.get("split", True))
        return cls(
            budget=optional_whole_number("budget", budget),
            batch_size=optional_whole_number("batch_size", options.get("batch_size")),
            generator=options.get("generator"),
            allocation=allocation if split else None,
            focus=focus,
            coupling=one_of("coupling", options.get("coupling", "auto"), ("auto", *COUPLINGS)),
            split=split,
            pilot_budget=optional_whole_number("pilot_budget", options.get("pilot_budget")),
            pilot=_pilot_settings(options),
            features=features,
            num_groups=optional_whole_number("num_groups", options.get("num_groups")),
            group_size=optional_whole_number("group_size", options.get("group_size")),
            output_dir=None if folder is None else Path(folder),
            distributed=flag("distributed", options.get("distributed", True)),
            max_batch_size=optional_whole_number("max_batch_size", max_batch_size),
        )

    @property
    def is_stock(self) -> bool:
        """Whether a pipeline call with these options needs nothing that a stock pipeline lacks."""
        ours = (self.budget, self.allocation, self.pilot_budget, self.features, self.num_groups, self.group_size)
        return self.coupling in ("auto", "independent") and all(x is None for x in (*ours, self.focus, self.output_dir))


def _pilot_settings(options: SampleOptions) -> PilotSettings | None:
    if not options.keys() & {"objective", "splits", "num_queries"} and options.get("pilot_budget") is None:
        return None
    usual = PilotSettings()
    return PilotSettings(
        options.get("objective", usual.objective),
        options.get("splits", usual.splits),
        options.get("num_queries", usual.num_queries),
    )
