"""From a stock call to a checked `Replay`."""

from dataclasses import replace

import torch

from ...basics.checks import warn
from ...basics.devices import default_batch_size
from .checks.choice import Findings, choose_strategy
from .checks.conditions import with_conditions
from .checks.kinds import model_kind
from .lanes.lane import Replay
from .lanes.strategy import Recall, Strategy
from .lanes.trace import Trace, trace
from .nested import tensors
from .steering.memo import Memo
from .stock.call import StockCall
from .stock.networks import with_step_cache


def traced(call: StockCall, findings: Findings, as_arrays: bool) -> Replay:
    """A replay that has not been checked: `call` with its conditions found, and what it does for one sample.

    Args:
        as_arrays: Whether the samples will be turned into the pipeline's "np" or "pil" output.
    """
    if name := with_step_cache(call.pipe):
        raise call.refusal(f"its {name} has a cache that reuses results between steps; `disable_cache()` removes it")
    memo = Memo()
    if as_arrays and "output_type" in call.parameters:
        call = _with_type(call, findings.array_types.get(model_kind(call), "np"))
    call = with_conditions(call, findings, memo)
    found = trace(call, call.for_one(0), findings, memo)
    if len(found.values) != 1:
        raise call.refusal(
            f"these arguments make {len(found.values)} samples where one was expected. Give lists of one length, "
            "with an entry for each distribution"
        )
    if as_arrays and "output_type" in call.parameters and model_kind(call) not in findings.array_types:
        call, found = _as_tensors_if_alike(call, found, findings, memo)
        findings.array_types[model_kind(call)] = call.arguments["output_type"]
    return Replay(call, found, Strategy(Recall.SNAPSHOT, overlaps=True), memo)


def checked(replay: Replay, findings: Findings, max_batch_size: int | None) -> tuple[Replay, int]:
    """The replay with a strategy that has passed the checks, and how many particles a lane should have."""
    call, segments = replay.call, replay.trace.segments
    if not any(segment.is_random for segment in segments):
        raise call.refusal("it draws no noise with these arguments, and makes one and the same sample every time")
    if max_batch_size is None:
        sample = max(tensor.numel() for segment in segments for tensor in tensors(segment.result))
        max_batch_size = default_batch_size(sample, call.device)
    batch_size = max(1, max_batch_size // max(each.rows for segment in segments for each in segment.calls))
    strategy = choose_strategy(replay, findings, may_batch=batch_size > 1)
    if strategy.recall is Recall.LOG:
        warn(
            f"The loop of {call.name} keeps a state outside its scheduler, so each path logs its denoiser's outputs. "
            "The samples are exact, but memory grows with the number of steps."
        )
    return replace(replay, strategy=strategy), batch_size


def _as_tensors_if_alike(call: StockCall, found: Trace, findings: Findings, memo: Memo) -> tuple[StockCall, Trace]:
    """Nearly always "pt" holds the numbers of "np", and stays on the device. A few pipelines scale it otherwise."""
    other = _with_type(call, "pt")
    try:
        again = trace(other, other.for_one(0), findings, memo)
    except (ValueError, TypeError):
        return call, found
    arrays, values = found.values.cpu().float(), again.values.cpu().float()
    alike = arrays.shape == values.shape and torch.allclose(arrays, values, atol=0.02, equal_nan=True)
    return (other, again) if alike else (call, found)


def _with_type(call: StockCall, output_type: str) -> StockCall:
    return replace(call, arguments={**call.arguments, "output_type": output_type})
