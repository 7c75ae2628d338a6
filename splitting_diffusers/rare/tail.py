"""The tail that a run aims at."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from torch import Tensor

from ..basics.arrays import real
from ..basics.checks import describe, fraction, optional_whole_number, real_number
from ..basics.features import Features, apply_features


@dataclass(frozen=True)
class Tail:
    """The samples whose score is extreme. As `focus=`, it spends most of a run's budget on them.

    Give one of `above`, `below` and `quantile`.

    Args:
        score: Maps a batch of finished samples to one number for each. It needs no gradient. It also gets previews
            of unfinished samples, and the more those tell of the final score, the more the run gains.
        above, below: The level that the score must pass.
        quantile: The tail beyond this quantile of the score: the upper one from 0.5 on, else the lower.
        checks: The most times along the way at which previews are decoded and scored. Default: from 16, for odds of
            one in a thousand, to 32 for one in a million.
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
    """The method works on *heights*, the scores times this sign, so that every tail is an upper one."""
    return -1 if tail.below is not None or (tail.quantile is not None and tail.quantile < 0.5) else 1


def height_to_pass(tail: Tail) -> float | None:
    return tail.above if tail.below is None else -tail.below


def share_of_tail(tail: Tail) -> float | None:
    return None if tail.quantile is None else min(tail.quantile, 1 - tail.quantile)


def heights(tail: Tail, samples: Tensor, batch_size: int | None) -> np.ndarray:
    scores = real("score", apply_features(tail.score, samples, "score", batch_size))
    if scores.numel() != len(samples):
        raise ValueError(f"`score` must give one number for each sample, got shape {tuple(scores.shape)}.")
    return sign_of(tail) * scores.flatten().double().numpy()


def final_heights(tail: Tail, samples: Tensor, batch_size: int | None) -> np.ndarray:
    """A preview may lie where the score is not defined, but a finished sample may not."""
    found = heights(tail, samples, batch_size)
    if not np.isfinite(found).all():
        raise FloatingPointError("`score` returned NaN or infinity for a finished sample.")
    return found


def tail_settings(tail: Tail | None) -> list[Any] | None:
    """What must not change for a run to resume, apart from the score. As text, it is compared exactly."""
    return None if tail is None else [repr(value) for value in (tail.above, tail.below, tail.quantile, tail.checks)]
