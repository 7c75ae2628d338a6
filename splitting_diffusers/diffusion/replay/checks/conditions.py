"""Which arguments of a call hold one entry for each distribution.

A list of prompts always does. A list of images may instead be the frames of one video, the references for one edit or
the inputs of several ControlNets. Only the pipeline knows, so it is asked.
"""

from dataclasses import replace
from typing import Any

import torch

from ..lanes.trace import Trace, trace
from ..steering.memo import Memo
from ..stock.call import StockCall, has_entries, is_prompt
from .choice import Findings
from .kinds import call_kind

_ALWAYS = ("class_labels", "latents")
# A longer list is first tried with two entries, since the whole of it may cost as much as a large batch.
_LONGEST_ASKED = 8


def with_conditions(call: StockCall, findings: Findings, memo: Memo) -> StockCall:
    """`call` with its `varying` arguments found."""
    lengths = {
        name: len(value) for name, value in call.arguments.items() if has_entries(name, value) and len(value) > 1
    }
    sure = tuple(name for name in lengths if is_prompt(name) or name in _ALWAYS)
    count = max((lengths[name] for name in sure), default=0)
    for name in sure:
        if count % lengths[name]:
            raise ValueError(
                f"`{name}` has {lengths[name]} entries, which does not divide the {count} that are needed. Give one, "
                "or one for each prompt."
            )
    known = replace(call, varying=sure)
    others = [name for name in (*call.parameters, *lengths) if name in lengths and name not in sure]
    count = count or (lengths[others[0]] if others else 0)
    doubtful = tuple(sorted({name for name in others if lengths[name] == count}))
    if not doubtful:
        return known
    split = replace(call, varying=sure + doubtful)
    kind = call_kind(call, split.for_one(0)), doubtful, bool(sure), min(count, _LONGEST_ASKED + 1)
    if kind not in findings.varying:
        findings.varying[kind] = doubtful if _are_conditions(known, split, doubtful, findings, memo) else ()
    return replace(call, varying=sure + findings.varying[kind])


def _are_conditions(
    known: StockCall, split: StockCall, doubtful: tuple[str, ...], findings: Findings, memo: Memo
) -> bool:
    """Yes if one entry of each makes a sample, and the lists as a whole do not make one sample that uses them."""

    def attempt(arguments: dict[str, Any]) -> Trace | None:
        try:
            return trace(known, arguments, findings, memo)
        except Exception:
            return None

    arguments, whole = known.for_one(0), None
    if len(arguments[doubtful[0]]) > _LONGEST_ASKED:
        two = attempt(arguments | {name: arguments[name][:2] for name in doubtful})
        whole = two if two is not None and len(two.values) == 2 else None
    whole = whole or attempt(arguments)
    makes_one = whole is not None and len(whole.values) == 1
    if makes_one and not known.varying:
        return False
    first = attempt(split.for_one(0))
    if first is None or len(first.values) != 1:
        return False
    if whole is None or not makes_one:
        return True
    # With one prompt, a pipeline may ignore all but the first of the images that it would pair with several.
    seen = [[*each.first_inputs, each.values] for each in (first, whole)]
    return len(seen[0]) == len(seen[1]) and all(map(torch.equal, *seen))
