"""The budgets and options with which `sample` is called, and its seeded runs."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from splitting_diffusers import Ensembles, WeightedSamples, sample

from .models import Model, choose
from .outcomes import Outcome, attempt
from .places import Place


@dataclass(frozen=True)
class Setting:
    """`runs` results, each of which merges `merged` calls of `sample` with the budget of `paths` whole paths."""

    name: str
    paths: int
    runs: int
    merged: int = 1
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def all_paths(self) -> int:
        return self.paths * self.merged


DEFAULTS = [
    Setting("8", 8, 24),
    Setting("16", 16, 48),
    Setting("64", 64, 8),
    Setting("128", 128, 16),
    Setting("1000", 1000, 4),
    Setting("8x16", 16, 6, merged=8),
]
OTHER_OPTIONS: dict[str, dict[str, Any]] = {
    "unsplit": {"split": False},
    "four-groups": {"num_groups": 4},
    "independent": {"coupling": "independent"},
    "antithetic": {"coupling": "antithetic"},
    "sorted": {"coupling": "sorted"},
    "balanced": {"coupling": "balanced"},
    "array-rqmc": {"coupling": "array-rqmc"},
}


def other_setting(rng: np.random.Generator, model: Model) -> Setting:
    # "array-rqmc" is documented for at most eight dimensions, and a full pilot takes at least ten paths.
    name = choose(rng, [name for name in OTHER_OPTIONS if name != "array-rqmc" or model.dimension <= 8])
    if name == "independent":
        return Setting(name, 256, 3, options=OTHER_OPTIONS[name])
    return Setting(name, choose(rng, [16, 64, 256]), 12, options=OTHER_OPTIONS[name])


class Calls:
    """A model's seeded calls of `sample`, each made once. The conditions that share the first one's law are runs."""

    def __init__(self, place: Place, model: Model) -> None:
        self.place = place
        self.model = model
        self.rows = [row for row, reference in enumerate(model.references) if reference is model.references[0]]
        self.made: dict[tuple[int, str, int], Outcome] = {}

    def result(self, setting: Setting, number: int) -> Outcome:
        """The samples of the observed number in one run."""
        parts = [self._part(setting, number * setting.merged + offset) for offset in range(setting.merged)]
        failures = [part for part in parts if part.error]
        if failures or len(parts) == 1:
            return (failures or parts)[0]
        merged = attempt(WeightedSamples.merge, [part.result for part in parts])
        said = tuple(text for outcome in [*parts, merged] for text in outcome.warnings)
        return Outcome(merged.result, said, merged.error)

    def _part(self, setting: Setting, number: int) -> Outcome:
        # Runs of one call may not be merged, so the calls take turns.
        batch, turn = divmod(number, 8)
        call, row = divmod(batch, len(self.rows))
        key = (setting.paths, repr(setting.options), 8 * call + turn)
        if key not in self.made:
            self.made[key] = attempt(self._sample, setting, key)
        outcome = self.made[key]
        return outcome if outcome.error else Outcome(outcome.result[self.rows[row]], outcome.warnings)

    def _sample(self, setting: Setting, key: object) -> Sequence[WeightedSamples]:
        budget = setting.paths * self.model.steps * len(self.model.references)
        result = sample(self.model.process, budget, generator=self.place.generator(key), **setting.options)
        if result.nfe > budget:
            raise RuntimeError(f"The run spent {result.nfe} NFE of a budget of {budget}.")
        observed = result.map(self.model.observe)
        return observed if isinstance(observed, Ensembles) else [observed]
