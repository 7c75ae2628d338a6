"""Which arguments of a call hold one entry for each distribution.

A list of prompts always does. A list of images may instead be the frames of one video, the references for one edit or
the inputs of several ControlNets. Only the pipeline knows, so it is asked.
"""

from dataclasses import replace
from typing import Any

import torch

from .call import StockCall, has_entries, is_prompt
from .checks import Findings
from .kinds import call_kind
from .memo import Memo
from .trace import Trace, trace

_ALWAYS = ("class_labels", "latents")
# A longer list is cut to two entries for the question, which would otherwise cost as much as a large batch.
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
    kind = call_kind(call, split.for_one(0)), doubtful, min(count, _LONGEST_ASKED + 1)
    if kind not in findings.varying:
        findings.varying[kind] = doubtful if _are_conditions(known, split, doubtful, findings, memo) else ()
    return replace(call, varying=sure + findings.varying[kind])


def _are_conditions(
    known: StockCall, split: StockCall, doubtful: tuple[str, ...], findings: Findings, memo: Memo
) -> bool:
    """Yes if one entry of each makes a sample, and the lists as a whole do not make one sample that uses them."""

    def attempt(arguments: dict[str, Any]) -> Trace | None:
        try:
            traced = trace(known, arguments, findings, memo)
        except Exception:
            return None
        return traced if len(traced.values) == 1 else None

    first = attempt(split.for_one(0))
    if first is None:
        return False
    arguments = known.for_one(0)
    if split.num_conditions > _LONGEST_ASKED:
        arguments |= {name: arguments[name][:2] for name in doubtful}
    whole = attempt(arguments)
    if whole is None:
        return True
    same_count = len(whole.first_inputs) == len(first.first_inputs)
    return same_count and all(map(torch.equal, whole.first_inputs, first.first_inputs))
