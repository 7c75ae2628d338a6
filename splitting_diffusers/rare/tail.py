"""The tail that a run aims at, and whether the run reached it."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..basics.arrays import real
from ..basics.checks import describe, fraction, optional_whole_number, real_number
from ..basics.features import Features, apply_features
from ..particles.plan import MIN_GROUPS
from ..particles.strategy import Diagnosis
from ..samples.weighted import WeightedSamples

_NOT_RARE = 0.2


@dataclass(frozen=True)
class Tail:
    """The samples whose score is extreme. As `focus=`, it spends most of a run's budget on them.

    Give one of `above`, `below` and `quantile`.

    Args:
        score: Maps a batch of finished samples to one number for each. It needs no gradient. It also gets previews
            of unfinished samples, and the more those tell of the final score, the more the run gains.
        above, below: The level that the score must pass.
        quantile: The tail beyond this quantile of the score: the upper one from 0.5 on, else the lower.
        checks: The most times along the way at which previews are decoded and scored. Default: from 16, for a
            probability of one in a thousand, to 32 for one in a million.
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


def signed_scores(tail: Tail, samples: Tensor, batch_size: int | None) -> np.ndarray:
    """(n,), float64: the score of each sample, times `sign_of(tail)`."""
    scores = real("score", apply_features(tail.score, samples, "score", batch_size))
    if scores.numel() != len(samples):
        raise ValueError(f"`score` must give one number for each sample, got shape {tuple(scores.shape)}.")
    return sign_of(tail) * scores.flatten().double().numpy()


def final_scores(tail: Tail, samples: Tensor, batch_size: int | None) -> np.ndarray:
    """A preview may lie where the score is not defined, but a finished sample may not."""
    found = signed_scores(tail, samples, batch_size)
    if not np.isfinite(found).all():
        raise FloatingPointError("`score` returned NaN or infinity for a finished sample.")
    return found


def tail_settings(tail: Tail | None) -> list[Any] | None:
    """What must not change for a run to resume, apart from the score. As text, it is compared exactly."""
    return None if tail is None else [repr(value) for value in (tail.above, tail.below, tail.quantile, tail.checks)]


def diagnose(tail: Tail, scores: WeightedSamples) -> Diagnosis:
    """Whether a run reached its tail, from its weighted signed `scores`."""
    level = level_to_pass(tail)
    share = share_of_tail(tail)
    sign = sign_of(tail)
    if level is None:
        level = float(scores.quantile(1 - max(share or 0, 1e-15)))
    inside = scores.values > level
    if not inside.any():
        furthest = sign * float(scores.values.max())
        return Diagnosis(
            f"No sample reached the tail: the furthest score is {furthest:.6g}.{_bound(scores, level)}", True
        )
    event = scores.given(lambda score: score > level)
    found = f"{len(event):,} samples from {event.num_roots:,} roots have a score beyond {sign * level:.6g}."
    if event.num_roots < MIN_GROUPS:
        return Diagnosis(f"The tail was reached through too few roots: {found}{_bound(scores, level)}", True)
    if (weight := float(scores.weights[inside].sum())) > _NOT_RARE:
        return Diagnosis(
            f"The tail is not rare: it holds {weight:.0%} of the law. Leave out `focus` for more accuracy.", True
        )
    return Diagnosis(found, False)


def _bound(scores: WeightedSamples, level: float) -> str:
    """The tail is no likelier than a nearer one that a quarter of the samples reached."""
    nearer = min(level, float(scores.values.kthvalue(max(1, 3 * len(scores) // 4)).values))
    estimate = scores.probability(lambda score: score > nearer)
    bound = f" Its probability is below {float(estimate.interval()[1]):.2g} (95%)." if estimate.has_error_bar else ""
    return f"{bound} Use a larger budget, or a score that rises smoothly towards the event."
