"""The tail that a run aims at, and whether the run reached it."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..basics.arrays import as_stored, real
from ..basics.checks import describe, fraction, optional_whole_number, real_number
from ..basics.devices import plain_cpu, to_device
from ..basics.features import Features, apply_features
from ..particles.plan import MIN_GROUPS
from ..particles.strategy import Diagnosis
from ..samples.weighted import WeightedSamples, provenance_of
from .tuning import TUNING, Tuning

_ASSUMPTION = "Error bars assume that no way into the tail was missed by all the groups."


@dataclass(frozen=True)
class Tail:
    """The samples whose score is extreme. As `focus=`, it spends most of a run's budget on them.

    Give one of `above`, `below` and `quantile`.

    Args:
        score: Maps a batch of finished samples to one number for each. It needs no gradient. It also gets previews
            of unfinished samples, and the more those tell of the final score, the more the run gains.
        above, below: The level that the score must pass.
        quantile: The tail beyond this quantile of the score: the upper one from 0.5 on, else the lower.
        checks: The most times along the way at which previews are decoded and scored. Default: 32 for a
            diffusion model, and otherwise 48.
    """

    score: Features
    _: KW_ONLY
    above: float | None = None
    below: float | None = None
    quantile: float | None = None
    checks: int | None = None

    def __post_init__(self) -> None:
        if not callable(self.score):
            raise TypeError(f"`score` must be a function of a batch of samples, got {describe(self.score)}.")
        given = [name for name in ("above", "below", "quantile") if getattr(self, name) is not None]
        if len(given) != 1:
            raise TypeError(f"Give one of `above`, `below` and `quantile`, got {' and '.join(given) or 'none'}.")
        check = fraction if given == ["quantile"] else real_number
        object.__setattr__(self, given[0], check(given[0], getattr(self, given[0])))
        object.__setattr__(self, "checks", optional_whole_number("checks", self.checks))


def sign_of(tail: Tail) -> int:
    """The method works on the scores times this sign, so that every tail is an upper one."""
    return -1 if tail.below is not None or (tail.quantile is not None and tail.quantile < 0.5) else 1


def level_to_pass(tail: Tail) -> float | None:
    """The signed score at which the tail begins, unless it is given as a quantile."""
    return tail.above if tail.below is None else -tail.below


def share_of_tail(tail: Tail) -> float | None:
    """The tail's probability, if it is given as a quantile."""
    return None if tail.quantile is None else min(tail.quantile, 1 - tail.quantile)


class Scorer:
    """Calls a tail's score, and counts the `rows` that it gets. Results are (n,), float64, times `sign_of(tail)`."""

    def __init__(self, tail: Tail, batch_size: int | None) -> None:
        self.tail = tail
        self.rows = 0
        self._batch_size = batch_size

    def of_samples(self, samples: Tensor) -> np.ndarray:
        scores = self._signed(samples)
        if not np.isfinite(scores).all():
            raise FloatingPointError("`score` returned NaN or infinity for a finished sample.")
        return scores

    def of_previews(self, previews: Tensor) -> np.ndarray:
        """A preview may lie where the score is not defined. It then ranks last."""
        scores = self._signed(previews)
        return np.where(np.isnan(scores), -np.inf, scores)

    def of_points(self, like: Tensor) -> Callable[[np.ndarray], np.ndarray]:
        """For flat points of our own making, in the form of the samples `like`. The score may refuse those outright."""

        def score(points: np.ndarray) -> np.ndarray:
            samples = to_device(torch.from_numpy(points).to(like.dtype), like.device)
            try:
                with np.errstate(all="ignore"):
                    return self.of_previews(samples.view(len(points), *like.shape[1:]))
            except (ArithmeticError, AssertionError, LookupError, RuntimeError, ValueError):
                return np.full(len(points), -np.inf)

        return score

    def _signed(self, samples: Tensor) -> np.ndarray:
        self.rows += len(samples)
        scores = real("score", apply_features(self.tail.score, samples, "score", self._batch_size))
        if scores.numel() != len(samples):
            raise ValueError(f"`score` must give one number for each sample, got shape {tuple(scores.shape)}.")
        signed = sign_of(self.tail) * scores.flatten().double()
        if (level := level_to_pass(self.tail)) is not None:
            # A score that equals the level in its own dtype does not pass it, as in `score(x) > level`.
            signed[signed == as_stored(signed.new_tensor(level), scores.dtype)] = level
        return signed.numpy()


def tail_settings(tail: Tail | None) -> list[Any] | None:
    """What must not change for a run to resume, apart from the score. As text, it is compared exactly."""
    return None if tail is None else [repr(value) for value in (tail.above, tail.below, tail.quantile, tail.checks)]


@plain_cpu()
def diagnose(tail: Tail, scores: WeightedSamples, tuning: Tuning = TUNING) -> Diagnosis:
    """Whether a run reached its tail, and whether it should doubt what it found, from its weighted signed `scores`."""
    level = level_to_pass(tail)
    sign = sign_of(tail)
    if level is None:
        level = float(scores.quantile(1 - max(share_of_tail(tail) or 0, 1e-15)))
    inside = scores.values > level
    if not inside.any():
        furthest = float(scores.values.max())
        seen = "score was the same for all:" if furthest == float(scores.values.min()) else "furthest score is"
        return Diagnosis(f"No sample reached the tail: the {seen} {sign * furthest:.6g}.{_bound(scores, level)}", True)
    event = scores.given(lambda score: score > level)
    found = f"{len(event):,} samples from {event.num_roots:,} roots have a score beyond {sign * level:.6g}."
    if event.num_roots < MIN_GROUPS:
        return Diagnosis(f"The tail was reached through too few roots: {found}{_bound(scores, level)}", True)
    if (weight := float(scores.weights[inside].sum())) > tuning.not_rare:
        return Diagnosis(
            f"The tail is not rare: it holds {weight:.0%} of the law. Leave out `focus` for more accuracy.", True
        )
    units = {"one heavy sample": torch.arange(len(event)), "one root's family": provenance_of(event).roots}
    if scores.groups.max() + 1 >= MIN_GROUPS:
        units["the groups disagree: one of them"] = scores.groups[inside]
    for name, labels in units.items():
        if labels is not None and (share := float(labels.bincount(event.weights).max())) > tuning.doubt:
            doubt = f"The tail's probability is in doubt, as {name} holds {share:.0%} of it."
            return Diagnosis(f"{doubt} {found} Use a larger budget.", True)
    return Diagnosis(f"{found} {_ASSUMPTION}", False)


def _bound(scores: WeightedSamples, level: float) -> str:
    """The tail is no likelier than a nearer one that a quarter of the samples reached."""
    nearer = min(level, float(scores.values.kthvalue(max(1, 3 * len(scores) // 4)).values))
    estimate = scores.probability(lambda score: score > nearer)
    bound = f" Its probability is below {float(estimate.interval()[1]):.2g} (95%)." if estimate.has_error_bar else ""
    return f"{bound} Use a larger budget, or a score that rises smoothly towards the event."
