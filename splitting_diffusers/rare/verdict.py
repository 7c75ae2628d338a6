"""Whether a run reached its tail, in words."""

from collections.abc import Sequence
from typing import NamedTuple

from ..particles.plan import MIN_GROUPS
from ..samples.weighted import WeightedSamples
from .tail import Tail, height_to_pass, share_of_tail, sign_of

_NOT_RARE = 0.2


class Verdict(NamedTuple):
    text: str
    is_trouble: bool


def judge(tail: Tail, heights: WeightedSamples) -> Verdict:
    level, share, sign = height_to_pass(tail), share_of_tail(tail), sign_of(tail)
    if level is None:
        level = float(heights.quantile(1 - max(share or 0, 1e-15)))
    inside = heights.values > level
    if not inside.any():
        furthest = sign * float(heights.values.max())
        return Verdict(
            f"No sample reached the tail: the furthest score is {furthest:.6g}.{_bound(heights, level)}", True
        )
    event = heights.given(lambda height: height > level)
    found = f"{len(event):,} samples from {event.num_roots:,} roots have a score beyond {sign * level:.6g}."
    if event.num_roots < MIN_GROUPS:
        return Verdict(f"The tail was reached through too few roots: {found}{_bound(heights, level)}", True)
    if (weight := float(heights.weights[inside].sum())) > _NOT_RARE:
        return Verdict(
            f"The tail is not rare: it holds {weight:.0%} of the law. Leave out `focus` for more accuracy.", True
        )
    return Verdict(found, False)


def trouble(verdicts: Sequence[Verdict], conditions: Sequence[int | None]) -> str | None:
    """One warning for all conditions, if any is due."""
    bad = [(condition, verdict) for condition, verdict in zip(conditions, verdicts, strict=True) if verdict.is_trouble]
    if not bad:
        return None
    condition, verdict = bad[0]
    where = "" if condition is None else f"In {len(bad):,} of {len(verdicts):,} conditions, first in {condition}: "
    return where + verdict.text


def _bound(heights: WeightedSamples, level: float) -> str:
    """The tail is no likelier than a nearer one that a quarter of the samples reached."""
    nearer = min(level, float(heights.values.kthvalue(max(1, 3 * len(heights) // 4)).values))
    estimate = heights.probability(lambda height: height > nearer)
    bound = f" Its probability is below {float(estimate.interval()[1]):.2g} (95%)." if estimate.has_error_bar else ""
    return f"{bound} Use a larger budget, or a score that rises smoothly towards the event."
