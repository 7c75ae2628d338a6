"""From a stock call to a checked `Replay`: find its conditions, trace it, and choose how to replay it.

A list of prompts always holds one entry for each condition. A list of images may instead be the frames of one video,
the references for one edit or the inputs of several ControlNets. Only the pipeline knows, so dry runs ask it.
"""

from dataclasses import replace
from typing import Any

import torch

from ...basics.checks import warn
from ...basics.devices import default_batch_size, is_out_of_memory
from ..nested import tensors
from ..schedulers.catalogue import TOKENS, traits
from .checks import CheckCache, call_kind, choose_mode, model_kind
from .paused_call import Replay, ReplayMode, Resumption
from .steering import Memo
from .stock_call import Batching, StockCall, has_entries, is_prompt, with_step_cache
from .trace import Trace, trace

_ALWAYS = ("class_labels", "latents")
# A longer list is first tried with two entries, since the whole of it may cost as much as a large batch.
_LONGEST_ASKED = 8
# Each of these calls is a thread.
_MOST_IN_LOCKSTEP = 16


def traced_replay(call: StockCall, checks: CheckCache, as_arrays: bool) -> Replay:
    """A replay that has not been checked: `call` with its conditions found, and what it does for one sample.

    Args:
        as_arrays: Whether the samples will be turned into the pipeline's "np" or "pil" output.
    """
    if any(traits(type(part)).refusal == TOKENS for part in vars(call.pipe).values()):
        raise call.refusal(TOKENS)
    if name := with_step_cache(call.pipe):
        raise call.refusal(f"its {name} has a cache that reuses results between steps; `disable_cache()` removes it")
    memo = Memo()
    if as_arrays and "output_type" in call.parameters:
        call = _with_type(call, checks.array_types.get(model_kind(call), "np"))
    call = with_conditions(call, checks, memo)
    found = trace(call, call.for_one(0), checks, memo)
    if len(found.values) != 1:
        raise call.refusal(
            f"these arguments make {len(found.values)} samples where one was expected. Give lists of one length, "
            "with an entry for each distribution"
        )
    if as_arrays and "output_type" in call.parameters and model_kind(call) not in checks.array_types:
        call, found = _as_tensors_if_alike(call, found, checks, memo)
        checks.array_types[model_kind(call)] = call.arguments["output_type"]
    return Replay(call, found, ReplayMode(Resumption.SNAPSHOT, overlaps=True), memo)


def checked_replay(replay: Replay, checks: CheckCache, max_batch_size: int | None) -> tuple[Replay, int]:
    """The replay with a mode that has passed the checks, and how many particles a call should have."""
    call, segments = replay.call, replay.trace.segments
    if not any(segment.is_random for segment in segments):
        raise call.refusal("it draws no noise with these arguments, and makes one and the same sample every time")
    if max_batch_size is None:
        sample = max(tensor.numel() for segment in segments for tensor in tensors(segment.result))
        max_batch_size = default_batch_size(sample, call.device)
    batch_size = max(1, max_batch_size // max(each.rows for segment in segments for each in segment.calls))
    mode = choose_mode(replay, checks, may_batch=batch_size > 1)
    if mode.resumption is Resumption.LOG:
        warn(
            f"The loop of {call.name} keeps a state outside its scheduler, so each path logs its denoiser's outputs. "
            "The samples are exact, but memory grows with the number of steps."
        )
    if mode.batching is Batching.LOCKSTEP:
        batch_size = min(batch_size, _MOST_IN_LOCKSTEP)
    return replace(replay, mode=mode), batch_size


def with_conditions(call: StockCall, checks: CheckCache, memo: Memo) -> StockCall:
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
    if kind not in checks.varying:
        try:
            checks.varying[kind] = doubtful if _are_conditions(known, split, doubtful, checks, memo) else ()
        except (RuntimeError, MemoryError) as error:
            if not is_out_of_memory(error):
                raise
            warn(f"Out of memory with all of `{doubtful[0]}` at once; taking each of its entries as a distribution.")
            return split
    return replace(call, varying=sure + checks.varying[kind])


def _are_conditions(
    known: StockCall, split: StockCall, doubtful: tuple[str, ...], checks: CheckCache, memo: Memo
) -> bool:
    """Yes if one entry of each makes a sample, and the lists as a whole do not make one sample that uses them."""

    def attempt(arguments: dict[str, Any]) -> Trace | None:
        try:
            return trace(known, arguments, checks, memo)
        except Exception as error:
            if is_out_of_memory(error):
                raise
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


def _as_tensors_if_alike(call: StockCall, found: Trace, checks: CheckCache, memo: Memo) -> tuple[StockCall, Trace]:
    """Nearly always "pt" holds the numbers of "np", and stays on the device. A few pipelines scale it otherwise."""
    other = _with_type(call, "pt")
    try:
        again = trace(other, other.for_one(0), checks, memo)
    except (ValueError, TypeError):
        return call, found
    arrays, values = found.values.cpu().float(), again.values.cpu().float()
    alike = arrays.shape == values.shape and torch.allclose(arrays, values, atol=0.02, equal_nan=True)
    return (other, again) if alike else (call, found)


def _with_type(call: StockCall, output_type: str) -> StockCall:
    return replace(call, arguments={**call.arguments, "output_type": output_type})
